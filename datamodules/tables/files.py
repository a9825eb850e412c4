"""A file of any supported format as a header and rows of text. The content decides the format, not the name."""

import bz2
import gzip
import io
import lzma
import re
import zipfile
import zlib
from collections.abc import Callable
from dataclasses import replace
from pathlib import Path
from typing import Any, TypeAlias

import pandas as pd

from app.common.errors import InputError
from app.common.text import decode, label, listing, suggestion
from app.config.data import DataOptions
from datamodules.tables.delimited import read_delimited
from datamodules.tables.sheets import MOST_BYTES, Score, Sheet, from_frame
from datamodules.tables.workbooks import read_workbook

Source: TypeAlias = str | pd.DataFrame
"""A file's path, or a frame in memory."""

STATA, SPSS = rb"<stata_dta>|[\x68-\x73][\x01\x02]\x01", rb"\$FL[23]@"
UNREAD = {
    rb"[XB]\n\0|A\n[23]\n[0-9]{6}\n": ("an R data file (.rds)", "In R, save the table with write.csv."),
    rb"RD[XAB][23]\n": ("an R workspace (.RData)", "In R, save the table with write.csv."),
    rb"\0{12}\xc2\xea\x81\x60|HEADER RECORD\*{7}LIB": ("a SAS file", "Save it as CSV with PROC EXPORT."),
    rb"ARROW1\0\0|FEA1\0": ("a Feather file", "Save it as Parquet or CSV."),
    rb"SQLite format 3\0": ("an SQLite database", "Export the table as CSV."),
    rb"%PDF-": ("a PDF document", "Give the table itself, as CSV or a workbook."),
    rb"(?i)\s*<(?:!doctype html|html|table)\b": ("a web page", "Open it in a spreadsheet, and save it as CSV."),
}


def read_sheet(path: Source, role: str, score: Score, options: DataOptions, notes: list[str]) -> Sheet:
    if not isinstance(path, str):
        return from_frame(path, role)
    raw = _unpacked(path, role)
    if raw.startswith(b"PAR1") and raw.endswith(b"PAR1"):
        return _parquet(raw, path)
    if raw.startswith((b"PK\x03\x04", b"\xd0\xcf\x11\xe0")):
        return read_workbook(raw, path, role, score, options, notes)
    if re.match(STATA, raw) or re.match(SPSS, raw):
        return _stata_or_spss(raw, path, options)
    for signature, (kind, remedy) in UNREAD.items():
        if re.match(signature, raw):
            raise InputError(f"{path} is {kind}, which cannot be read. {remedy}")
    return read_delimited(_text(raw, path, options, notes), path, score, notes)


def _unpacked(path: str, role: str) -> bytes:
    try:
        with open(path, "rb") as file:
            raw = _limited(file.read, path)
    except FileNotFoundError:
        near = suggestion(Path(path).name, (other.name for other in Path(path).parent.glob("*")))
        raise InputError(
            f"data.{role}: {path} does not exist.{near} Paths in a config are relative to its folder; "
            "paths on the command line, to the working folder."
        ) from None
    except OSError as error:
        raise InputError(f"data.{role}: {path} cannot be read ({error.strerror}). Name a readable file.") from None
    try:
        if raw.startswith(b"\x1f\x8b"):
            return _limited(gzip.GzipFile(fileobj=io.BytesIO(raw)).read, path)
        if re.match(rb"BZh\d1AY", raw):
            return _limited(bz2.BZ2File(io.BytesIO(raw)).read, path)
        if raw.startswith(b"\xfd7zXZ"):
            return _limited(lzma.LZMAFile(io.BytesIO(raw)).read, path)
        if raw.startswith(b"PK\x03\x04"):
            archive = zipfile.ZipFile(io.BytesIO(raw))
            members = [name for name in archive.namelist() if not re.search("^__MACOSX|/$", name)]
            if len(members) == 1:  # a workbook has many
                return _limited(archive.open(members[0]).read, path)
            if not {"[Content_Types].xml", "mimetype", "content.xml", "xl/workbook.xml"} & set(members):
                raise InputError(f"{path} holds several files ({listing(members, 5)}). Unpack it, and name the table.")
    except (OSError, EOFError, RuntimeError, zlib.error, lzma.LZMAError, zipfile.BadZipFile) as error:
        raise InputError(f"{path} cannot be unpacked ({error}). Copy or save the file again.") from None
    return raw


def _limited(read: Callable[[int], bytes], path: str) -> bytes:
    raw = bytearray()
    while chunk := read(2**22):
        raw += chunk
        if len(raw) > MOST_BYTES:
            raise InputError(f"{path} holds more than {MOST_BYTES:,} bytes. Drop unused columns, or split the study.")
    return bytes(raw)


def _text(raw: bytes, path: str, options: DataOptions, notes: list[str]) -> str:
    try:
        text = decode(raw)
    except UnicodeDecodeError as error:
        encoding = options.encoding or "cp1252"
        loose = raw.decode("utf-8", errors="ignore")
        if options.encoding is None and re.search("[\xa0-\u017f\ufeff]", loose):
            # Reading a mixture as one code page would split a node in two.
            row = raw[: error.start].count(b"\n") + 1
            raise InputError(
                f"{path}, row {row}: not UTF-8, though other parts of the file seem to be. "
                "Retype the row's accented letters or, if the file has one code page, set data.encoding."
            ) from None
        try:
            text = raw.decode(encoding)
        except LookupError:
            raise InputError(f"data.encoding: `{encoding}` is unknown. Use a name such as cp1250 or cp932.") from None
        except UnicodeDecodeError as error:
            row = raw[: error.start].count(b"\n") + 1
            raise InputError(
                f"{path}, row {row}: not UTF-8 or {encoding} text. Save it as CSV UTF-8, or set data.encoding."
            ) from None
        if options.encoding is None:
            notes.append(f"{path} is not UTF-8 and was read as cp1252. If labels look wrong, set data.encoding.")
    text = text.rstrip("\0\x1a").replace("\ufeff", "").replace("\r\r\n", "\n")
    if "\0" in text and not re.search("[\x01-\x08\x0e-\x1a]", text):
        text = re.sub(r'\x00+(?=[,;\t|"\r\n])', "", text)  # fixed-width exports pad their cells
    if "\0" in text:
        raise InputError(f"{path} is not a table. Save it as CSV, TSV, Excel or Parquet.")
    return text.replace("\r\n", "\n").replace("\r", "\n")


def _parquet(raw: bytes, path: str) -> Sheet:
    try:
        frame = pd.read_parquet(io.BytesIO(raw), dtype_backend="numpy_nullable")
    except (OSError, ValueError, NotImplementedError) as error:
        raise InputError(f"{path} cannot be read as Parquet ({error}). Save it again.") from None
    return from_frame(frame.reset_index(drop=not any(frame.index.names), allow_duplicates=True), path)


def _stata_or_spss(raw: bytes, path: str, options: DataOptions) -> Sheet:
    """Cells keep their codes. Whether a column means its codes or their labels is for its reader to say."""
    import pyreadstat

    kind = "SPSS" if re.match(SPSS, raw) else "Stata"
    read: Any = pyreadstat.read_sav if kind == "SPSS" else pyreadstat.read_dta
    try:
        frame, about = read(io.BytesIO(raw), encoding=options.encoding)
    except (pyreadstat.ReadstatError, pyreadstat.PyreadstatError, ValueError, OverflowError) as error:
        raise InputError(
            f"{path} cannot be read as a file of {kind} ({error}). Save it again, or set data.encoding."
        ) from None
    for title, storage in about.readstat_variable_types.items():
        if storage == "float" and frame[title].dtype == float:  # widened, Stata's 0.1 would be 0.10000000149
            frame[title] = frame[title].astype("float32")
    labels = {
        position: {label(code): str(word).strip() for code, word in about.variable_value_labels[title].items()}
        for position, title in enumerate(frame.columns)
        if title in about.variable_value_labels
    }
    return replace(from_frame(frame, path), labels=labels)

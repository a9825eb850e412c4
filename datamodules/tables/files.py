"""A file of any supported format as a header and rows of text. Its name says only how it is packed."""

import io
import os
import re
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from pandas.io.common import get_handle

from app.common.errors import InputError
from app.common.text import label, suggestion
from app.config.data import DataOptions
from datamodules.tables.delimited import read_delimited
from datamodules.tables.sheets import MOST_BYTES, Score, Sheet, contained, from_frame
from datamodules.tables.workbooks import read_workbook

STATA = rb"<stata_dta>|[\x68-\x73][\x01\x02]\x01"
SPSS = rb"\$FL[23]@"
# By display format: the moment that 0 stands for, and the unit. pyreadstat converts only the commonest formats.
CLOCKS = {
    "%-?t[cC]": ("1960", "ms"),
    "%-?t?d": ("1960", "D"),
    "%-?tw": ("1960", "W"),
    "%-?tm": ("1960", "M"),
    "%-?tq": ("1960", "3M"),
    "%-?th": ("1960", "6M"),
    "[AEJS]?DATE|MOYR|QYR|WKYR|YMDHMS": ("1582-10-14", "s"),
}
UNREAD = {
    rb"[XB]\n\0|A\n[23]\n[0-9]{6}\n": ("an R data file (.rds)", "In R, save the table with write.csv."),
    rb"RD[XAB][23]\n": ("an R workspace (.RData)", "In R, save the table with write.csv."),
    rb"\0{12}\xc2\xea\x81\x60|HEADER RECORD\*{7}LIB": ("a SAS file", "Save it as CSV with PROC EXPORT."),
    rb"ARROW1\0\0|FEA1\0": ("a Feather file", "Save it as Parquet or CSV."),
    rb"SQLite format 3\0": ("an SQLite database", "Export the table as CSV."),
    rb"\x1f\x8b|BZh\d1AY|\xfd7zXZ": (
        "a packed file",
        "End its name in .gz, .bz2 or .xz. If it is from R, use write.csv.",
    ),
    rb"%PDF-": ("a PDF document", "Give the table itself, as CSV or a workbook."),
    rb"(?i)\s*<(?:!doctype html|html|table)\b": ("a web page", "Open it in a spreadsheet, and save it as CSV."),
}


def read_sheet(path: str, role: str, score: Score, options: DataOptions, notes: list[str]) -> Sheet:
    """The table in the file of `data.<role>`. Its header is the row with the best `score`."""
    raw = _unpacked(path, role)
    if raw.startswith(b"PAR1") and raw.endswith(b"PAR1"):
        return _parquet(raw, path)
    if raw.startswith((b"PK\x03\x04", b"\xd0\xcf\x11\xe0")):
        return read_workbook(raw, path, role, score, options, notes)
    if re.match(STATA + b"|" + SPSS, raw):
        return _stata_or_spss(raw, path, options)
    for signature, (kind, remedy) in UNREAD.items():
        if re.match(signature, raw):
            raise InputError(f"{path} is {kind}, which cannot be read. {remedy}")
    return read_delimited(_text(raw, path, options.encoding), path, score, notes)


def _unpacked(path: str, role: str) -> bytes:
    try:
        with get_handle(os.path.abspath(path), "rb", compression="infer", is_text=False) as file:
            raw = file.handle.read(MOST_BYTES + 1)
    except FileNotFoundError:
        near = suggestion(Path(path).name, (other.name for other in Path(path).parent.glob("*")))
        raise InputError(
            f"data.{role}: {path} does not exist.{near} Paths in a config are relative to its folder; "
            "paths on the command line, to the working folder."
        ) from None
    except Exception as error:  # each way of packing has errors of its own
        raise InputError(f"data.{role}: {path} cannot be read ({error}). Name one whole table, unpacked.") from None
    if len(raw) > MOST_BYTES:
        raise InputError(f"{path} holds more than {MOST_BYTES:,} bytes. Drop unused columns, or split the study.")
    return raw


def _text(raw: bytes, path: str, encoding: str | None) -> str:
    advice = 'Save it as CSV UTF-8, or set data.encoding: cp1252 for Excel\'s "CSV", utf-16 for its "Unicode text".'
    try:
        text = raw.decode(encoding or "utf-8")
    except LookupError:
        raise InputError(f"data.encoding: `{encoding}` is unknown. Use a name such as cp1250 or cp932.") from None
    except UnicodeDecodeError as error:
        row = raw[: error.start].count(b"\n") + 1
        raise InputError(f"{path}, row {row}: not {encoding or 'UTF-8'} text. {advice}") from None
    # Joined files repeat the byte-order mark, and fixed-width exports pad their cells with zeros.
    text = re.sub(r'\x00+(?=[,;\t|"\r\n])', "", text.rstrip("\0\x1a").replace("\ufeff", ""))
    if "\0" in text:
        raise InputError(f"{path} is not a table of {encoding or 'UTF-8'} text. {advice}")
    return re.sub("\r+\n|\r", "\n", text)


def _parquet(raw: bytes, path: str) -> Sheet:
    try:
        frame = pd.read_parquet(io.BytesIO(raw), dtype_backend="numpy_nullable")
    except (OSError, ValueError, NotImplementedError) as error:
        raise InputError(f"{path} cannot be read as Parquet ({error}). Save it again.") from None
    return from_frame(frame.reset_index(drop=not any(frame.index.names), allow_duplicates=True), path)


def _stata_or_spss(raw: bytes, path: str, options: DataOptions) -> Sheet:
    """Cells keep their codes. Whether a column means its codes or their labels is for its reader to say."""
    import pyreadstat

    read: Any = pyreadstat.read_sav if re.match(SPSS, raw) else pyreadstat.read_dta
    try:
        (frame, about), (coded, _) = (
            contained(partial(read, encoding=options.encoding, user_missing=kept), io.BytesIO(raw))
            for kept in (False, True)
        )
    except ValueError as error:
        raise InputError(
            f"{path} cannot be read as a file of Stata or SPSS ({error}). Save it again, or set data.encoding."
        ) from None
    for title, storage in about.readstat_variable_types.items():
        if storage == "float" and frame[title].dtype == float:  # widened, Stata's 0.1 would be 0.10000000149
            frame[title] = frame[title].astype("float32")
    for title, display in about.original_variable_types.items():
        for pattern, (zero, unit) in CLOCKS.items():
            if re.match(pattern, display or "") and frame[title].dtype.kind in "if":
                frame[title] = _moments(frame[title].round().to_numpy(), zero, unit)
    labels = {
        frame.columns.get_loc(title): {label(code): str(word).strip() for code, word in words.items()}
        for title, words in about.variable_value_labels.items()
    }
    # The kinds of missing value stay apart, for one may mean "never" and another "unknown".
    texts = frame.astype("string").fillna("<missing " + coded.astype("string") + ">")
    return replace(from_frame(texts, path), labels=labels)


def _moments(counts: np.ndarray, zero: str, unit: str) -> np.ndarray:
    if unit == "W":  # each year has 52, and begins with a new one
        return _moments(counts // 52, zero, "Y") + (counts % 52).astype("timedelta64[W]")
    return (np.datetime64(zero) + counts.astype(f"timedelta64[{unit}]")).astype("datetime64[ms]")

"""A file of any supported format as a header and rows of text. The content decides the format, not the name."""

import bz2
import csv
import gzip
import io
import lzma
import re
import zipfile
import zlib
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from itertools import islice
from pathlib import Path
from typing import TypeAlias

import pandas as pd

from app.errors import InputError
from datamodules.options import DataOptions
from datamodules.text import decode, fold, listing, suggestion

HEADER_WITHIN = 100  # rows
MOST_BYTES = 2**30
MOST_ROWS = 20_000_000
SPARE_COLUMNS = 4  # rows often end in more separators than the header does

Source: TypeAlias = str | pd.DataFrame
"""A file's path, or a frame in memory."""

Score = Callable[[Sequence[str]], int]
"""How many of the expected column names a row holds."""


@dataclass(frozen=True)
class Sheet:
    name: str  # for messages
    header: list[str]
    header_row: int
    body: pd.DataFrame  # text; columns by position, indexed by the row numbers that a spreadsheet shows
    separator: str = ""  # empty unless the file is text


def read_sheet(path: Source, role: str, score: Score, options: DataOptions, notes: list[str]) -> Sheet:
    if not isinstance(path, str):
        return _from_frame(path, role)
    raw = _unpacked(path, role)
    if raw.startswith(b"PAR1") and raw.endswith(b"PAR1"):
        return _parquet(raw, path)
    if raw.startswith((b"PK\x03\x04", b"\xd0\xcf\x11\xe0")):
        return _workbook(raw, path, role, score, options, notes)
    return _delimited(_text(raw, path, options, notes), path, score)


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


def _best_row(rows: Sequence[Sequence[str]], score: Score) -> tuple[int, int]:
    """The score and position of the likeliest header: the first row with most names, else the first full row."""
    scores = [score(row) for row in rows]
    if max(scores, default=0):
        return max(scores), scores.index(max(scores))
    filled = [sum(bool(cell.strip()) for cell in row) for row in rows]
    return 0, filled.index(max(filled)) if rows else 0


def _delimited(text: str, path: str, score: Score) -> Sheet:
    if not text.strip():
        raise InputError(f"{path} is empty. It needs a row of column names, then the data.")
    stream = io.StringIO(text)
    found = []
    for separator in ",;\t| ":
        stream.seek(0)
        rows, ends = [], []
        try:
            reader = csv.reader(iter(stream.readline, ""), delimiter=separator, skipinitialspace=True)
            for row in islice(reader, HEADER_WITHIN):
                rows.append(row)
                ends.append(stream.tell())
        except csv.Error:
            pass  # an unclosed quote; pandas names its row below
        if rows:
            names, position = _best_row(rows, score)
            # Spaces also split titles and labels, so they count only when no other separator does as well.
            rank = (names, separator != " ", len(rows[position]))
            found.append((rank, separator, position, rows[position], ends[position]))
    if not found:
        raise InputError(f"{path}, row 1: a quotation mark is never closed. Close or remove it.")
    _, separator, position, header, end = max(found, key=lambda candidate: candidate[0])
    first, width = position + 2, len(header) + SPARE_COLUMNS
    too_long = f"has more cells than the header's {len(header)}. Put quotes around a cell that holds `{separator}`."
    try:
        # A leading row of full width keeps pandas from guessing the width, or an index, from the data.
        body = pd.read_csv(
            io.StringIO(separator.join(["_"] * width) + "\n" + text[end:]),
            sep=separator,
            header=None,
            dtype=str,
            na_filter=False,
            skip_blank_lines=False,
            skipinitialspace=True,
            nrows=MOST_ROWS + 2,
        ).iloc[1:]
    except pd.errors.ParserError as error:
        if long := re.search(r"in line (\d+), saw", str(error)):
            raise InputError(f"{path}, row {first + int(long[1]) - 2} {too_long}") from None
        opened = re.search(r"starting at row (\d+)", str(error))
        where = f", row {first + int(opened[1]) - 1}" if opened else ""
        raise InputError(f"{path}{where}: a quotation mark is never closed. Close or remove it.") from None
    body.index = pd.RangeIndex(first, first + len(body))
    for column in range(len(header), width):
        if len(spilled := body.index[body[column].str.strip() != ""]):
            raise InputError(f"{path}, row {spilled[0]} {too_long}")
    return Sheet(path, header, position + 1, body.iloc[:, : len(header)], separator)


def _as_text(frame: pd.DataFrame) -> pd.DataFrame:
    columns = [frame.iloc[:, position] for position in range(frame.shape[1])]
    return pd.DataFrame({at: cells.astype(str).where(cells.notna(), "") for at, cells in enumerate(columns)})


def _parquet(raw: bytes, path: str) -> Sheet:
    try:
        frame = pd.read_parquet(io.BytesIO(raw), dtype_backend="numpy_nullable")
    except (OSError, ValueError, NotImplementedError) as error:
        raise InputError(f"{path} cannot be read as Parquet ({error}). Save it again.") from None
    return _from_frame(frame.reset_index(drop=not any(frame.index.names), allow_duplicates=True), path)


def _from_frame(frame: pd.DataFrame, name: str) -> Sheet:
    body = _as_text(frame)
    body.index = pd.RangeIndex(1, len(body) + 1)
    return Sheet(name, [str(title) for title in frame.columns], 0, body)


def _workbook(raw: bytes, path: str, role: str, score: Score, options: DataOptions, notes: list[str]) -> Sheet:
    from python_calamine import CalamineError

    try:
        book = pd.read_excel(io.BytesIO(raw), None, header=None, dtype=object, na_filter=False, engine="calamine")
    except (CalamineError, OSError, ValueError) as error:
        raise InputError(f"{path} cannot be read as a workbook ({error}). Save it again as .xlsx or CSV.") from None
    headers = {
        name: _best_row(_as_text(grid[:HEADER_WITHIN]).to_numpy().tolist(), score) for name, grid in book.items()
    }
    if role in options.sheets:
        names = [name for name in book if fold(name) == fold(options.sheets[role])]
        if not names:
            raise InputError(f"data.sheets.{role}: {path} has no such sheet. Choose from {listing(list(book))}.")
    else:
        best = max(names for names, _ in headers.values())
        names = [name for name in book if headers[name][0] == best and not book[name].empty]
        names = [name for name in book if fold(name) == role and headers[name][0]] or names
        if len(names) > 1 and best:
            raise InputError(f"{path}: the sheets {listing(names)} could each hold the {role}. Set data.sheets.{role}.")
        if names and len(book) > 1:
            notes.append(f"{path}: the {role} were read from the sheet `{names[0]}`; data.sheets.{role} picks another.")
    if not names or book[names[0]].empty:
        raise InputError(f"{path} is empty. It needs a row of column names, then the data.")
    grid, position = _as_text(book[names[0]]), headers[names[0]][1]
    grid.index = pd.RangeIndex(1, len(grid) + 1)
    name = path if len(book) == 1 else f"{path} (sheet {names[0]})"
    return Sheet(name, grid.iloc[position].tolist(), position + 1, grid.iloc[position + 1 :])

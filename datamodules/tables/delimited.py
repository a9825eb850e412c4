"""Text with separators: CSV and its relatives."""

import csv
import io
import re
from itertools import islice

import numpy as np
import pandas as pd

from app.common.errors import InputError
from app.common.text import rows_named
from datamodules.tables.sheets import HEADER_WITHIN, MOST_ROWS, Score, Sheet, best_row

SPARE_COLUMNS = 4  # rows often end in more separators than the header does
UNCLOSED = "a quotation mark is never closed. Close or remove it."


def read_delimited(text: str, path: str, score: Score, notes: list[str]) -> Sheet:
    """The separator and the header are those with the best `score`."""
    if not text.strip():
        raise InputError(f"{path} is empty. It needs a row of column names, then the data.")
    if text.startswith('"') and re.search(r'\\"[^",;\t| \n]', text):  # R's write.table escapes a quotation mark so
        text = text.replace('\\"', '""')
    separator, position, header, end = _header(text, path, score)
    rest, first = text[end:], position + 2
    body = _cells(rest, separator, len(header), first, path)
    if text.startswith('"') and _has_row_names(body, len(header), rest):
        header = ["", *header]
        notes.append(f"{path}: each row has one cell more than the header, so its first is taken for R's row name.")
    for column in range(len(header), body.shape[1]):
        if len(spilled := body.index[body[column].str.strip() != ""]):
            raise _too_long(path, spilled[0], len(header), separator)
    body = body.iloc[:, : len(header)]
    if '"' in rest:
        _check_line_breaks(body, separator, path, notes)
    if '"' in rest or separator == " " or rest.count(separator) != len(body) * (len(header) - 1):
        _note_short_rows(rest, body, separator, path, notes)
    return Sheet(path, header, position + 1, body, separator)


def _header(text: str, path: str, score: Score) -> tuple[str, int, list[str], int]:
    """The separator, the header's position among the rows, its cells, and where it ends in the text."""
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
            pass  # an unclosed quote, whose row pandas will name
        if rows:
            names, position = best_row(rows, score)
            # Spaces also split titles and labels, so they count only when no other separator does as well.
            rank = (names, separator != " ", len(rows[position]))
            found.append((rank, (separator, position, rows[position], ends[position])))
    if not found:
        raise InputError(f"{path}, row 1: {UNCLOSED}")
    return max(found, key=lambda candidate: candidate[0])[1]


def _cells(text: str, separator: str, width: int, first: int, path: str) -> pd.DataFrame:
    try:
        # A leading row of full width keeps pandas from guessing the width, or an index, from the data.
        body = pd.read_csv(
            io.StringIO(separator.join(["_"] * (width + SPARE_COLUMNS)) + "\n" + text),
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
            raise _too_long(path, first + int(long[1]) - 2, width, separator) from None
        opened = re.search(r"starting at row (\d+)", str(error))
        where = f", row {first + int(opened[1]) - 1}" if opened else ""
        raise InputError(f"{path}{where}: {UNCLOSED}") from None
    body.index = pd.RangeIndex(first, first + len(body))
    return body


def _too_long(path: str, row: int, width: int, separator: str) -> InputError:
    return InputError(
        f"{path}, row {row} has more cells than the header's {width}. "
        f"Put quotes around a cell that holds `{separator}`."
    )


def _has_row_names(body: pd.DataFrame, width: int, text: str) -> bool:
    """write.table gives every row a distinct, quoted name, and the header no title for them."""
    if not text.startswith('"') or not (body[width] != "").any():
        return False
    names = body[0][body[0] != ""]
    return bool(names.is_unique and names.str.fullmatch("[0-9.]+").all() and (body[width] != "").mean() > 0.5)


def _check_line_breaks(body: pd.DataFrame, separator: str, path: str, notes: list[str]) -> None:
    """Two stray quotation marks make one cell of all that lies between them, whole rows included."""
    broken = [
        (row, column, cell)
        for column in body
        for row, cell in body[column][body[column].str.contains("\n", regex=False)].items()
    ]
    for row, column, cell in sorted(broken):
        first, *between, last = cell.split("\n")
        counts = [line.count(separator) for line in (first, *filter(None, between), last)]
        as_rows = [body.shape[1] - 1 - column, *[body.shape[1] - 1] * (len(counts) - 2), column]
        if counts == as_rows and separator != " ":
            raise InputError(
                f"{path}, row {row}: a quotation mark opens a cell that runs over {len(counts):,} lines, "
                "which look like rows. Remove the mark or, if they are one cell, its line breaks."
            )
    if rows := sorted({row for row, _, cell in broken if separator in cell.partition("\n")[2]}):
        notes.append(
            f"{path}: a quoted cell runs over several lines ({rows_named(rows)}). "
            "If those lines are rows of their own, remove the quotation mark that opens it."
        )


def _note_short_rows(text: str, body: pd.DataFrame, separator: str, path: str, notes: list[str]) -> None:
    """A lost separator shifts cells into the wrong columns, and a file that was cut short ends in half a row."""
    reader = csv.reader(io.StringIO(text), delimiter=separator, skipinitialspace=True)
    try:
        widths = np.fromiter(map(len, islice(reader, len(body))), dtype=int)
    except csv.Error:
        raise InputError(f"{path} has a cell of over {csv.field_size_limit():,} characters: {UNCLOSED}") from None
    short = body.iloc[np.flatnonzero(widths < body.shape[1])]
    if len(rows := short.index[(short != "").any(axis=1)]):
        notes.append(
            f"{path}: a row has fewer cells than the header ({rows_named(rows)}); its last columns count as empty."
        )

"""Text with separators: CSV and its relatives."""

import csv
import io
import re
from collections.abc import Iterator
from itertools import islice

import pandas as pd

from app.common.errors import InputError
from app.common.text import rows_named
from datamodules.tables.sheets import HEADER_WITHIN, MOST_BYTES, MOST_ROWS, Score, Sheet, best_row

END = "\0"  # a last row, which a quotation mark swallows if it is never closed


def read_delimited(text: str, path: str, score: Score, notes: list[str], chunk: int = 2**14) -> Sheet:
    """The separator and the header are those with the best `score`. Rows are stored a `chunk` at a time."""
    if not text.strip():
        raise InputError(f"{path} is empty. It needs a row of column names, then the data.")
    if text.count("\n") > MOST_ROWS:
        raise InputError(f"{path} has more than {MOST_ROWS:,} rows. Split the study, or thin its visits.")
    quoted = text.startswith('"')
    if quoted and re.search(r'\\"[^",;\t| \n]', text):  # R's write.table escapes a quotation mark so
        text = text.replace('\\"', '""')
    lines = io.StringIO(f"{text}\n\n{END}").readlines()  # with an empty row, so that there is one
    csv.field_size_limit(MOST_BYTES)

    def rows(separator: str, *span: int | None) -> Iterator[list[str]]:
        return islice(csv.reader(lines, delimiter=separator, skipinitialspace=True), *span)

    def rank(separator: str) -> tuple[int, bool, int]:
        names, position = best_row(head := list(rows(separator, HEADER_WITHIN)), score)
        # Spaces also split titles and labels, so they count only when no other separator does as well.
        return names, separator != " ", len(head[position])

    separator = max(",;\t| ", key=rank)
    _, position = best_row(head := list(rows(separator, HEADER_WITHIN)), score)
    header, *below = head[position:]
    if quoted and _has_row_names([row for row in below[:-1] if row], len(header)):
        header = ["", *header]
        notes.append(f"{path}: each row has one cell more than the header, so its first is taken for R's row name.")
    body = _even_rows(rows(separator, position + 1, None), position + 1, len(header), separator, path, notes)
    chunks = iter(lambda: list(islice(body, chunk)), [])
    cells = pd.concat((pd.DataFrame(each, dtype=str) for each in chunks), ignore_index=True)
    cells.index += position + 2
    return Sheet(path, header, position + 1, cells, separator)


def _has_row_names(rows: list[list[str]], width: int) -> bool:
    """write.table numbers every row, and gives the header no title for that."""
    names = {row[0] for row in rows if len(row) == width + 1 and row[-1] and re.fullmatch("[0-9.]+", row[0])}
    return len(names) > len(rows) / 2


def _even_rows(
    rows: Iterator[list[str]], number: int, width: int, separator: str, path: str, notes: list[str]
) -> Iterator[list[str]]:
    """The rows after the header, which is row `number`, each with `width` cells."""
    short = []
    broken = []
    for row in rows:
        number += 1
        if row == [END]:
            break
        if "\n" in "".join(row):  # two stray quotation marks make one cell of all that lies between them
            lines = separator.join(row).split("\n")
            if separator != " " and all(line.count(separator) == width - 1 for line in lines if line):
                raise InputError(
                    f"{path}, row {number}: a quotation mark opens a cell that runs over {len(lines):,} lines, "
                    "which look like rows. Remove the mark or, if they are one cell, its line breaks."
                )
            if any(separator in cell.partition("\n")[2] for cell in row):
                broken.append(number)
        if len(row) != width:
            if "".join(row[width:]).strip():
                raise InputError(
                    f"{path}, row {number} has more cells than the header's {width}. "
                    f"Put quotes around a cell that holds `{separator}`."
                )
            if len(row) < width and any(row):  # a lost separator, or a file that was cut short
                short.append(number)
            row = (row + [""] * width)[:width]
        yield row
    else:
        raise InputError(f"{path}, row {number}: a quotation mark is never closed. Close or remove it.")
    if broken:
        notes.append(
            f"{path}: a quoted cell runs over several lines ({rows_named(broken)}). "
            "If those lines are rows of their own, remove the quotation mark that opens it."
        )
    if short:
        notes.append(
            f"{path}: a row has fewer cells than the header ({rows_named(short)}); its last columns count as empty."
        )

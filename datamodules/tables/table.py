"""The one place that reads a table: columns found by their role, cells as trimmed text, rows by their number."""

import re
import unicodedata
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd
from jaxtyping import Bool, Int

from app.common.errors import InputError
from app.common.text import fold, label, listing, rows_named, suggestion
from app.config.data import DataOptions
from datamodules.tables.files import Source, read_sheet
from datamodules.tables.sheets import MOST_ROWS

MISSING = frozenset(("", "na", "n/a", "n.a.", "#n/a", "<na>", "nan", "nat", "null", "none", ".", "-", "?", "\\n"))
MISSING |= {f".{letter}" for letter in "abcdefghijklmnopqrstuvwxyz_"}  # Stata's and SAS's kinds of missing value
"""What people and programs write for no value, in lower case."""

GUARDED = "^'('*[-+=@\uff0d\uff0b\uff1d\uff20])"  # the apostrophe keeps a spreadsheet from running a label


@dataclass(frozen=True)
class Column:
    """Cells as positions in the list of distinct values, so that each value is parsed once."""

    file: str
    name: str
    values: list[str]
    codes: Int[np.ndarray, " row"]
    rows: Int[np.ndarray, " row"]  # the file's own row numbers
    separator: str = ""
    labels: dict[str, str] = field(default_factory=dict)  # Stata's and SPSS's words for the codes in `values`

    def refuse(self, bad: Bool[np.ndarray, " value"] | Sequence[bool], problem: str) -> None:
        """Stop at the first row whose value is marked."""
        self.refuse_rows(np.asarray(bad, dtype=bool)[self.codes], problem)

    def refuse_rows(self, marked: Bool[np.ndarray, " row"], problem: str) -> None:
        if marked.any():
            raise InputError(f"{self.cite_rows(np.arange(len(marked)) == marked.argmax())} {problem}")

    def cite(self, marked: Bool[np.ndarray, " value"] | Sequence[bool]) -> str:
        """The start of a sentence about the first marked value, which names all the marked rows."""
        return self.cite_rows(np.asarray(marked, dtype=bool)[self.codes])

    def cite_rows(self, marked: Bool[np.ndarray, " row"]) -> str:
        value = self.values[self.codes[marked.argmax()]]
        shown = "".join(each if each.isprintable() else repr(each)[1:-1] for each in value[:60])
        where = f"{self.file}, {rows_named(self.rows[marked].tolist())}, column {self.name}"
        return f"{where}: `{shown}`" if value else f"{where}: the empty cell"

    def labelled(self) -> "Column":
        """With each code's label in its place, if it has one."""
        if not self.labels:
            return self
        return replace(self, values=[self.labels.get(label(value), value) for value in self.values], labels={})

    def among(self, chosen: Bool[np.ndarray, " row"]) -> "Column":
        """These rows alone, with the values that they hold."""
        used, codes = np.unique(self.codes[chosen], return_inverse=True)
        return replace(self, values=[self.values[at] for at in used], codes=codes, rows=self.rows[chosen])

    def ids(self) -> "Column":
        """The cells as names of nodes or series: as written, except that a column of 1.0, 2.0 holds 1, 2."""
        words = self.labelled().values
        if self.labels and len(set(words)) == len(words) and all(label(code) in self.labels for code in self.values):
            return self.labelled().ids()  # each file has codes of its own for them
        self.refuse([not value for value in self.values], "names nothing. Fill it in, or delete the row.")
        values = [value if value.isascii() else unicodedata.normalize("NFC", value) for value in self.values]
        pointed = [value for value in values if "." in value or "," in value]
        if pointed and all(label(value) != value for value in pointed if value[0].isdigit()):
            values = [label(value) for value in values]
        codes, distinct = pd.factorize(np.array(values, dtype=object))
        return Column(self.file, self.name, distinct.tolist(), codes[self.codes], self.rows, self.separator)


@dataclass(frozen=True)
class Table:
    name: str
    header: list[str]
    header_row: int
    cells: pd.DataFrame  # columns by position, indexed by row number
    separator: str
    renamed: dict[str, str]  # data.columns
    role: str
    labels: dict[int, dict[str, str]]
    read: set[int] = field(default_factory=set)  # the columns that were asked for, so that the others can be named

    def __len__(self) -> int:
        return len(self.cells)

    @property
    def rows(self) -> Int[np.ndarray, " row"]:
        return self.cells.index.to_numpy()

    def find(self, role: str) -> int | None:
        """The position of the column that data.columns gives this role, or else of the one named after it."""
        name = self.renamed.get(role, role)
        taken = {fold(other) for key, other in self.renamed.items() if key != role}
        for wanted in (name,) if fold(role) in taken else (name, role):
            if role not in self.renamed and fold(wanted) in taken:
                return None
            alike = [at for at, title in enumerate(self.header) if fold(label(title)) == fold(label(wanted))]
            same = [at for at in alike if self.header[at] == wanted and role in self.renamed] or alike
            if len(same) > 1:
                raise InputError(f"{self.name} has {len(same)} columns named `{wanted}`. Rename all but one.")
            if same:
                return same[0]
        return None

    def for_title(self, title: str) -> "Table":
        """For a column that the config names by its title, and that may have a role as well."""
        return replace(self, renamed={role: name for role, name in self.renamed.items() if role == title})

    def column(self, role: str) -> Column:
        position = self.find(role)
        if position is None:
            name, titles = self.renamed.get(role, role), [title[:40] for title in self.header if title]
            raise InputError(
                f"{self.name} has no column `{name}`; its columns are {listing(titles)}.{suggestion(name, titles)} "
                f"Rename yours, or set data.columns.{role} to its name."
            )
        return self.at(position)

    def optional(self, role: str) -> Column | None:
        return None if self.find(role) is None else self.column(role)

    def at(self, position: int) -> Column:
        self.read.add(position)
        return self.peek(position)

    def peek(self, position: int) -> Column:
        codes, values = pd.factorize(self.cells[position])
        labels = self.labels.get(position, {})
        return Column(self.name, self.header[position], values.tolist(), codes, self.rows, self.separator, labels)

    def unread(self) -> list[int]:
        """The columns that hold something and were not asked for. A first one with no title only numbers the rows."""
        left = (at for at, title in enumerate(self.header) if at not in self.read and (at or title))
        return [at for at in left if (self.cells[at] != "").any()]


def read_table(source: Source, role: str, expected: Sequence[str], options: DataOptions, notes: list[str]) -> Table:
    """Read the table of `data.<role>`. Its header is the first row that holds most of the `expected` columns.

    What the user should know about the reading is added to `notes`.
    """
    names = [{fold(name), fold(options.columns.get(name, name))} for name in expected]

    def score(row: Sequence[str]) -> int:
        titles = {fold(_title(cell)) for cell in row}
        return sum(bool(spellings & titles) for spellings in names)

    sheet = read_sheet(source, role, score, options, notes)
    if len(sheet.body) > MOST_ROWS:
        raise InputError(f"{sheet.name} has more than {MOST_ROWS:,} rows. Split the study, or thin its visits.")
    header = [_title(cell) for cell in sheet.header]
    cells = pd.DataFrame({position: _trimmed(sheet.body[position]) for position in range(len(header))})
    # Files that were joined end to end repeat their header.
    empty, repeated = (cells == "").all(axis=1), (cells == header).all(axis=1) & (len(header) > 1)
    if sheet.header_row > 1:
        notes.append(f"{sheet.name}: the header is row {sheet.header_row}; what stands above it was skipped.")
    if (repeated := repeated & ~empty).any():
        notes.append(f"{sheet.name}: skipped a repeat of the header ({rows_named(cells.index[repeated])}).")
    cells = cells[~empty & ~repeated]
    table = Table(sheet.name, header, sheet.header_row, cells, sheet.separator, options.columns, role, sheet.labels)
    for name in expected:
        at = table.find(name) if name in options.columns else None
        if at is not None and fold(label(header[at])) != fold(label(options.columns[name])):
            notes.append(f"{sheet.name} has no column `{options.columns[name]}`, so its `{header[at]}` is used.")
    return table


def _title(cell: str) -> str:
    return re.sub(GUARDED, r"\1", cell.replace("\u200b", "").strip().removeprefix("#").strip())


def _trimmed(cells: Any) -> Any:
    cells = cells.str.strip(" \t\n\r\xa0\u2009\u200b\u202f\u3000")
    if cells.str.startswith('="').any():  # ="007" is how exports keep a spreadsheet from dropping the zeros
        cells = cells.str.replace(r'^="(.*)"$', r"\1", regex=True)
    return cells.str.replace(GUARDED, r"\1", regex=True) if cells.str.startswith("'").any() else cells

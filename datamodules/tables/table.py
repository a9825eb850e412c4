"""The one place that reads a table: columns found by their role, cells as trimmed text, rows by their number."""

import re
import unicodedata
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, field, replace
from operator import attrgetter
from typing import Any

import numpy as np
import pandas as pd
from jaxtyping import Bool, Int, Shaped

from app.common.errors import InputError
from app.common.text import DataWarning, canonical, fold, label, listing, rows_named, suggestion, title_and_level
from app.config.data import DataOptions
from datamodules.tables.files import read_sheet
from datamodules.tables.sheets import MOST_ROWS, Sheet, from_frame

MISSING = frozenset(("", "na", "n/a", "n.a.", "#n/a", "<na>", "nan", "nat", "null", "none", ".", "-", "?", "\\n"))
MISSING |= {f".{letter}" for letter in "abcdefghijklmnopqrstuvwxyz_"}  # Stata's and SAS's kinds of missing value
"""What people and programs write for no value, in lower case."""

_NOT_A_VALUE = r'["\u201d\u201e\u3003^]+|\'\'|-"-|ditt?o|do\.|idem|(?:same )?as above|#(?:[a-z/0]+[!?]|#+)'
GUARDED = "^'('*[-+=@\uff0d\uff0b\uff1d\uff20])"  # the apostrophe keeps a spreadsheet from running a label

ROLES = (
    "node", "time", "series", "source", "target", "weight", "test", "result", "layer", "start", "end", "date", "entry",
    "exit", "stop", "to", "status",
)  # fmt: skip
"""The columns that mean the same whatever the model."""


def is_missing(value: str) -> bool:
    """Whether a cell stands for no value."""
    return value.lower() in MISSING or value.startswith("<missing ")  # a code that Stata or SPSS declares so


def is_listed(title: str, titles: list[str]) -> bool:
    """Whether a key lists this column, by its title or as `*`."""
    return "*" in titles or canonical(title) in map(canonical, titles)


def titles_of(covariates: Iterable[str]) -> list[str]:
    """The columns that names such as `age` and `sex=F` stand for."""
    return [title_and_level(name)[0] for name in covariates]


@dataclass(frozen=True)
class Column:
    """Cells as positions in the list of distinct values, so that each value is parsed once."""

    table: "Table"
    name: str
    values: list[str]
    codes: Int[np.ndarray, " row"]
    rows: Int[np.ndarray, " row"]  # the file's own row numbers
    labels: dict[str, str] = field(default_factory=dict)  # Stata's and SPSS's words for the codes in `values`
    titles: Shaped[np.ndarray, " row"] | None = None  # of each row's own column, where several were stacked

    @property
    def place(self) -> str:
        """The file and the column, for messages."""
        return f"{self.table.name}, column {self.name}"

    @property
    def cells(self) -> Shaped[np.ndarray, " row"]:
        """Each row's text."""
        return self.map(str, object)

    @property
    def options(self) -> DataOptions:
        """The study's keys."""
        return self.table.reader.options

    def cell(self, row: int | np.integer) -> str:
        """The text at this position among the rows."""
        return self.values[self.codes[row]]

    def map(self, function: Callable[[str], Any], dtype: Any = bool) -> Shaped[np.ndarray, " row"]:
        """The function of each row's cell."""
        return np.array([function(value) for value in self.values], dtype)[self.codes]

    def matches(self, pattern: str) -> Bool[np.ndarray, " row"]:
        """The rows whose whole cell fits a regular expression, in either letter case."""
        return self.map(re.compile(pattern, re.IGNORECASE | re.DOTALL).fullmatch)

    def titled(self, words: str) -> bool:
        """Whether some words of its title fit a regular expression. Those of `EndDay2` are `end day 2`."""
        spaced = re.sub(r"(?<=[a-z])(?=[A-Z0-9])|\W", " ", self.name)
        return bool(re.search(rf"\b(?:{words})\b", fold(spaced)))

    def says(self, words: Iterable[str]) -> Bool[np.ndarray, " row"]:
        """The rows that hold one of these, however it is spelled."""
        wanted = set(map(canonical, words))
        return self.map(lambda value: canonical(value) in wanted)

    @property
    def words(self) -> set[str]:
        """The distinct values, each in its canonical spelling."""
        return set(map(canonical, self.values))

    def refuse(self, marked: Bool[np.ndarray, " row"], problem: str) -> None:
        """Stop at the first marked row, if there is one."""
        if marked.any():
            raise InputError(f"{self._cite(np.arange(len(marked)) == marked.argmax())} {problem}")

    def doubt(self, marked: Bool[np.ndarray, " row"], problem: str) -> None:
        """Stop at the first marked row, unless `data.as_written` vouches for its column."""
        if marked.any() and not is_listed(title := self._title(marked), self.options.as_written):
            self.refuse(marked, f"{problem} If it is meant as it stands, add {title} to data.as_written.")

    def _title(self, marked: Bool[np.ndarray, " row"]) -> str:
        return self.name if self.titles is None else self.titles[marked.argmax()]

    def note(self, marked: Bool[np.ndarray, " row"], remark: str, kind: type[str] = str) -> None:
        """Tell the user about the marked rows, if there are any."""
        if marked.any():
            self.table.reader.note(kind(f"{self._cite(marked)} {remark}"))

    def _cite(self, marked: Bool[np.ndarray, " row"]) -> str:
        value = self.cell(marked.argmax())
        shown = "".join(each if each.isprintable() else repr(each)[1:-1] for each in value[:60])
        where = f"{self.table.name}, {rows_named(self.rows[marked].tolist())}, column {self._title(marked)}"
        return f"{where}: `{shown}`" if value else f"{where}: the empty cell"

    def labelled(self) -> "Column":
        """With each code's label in its place, if it has one."""
        if not self.labels:
            return self
        return replace(self, values=[self.labels.get(label(value), value) for value in self.values], labels={})

    def among(self, chosen: np.ndarray) -> "Column":
        """These rows alone, with the values that they hold."""
        used, codes = np.unique(self.codes[chosen], return_inverse=True)
        titles = None if self.titles is None else self.titles[chosen]
        return replace(
            self, values=[self.values[at] for at in used], codes=codes, rows=self.rows[chosen], titles=titles
        )

    def without(self, cells: Iterable[str]) -> "Column":
        """With these cells emptied, whether they are given by their codes or their labels."""
        unwanted = set(map(canonical, cells))
        if not unwanted:
            return self
        spellings = zip(self.values, self.labelled().values, strict=True)
        return replace(self, values=["" if unwanted & set(map(canonical, both)) else both[0] for both in spellings])

    @property
    def given(self) -> Bool[np.ndarray, " row"]:
        """The rows that have a value."""
        return ~self.map(is_missing)

    @property
    def filled(self) -> "Column":
        """Those rows alone."""
        return self.among(self.given)

    def ids(self) -> "Column":
        """The cells as names of nodes or series: as written, except that a column of 1.0, 2.0 holds 1, 2."""
        words = self.labelled().values
        if self.labels and len(set(words)) == len(words) and all(label(code) in self.labels for code in self.values):
            return self.labelled().ids()  # each file has codes of its own for them
        self.refuse(~self.map(bool), "names nothing. Fill it in, or delete the row.")
        values = [unicodedata.normalize("NFC", value) for value in self.values]
        pointed = [value for value in values if "." in value or "," in value]
        if pointed and all(label(value) != value for value in pointed if value[0].isdigit()):
            values = [label(value) for value in values]
        codes, distinct = pd.factorize(np.array(values, dtype=object))
        return replace(self, values=distinct.tolist(), codes=codes[self.codes], labels={})


def stacked(columns: list[Column], name: str) -> Column:
    """Columns of one table, one below the other."""
    codes, values = pd.factorize(np.concatenate([column.cells for column in columns]))
    rows = np.concatenate([column.rows for column in columns])
    titles = np.array([column.name for column in columns], object).repeat([len(column.rows) for column in columns])
    return replace(columns[0], name=name, values=values.tolist(), codes=codes, rows=rows, titles=titles)


@dataclass(frozen=True)
class Table(Sheet):
    """A sheet without its empty rows, whose columns are found by their role."""

    reader: "Reader" = field(kw_only=True)
    read: set[int] = field(default_factory=set)  # the columns that were asked for, so that the others can be named

    def __len__(self) -> int:
        return len(self.body)

    @property
    def rows(self) -> Int[np.ndarray, " row"]:
        """The numbers that a spreadsheet shows."""
        return self.body.index.to_numpy()

    def find(self, role: str) -> int | None:
        """The position of the column that data.columns gives this role, or else of the one named after it."""
        renamed = self.reader.options.columns
        # A title that was given another role has lost its own. A covariate or an event may share any column.
        taken = role in ROLES and any(fold(title) == role != other for other, title in renamed.items())
        # Ignoring one table's `node` or `time` must not take it from the others.
        taken |= role in ROLES[2:] and role in map(canonical, self.reader.options.ignore)
        for wanted in filter(None, (renamed.get(role), None if taken else role)):
            alike = [at for at, title in enumerate(self.header) if canonical(title) == canonical(wanted)]
            same = [at for at in alike if self.header[at] == wanted and role in renamed] or alike
            if len(same) > 1:
                raise InputError(f"{self.name} has {len(same)} columns named `{wanted}`. Rename all but one.")
            if same:
                return same[0]
        return None

    def has(self, role: str) -> bool:
        """Whether some column has this role."""
        return self.find(role) is not None

    def column(self, role: str) -> Column:
        """The column with this role, which must be there."""
        position = self.find(role)
        if position is None:
            name = self.reader.options.columns.get(role, role)
            titles = [title[:40] for title in self.header if title]
            raise InputError(
                f"{self.name} has no column `{name}`; its columns are {listing(titles)}.{suggestion(name, titles)} "
                f"Rename yours, or set data.columns.{role} to its name."
            )
        return self.take(position)

    def take(self, position: int) -> Column:
        """A column that the study reads, with the cells of `data.empty` emptied."""
        self.read.add(position)
        column = self.peek(position)
        for title, cells in self.reader.options.empty.items():
            if is_listed(column.name, [title]):
                column = column.without(cells)
        if (odd := column.matches(_NOT_A_VALUE)).any():
            column.doubt(odd, "is a ditto mark, or a formula with no value. Write the value.")
            column = column.without(["#VALUE!"])
        return column

    def optional(self, role: str) -> Column | None:
        """The column with this role, which must be there only if data.columns names it."""
        return self.column(role) if self.has(role) or role in self.reader.options.columns else None

    def peek(self, position: int) -> Column:
        """A column, which does not thereby count as read."""
        codes, values = pd.factorize(self.body[position])
        return Column(self, self.header[position], values.tolist(), codes, self.rows, self.labels.get(position, {}))

    def unread(self) -> list[Column]:
        """The columns that hold something and were not asked for. A first one with no title only numbers the rows."""
        left = [self.peek(at) for at, title in enumerate(self.header) if at not in self.read and title]
        return [column for column in left if any(column.values)]


@dataclass
class Reader:
    """What the tables of one study share while they are read, and what the user is to be told of them."""

    options: DataOptions  # gains an origin from the first dates that are read
    frames: dict[str, pd.DataFrame] = field(default_factory=dict)  # by role, in place of files
    notes: list[str] = field(default_factory=list)
    summary: dict[str, str] = field(default_factory=dict)
    tables: dict[str, Table] = field(default_factory=dict)
    dates: list[tuple[Column, np.ndarray]] = field(default_factory=list)  # each column of dates, with its times

    def note(self, remark: str) -> None:
        """Report what was merged, assumed or left out."""
        self.notes.append(remark)

    def warn(self, remark: str) -> None:
        """Report a reading that is likely to be wrong."""
        self.notes.append(DataWarning(remark))

    def table(self, role: str, expected: Sequence[str]) -> Table:
        """Read the table of `data.<role>`. Its header is the first row that holds most of the `expected` columns."""
        renamed = self.options.columns
        names = [{fold(name), fold(renamed.get(name, name))} for name in expected]

        def score(row: Sequence[str]) -> int:
            titles = {fold(_title(cell)) for cell in row}
            return sum(bool(spellings & titles) for spellings in names)

        if role in self.frames:
            sheet = from_frame(self.frames[role], role)
        else:
            sheet = read_sheet(attrgetter(role)(self.options), role, score, self.options, self.notes)
        if len(sheet.body) > MOST_ROWS:
            raise InputError(f"{sheet.name} has more than {MOST_ROWS:,} rows. Split the study, or thin its visits.")
        header = [_title(cell) for cell in sheet.header]
        body = pd.DataFrame({position: _trimmed(sheet.body[position]) for position in range(len(header))})
        body = body[(body != "").any(axis=1)]
        if sheet.header_row > 1:
            self.note(f"{sheet.name}: the header is row {sheet.header_row}; what stands above it was skipped.")
        repeated = (body == header).all(axis=1) & (len(header) > 1)  # as in files that were joined end to end
        if repeated.any():
            self.note(f"{sheet.name}: skipped a repeat of the header ({rows_named(body.index[repeated])}).")
        header[1:] = [title or f"number {at}" for at, title in enumerate(header[1:], 2)]
        table = Table(**vars(replace(sheet, header=header, body=body[~repeated])), reader=self)
        if not len(table) and role != "edges":
            raise InputError(f"{table.name} has no rows below its header. Add them, or leave data.{role} out.")
        for name in expected:
            at = table.find(name) if name in renamed else None
            if at is not None and canonical(header[at]) != canonical(renamed[name]):
                self.note(f"{sheet.name} has no column `{renamed[name]}`, so its `{header[at]}` is used.")
        self.tables[role] = table
        return table


def _title(cell: str) -> str:
    return re.sub(GUARDED, r"\1", cell.replace("\u200b", "").strip().removeprefix("#").strip())


def _trimmed(cells: Any) -> Any:
    cells = cells.str.strip(" \t\n\r\xa0\u2009\u200b\u202f\u3000")
    if cells.str.startswith('="').any():  # ="007" is how exports keep a spreadsheet from dropping the zeros
        cells = cells.str.replace(r'^="(.*)"$', r"\1", regex=True)
    return cells.str.replace(GUARDED, r"\1", regex=True) if cells.str.startswith("'").any() else cells

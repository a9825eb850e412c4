"""The observations file in any of its layouts, as one row per series, node and time."""

import re
from dataclasses import dataclass

import numpy as np
from jaxtyping import Bool, Float, Int, Real

from app.common.errors import InputError
from app.common.text import Doubt, fold, label, listing, rows_named
from app.config.data import DataOptions
from app.model.declaration import Declaration, Test
from app.model.study import NO_RESULT, has_result
from datamodules.study.blanks import no_results, result_type
from datamodules.study.doubts import check_names
from datamodules.study.measurements import read_measurements
from datamodules.study.wide import repeated, stack, time_titles
from datamodules.tables.cells import filled, times_and_origin
from datamodules.tables.files import Source
from datamodules.tables.table import MISSING, Column, Table, read_table

UNLISTED = -2
MAY_BE_RESULTS = ("-", "none", "?")  # some write these for a negative or an unclear result
_DECIMAL = re.compile(r"[-+]?(?=[.,]?[0-9])(?:0|[1-9][0-9]*)?(?:\.[0-9]+|,[0-9]{1,2})?(?:[eE][-+]?[0-9]+)?")


@dataclass(frozen=True)
class Results:
    """A row holds every test, or in the long layouts only the one that `test` gives."""

    node: Column
    series: Column | None
    time: Float[np.ndarray, " row"]  # NaN in a row that has no result and only describes its node
    values: Real[np.ndarray, "row cell"]
    test: Int[np.ndarray, " row"]
    written_time: Column
    origin: str | None  # the date of time 0, if the times are dates
    table: Table

    @property
    def is_wide(self) -> bool:
        return self.table.find("time") is None

    def describe(self, row: int) -> str:
        series = "" if self.series is None else f"series {self.series.values[self.series.codes[row]]}, "
        time = self.written_time.values[self.written_time.codes[row]]
        return f"{series}node {self.node.values[self.node.codes[row]]}, time {time}"


def read_results(source: Source, declaration: Declaration, options: DataOptions, notes: list[str]) -> Results:
    tests = declaration.tests
    expected = ["node", "time", "series", "test", "result", *(test.column for test in tests)]
    table = read_table(source, "observations", expected, options, notes)
    _refuse_counts(table, declaration)
    node = check_names(table.column("node"), "node", notes)
    if not len(table):
        raise InputError(f"{table.name} has no rows below its header. Add the results.")
    last = node.values[node.codes[-1]]
    if fold(last) in ("total", "totals", "sum") and (node.codes == node.codes[-1]).sum() == 1:
        raise InputError(
            f"{table.name}, row {node.rows[-1]}: `{last}` looks like a row of totals. Delete it, or rename the node."
        )
    series = table.column("series") if "series" in options.columns else table.optional("series")
    series = series and check_names(series, "series", notes)
    written, test, columns = _layout(table, declaration, notes)
    copies = len(test) // len(table)
    node, series = repeated(node, copies), series and repeated(series, copies)
    time, values = np.full(len(test), np.nan), no_results((len(test), declaration.cells[-1].stop), result_type(tests))
    dated, timed = filled(written)
    origin = None
    if timed.any():
        time[timed], origin = times_and_origin(dated, options, notes)
    results = Results(node, series, time, values, test, written, origin, table)
    for index, (declared, column, cells) in enumerate(zip(tests, columns, declaration.cells, strict=True)):
        own = (test == index) | (test < 0)
        if declared.results:
            rows, found = _labelled(column, own, declared, results, notes)
            values[rows, cells.start] = found
        else:
            column, given = filled(column.among(own))
            if len(rows := np.flatnonzero(own)[given]):
                measured = read_measurements(column, declared, options, notes)
                values[rows, cells.start : cells.start + measured.shape[1]] = measured
        if not len(rows):
            notes.append(f"{table.name} holds no result for `{declared.column}`.")
    needed = has_result(values).any(1) | ~timed.any()
    if not timed.all():  # one cell about a node that no other row has is a footnote
        needed |= ((table.cells != "").sum(axis=1).to_numpy() == 1) & ~np.isin(node.codes, node.codes[timed])
    written.refuse_rows(~timed & needed, "is no time. Fill it in, or delete the row.")
    if not timed.all():
        rows_text = rows_named(written.rows[~timed])
        notes.append(
            f"{table.name}: a row with no time and no result ({rows_text}) only lists its node and covariates."
        )
    return results


def _layout(table: Table, declaration: Declaration, notes: list[str]) -> tuple[Column, np.ndarray, list[Column]]:
    """Each row's time as written, the test that it is about or else -1, and each test's cells."""
    tests = declaration.tests
    by_test = any(table.find(test.column) is not None for test in tests)
    # With a column per test the layout is the usual one, and its time column goes by another name.
    if table.find("time") is None and "time" not in table.renamed and not by_test:
        covariates = [name.partition("=")[0].strip() for name in declaration.all_covariates]
        if titles := time_titles(table, _spellings(table, tests), covariates):
            written, cells, test = stack(table, titles)
            if (test < 0).any():
                test = np.where(test < 0, np.tile(_tests_named(table, tests), len(titles)), test)
            shown = listing([title.time for title in titles], 4)
            notes.append(f"{table.name}: the titles of the columns were read as the times {shown}.")
            return written, test, [cells] * len(tests)
    written = table.column("time")
    if table.find("result") is not None and not by_test and (table.find("test") is not None or len(tests) == 1):
        return written, _tests_named(table, tests), [table.column("result")] * len(tests)
    return written, np.full(len(table), -1), [table.column(test.column) for test in tests]


def _refuse_counts(table: Table, declaration: Declaration) -> None:
    """A table with no nodes, whose columns are states or cases, is an epidemic curve."""
    names = {"cases", "count", "counts", "incidence", "deaths", "new cases", *map(fold, declaration.states)}
    titles = [title for title in table.header if fold(title) in names and not title.isdecimal()]
    if titles and table.find("node") is None and "node" not in table.renamed:
        raise InputError(
            f"{table.name} has no column `node`, and its `{titles[0]}` seems to count nodes. Data that are only counts "
            "are not supported: each result must belong to one node. If yours do, set data.columns.node."
        )


def note_unread_results(results: Results, tests: tuple[Test, ...], notes: list[str]) -> None:
    """Once all else is read: the columns that are left, if they hold what a test's results look like."""
    table, titles = results.table, []
    for position in table.unread():
        title = table.header[position]
        named = [test for test in tests if fold(table.renamed.get(test.column, test.column)) in fold(title)]
        for test in tests if results.is_wide else named:
            column = filled(table.peek(position))[0]
            if not column.values:
                break
            if test.results:
                alike = any((_positions(each, test) >= 0).mean() > 0.5 for each in (column, column.labelled()))
            else:
                alike = all(_DECIMAL.fullmatch(value.lstrip("<>= ")) for value in column.values)
            if alike:
                titles.append(f"`{title}`" if title else f"number {position + 1}")
                break
    if titles:
        remedy = "Give it a time as its title" if results.is_wide else "Add it to model.emissions"
        notes.append(
            Doubt(
                f"{table.name}: a column that seems to hold results was left out: {', '.join(titles)}. "
                f"{remedy} or, if it holds none, ignore this."
            )
        )


def _labelled(
    column: Column, own: Bool[np.ndarray, " row"], test: Test, results: Results, notes: list[str]
) -> tuple[Int[np.ndarray, " found"], Int[np.ndarray, " found"]]:
    """Which of the test's `own` rows hold a result, and its position."""
    positions = np.where(own, _positions(column, test), NO_RESULT)
    if column.labels:  # the model may list the codes or the words; the words say more
        worded = np.where(own, _positions(column.labelled(), test), NO_RESULT)
        if (worded == UNLISTED).sum() <= (positions == UNLISTED).sum():
            column, positions = column.labelled(), worded
    if len(unlisted := np.flatnonzero(positions == UNLISTED)):
        row = unlisted[0]
        raise InputError(
            f"{column.file}, row {column.rows[row]} ({results.describe(row)}): the model lists no result "
            f"`{column.values[column.codes[row]][:60]}` for `{test.column}`, only {listing(test.results)}. "
            "Correct the cell, empty it, or add the result to model.emissions or model.censored."
        )
    doubtful = np.array([value.lower() in MAY_BE_RESULTS for value in column.values])[column.codes]
    if (doubtful := doubtful & own & (positions == NO_RESULT)).any():
        notes.append(f"{column.cite_rows(doubtful)} counts as no result. If it is one, list it in model.emissions.")
    rows = np.flatnonzero(positions != NO_RESULT)
    return rows, positions[rows]


def _positions(column: Column, test: Test) -> Int[np.ndarray, " row"]:
    """Each cell's place among the test's results. A listed result wins over every looser reading."""
    exact = {result: index for index, result in enumerate(test.results)}
    folded = [fold(result) for result in test.results]
    loose = {name: folded.index(name) if folded.count(name) == 1 else UNLISTED for name in folded}
    numeric = {result: float(result) for result in exact if re.fullmatch(r"-?(?:0|[1-9][0-9]*)(?:\.[0-9]+)?", result)}
    by_number = {number: result for result, number in numeric.items() if list(numeric.values()).count(number) == 1}
    if set(exact) == {"0", "1"}:  # spreadsheets and data frames turn such columns into truth values
        loose |= {"false": exact["0"], "true": exact["1"]}

    def position(value: str) -> int:
        name = label(value)
        if name not in exact and _DECIMAL.fullmatch(name):
            name = by_number.get(float(name.replace(",", ".")), name)
        return exact.get(name, loose.get(fold(name), NO_RESULT if name.lower() in MISSING else UNLISTED))

    return np.array([position(value) for value in column.values], dtype=np.int8)[column.codes]


def _spellings(table: Table, tests: tuple[Test, ...]) -> dict[str, int]:
    return {fold(table.renamed.get(test.column, test.column)): index for index, test in enumerate(tests)}


def _tests_named(table: Table, tests: tuple[Test, ...]) -> Int[np.ndarray, " row"]:
    """Which test each row of a long table is about."""
    if len(tests) == 1 and table.find("test") is None:
        return np.zeros(len(table), dtype=int)
    column, known = table.column("test"), _spellings(table, tests)
    index = np.array([known.get(fold(label(value)), -1) for value in column.values])
    names = listing([test.column for test in tests])
    column.refuse(
        index < 0, f"is not one of the model's tests ({names}). Add it to model.emissions, or delete its rows."
    )
    return index[column.codes]

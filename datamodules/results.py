"""The observations file in any of its layouts, as one row per series, node and time."""

import re
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
from jaxtyping import Bool, Float, Int, Real

from app.errors import InputError
from app.model.declaration import Test
from app.model.study import NO_RESULT, has_result
from datamodules.blanks import no_results, result_type
from datamodules.cells import filled, looks_like_time, numbers, times_and_origin
from datamodules.files import Source
from datamodules.options import DataOptions
from datamodules.tables import MISSING, Column, Table, read_table
from datamodules.text import fold, label, listing

UNLISTED = -2
MOST_REPEATS = 50
_DECIMAL = re.compile(r"[-+]?(?:0|[1-9][0-9]*)(?:\.[0-9]+|,[0-9]{1,2})?(?:[eE][-+]?[0-9]+)?")
_TIME_WORD = re.compile(r"(?i)^(?:time|day|week|month|year|t|d)[\s_.]*(?=[0-9])")


@dataclass(frozen=True)
class Results:
    """A row holds every test, or in the long layouts only the one that `test` gives."""

    node: Column
    series: Column | None
    time: Float[np.ndarray, " row"]
    values: Real[np.ndarray, "row test"]
    test: Int[np.ndarray, " row"]
    written_time: Column
    origin: str | None  # the date of time 0, which the other tables share
    table: Table

    def describe(self, row: int) -> str:
        series = "" if self.series is None else f"series {self.series.values[self.series.codes[row]]}, "
        time = self.written_time.values[self.written_time.codes[row]]
        return f"{series}node {self.node.values[self.node.codes[row]]}, time {time}"


def read_results(source: Source, tests: tuple[Test, ...], options: DataOptions, notes: list[str]) -> Results:
    expected = ["node", "time", "series", "test", "result", *(test.column for test in tests)]
    table = read_table(source, "observations", expected, options, notes)
    node = table.column("node").ids()
    if not len(table):
        raise InputError(f"{table.name} has no rows below its header. Add the results.")
    if (
        fold(last := node.values[node.codes[-1]]) in ("total", "totals", "sum")
        and (node.codes == node.codes[-1]).sum() == 1
    ):
        raise InputError(
            f"{table.name}, row {node.rows[-1]}: `{last}` looks like a row of totals. Delete it, or rename the node."
        )
    series = table.column("series") if "series" in options.columns else table.optional("series")
    series = series and series.ids()
    across = _times_across(table, tests) if table.find("time") is None and "time" not in options.columns else []
    if across:
        written, cells, test = _stack(table, across, tests)
        node = _repeated(node, len(across))
        series = series and _repeated(series, len(across))
        notes.append(f"{table.name}: read {len(across)} columns as times: {listing([at[1] for at in across], 4)}.")
        columns = [cells] * len(tests)
    else:
        written = table.column("time")
        long = table.find("result") is not None and all(table.find(test.column) is None for test in tests)
        if long and (table.find("test") is not None or len(tests) == 1):
            test, columns = _tests_named(table, tests), [table.column("result")] * len(tests)
        else:
            test, columns = np.full(len(table), -1), [table.column(test.column) for test in tests]
    values = no_results((len(test), len(tests)), result_type(tests))
    time, origin = times_and_origin(written, options, notes)
    results = Results(node, series, time, values, test, written, origin, table)
    for index, (declared, column) in enumerate(zip(tests, columns, strict=True)):
        own = (test == index) | (test < 0)
        rows, found = _labelled(column, own, declared, results) if declared.results else _measured(column, own, options)
        values[rows, index] = found
        if not len(rows):
            notes.append(f"{table.name} holds no result for `{declared.column}`.")
    return results


def _labelled(
    column: Column, own: Bool[np.ndarray, " row"], test: Test, results: Results
) -> tuple[Int[np.ndarray, " found"], Int[np.ndarray, " found"]]:
    """Which of the test's `own` rows hold a result, and its position."""
    positions = np.where(own, _positions(column, test), NO_RESULT)
    if len(unlisted := np.flatnonzero(positions == UNLISTED)):
        row = unlisted[0]
        raise InputError(
            f"{column.file}, row {column.rows[row]} ({results.describe(row)}): the model lists no result "
            f"`{column.values[column.codes[row]][:60]}` for `{test.column}`, only {listing(test.results)}. "
            "Correct the cell, empty it, or add the result to model.emissions or model.censored."
        )
    rows = np.flatnonzero(positions != NO_RESULT)
    return rows, positions[rows]


def _measured(
    column: Column, own: Bool[np.ndarray, " row"], options: DataOptions
) -> tuple[Int[np.ndarray, " found"], Float[np.ndarray, " found"]]:
    column, given = filled(column.among(own))
    values = numbers(column, options) if given.any() else np.empty(0)
    column.refuse_rows(np.abs(values) > np.finfo(np.float32).max, "is too large a result. Use a larger unit.")
    return np.flatnonzero(own)[given], values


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


def _times_across(table: Table, tests: tuple[Test, ...]) -> list[tuple[int, str, int]]:
    """The columns whose title is a time, such as `7`, `day 7` or `rams_7`: position, time, and test or -1."""
    found = []
    names = sorted(_spellings(table, tests).items(), key=lambda item: -len(item[0]))
    for position, title in enumerate(table.header):
        rest, test = title, -1
        for name, index in names:
            if prefix := re.match(r"[\s_]+".join(map(re.escape, name.split())) + r"[\s_.:]*", title, re.IGNORECASE):
                rest, test = title[prefix.end() :], index
                break
        rest = _TIME_WORD.sub("", rest)
        if looks_like_time(rest):
            found.append((position, rest, test))
    # With a column per test the layout is the usual one, and its time column goes by another name.
    return [] if any(table.find(test.column) is not None for test in tests) else found


def _stack(
    table: Table, across: list[tuple[int, str, int]], tests: tuple[Test, ...]
) -> tuple[Column, Column, Int[np.ndarray, " row"]]:
    """The times, cells and tests of the columns in `across`, one below the other."""
    rows = np.tile(table.rows, len(across))
    titles = Column(
        table.name, "titles", [time for _, time, _ in across], np.arange(len(across)), rows, table.separator
    )
    written = replace(titles, codes=titles.codes.repeat(len(table)), rows=np.full(len(rows), table.header_row))
    codes, values = pd.factorize(pd.concat([table.cells[position] for position, _, _ in across]))
    test = np.repeat([test for _, _, test in across], len(table))
    if (test < 0).any():
        test = np.where(test < 0, np.tile(_tests_named(table, tests), len(across)), test)
    return written, Column(table.name, "results", values.tolist(), codes, rows, table.separator), test


def _repeated(column: Column, count: int) -> Column:
    return replace(column, codes=np.tile(column.codes, count), rows=np.tile(column.rows, count))


def with_repeats(results: Results, member: Int[np.ndarray, " row"], notes: list[str]) -> Results:
    """Give further results of one test, for one node of one series (a `member`) at one time, further columns."""
    if not pd.DataFrame({"member": member, "time": results.time, "test": results.test}).duplicated().any():
        return results
    row, test = np.nonzero(has_result(results.values))
    found = pd.DataFrame({"row": row, "member": member[row], "time": results.time[row], "test": test})
    value = results.values[row, test]
    # Numbered by value, so that the order of the rows leaves no trace.
    repeat = found.iloc[np.argsort(value, kind="stable")].groupby(["member", "time", "test"]).cumcount()
    repeat = repeat.sort_index().to_numpy()
    if not repeat.any():
        return results
    hint = " If they belong to different series, set data.columns.series." if results.series is None else ""
    most, tests = int(repeat.argmax()), results.values.shape[1]
    where = f"{results.node.file}, row {results.node.rows[row[most]]} ({results.describe(row[most])})"
    if repeat[most] >= MOST_REPEATS:
        raise InputError(
            f"{where}: one test has {repeat[most] + 1:,} results; the most is {MOST_REPEATS}.{hint or ' Keep fewer.'}"
        )
    notes.append(
        f"{where}: a test is repeated at one time, as in {np.count_nonzero(repeat):,} results in all. "
        f"Each counts as an independent test; delete any that are mere copies.{hint}"
    )
    values = no_results((len(results.time), tests * (repeat[most] + 1)), value.dtype)
    values[row, repeat * tests + test] = value
    return replace(results, values=values)

"""The table of results in any of its layouts, as one row per series, node and time."""

import re
from dataclasses import dataclass, replace

import numpy as np
from jaxtyping import Float, Int, Real

from app.common.errors import InputError
from app.common.text import canonical, fold, label, listing
from app.model.declaration import A_NUMBER, LOGNORMAL, Declaration, Test
from app.model.study import NO_RESULT, has_result
from datamodules.study.nodes import names, series_names
from datamodules.study.spells import spells_as_visits
from datamodules.study.wide import stack, time_titles
from datamodules.tables.cells import HAS_DIGIT, numbers, refuse_codes, times
from datamodules.tables.table import Column, Reader, Table, is_missing, stacked, titles_of

UNLISTED = -2
MAY_BE_RESULTS = r"-|none|\?"  # some write these for a negative or an unclear result
MOST_COUNT, MOST_COUNT_LIMIT = 2**24, 10_000  # float32 holds no larger count exactly; a limit's masses are summed
_SIDES = {"<": -1, "<=": -1, "\u2264": -1, ">": 1, ">=": 1, "\u2265": 1, "": 0}
_DECIMAL = re.compile(r"[-+]?(?=[.,]?[0-9])(?:0|[1-9][0-9]*)?(?:\.[0-9]+|,[0-9]{1,2})?(?:[eE][-+]?[0-9]+)?")


def no_results(shape: tuple[int, ...], dtype: np.dtype) -> np.ndarray:
    """An array of results with none in it."""
    return np.full(shape, np.nan if dtype.kind == "f" else NO_RESULT, dtype=dtype)


def blank_rows(count: int, declaration: Declaration) -> Real[np.ndarray, "row cell"]:
    """Results are int8 positions or, once a study has a numeric test or a test with covariates, float32."""
    labelled = all(test.results and not test.odds for test in declaration.tests)
    return no_results((count, declaration.cells[-1].stop), np.dtype(np.int8 if labelled else np.float32))


@dataclass(frozen=True)
class ResultRows:
    """A row holds every test, or in the long layouts only the one that `test` gives."""

    node: Column
    series: Column | None
    time: Float[np.ndarray, " row"]  # NaN in a row that has no result and only describes its node
    values: Real[np.ndarray, "row cell"]
    test: Int[np.ndarray, " row"]
    written_time: Column
    table: Table

    @property
    def is_wide(self) -> bool:
        """Whether the times are the columns' titles."""
        return not self.table.has("time")

    def describe(self, row: int) -> str:
        """Whom and when a row is about, for messages."""
        series = f"series {self.series.cell(row)}, " if self.series else ""
        return f"{series}node {self.node.cell(row)}, time {self.written_time.cell(row)}"


def read_results(reader: Reader, declaration: Declaration, for_simulation: bool) -> ResultRows:
    """The table of `data.observations`. Its dates set the study's origin."""
    tests = declaration.tests
    table = reader.table("observations", ["node", "time", "series", "test", "result", *(test.title for test in tests)])
    _refuse_counts(table, declaration)
    if "stop" in reader.options.columns:
        table = reader.tables["observations"] = spells_as_visits(table, declaration)
    node = names(table, "node")
    series = table.optional("series") and series_names(table)
    written, test, columns = _layout(table, declaration)
    if (copies := len(test) // len(table)) > 1:
        node = stacked([node] * copies, node.name)
        series = series and stacked([series] * copies, series.name)
    time = np.full(len(test), np.nan)
    timed = written.given
    time[timed] = times(written.filled, sets_origin=True)
    values = blank_rows(len(test), declaration)
    results = ResultRows(node, series, time, values, test, written, table)
    for index, (declared, column, cells) in enumerate(zip(tests, columns, declaration.cells, strict=True)):
        # The words of a numeric test come right after it, and share its rows.
        own = np.flatnonzero((test == index - (declared.title != declared.column)) | (test < 0))
        column = column.among(own)
        if declared.results:
            found = _labelled(column, declared, results, own)[:, None]
            given = found[:, 0] != NO_RESULT
            found = found[given]
        else:
            words = [word for other in tests if other.title == declared.column for word in other.results]
            if for_simulation:  # a new result may be a number, where this one is a word
                column = replace(
                    column, values=["1" if fold(cell) in map(fold, words) else cell for cell in column.values]
                )
            column = column.without(words)
            given = column.given
            found = _measurements(column.filled, declared)
        column.note(
            column.matches(MAY_BE_RESULTS) & ~given, "counts as no result. If it is one, list it in model.emissions."
        )
        values[own[given], cells.start : cells.start + found.shape[1]] = found
        if not given.any():
            reader.note(f"{table.name} holds no result for `{declared.column}`.")
    needed = has_result(values).any(1) | ~timed.any()
    if not timed.all():  # one cell about a node that no other row has is a footnote
        needed |= ((table.body != "").sum(axis=1).to_numpy() == 1) & ~np.isin(node.codes, node.codes[timed])
    written.refuse(~timed & needed, "is no time. Fill it in, or delete the row.")
    written.note(~timed, "is no time, and the row has no result, so it only lists its node and covariates.")
    return results


def _layout(table: Table, declaration: Declaration) -> tuple[Column, np.ndarray, list[Column]]:
    """Each row's time as written, the test that it is about or else -1, and each test's cells."""
    tests = declaration.tests
    by_test = any(table.has(test.title) for test in tests)
    # With a column per test the layout is the usual one, and its time column goes by another name.
    untimed = not by_test and table.optional("time") is None
    if untimed and (titles := time_titles(table, _spellings(table, tests), titles_of(declaration.all_covariates))):
        written, cells, test = stack(table, titles)
        if (test < 0).any():
            test = np.where(test < 0, np.tile(_tests_named(table, tests), len(titles)), test)
        table.reader.note(f"{table.name}: the columns' titles were read as the times {listing(written.values, 4)}.")
        return written, test, [cells] * len(tests)
    written = table.column("time")
    if table.has("result") and not by_test and (table.has("test") or len(_spellings(table, tests)) == 1):
        return written, _tests_named(table, tests), [table.column("result")] * len(tests)
    return written, np.full(len(table), -1), [table.column(test.title) for test in tests]


def _refuse_counts(table: Table, declaration: Declaration) -> None:
    """A table with no nodes, whose columns are states or cases, is an epidemic curve."""
    counts = {"cases", "count", "counts", "incidence", "deaths", "new cases", *map(fold, declaration.states)}
    titles = [title for title in table.header if fold(title) in counts and not title.isdecimal()]
    if titles and table.optional("node") is None:
        raise InputError(
            f"{table.name} has no column `node`, and its `{titles[0]}` seems to count nodes. Data that are only counts "
            "are not supported: each result must belong to one node. If yours do, set data.columns.node."
        )


def holds_results(column: Column, tests: tuple[Test, ...]) -> bool:
    """Whether most of a column that is not read could be one test's results."""
    column = column.filled
    return any(
        max((_positions(each, test) >= 0).mean() for each in (column, column.labelled())) > 0.5
        if test.results
        else all(_DECIMAL.fullmatch(value.lstrip("<>= ")) for value in column.values)
        for test in tests
    )


def _labelled(column: Column, test: Test, results: ResultRows, own: Int[np.ndarray, " row"]) -> Int[np.ndarray, " row"]:
    """Each row's position among the test's results, or NO_RESULT. These are the test's `own` rows of `results`."""
    # The model may list Stata's or SPSS's codes, or their words; the words say more.
    column = min(column.labelled(), column, key=lambda each: (_positions(each, test) == UNLISTED).sum())
    positions = _positions(column, test)
    for row in np.flatnonzero(positions == UNLISTED):
        raise InputError(
            f"{column.table.name}, row {column.rows[row]} ({results.describe(own[row])}): the model lists no result "
            f"`{column.cell(row)[:60]}` for `{test.title}`, only {listing(test.results)}. "
            "Correct the cell, empty it, or add the result to model.emissions or model.censored."
        )
    return positions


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
        if name not in exact and A_NUMBER in exact and re.match(r"[-+<>=\u2264\u2265 ]*[.,]?[0-9]", name):
            name = A_NUMBER
        return exact.get(name, loose.get(fold(name), NO_RESULT if is_missing(name) else UNLISTED))

    return column.map(position, np.int8)


def _spellings(table: Table, tests: tuple[Test, ...]) -> dict[str, int]:
    renamed = table.reader.options.columns
    return {fold(renamed.get(test.title, test.title)): at for at, test in enumerate(tests) if test.title == test.column}


def _tests_named(table: Table, tests: tuple[Test, ...]) -> Int[np.ndarray, " row"]:
    """Which test each row of a long table is about."""
    known = _spellings(table, tests)
    if len(known) == 1 and not table.has("test"):
        return np.zeros(len(table), int)
    column = table.column("test")
    index = column.map(lambda value: known.get(canonical(value), -1), int)
    remedy = "Add it to model.emissions, or delete its rows."
    column.refuse(index < 0, f"is not one of the model's tests ({listing(list(known))}). {remedy}")
    return index


def _measurements(column: Column, test: Test) -> Float[np.ndarray, "row cell"]:
    """Each row's value and, for a declared test, its side: see `NumericTest`. No cell of `column` is empty."""
    signs = [re.findall("^(?:[<>]=?|[\u2264\u2265]|)" if test.laws else "^", value)[0] for value in column.values]
    bare = [value[len(sign) :].strip() or value for value, sign in zip(column.values, signs, strict=True)]
    example = "List it in model.emissions, as in `S: {Undetermined: 1}`, or write it as a limit, as in `<10`."
    column.refuse(~column.matches(HAS_DIGIT), f"is not a number. {example}")
    values = numbers(replace(column, values=bare), code="")  # a limit may well be 999
    sides = np.array([_SIDES[sign] for sign in signs], int)[column.codes]
    refuse_codes(values[sides == 0], column.among(sides == 0))
    if test.is_count:
        column.refuse((values < 0) | (values % 1 != 0), "is no count. Correct it, or use a continuous family.")
        values = values + sides * np.array([sign in ("<", ">") for sign in signs])[column.codes]
        column.refuse((values < 0) | ((values == 0) & (sides > 0)), "fits no count, or every one. Empty the cell.")
        too_large = values > np.where(sides == 0, MOST_COUNT, MOST_COUNT_LIMIT)
        column.refuse(too_large, f"passes {MOST_COUNT:,}, or {MOST_COUNT_LIMIT:,} for a limit. Use `lognormal`.")
    elif any(law and law.family == LOGNORMAL for law in test.laws):
        column.refuse(
            values < np.finfo(np.float32).tiny, "is not above 0, as a lognormal result is. Write a limit, as in `<10`."
        )
    counts = np.bincount(column.codes)
    heaped = counts[column.codes] > 3 * np.sort(counts)[:-1].max(initial=1)
    heaped &= values % 1 == 0
    column.doubt(heaped & (sides == 0) & (values % 1).any(), f"heaps up, as a code for a non-detect does. {example}")
    return np.stack([values, sides][: test.width], axis=1)

"""Each node's covariates and coordinates, whether they are constant or change with time."""

from collections.abc import Callable, Collection, Iterator
from dataclasses import dataclass
from functools import cached_property, partial

import numpy as np
import pandas as pd
from jaxtyping import Bool, Float, Int

from app.common.errors import InputError
from app.common.text import canonical, counted, listing, rows_named, suggestion, title_and_level
from app.model.study import Changing
from datamodules.study.nodes import NodeRows, names
from datamodules.study.plausibility import UNKNOWN
from datamodules.study.population import Population, ranges
from datamodules.study.results import ResultRows
from datamodules.study.unread import account_for, among_covariates
from datamodules.tables.cells import CODE, numbers, times
from datamodules.tables.table import Column, Reader, Table, titles_of

SHORT_CODE = f"{CODE}|-1|9|77|88|98"  # as times or results, these would be ordinary


@dataclass(frozen=True, eq=False)
class StepFunction:
    """A covariate's values over time, each of which holds until the next.

    An *owner* is what a row of the table is about: a node, a series, or all. Entries are by owner, then time.
    """

    owner_of: Int[np.ndarray, " member"]
    owners: Int[np.ndarray, " entry"]
    times: Float[np.ndarray, " entry"]
    values: Float[np.ndarray, " entry"]
    where: str  # the file and the column, for messages
    slope: float = 0.0  # of one that rises with time, such as age; `values` are then those at time 0

    @cached_property
    def _keys(self) -> np.ndarray:
        return self.owners + 1j * np.nan_to_num(self.times)  # complex numbers sort by their real part first

    def at(self, members: Int[np.ndarray, "..."], times: Float[np.ndarray, "..."]) -> Float[np.ndarray, "..."]:
        """NaN where there is no value yet."""
        owners = self.owner_of[members]
        entry = np.searchsorted(self._keys, owners + 1j * times, side="right") - 1
        return np.where((entry >= 0) & (self.owners[entry] == owners), self.values[entry] + self.slope * times, np.nan)

    def lacking(self, who: str, time: float, when: str) -> InputError:
        """For a node that has no value at a time at which it needs one."""
        return InputError(
            f"{self.where}: {who} has no value yet at time {time:.10g}, {when}. A value holds from its row's time on, "
            "so add one for that time."
        )

    def within(
        self, members: Int[np.ndarray, " node"], entry: Float[np.ndarray, " node"], start: float, end: float
    ) -> Changing:
        """For one group. Until a node enters it has the value of its entry, if it has one."""
        owners = np.unique(self.owner_of[members])
        first, last = np.searchsorted(self.owners, [owners, owners + 1])
        times = np.unique(self.times[ranges(first, last - first)[1]])
        times = times[(times > entry.min()) & (times < end)]
        if len(owners) == 1:
            members = members[:1]
            entry = entry.min(keepdims=True)
        values = self.at(members[:, None], np.maximum(np.append(start, times), entry[:, None]))
        return Changing(times, np.nan_to_num(values, nan=self.values[0]))  # a node that plays no part may have any


@dataclass(frozen=True, eq=False)
class Source:
    """A table, and pairs of one of its rows and the owner of a value that it is about: a node, or a result."""

    table: Table
    rows: Int[np.ndarray, " pair"]
    members: Int[np.ndarray, " pair"]
    count: int
    describe: Callable[..., str]
    time: Float[np.ndarray, " pair"] | None = None  # if the rows are visits
    noun: str = "node"
    optional: Collection[str] = ()  # levels, such as `site=south`, that no row need have

    def of_rows(self, rows: Int[np.ndarray, " chosen"], noun: str) -> "Source":
        """These rows, each as the owner of its own value."""
        numbered = self.table.rows[rows]
        owners = np.arange(len(rows))
        return Source(self.table, rows, owners, len(rows), lambda at: f"row {numbered[at]}", None, noun, self.optional)


def sources_of(
    population: Population, nodes: NodeRows | None, results: ResultRows | None, optional: Collection[str]
) -> list[Source]:
    """The tables that can say something about each node, in the order in which they are searched."""
    sources = []
    count = len(population)
    source = partial(Source, count=count, describe=population.describe, optional=optional)
    if nodes:
        sources.append(source(nodes.table, population.node_row, np.arange(count)))
    if results:
        rows = np.arange(len(results.time)) % len(results.table)
        sources.append(
            source(results.table, rows, population.row_member, time=None if results.is_wide else results.time)
        )
    return sources


def locate(name: str, sources: list[Source], need: str = "The model needs each node's") -> tuple[Source, str, str]:
    """The source, title and level of `age` or `sex=F`. A column may also have all of `sex=F` as its title."""
    title, level = title_and_level(name)
    found = [
        (source, *each) for source in sources for each in ((name, ""), (title, level)) if source.table.has(each[0])
    ]
    if not found:
        near = suggestion(title, [heading for source in sources for heading in source.table.header])
        raise InputError(
            f"{need} `{title}`, but neither data.nodes nor data.observations has that column."
            f"{near} Add it, or set data.columns.{title} to its name."
        )
    first = found[0][0].table
    last = found[-1][0].table
    if first is not last:
        first.reader.note(f"`{title}` is read from {first.name}; the column of that name in {last.name} is left out.")
    return found[0]


def _by_column(wanted: list[str], sources: list[Source]) -> Iterator[tuple[Source, Column, dict[str, str]]]:
    """Each column that is needed, with the covariates that it gives and their levels. Numbers have no level."""
    columns: dict[tuple[Source, str, bool], dict[str, str]] = {}
    for name in wanted:
        source, title, level = locate(name, sources)
        columns.setdefault((source, title, bool(level)), {})[name] = level
    for (source, title, _), levels in columns.items():
        yield source, source.table.column(title), levels


def read_covariates(
    wanted: list[str], sources: list[Source]
) -> tuple[dict[str, Float[np.ndarray, " member"]], dict[str, StepFunction]]:
    """By name: those that are constant, and those that change between a node's results."""
    values = dict[str, np.ndarray]()
    steps = dict[str, StepFunction]()
    for source, column, levels in _by_column(wanted, sources):
        if _varies(column, source):
            steps |= _steps(column, levels, source, np.arange(source.count))
        else:
            values |= _values(column, levels, source)
    return {name: values[name] for name in wanted if name in values}, steps


def covariates_of_results(
    wanted: list[str], chosen: Int[np.ndarray, " result"], owners: Int[np.ndarray, " result"], sources: list[Source]
) -> dict[str, Float[np.ndarray, " result"]]:
    """For these rows of the results: each row's own value if the column changes within a node, else its owner's."""
    values: dict[str, np.ndarray] = {}
    for source, column, levels in _by_column(wanted, sources):
        if _varies(column, source):
            values |= _values(column, levels, source.of_rows(chosen, "result"))
        else:
            values |= {name: each[owners] for name, each in _values(column, levels, source).items()}
    return values


def read_covariate_table(
    reader: Reader, wanted: list[str], population: Population, others: list[Source]
) -> dict[str, StepFunction]:
    """Those that `data.covariates` has. A row is about its node and series or, with no such column, about all."""
    table = reader.table("covariates", ["time", "series", "node", *titles_of(wanted)])
    time = times(table.column("time"))
    owners = np.zeros(len(table), int)
    owner_of = np.zeros(len(population), int)
    for role, labels, own in (
        ("series", population.series_labels, population.series),
        ("node", population.node_labels, population.node),
    ):
        if table.has(role):
            unknown = f"is an unknown {role}: the study's other tables lack it. Correct it, or delete the row."
            owners = owners * len(labels) + labels.positions(names(table, role), unknown)
            owner_of = owner_of * len(labels) + own
    account_for(table, wanted, population, partial(among_covariates, labels=population.node_labels, time=time))
    found = [name for name in wanted if table.has(name) or table.has(title_and_level(name)[0])]
    if not found:
        raise InputError(
            f"{table.name} has none of the model's covariates ({listing(wanted) or 'it has none'}); its columns are "
            f"{listing(table.header)}. Name one under a term's `covariates`, or leave data.covariates out."
        )
    own_source = Source(table, np.arange(len(table)), owners, len(table), population.describe, time)
    steps: dict[str, StepFunction] = {}
    for source, column, levels in _by_column(found, [own_source, *others]):
        steps |= _steps(column, levels, source, owner_of)
    return steps


def _steps(
    column: Column, levels: dict[str, str], source: Source, owner_of: Int[np.ndarray, " member"]
) -> dict[str, StepFunction]:
    """A row's value holds from its time until the next value of its owner, which is `source.members`."""
    assert source.time is not None
    given = _given(column, levels)
    if not given.any():
        raise InputError(f"{column.place} is empty, but the model needs it. Fill it in.")
    column.note(~given, "leaves the value before it in force.")
    time = np.where(np.isnan(source.time), -np.inf, source.time)  # a baseline row has no time
    rows = np.flatnonzero(given)
    rows = rows[np.lexsort((time[rows], source.members[rows]))]
    owners = source.members[rows]
    time = time[rows]
    same_owner = np.diff(owners) == 0
    steps = {}
    for name, values in _values(column, levels, source.of_rows(rows, "row")).items():
        changes = np.diff(values) != 0
        for at in np.flatnonzero(same_owner & changes & (time[1:] == time[:-1])):
            raise InputError(
                f"{column.place}: {rows_named(column.rows[rows[at : at + 2]])} give two values for time "
                f"{time[at]:.10g}. Keep one or, if they are about different nodes or series, add that column."
            )
        if name not in column.options.held and (
            slope := _slope(values, time, owners, dated=bool(column.options.origin))
        ):
            at_zero = pd.Series(values - slope * time).groupby(owners).mean()
            always = np.full(len(at_zero), -np.inf)
            steps[name] = StepFunction(owner_of, at_zero.index.values, always, at_zero.values, column.place, slope)
        else:
            kept = np.append(True, ~same_owner | changes)
            steps[name] = StepFunction(owner_of, owners[kept], time[kept], values[kept], column.place)
    return steps


def _slope(values: np.ndarray, times: np.ndarray, owners: np.ndarray, dated: bool) -> float:
    """Of a covariate that rises one for one with time, as far as its rounding shows; else 0.

    Beside dates it may count years.
    """

    def widest(series: np.ndarray) -> float:
        by_owner = pd.Series(series).groupby(owners)
        return (by_owner.max() - by_owner.min()).max()

    rounding = 0.999 if (values.round() == values).all() else 0.101 if (values.round(1) == values).all() else 0.02
    slopes = [1.0, 1 / 365.25][: 1 + dated] if widest(values) > 2 * rounding else []
    return next((slope for slope in slopes if widest(values - slope * times) < rounding), 0.0)


def time_itself(population: Population) -> StepFunction:
    """The covariate `time`."""
    owner_of = np.zeros(len(population), int)
    return StepFunction(owner_of, owner_of[:1], np.array([-np.inf]), np.zeros(1), "time", slope=1.0)


def _varies(column: Column, source: Source) -> bool:
    """Whether some node's rows differ."""
    if source.time is None:
        return False
    return pd.Series(column.filled.map(canonical, object)).groupby(source.members[column.given]).nunique().max() > 1


def _given(column: Column, levels: dict[str, str]) -> Bool[np.ndarray, " row"]:
    # These are levels of a category, though they may elsewhere mean nothing.
    real = [*levels.values(), "none", *["-"] * ("+" in column.values)] if any(levels.values()) else []
    return column.given | column.says(real)


def _values(column: Column, levels: dict[str, str], source: Source) -> dict[str, np.ndarray]:
    """Each covariate's value for each owner. The summary gets a line about the column."""
    values, line = (_indicators if any(levels.values()) else _amounts)(column, levels, source)
    column.table.reader.summary[f"covariate {column.name}"] = line
    return values


def _amounts(column: Column, levels: dict[str, str], source: Source) -> tuple[dict[str, np.ndarray], str]:
    known = column.filled
    if (words := known.matches(r"[^\W\d].*")).any():
        example = f"{known.name}={known.cell(words.argmax())[:60]}"
        known.refuse(words, f"is not a number. Correct it or, for a category, name the covariate as in `{example}`.")
    cells = np.full(len(column.rows), np.nan)
    cells[column.given] = numbers(known, SHORT_CODE)
    values = _per_member(cells, column, source)
    return dict.fromkeys(levels, values), f"from {values.min():.6g} to {values.max():.6g}, mean {values.mean():.4g}"


def _indicators(column: Column, levels: dict[str, str], source: Source) -> tuple[dict[str, np.ndarray], str]:
    named = {name: canonical(level) for name, level in levels.items()}
    keys = set(named.values())
    column = max(column.labelled(), column, key=lambda each: len(keys & each.words))
    unknown = column.matches(f"{UNKNOWN}|{SHORT_CODE}" if len(column.values) <= 4 else UNKNOWN)
    column.doubt(
        unknown & ~column.says(keys),
        "would count as the reference level. Fill it in, or give the model an effect for it.",
    )
    spelling = {canonical(value): value for value in reversed(column.among(_given(column, levels)).values)}
    place = {key: at for at, key in enumerate(sorted(spelling))}
    for name, key in named.items():
        if spelling and key not in place and name not in source.optional:
            raise InputError(
                f"{column.place}: no row has `{levels[name]}`, only {listing([spelling[key] for key in place])}. "
                "Correct the covariate in the model."
            )
    values = _per_member(column.map(lambda value: place.get(canonical(value), np.nan), float), column, source)
    counts = np.bincount(values.astype(int), minlength=len(place))
    shown = {key: f"{spelling[key]} ({counted(counts[at], source.noun)})" for key, at in place.items() if counts[at]}
    own = [shown.pop(key) for key in sorted(keys & set(shown))]
    reference = listing(list(shown.values()))
    if len(shown) > 1:
        column.table.reader.note(
            f"{column.place}: the model does not name the levels {reference}, so together they make up the "
            "reference. If one is another spelling of a named level, correct it."
        )
    line = listing(own) + (reference and f"; reference: {reference}")
    return {name: (values == place.get(key)).astype(float) for name, key in named.items()}, line


def one_value_each(cells: Float[np.ndarray, " row"], column: Column, source: Source, advice: str) -> np.ndarray:
    """The value on which each owner's rows agree. NaN stands for none."""
    given = ~np.isnan(cells[source.rows])
    rows = source.rows[given]
    members = source.members[given]
    values = np.full(source.count, np.nan)
    witness = np.zeros(source.count, dtype=int)
    values[members] = cells[rows]
    witness[members] = rows
    for at in np.flatnonzero(values[members] != cells[rows]):
        raise InputError(
            f"{column.table.name}, rows {column.rows[rows[at]]} and {column.rows[witness[members[at]]]}: "
            f"{source.describe(members[at])} has two values of `{column.name}`. Give one value per node or, {advice}."
        )
    return values


def _per_member(cells: Float[np.ndarray, " row"], column: Column, source: Source) -> Float[np.ndarray, " member"]:
    values = one_value_each(cells, column, source, "if it changes with time, give its times in data.covariates")
    for member in np.flatnonzero(np.isnan(values)):
        raise InputError(
            f"{column.table.name}: {source.describe(member)} has no value of `{column.name}`, which the model needs. "
            f"Fill it in, or leave the {source.noun} out of the study."
        )
    if source.time is not None:
        blank = np.isnan(cells)
        first = np.full(source.count, np.inf)
        np.minimum.at(first, source.members[~blank], np.nan_to_num(source.time[~blank], nan=-np.inf))
        early = blank & (source.time < first[source.members])
        column.doubt(early, "comes before its node's only value, which would hold from the start. Fill it in.")
        column.note(blank & ~early, "takes the value that its node has.")
    return values

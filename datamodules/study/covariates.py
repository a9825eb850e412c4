"""Each node's covariates and coordinates."""

import re
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
from jaxtyping import Bool, Float, Int

from app.common.errors import InputError
from app.common.text import Doubt, counted, fold, label, listing, rows_named, suggestion
from app.config.data import DataOptions
from datamodules.study.doubts import note_placeholders
from datamodules.study.nodes import Nodes
from datamodules.study.population import Population
from datamodules.study.presence import node_rows
from datamodules.study.results import Results
from datamodules.study.steps import Steps
from datamodules.tables.cells import filled, numbers
from datamodules.tables.table import MISSING, Column, Table


@dataclass(frozen=True)
class Source:
    """A table, and pairs of one of its rows and the owner of a value that it is about: a node, or a result."""

    table: Table
    rows: Int[np.ndarray, " pair"]
    members: Int[np.ndarray, " pair"]
    count: int
    describe: Callable[[int], str]
    time: Float[np.ndarray, " pair"] | None = None  # if the rows are visits
    noun: str = "node"


def read_covariates(
    names: list[str],
    population: Population,
    nodes: Nodes | None,
    results: Results | None,
    options: DataOptions,
    notes: list[str],
) -> tuple[dict[str, Float[np.ndarray, " member"]], dict[str, Steps], dict[str, str]]:
    """From the nodes' table or, failing that, from the results'.

    Returns by name those that are constant and those that change, and a line about each column for the summary.
    """
    sources = sources_of(population, nodes, results)
    values, steps, summary = dict[str, np.ndarray](), dict[str, Steps](), dict[str, str]()
    for (at, title, is_category), levels in _by_column(names, sources, notes).items():
        column = sources[at].table.column(title)
        if _varies(column, sources[at]):
            changing, lines = read_steps(list(levels), sources[at], np.arange(len(population.node)), options, notes)
            steps, summary = steps | changing, summary | lines
            continue
        read = _levels if is_category else _amounts
        found, summary[f"covariate {title}"] = read(column, levels, sources[at], options, notes)
        values |= found
    return {name: values[name] for name in names if name in values}, steps, summary


def read_steps(
    names: list[str], source: Source, owner_of: Int[np.ndarray, " member"], options: DataOptions, notes: list[str]
) -> tuple[dict[str, Steps], dict[str, str]]:
    """A row's value holds from its time until the next value of its owner, which is `source.members`."""
    assert source.time is not None
    steps, summary, time = {}, {}, np.where(np.isnan(source.time), -np.inf, source.time)  # a baseline row has no time
    for (_, title, is_category), levels in _by_column(names, [source], notes).items():
        column = source.table.column(title)
        given = _known(column, levels)[column.codes] if is_category else filled(column)[1]
        if not given.any():
            raise InputError(f"{column.file}, column {column.name} is empty, but the model needs it. Fill it in.")
        if not given.all():
            notes.append(
                f"{column.file}, column {column.name}: an empty cell ({rows_named(column.rows[~given])}) leaves the "
                "value before it in force."
            )
        rows, read = np.flatnonzero(given), _levels if is_category else _amounts
        each = replace(source, rows=rows, members=np.arange(len(rows)), count=len(rows), time=None, noun="row")
        found, summary[f"covariate {title}"] = read(column, levels, each, options, notes)
        for name, values in found.items():
            where = f"{column.file}, column {column.name}"
            steps[name] = Steps.of(owner_of, source.members[rows], time[rows], values, where)
            _refuse_conflicts(source.members[rows], time[rows], values, column.rows[rows], where)
    return steps, summary


def _refuse_conflicts(owners: np.ndarray, times: np.ndarray, values: np.ndarray, rows: np.ndarray, where: str) -> None:
    order = np.lexsort((times, owners))
    if (
        clash := (np.diff(owners[order]) == 0) & (times[order][1:] == times[order][:-1]) & (np.diff(values[order]) != 0)
    ).any():
        pair = order[clash.argmax() :][:2]
        raise InputError(
            f"{where}: {rows_named(rows[pair])} give two values for time {times[pair[0]]:.10g}. Keep one or, if they "
            "are about different nodes or series, add that column."
        )


def _varies(column: Column, source: Source) -> bool:
    """Whether some node's rows differ."""
    if source.time is None:
        return False
    codes = pd.factorize(np.array([_level(value) for value in column.values], dtype=object))[0][column.codes]
    given = filled(column)[1]
    return bool(pd.Series(codes[given]).groupby(source.members[given]).nunique().max() > 1)


def covariates_of_results(
    names: list[str],
    chosen: Int[np.ndarray, " result"],
    population: Population,
    nodes: Nodes | None,
    results: Results,
    options: DataOptions,
    notes: list[str],
) -> tuple[dict[str, Float[np.ndarray, " result"]], dict[str, str]]:
    """For these rows of the results: each row's own value if the column changes within a node, else the node's."""
    sources, values, summary = sources_of(population, nodes, results), dict[str, np.ndarray](), dict[str, str]()

    def describe(result: int) -> str:
        return f"the result in row {results.node.rows[chosen[result]]}"

    for (at, title, is_category), levels in _by_column(names, sources, notes).items():
        source, column = sources[at], sources[at].table.column(title)
        owners = population.row_member[chosen]
        if _varies(column, source):
            owners = np.arange(len(chosen))
            source = Source(source.table, chosen, owners, len(chosen), describe, noun="result")
        found, summary[f"covariate {title}"] = (_levels if is_category else _amounts)(
            column, levels, source, options, notes
        )
        values |= {name: each[owners] for name, each in found.items()}
    return values, summary


def _by_column(
    names: list[str], sources: list[Source], notes: list[str]
) -> dict[tuple[int, str, bool], dict[str, str]]:
    """For each source and title, read as numbers or as a category: the names that it serves, with their levels."""
    wanted: dict[tuple[int, str, bool], dict[str, str]] = {}
    for name in names:
        at, title, level = locate(name, sources, notes)
        wanted.setdefault((at, title, bool(level)), {})[name] = level
    return wanted


def sources_of(population: Population, nodes: Nodes | None, results: Results | None) -> list[Source]:
    sources, count = [], len(population.node)
    if nodes is not None:
        sources.append(Source(nodes.table, node_rows(population, nodes), np.arange(count), count, population.describe))
    if results is not None:
        rows, time = np.arange(len(results.time)) % len(results.table), None if results.is_wide else results.time
        sources.append(Source(results.table, rows, population.row_member, count, population.describe, time))
    return sources


def locate(
    name: str, sources: list[Source], notes: list[str], need: str = "The model needs each node's"
) -> tuple[int, str, str]:
    """The source, title and level of `age` or `sex=F`. A column may also have all of `sex=F` as its title."""
    title, _, level = (part.strip() for part in name.partition("="))
    readings = [(at, *reading) for at in range(len(sources)) for reading in ((name, ""), (title, level))]
    found = [reading for reading in readings if sources[reading[0]].table.find(reading[1]) is not None]
    if not found:
        near = suggestion(title, [heading for source in sources for heading in source.table.header])
        raise InputError(
            f"{need} `{title}`, but neither data.nodes nor data.observations has that column."
            f"{near} Add it, or set data.columns.{title} to its name."
        )
    first, last = (sources[reading[0]].table.name for reading in (found[0], found[-1]))
    if first != last:
        notes.append(f"`{title}` is read from {first}; the column of that name in {last} is left out.")
    return found[0]


def _amounts(
    column: Column,
    names: dict[str, str],
    source: Source,
    options: DataOptions,
    notes: list[str],
) -> tuple[dict[str, np.ndarray], str]:
    known, given = filled(column)
    cells = np.full(len(given), np.nan)
    if given.any():
        words = [bool(re.match(r"[^\W\d]", value)) for value in known.values]
        example = f"{known.name}={known.values[int(np.argmax(words))][:60]}"
        known.refuse(words, f"is not a number. Correct it or, for a category, name the covariate as in `{example}`.")
        cells[given] = numbers(known, options)
        note_placeholders(cells[given], known, notes)
    values = _per_member(cells, given, column, source, notes)
    return dict.fromkeys(names, values), f"from {values.min():.6g} to {values.max():.6g}, mean {values.mean():.4g}"


def _levels(
    column: Column, levels: dict[str, str], source: Source, _: DataOptions, notes: list[str]
) -> tuple[dict[str, np.ndarray], str]:
    named = {name: _level(level) for name, level in levels.items()}
    if set(named.values()) <= set(map(_level, column.labelled().values)):
        column = column.labelled()
    keys = [_level(value) for value in column.values]
    known = _known(column, levels)
    spelling = {
        key: value for key, value, kept in zip(keys[::-1], column.values[::-1], known[::-1], strict=True) if kept
    }
    place = {key: at for at, key in enumerate(sorted(spelling))}
    for name, key in named.items():
        if spelling and key not in place:
            raise InputError(
                f"{column.file}, column {column.name}: no row has `{levels[name]}`, only "
                f"{listing([spelling[key] for key in place])}. Correct the covariate in the model."
            )
    cells = np.array([place.get(key, np.nan) for key in keys], dtype=float)[column.codes]
    values = _per_member(cells, known[column.codes], column, source, notes).astype(int)
    counts = np.bincount(values, minlength=len(place))
    shown = {key: f"{spelling[key]} ({counted(counts[at], source.noun)})" for key, at in place.items() if counts[at]}
    reference = [text for key, text in shown.items() if key not in named.values()]
    if len(reference) > 1:
        notes.append(
            f"{column.file}, column {column.name}: the model does not name the levels {listing(reference)}, so "
            "together they make up the reference. If one is another spelling of a named level, correct it."
        )
    own = [text for key, text in shown.items() if key in named.values()]
    line = listing(own) + f"; reference: {listing(reference)}" * bool(reference)
    return {name: (values == place[key]).astype(float) for name, key in named.items()}, line


def _known(column: Column, levels: dict[str, str]) -> Bool[np.ndarray, " value"]:
    keys = [_level(value) for value in column.values]
    # These are levels, though they may elsewhere mean nothing.
    real = {*map(_level, levels.values()), "none", *["-"] * ("+" in keys)}
    return np.array(
        [key in real or value.lower() not in MISSING for key, value in zip(keys, column.values, strict=True)]
    )


def _level(text: str) -> str:
    return fold(label(text))


def _per_member(
    cells: Float[np.ndarray, " row"],
    given: Bool[np.ndarray, " row"],
    column: Column,
    source: Source,
    notes: list[str],
) -> Float[np.ndarray, " member"]:
    rows, members = source.rows[given[source.rows]], source.members[given[source.rows]]
    values, witness = np.full(source.count, np.nan), np.zeros(source.count, dtype=int)
    values[members], witness[members] = cells[rows], rows
    if len(differing := np.flatnonzero(values[members] != cells[rows])):
        member = members[differing[0]]
        raise InputError(
            f"{column.file}, rows {column.rows[rows[differing[0]]]} and {column.rows[witness[member]]}: "
            f"{source.describe(member)} has two values of `{column.name}`. Give one value per node or, if it "
            "changes with time, give its times in data.covariates."
        )
    if np.isnan(values).any():
        raise InputError(
            f"{column.file}: {source.describe(int(np.isnan(values).argmax()))} has no value of `{column.name}`, "
            f"which the model needs. Fill it in, or leave the {source.noun} out of the study."
        )
    if source.time is not None and not given.all():
        _note_blanks(given, column, source.members, np.nan_to_num(source.time, nan=-np.inf), notes)
    return values


def _note_blanks(
    given: Bool[np.ndarray, " row"],
    column: Column,
    member: Int[np.ndarray, " row"],
    time: Float[np.ndarray, " row"],
    notes: list[str],
) -> None:
    first = np.full(member.max() + 1, np.inf)
    np.minimum.at(first, member[given], time[given])
    early = ~given & (time < first[member]) & (time > np.finfo(float).min)
    where = f"{column.file}, column {column.name}"
    if early.any():
        notes.append(
            Doubt(
                f"{where}: for {counted(len(np.unique(member[early])), 'node')}, the first value comes after empty "
                f"cells ({rows_named(column.rows[early])}), and is taken to hold from the start. "
                "If it had another value before, fill that in, or its effect is wrong."
            )
        )
    else:
        notes.append(f"{where}: an empty cell ({rows_named(column.rows[~given])}) takes the value that its node has.")

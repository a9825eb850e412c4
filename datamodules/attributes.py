"""What is known of each node beside its results: covariates, coordinates, and when it enters and leaves."""

import re

import numpy as np
from jaxtyping import Float, Int

from app.errors import InputError
from app.model.study import has_result
from datamodules.blanks import no_results
from datamodules.cells import filled, numbers, open_times
from datamodules.groups import Visits
from datamodules.nodes import Nodes
from datamodules.options import DataOptions
from datamodules.population import Population
from datamodules.results import Results
from datamodules.tables import Column, Table
from datamodules.text import fold, label, listing, suggestion


def read_covariates(
    names: list[str], population: Population, nodes: Nodes | None, results: Results | None, options: DataOptions
) -> dict[str, Float[np.ndarray, " member"]]:
    """From the nodes' table or, failing that, from the results', where a node's rows must agree."""
    sources = []  # a table, and pairs of one of its rows and the member that it is about
    if nodes is not None:
        sources.append((nodes.table, _node_rows(population, nodes), np.arange(len(population.node))))
    if results is not None:
        sources.append((results.table, np.arange(len(results.time)) % len(results.table), population.row_member))
    return {name: _covariate(name, sources, population, options) for name in names}


def _covariate(
    name: str, sources: list[tuple[Table, np.ndarray, np.ndarray]], population: Population, options: DataOptions
) -> Float[np.ndarray, " member"]:
    title, _, level = (part.strip() for part in name.partition("="))
    readings = [(source, *reading) for source in sources for reading in ((name, ""), (title, level))]
    found = next((reading for reading in readings if reading[0][0].find(reading[1]) is not None), None)
    if found is None:
        near = suggestion(title, [heading for table, _, _ in sources for heading in table.header])
        raise InputError(
            f"The model needs each node's `{title}`, but neither data.nodes nor data.observations has that column."
            f"{near} Add it, or set data.columns.{title} to its name."
        )
    (table, rows, members), title, level = found
    column, given = filled(table.column(title))
    cells = np.full(len(table), np.nan)
    if given.any():
        cells[given] = _indicator(column, level) if level else _numbers(column, options)
    rows, members = rows[given[rows]], members[given[rows]]
    values, witness = np.full(len(population.node), np.nan), np.zeros(len(population.node), dtype=int)
    values[members], witness[members] = cells[rows], rows
    if len(differing := np.flatnonzero(values[members] != cells[rows])):
        member = members[differing[0]]
        raise InputError(
            f"{table.name}, rows {table.rows[rows[differing[0]]]} and {table.rows[witness[member]]}: "
            f"{population.describe(member)} has two values of `{column.name}`, but a covariate cannot change with "
            "time. Give one value per node, here or in data.nodes."
        )
    if np.isnan(values).any():
        raise InputError(
            f"{table.name}: {population.describe(int(np.isnan(values).argmax()))} has no value of `{column.name}`, "
            "which the model needs. Fill it in, or leave the node out of the study."
        )
    return values


def _numbers(column: Column, options: DataOptions) -> Float[np.ndarray, " row"]:
    words = [bool(re.match(r"[^\W\d]", value)) for value in column.values]
    example = f"{column.name}={column.values[int(np.argmax(words))][:60]}"
    column.refuse(words, f"is not a number. Correct it or, for a category, name the covariate as in `{example}`.")
    return numbers(column, options)


def _indicator(column: Column, level: str) -> Float[np.ndarray, " row"]:
    same = np.array([fold(label(value)) == fold(label(level)) for value in column.values])
    if not same.any():
        raise InputError(
            f"{column.file}, column {column.name}: no row has `{level}`, only {listing(column.values)}. "
            "Correct the covariate in model.transitions."
        )
    return same[column.codes].astype(float)


def _node_rows(population: Population, nodes: Nodes) -> Int[np.ndarray, " member"]:
    listed, wanted = population.node_labels.positions(nodes.node, ""), population.node
    if nodes.series is not None:
        size = len(population.node_labels)
        listed = population.series_labels.positions(nodes.series, "") * size + listed
        wanted = population.series * size + wanted
    order = np.argsort(listed)
    return order[np.searchsorted(listed[order], wanted)]


def read_presence(
    population: Population, nodes: Nodes | None, visits: Visits, options: DataOptions
) -> Float[np.ndarray, "2 member"] | None:
    """Each member's entry and exit, infinite where there is none. None if there are none at all."""
    presence = np.repeat([[-np.inf], [np.inf]], len(population.node), axis=1)
    if nodes is not None:
        listed = np.stack(
            [open_times(nodes.table, "entry", -np.inf, options), open_times(nodes.table, "exit", np.inf, options)]
        )
        if len(wrong := np.flatnonzero(listed[1] < listed[0])):
            raise InputError(
                f"{nodes.table.name}, row {nodes.table.rows[wrong[0]]}: the exit lies before the entry. Correct one."
            )
        presence = listed[:, _node_rows(population, nodes)]
    if options.staggered:
        first, tested = np.full(len(population.node), np.inf), has_result(visits.values).any(1)
        np.minimum.at(first, visits.member[tested], visits.time[tested])
        presence[0] = np.where(np.isinf(presence[0]) & np.isfinite(first), first, presence[0])
    return presence if np.isfinite(presence).any() else None


def while_present(visits: Visits, presence: Float[np.ndarray, "2 member"], population: Population, file: str) -> Visits:
    """Refuse a result from before its node's entry or after its exit. A drawn design just goes without."""
    entry, exit = presence[:, visits.member]
    absent = ((visits.time < entry) | (visits.time > exit)) & has_result(visits.values).any(1)
    if absent.any() and visits.rows is not None:
        at = int(absent.argmax())
        when = (
            f"before its entry at {entry[at]:g}" if visits.time[at] < entry[at] else f"after its exit at {exit[at]:g}"
        )
        raise InputError(
            f"{file}, row {visits.rows[at]}: {population.describe(visits.member[at])} has a result at time "
            f"{visits.time[at]:g}, {when}. Correct the time here or in data.nodes."
        )
    values = np.where(absent[:, None], no_results((), visits.values.dtype), visits.values)
    return Visits(visits.member, visits.time, values, visits.rows)

"""When each node enters and leaves."""

import numpy as np
from jaxtyping import Float, Int

from app.common.errors import InputError
from app.config.data import DataOptions
from app.model.study import has_result
from datamodules.study.blanks import no_results
from datamodules.study.groups import Visits
from datamodules.study.nodes import Nodes
from datamodules.study.population import Population
from datamodules.tables.cells import open_times


def node_rows(population: Population, nodes: Nodes) -> Int[np.ndarray, " member"]:
    listed, wanted = population.node_labels.positions(nodes.node, ""), population.node
    if nodes.series is not None:
        size = len(population.node_labels)
        listed = population.series_labels.positions(nodes.series, "") * size + listed
        wanted = population.series * size + wanted
    order = np.argsort(listed)
    return order[np.searchsorted(listed[order], wanted)]


def read_presence(
    population: Population, nodes: Nodes | None, visits: Visits, options: DataOptions, notes: list[str]
) -> Float[np.ndarray, "2 member"] | None:
    """Each member's entry and exit, infinite where there is none. None if there are none at all."""
    presence = np.repeat([[-np.inf], [np.inf]], len(population.node), axis=1)
    if nodes is not None:
        listed = np.stack(
            [
                open_times(nodes.table, "entry", -np.inf, options, notes),
                open_times(nodes.table, "exit", np.inf, options, notes),
            ]
        )
        if len(wrong := np.flatnonzero(listed[1] < listed[0])):
            raise InputError(
                f"{nodes.table.name}, row {nodes.table.rows[wrong[0]]}: the exit lies before the entry. Correct one."
            )
        presence = listed[:, node_rows(population, nodes)]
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

"""Rows of results, sorted into one `Group` per connected component of each series."""

import math
from dataclasses import dataclass
from functools import cache
from itertools import pairwise, starmap

import numpy as np
from jaxtyping import Float, Int, Real

from app.common.errors import InputError
from app.model.study import Group, has_result
from datamodules.study.population import Population
from datamodules.study.results import no_results
from datamodules.study.truth import Truth

MOST_RESULT_CELLS = 1_000_000_000
MOST_REPORT_CELLS = 100_000_000
MOST_REPORT_TIMES = 1_000_000


@dataclass(frozen=True)
class Visits:
    """Who was tested when, and with what result."""

    member: Int[np.ndarray, " row"]
    time: Float[np.ndarray, " row"]
    values: Real[np.ndarray, "row test"]
    rows: Int[np.ndarray, " row"] | None = None  # in the user's table

    def first_results(self, count: int) -> Float[np.ndarray, " member"]:
        """When each of `count` members first has a result; infinite if never."""
        tested = has_result(self.values).any(1)
        first = np.full(count, np.inf)
        np.minimum.at(first, self.member[tested], self.time[tested])
        return first


def make_groups(
    population: Population,
    visits: Visits,
    start: float | None,
    end: float | None,
    every: float | None,
    truth: Truth | None,
    latest: Float[np.ndarray, " group"],
) -> tuple[list[Group], list[Int[np.ndarray, " node"]]]:
    """The groups, and their members. The work per group is only to take slices.

    `visits` lies within `start` and `end`, which are given if it is empty. Without an `end`, a group lasts until its
    `latest` event, if that comes after its visits.
    """
    count = int(population.group.max()) + 1
    members, member_bounds = _sorted_by(population.group, count)
    sizes = np.diff(member_bounds)
    position = np.empty_like(members)  # of each member within its group
    position[members] = np.arange(len(members)) - member_bounds[:-1].repeat(sizes)
    edges, edge_bounds = _sorted_by(population.group[population.edge_index[0]], count)
    edge_index, edge_weight = position[population.edge_index[:, edges]], population.edge_weight[edges]

    row_group = population.group[visits.member]
    times, visit_bounds, row_visit = _distinct_times(row_group, visits.time, count)
    cell_bounds = np.r_[0, np.cumsum(np.diff(visit_bounds) * sizes)]
    cells = _result_cells(int(cell_bounds[-1]), visits.values.shape[1], visits.values.dtype)
    row_cell = cell_bounds[row_group] + row_visit * sizes[row_group] + position[visits.member]
    for test, values in enumerate(visits.values.T):  # in a long table, several rows share a cell
        cells[row_cell[has_result(values)], test] = values[has_result(values)]
    rows = None
    if visits.rows is not None:
        rows, tested = np.zeros(len(cells), dtype=np.int32), has_result(visits.values).any(1)
        rows[row_cell[tested]] = visits.rows[tested]
    all_links, presence = population.links, population.presence
    if all_links is not None:
        by_group, link_bounds = _sorted_by(population.group[all_links.index[0]], count)

    series_count = len(population.series_labels)
    series_times, series_bounds, _ = _distinct_times(population.series[visits.member], visits.time, series_count)
    whole_span = np.unique([times.min(), times.max()] if len(times) else np.array([start, end]))
    every = every or (None if len(times) else _round_spacing(np.ptp(whole_span)))
    nodes = population.node[members]
    names = np.array(population.node_labels.names, dtype=object)[nodes].tolist()
    spaced = cache(_spaced)
    groups, reported = [], 0
    # Python's own numbers are quicker to take one at a time.
    spans = (
        starmap(slice, pairwise(each.tolist())) for each in (member_bounds, edge_bounds, visit_bounds, cell_bounds)
    )
    outlines = zip(population.series[members[member_bounds[:-1]]].tolist(), sizes.tolist(), *spans, strict=True)
    for index, (series, size, inside, links, own_visits, own_cells) in enumerate(outlines):
        own = times[own_visits]
        known = own if len(own) else series_times[series_bounds[series] : series_bounds[series + 1]]
        known = known if len(known) else whole_span
        first, last = (
            float(known[0] if start is None else start),
            float(max(known[-1], latest[index]) if end is None else end),
        )
        stays = None if presence is None else presence[:, members[inside]]
        if stays is not None and start is None:
            first = float(stays[0][np.isfinite(stays[0])].min(initial=first))
        if every is not None:
            reports = spaced(first, last, every)
        elif truth is None or not len(reports := truth.known_times(series, nodes[inside], first, last)):
            reports = np.append(known, last) if last > known[-1] else known
        reported += len(reports) * size
        if reported > MOST_REPORT_CELLS:
            raise InputError(f"The marginals would have over {MOST_REPORT_CELLS:,} rows. Set a larger output.every.")
        groups.append(
            Group(
                series=population.series_labels.names[series],
                nodes=tuple(names[inside]),
                edge_index=edge_index[:, links],
                edge_weight=edge_weight[links],
                start=first,
                end=last,
                visit_times=own,
                results=cells[own_cells].reshape(len(own), size, cells.shape[1]),
                report_times=reports,
                truth=None if truth is None else truth.at(series, nodes[inside], reports),
                links=all_links and all_links.among(by_group[slice(*link_bounds[index : index + 2])], position),
                covariates={name: values[members[inside]] for name, values in population.covariates.items()},
                presence=stays,
                rows=None if rows is None else rows[own_cells].reshape(len(own), size),
                layers={name: labels[members[inside]] for name, labels in population.layers.items()},
                pools=_own_pools(population.pools, members[inside]) if population.pools else {},
            )
        )
    return groups, [members[first:last] for first, last in pairwise(member_bounds.tolist())]


def _own_pools(pools: dict[str, np.ndarray], members: Int[np.ndarray, " node"]) -> dict[str, Int[np.ndarray, " node"]]:
    """Numbered from 0, in the layers where these members have any."""
    own = {name: pool[members] for name, pool in pools.items() if pool[members].max() >= 0}
    return {name: np.unique(np.append(pool, -1), return_inverse=True)[1][:-1] - 1 for name, pool in own.items()}


def _round_spacing(span: float, fewest: int = 20) -> float | None:
    """For the marginals of a line list, which has no visits to report at."""
    if not span > 0:
        return None
    unit = 10.0 ** math.floor(math.log10(span / fewest))
    return max(unit * factor for factor in (1, 2, 5) if unit * factor <= span / fewest * (1 + 1e-9))


def _sorted_by(
    owner: Int[np.ndarray, " item"], count: int
) -> tuple[Int[np.ndarray, " item"], Int[np.ndarray, " bound"]]:
    """The items in order of their owner, and where each owner's run begins and ends."""
    return np.argsort(owner, kind="stable"), np.r_[0, np.cumsum(np.bincount(owner, minlength=count))]


def _distinct_times(
    owner: Int[np.ndarray, " row"], time: Float[np.ndarray, " row"], count: int
) -> tuple[Float[np.ndarray, " visit"], Int[np.ndarray, " bound"], Int[np.ndarray, " row"]]:
    """Each owner's times in order, the bounds of its run, and each row's place within that run."""
    clock, tick = np.unique(time, return_inverse=True)
    pairs, visit = np.unique(owner * len(clock) + tick, return_inverse=True)
    bounds = np.searchsorted(pairs // max(len(clock), 1), np.arange(count + 1))
    return clock[pairs % max(len(clock), 1)], bounds, visit - bounds[owner]


def _result_cells(count: int, tests: int, dtype: np.dtype) -> Real[np.ndarray, "cell test"]:
    if count * tests > MOST_RESULT_CELLS:
        raise InputError(
            f"data.observations: nodes x distinct times x tests comes to {count * tests:,} over the connected groups; "
            f"the most is {MOST_RESULT_CELLS:,}. Round the times so that nodes share them, or set an earlier data.end."
        )
    return no_results((count, tests), dtype)


def _spaced(start: float, end: float, every: float) -> Float[np.ndarray, " report"]:
    magnitude = max(abs(start), abs(end), every)
    steps = (end - start + 1e-15 * magnitude) / every + 1e-9
    if steps >= MOST_REPORT_TIMES:
        raise InputError(
            f"output.every={every:g} asks for over {MOST_REPORT_TIMES:,} times between {start:g} and {end:g}. Raise it."
        )
    # To 14 digits, 3 * 0.1 is 0.3.
    times = np.round(start + every * np.arange(int(steps) + 1), min(14 - math.ceil(math.log10(magnitude)), 300))
    times[0] = start
    return np.unique(times.clip(start, end) + 0.0)

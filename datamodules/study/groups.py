"""Rows of results, sorted into one `Group` per connected component of each series."""

import math
from functools import cache

import numpy as np
from jaxtyping import Float, Int

from app.common.errors import InputError
from app.model.study import Group, has_result
from datamodules.study.population import Population, ends_of, split_by
from datamodules.study.results import no_results
from datamodules.study.truth import Truth
from datamodules.study.visits import Visits

MOST_RESULT_CELLS = 1_000_000_000
MOST_REPORT_CELLS = 100_000_000
MOST_REPORT_TIMES = 1_000_000


def make_groups(
    population: Population,
    visits: Visits,
    start: float | None,
    end: float | None,
    every: float | None,
    truth: Truth | None,
    latest: Float[np.ndarray, " group"],
) -> list[Group]:
    """`visits` lies within `start` and `end`, which are given if it is empty.

    Without an `end`, a group lasts until its `latest` event, if that comes after its visits.
    """
    count = len(population.members)
    position = population.position
    links = population.links
    edge_index = ends_of(population.edges)
    edge_weight = population.edges.weight.to_numpy()
    edges = split_by(population.group[edge_index[0]], count)
    own_links = split_by(population.group[links.index[0]], count) if links else []
    times, results, rows = _by_group(visits, population)
    series_times, _ = _distinct_times(population.series[visits.member], visits.time, len(population.series_labels))
    whole_span = np.unique([visits.time.min(), visits.time.max()] if len(visits.time) else np.array([start, end]))
    every = every or (None if len(visits.time) else _round_spacing(np.ptp(whole_span)))
    has_stays = np.isfinite(population.presence).any()
    spaced = cache(spaced_times)
    groups = []
    reported = 0
    for index, members in enumerate(population.members):
        series = population.series[members[0]]
        nodes = population.node[members]
        known = next(filter(len, (times[index], series_times[series], whole_span)))
        first = float(known[0] if start is None else start)
        last = float(max(known[-1], latest[index]) if end is None else end)
        stays = population.presence[:, members] if has_stays else None
        if stays is not None and start is None:
            first = float(stays[0][np.isfinite(stays[0])].min(initial=first))
        if every:
            reports = spaced(first, last, every)
        elif not truth or not len(reports := truth.known_times(series, nodes, first, last)):
            reports = np.append(known, last) if last > known[-1] else known
        reported += len(reports) * len(nodes)
        if reported > MOST_REPORT_CELLS:
            raise InputError(f"The marginals would have over {MOST_REPORT_CELLS:,} rows. Set a larger output.every.")
        groups.append(
            Group(
                series=population.series_labels.names[series],
                nodes=tuple(population.node_labels.names[node] for node in nodes.tolist()),
                edge_index=position[edge_index.take(edges[index], axis=1)],
                edge_weight=edge_weight[edges[index]],
                start=first,
                end=last,
                visit_times=times[index],
                results=results[index].reshape(-1, len(nodes), visits.values.shape[1]),
                report_times=reports,
                truth=truth.at(series, nodes, reports) if truth else None,
                links=links and links.among(own_links[index], position),
                covariates={name: values[members] for name, values in population.covariates.items()},
                presence=stays,
                rows=None if visits.rows is None else rows[index].reshape(-1, len(nodes)),
                layers={name: labels[members] for name, labels in population.layers.items()},
                pools=_own_pools(population.pools, members),
            )
        )
    return groups


def _by_group(visits: Visits, population: Population) -> tuple[list[np.ndarray], list[np.ndarray], list[np.ndarray]]:
    """For each group: its distinct times; and by time, then node, its results and their rows in the user's table."""
    group = population.group[visits.member]
    sizes = np.bincount(population.group)
    times, visit = _distinct_times(group, visits.time, len(sizes))
    bounds = np.append(0, sizes * list(map(len, times))).cumsum()
    shape = bounds[-1], visits.values.shape[1]
    if (count := math.prod(shape)) > MOST_RESULT_CELLS:
        raise InputError(
            f"data.observations: nodes x distinct times x tests comes to {count:,} over the connected groups; "
            f"the most is {MOST_RESULT_CELLS:,}. Round the times so that nodes share them, or set an earlier data.end."
        )
    place = bounds[group] + visit * sizes[group] + population.position[visits.member]
    results = no_results(shape, visits.values.dtype)
    rows = np.zeros(bounds[-1], np.int32)
    row, cell = np.nonzero(has_result(visits.values))  # in a long table, several rows share a place
    results[place[row], cell] = visits.values[row, cell]
    if visits.rows is not None:
        rows[place[row]] = visits.rows[row]
    return times, np.split(results, bounds[1:-1]), np.split(rows, bounds[1:-1])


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


def _distinct_times(
    owner: Int[np.ndarray, " row"], time: Float[np.ndarray, " row"], count: int
) -> tuple[list[Float[np.ndarray, " visit"]], Int[np.ndarray, " row"]]:
    """Each owner's times in order, and each row's place among them."""
    pairs, visit = np.unique(owner + 1j * time, return_inverse=True)  # complex numbers sort by their real part first
    firsts = np.searchsorted(pairs.real, range(count))
    return np.split(pairs.imag.copy(), firsts[1:]), visit - firsts[owner]


def spaced_times(start: float, end: float, every: float) -> Float[np.ndarray, " report"]:
    """For `output.every`."""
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

"""Batches that depend only on their position in the run."""

import numpy as np

from app.model.study import Group, count_nodes, runs_of

NODES = {"sleep": 1024, "wake": 4096}  # about so many make a batch, unless its series are counted


def draw_batch(
    groups: list[Group], phase: str, position: int, series: int | None, seed: int, rank: int = 0, ranks: int = 1
) -> list[Group]:
    """Batches are consecutive slices of one shuffle after another, so every series is used equally often.

    The ranks share a batch. One that is too small for them grows, until each has a part.
    """
    units = _by_series(groups) if series else _units(groups, NODES[phase])
    count = series or max(1, round(NODES[phase] * len(units) / count_nodes(groups)))
    if phase == "wake":  # in sleep, each copy of a series gets results of its own
        count = min(count, len(units))
    count = max(count, ranks)
    first = position * count
    epochs = range(first // len(units), (first + count - 1) // len(units) + 1)
    shuffles = [np.random.default_rng([seed, phase == "wake", epoch]).permutation(len(units)) for epoch in epochs]
    chosen = np.concatenate(shuffles)[first % len(units) :][rank:count:ranks]
    return [group for unit in chosen for group in units[unit]]


def _by_series(groups: list[Group]) -> list[list[Group]]:
    series: dict[str, list[Group]] = {}
    for group in groups:
        series.setdefault(group.series, []).append(group)
    return list(series.values())


def _units(groups: list[Group], nodes: int) -> list[list[Group]]:
    """Single groups; but where a batch holds few of the largest, runs of groups that are each at least as large.

    Otherwise some batches would hold only stray nodes, and the optimizer would give those as long a step.
    """
    largest = max(len(group.nodes) for group in groups)
    if 4 * largest <= nodes:
        return [[group] for group in groups]
    units = runs_of(groups, largest)
    if count_nodes(units[-1]) < largest:
        units[-2:] = [units[-2] + units[-1]]
    return units

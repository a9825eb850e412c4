"""Batches that depend only on their position in the run."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from app.model.study import Group, count_nodes, runs_of
from datamodules.request import Request

FEW_GROUPS = 4


@dataclass
class Batches:
    groups: list[Group]
    seed: int

    def draw(self, request: Request, rank: int = 0, world_size: int = 1) -> list[Group]:
        """Consecutive slices of one shuffle after another, shared between the ranks."""
        groups = self.groups
        units = self._series if request.series else _units(groups, request.nodes)
        count = request.series or max(1, round(request.nodes * len(units) / sum(len(g.nodes) for g in groups)))
        count = count if request.repeat else min(count, len(units))
        count = max(count, world_size)
        first = request.position * count
        epochs = range(first // len(units), (first + count - 1) // len(units) + 1)
        shuffles = [np.random.default_rng([self.seed, request.stream, e]).permutation(len(units)) for e in epochs]
        chosen = np.concatenate(shuffles)[first % len(units) :][rank:count:world_size]
        return [group for unit in chosen for group in units[unit]]

    @cached_property
    def _series(self) -> list[list[Group]]:
        series: dict[str, list[Group]] = {}
        for group in self.groups:
            series.setdefault(group.series, []).append(group)
        return list(series.values())


def _units(groups: list[Group], nodes: int) -> list[list[Group]]:
    """Single groups; but where a batch holds few of the largest, runs of groups that are each at least as large.

    Otherwise some batches would hold only stray nodes, and the optimizer would give those as long a step.
    """
    largest = max(len(group.nodes) for group in groups)
    if FEW_GROUPS * largest <= nodes:
        return [[group] for group in groups]
    units = runs_of(groups, largest)
    if count_nodes(units[-1]) < largest:
        units[-2:] = [units[-2] + units[-1]]
    return units

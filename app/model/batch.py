"""Groups on their time grids, side by side in one set of tensors."""

from collections.abc import Hashable, Iterator, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np
import torch
from jaxtyping import Bool, Float, Int, Shaped
from torch import Tensor

from app.graph import Graph
from app.model.changing import GridChanging
from app.model.grid_links import GridLinks
from app.model.record import GridRecord
from app.model.study import NO_RESULT, Group, has_result

Steps = slice | Tensor
"""Which grid positions to look at. Step ``m`` leads from time ``m`` to time ``m + 1``."""


@dataclass(frozen=True)
class Batch:
    """Connected groups of nodes on their time grids. Your own rates and twists are given one.

    Each group has its own grid. Short grids end in steps of width 0, where nothing happens.

    Attributes:
        groups: Each has its ``series``, its ``start`` and its ``nodes``, which in order make up the node axis.
        graph: The contacts, as a `Graph`.
        elapsed: The time since the group's start.
        features: The ``x`` of a torch-geometric graph, or the features of `SirsDataModule`'s nodes.
        widths: ``[node, step]``. The length of each step. Step ``m`` leads from time ``m`` to time ``m + 1``.
        num_steps: One fewer than the grid's times.
    """

    groups: Sequence[Group]
    graph: Graph
    times: Float[np.ndarray, "group time"]
    elapsed: Float[Tensor, "group time"]
    group_widths: Float[Tensor, "group step"]
    results: Shaped[Tensor, "node time test"]
    result_index: Int[Tensor, "2 result"]  # the node and time of every result
    features: Float[Tensor, "node feature"]
    report_positions: Sequence[Int[np.ndarray, " report"]]  # per group; empty when built without reports
    links: GridLinks | None = None  # None: the graph holds the contacts
    covariates: dict[str, Float[Tensor, " node"]] = field(default_factory=dict)  # in float64
    changing: GridChanging | None = None
    record: GridRecord | None = None

    @property
    def num_steps(self) -> int:
        return self.group_widths.shape[1]

    @property
    def device(self) -> torch.device:
        return self.group_widths.device

    @property
    def dtype(self) -> torch.dtype:
        return self.group_widths.dtype

    @cached_property
    def widths(self) -> Float[Tensor, "node step"]:
        return self.graph.to_nodes(self.group_widths)

    @cached_property
    def observed(self) -> Bool[Tensor, "node time"]:
        return has_result(self.results).any(-1)

    @cached_property
    def pending(self) -> Bool[Tensor, "group time"]:
        """Whether the group has a result after this time. Once it has none, a twist is 1."""
        counts = self.graph.pool(self.observed.to(self.dtype))
        return counts.cumsum(1) < counts.sum(1, keepdim=True)

    @cached_property
    def kept(self) -> dict[Hashable, Any]:
        """For what others derive from the batch alone."""
        return {}

    def node_slices(self) -> Iterator[slice]:
        first = 0
        for group in self.groups:
            yield slice(first, first + len(group.nodes))
            first += len(group.nodes)


def following(steps: Steps) -> Steps:
    """The times at which these steps end."""
    return slice(steps.start + 1, steps.stop + 1) if isinstance(steps, slice) else steps + 1


def time_grid(
    group: Group, step: float, steps_between_visits: int, reports: bool, changes: Sequence[float] = ()
) -> Float[np.ndarray, " time"]:
    """A grid that holds the visits, with no step over `step` and room for a chain of jumps between visits."""
    anchors = np.unique(np.concatenate([[group.start, group.end], group.visit_times]))
    knots = anchors if group.is_plain else np.union1d(anchors, group.changes)
    if inside := [time for time in changes if group.start < time < group.end]:
        knots = np.union1d(knots, inside)
    if reports:
        # 0.1 * 3 and 0.3 are one time; a step between them would only waste work.
        distance = np.abs(knots[nearest(knots, group.report_times)] - group.report_times)
        knots = np.union1d(knots, group.report_times[distance > 1e-9 * (group.end - group.start)])
    between = np.diff(anchors)[np.searchsorted(anchors, knots[:-1], side="right") - 1]
    gaps = np.diff(knots)
    counts = np.ceil(gaps / np.minimum(step, between / steps_between_visits) - 1e-6).clip(min=1).astype(int)
    within = np.arange(counts.sum()) - np.repeat(np.cumsum(counts) - counts, counts)
    return np.append(np.repeat(knots[:-1], counts) + within * np.repeat(gaps / counts, counts), knots[-1])


def nearest(grid: Float[np.ndarray, " time"], times: Float[np.ndarray, " query"]) -> Int[np.ndarray, " query"]:
    """The position of the grid time closest to each of `times`."""
    return np.searchsorted(grid[:-1] + np.diff(grid) / 2, times)


def make_batch(
    groups: Sequence[Group],
    step: float,
    steps_between_visits: int = 1,
    *,
    reports: bool = True,
    changes: Sequence[float] = (),
    at_jumps: bool = False,
    device: torch.device | str = "cpu",
    dtype: torch.dtype = torch.float32,
) -> Batch:
    """Lay grids over the groups. With ``step=math.inf`` they hold only the ends, visits, changes and reports.

    With `at_jumps` they hold the times of recorded jumps too.
    """
    grids = [time_grid(group, step, steps_between_visits, reports, changes) for group in groups]
    records = [group.record for group in groups if group.record is not None]
    if at_jumps and records:
        grids = [np.union1d(grid, record.times) for grid, record in zip(grids, records, strict=True)]
    length = max(2, *map(len, grids))
    sizes = np.array([len(group.nodes) for group in groups])
    first = np.cumsum(sizes) - sizes
    times = np.empty((len(groups), length))
    none = np.float32(np.nan) if groups[0].results.dtype.kind == "f" else np.int8(NO_RESULT)
    results = np.full((sizes.sum(), length, groups[0].results.shape[2]), none)
    for index, (group, grid) in enumerate(zip(groups, grids, strict=True)):
        times[index, : len(grid)], times[index, len(grid) :] = grid, grid[-1]
        nodes = slice(first[index], first[index] + sizes[index])
        results[nodes, np.searchsorted(grid, group.visit_times)] = group.results.transpose(1, 0, 2)
        if group.presence is not None:
            # A node waits in its first state, so results at its entry can stand at the start, with the initial law.
            visit, node = np.nonzero(group.at_entry)
            results[first[index] + node, np.searchsorted(grid, group.visit_times[visit])] = none
            results[first[index] + node, 0] = group.results[visit, node]

    def real(array: np.ndarray) -> Tensor:
        return torch.as_tensor(array).to(device, dtype)

    def whole(array: np.ndarray) -> Tensor:
        return torch.as_tensor(array).to(device, torch.long)

    graph = Graph(
        edge_index=whole(np.hstack([group.edge_index + offset for group, offset in zip(groups, first, strict=True)])),
        edge_weight=real(np.concatenate([group.edge_weight for group in groups])),
        group=whole(np.repeat(np.arange(len(groups)), sizes)),
        first_node=whole(first),
        sizes=whole(sizes),
        largest=int(sizes.max()),
    )
    features = [np.empty((len(group.nodes), 0)) if group.features is None else group.features for group in groups]
    return Batch(
        groups=groups,
        graph=graph,
        times=times,
        elapsed=real(times - times[:, :1]),
        group_widths=real(np.diff(times)),
        results=torch.as_tensor(results).to(device),
        result_index=whole(np.stack(np.divmod(np.flatnonzero(has_result(np.fmax.reduce(results, -1))), length))),
        features=real(np.concatenate(features)),
        report_positions=[nearest(grid, group.report_times) for group, grid in zip(groups, grids, strict=True)]
        if reports
        else [],
        links=GridLinks.of(groups, grids, length - 1, graph.edge_weight),
        covariates={
            name: torch.as_tensor(np.concatenate([group.covariates[name] for group in groups])).to(device, torch.double)
            for name in groups[0].covariates
        },
        changing=GridChanging.of([g.changing for g in groups], sizes, times) if groups[0].changing else None,
        record=GridRecord.of(records, grids, length - 1) if records else None,
    )

"""Groups on their time grids, side by side in one set of tensors."""

from collections.abc import Hashable, Iterator, Sequence
from dataclasses import dataclass, field
from functools import cached_property, partial, reduce
from typing import Any

import numpy as np
import torch
from jaxtyping import Bool, Float, Int, Shaped
from torch import Tensor

from app.common.errors import InputError
from app.model.graph import Graph
from app.model.grid_links import GridLinks
from app.model.grids import Grids, within
from app.model.record import GridRecord
from app.model.study import NO_RESULT, Changing, Group, has_result

Steps = slice | Tensor
"""Which grid positions to look at. Step ``m`` leads from time ``m`` to time ``m + 1``."""


@dataclass(frozen=True, eq=False)
class GridChanging:
    """The changing covariates of a batch, for each epoch: a run of steps within which none changes in any group."""

    epochs: Int[np.ndarray, " step"]
    values: dict[str, Float[np.ndarray, "#node epoch"]]

    @classmethod
    def of(
        cls,
        groups: Sequence[dict[str, Changing]],
        sizes: Int[np.ndarray, " group"],
        times: Float[np.ndarray, "group time"],
    ) -> "GridChanging":
        begins = np.zeros(times.shape[1], dtype=bool)
        for group, grid in zip(groups, times, strict=True):
            for each in group.values():
                begins[np.searchsorted(grid, each.times)] = True
        begins[0] = True
        values = {}
        firsts = times[:, :-1][:, begins[:-1]]
        for name in groups[0]:
            parts = [group[name].at(own) for group, own in zip(groups, firsts, strict=True)]
            if all(len(part) == 1 and np.array_equal(part, parts[0]) for part in parts):
                values[name] = parts[0]
            else:
                values[name] = np.concatenate([p.repeat(n // len(p), 0) for p, n in zip(parts, sizes, strict=True)])
        return cls(begins[:-1].cumsum() - 1, values)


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
    counts: dict[str, Float[Tensor, "group time"]] = field(default_factory=dict)  # for potentials; NaN for none

    @property
    def num_steps(self) -> int:
        return self.group_widths.shape[1]

    @property
    def device(self) -> torch.device:
        return self.group_widths.device

    @property
    def dtype(self) -> torch.dtype:
        return self.group_widths.dtype

    @property
    def link_index(self) -> Int[Tensor, "2 link"]:
        """Sources, then targets, of all that the rates take for contacts."""
        return self.graph.edge_index if self.links is None else self.links.index

    @cached_property
    def link_orders(self) -> list[Int[np.ndarray, " link"]]:
        """The links sorted by target, and by source."""
        return list(self.link_index.flip(0).argsort(stable=True).cpu().numpy())

    @cached_property
    def widths(self) -> Float[Tensor, "node step"]:
        return self.graph.to_nodes(self.group_widths)

    @cached_property
    def observed(self) -> Bool[Tensor, "node time"]:
        return has_result(self.results).any(-1)

    @cached_property
    def pending(self) -> Bool[Tensor, "group time"]:
        """Whether the group has a result after this time. Once it has none, a twist is 1."""
        counts = self.graph.pool(self.observed.to(self.dtype)) + sum(~each.isnan() for each in self.counts.values())
        return counts.cumsum(1) < counts.sum(1, keepdim=True)

    @cached_property
    def kept(self) -> dict[Hashable, Any]:
        """For what others derive from the batch alone."""
        return {}

    def covariate(self, name: str, steps: Steps) -> Float[Tensor, "node #time"]:
        """A covariate of the nodes during these steps. Its time axis has length 1 if it never changes.

        Args:
            name: One of `Rates.covariates`.
            steps: As given to `Rates.forward`.
        """
        if self.changing is not None and name in self.changing.values:
            values = torch.as_tensor(self.changing.values[name][:, self.changing.epochs], device=self.device)
            return values[:, steps].to(self.dtype).expand(self.graph.num_nodes, -1)
        if name not in self.covariates:
            raise InputError(f"The study was read without `{name}`. List it in the module's `covariates`.")
        return self.covariates[name][:, None].to(self.dtype)

    def node_slices(self) -> Iterator[slice]:
        first = 0
        for group in self.groups:
            yield slice(first, first + len(group.nodes))
            first += len(group.nodes)


def following(steps: Steps) -> Steps:
    """The times at which these steps end."""
    return slice(steps.start + 1, steps.stop + 1) if isinstance(steps, slice) else steps + 1


def lay_grids(
    groups: Sequence[Group], step: float, steps_between_visits: int, reports: bool, changes: Sequence[float]
) -> Grids:
    """Grids that hold the visits, with no step over `step` and room for a chain of jumps between visits."""
    count = len(groups)
    ends = np.array([(group.start, group.end) for group in groups], float)
    anchors = Grids(np.arange(count).repeat(2), ends.ravel(), count)
    knots = anchors = anchors.joined(Grids.listed([group.visit_times for group in groups]))
    if not all(group.is_plain for group in groups):
        knots = knots.joined(Grids.listed([group.changes for group in groups]))
    if len(changes):
        group, change = np.nonzero((ends[:, :1] < changes) & (changes < ends[:, 1:]))
        knots = knots.joined(Grids(group, np.take(changes, change), count))
    if reports:
        # 0.1 * 3 and 0.3 are one time; a step between them would only waste work.
        asked = Grids.listed([group.report_times for group in groups])
        distance = np.abs(knots.times[knots.first[asked.group] + knots.nearest(asked)] - asked.times)
        apart = distance > 1e-9 * np.diff(ends)[asked.group, 0]
        knots = knots.joined(Grids(asked.group[apart], asked.times[apart], count))
    if step == np.inf and steps_between_visits == 1:
        return knots
    between = anchors.gaps[np.searchsorted(anchors.keys, knots.keys, side="right") - 1]
    gaps = knots.gaps
    longest = np.where(gaps > 0, np.minimum(step, between / steps_between_visits), 1.0)
    counts = np.ceil(gaps / longest - 1e-6).clip(min=1).astype(int)
    times = knots.times.repeat(counts) + within(counts) * (gaps / counts).repeat(counts)
    return Grids(knots.group.repeat(counts), times, count)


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
    grids = lay_grids(groups, step, steps_between_visits, reports, changes)
    records = [group.record for group in groups if group.record is not None]
    if at_jumps and records:
        grids = grids.joined(Grids.listed([record.times for record in records]))
    times = grids.padded()
    sizes = np.array([len(group.nodes) for group in groups])
    first = sizes.cumsum() - sizes
    length = times.shape[1]
    edges = [len(group.edge_weight) for group in groups]
    results = _on_grids(groups, grids, sizes, length)
    tested = reduce(np.logical_or, map(has_result, np.moveaxis(results, -1, 0)))  # `any` is slow along a short axis
    real = partial(torch.as_tensor, dtype=dtype, device=device)
    whole = partial(real, dtype=torch.long)
    graph = Graph(
        edge_index=whole(np.concatenate([group.edge_index for group in groups], axis=1) + first.repeat(edges)),
        edge_weight=real(np.concatenate([group.edge_weight for group in groups])),
        group=whole(np.repeat(np.arange(len(groups)), sizes)),
        first_node=whole(first),
        sizes=whole(sizes),
        largest=int(sizes.max()),
    )
    features = [group.features for group in groups if group.features is not None] or [np.empty((sizes.sum(), 0))]
    return Batch(
        groups=groups,
        graph=graph,
        times=times,
        elapsed=real(times - times[:, :1]),
        group_widths=real(np.diff(times)),
        results=torch.as_tensor(results).to(device),
        result_index=whole(np.stack(np.divmod(np.flatnonzero(tested), length))),
        features=real(np.concatenate(features)),
        report_positions=grids.nearest_each([group.report_times for group in groups]) if reports else [],
        links=GridLinks.of(groups, grids, length - 1, graph),
        covariates={
            name: real(np.concatenate([group.covariates[name] for group in groups]), dtype=torch.double)
            for name in groups[0].covariates
        },
        changing=GridChanging.of([g.changing for g in groups], sizes, times) if groups[0].changing else None,
        record=GridRecord.of(records, grids, length - 1) if records else None,
        counts={name: real(_counts_on_grids(name, groups, grids, length)) for name in groups[0].counts},
    )


def _counts_on_grids(name: str, groups: Sequence[Group], grids: Grids, length: int) -> Float[np.ndarray, "group time"]:
    visits = Grids.listed([group.visit_times for group in groups])
    values = np.full((len(groups), length), np.nan)
    values[visits.group, grids.search(visits.group, visits.times)] = np.concatenate([g.counts[name] for g in groups])
    return values


def _on_grids(
    groups: Sequence[Group], grids: Grids, sizes: Int[np.ndarray, " group"], length: int
) -> Shaped[np.ndarray, "node time test"]:
    tests = groups[0].results.shape[2]
    visits = Grids.listed([group.visit_times for group in groups])
    none = np.float32(np.nan) if groups[0].results.dtype.kind == "f" else np.int8(NO_RESULT)
    results = np.full((sizes.sum(), length, tests), none)
    counts = sizes[visits.group]
    node = (np.cumsum(sizes) - sizes)[visits.group].repeat(counts) + within(counts)
    time = grids.search(visits.group, visits.times).repeat(counts)
    cells = np.concatenate([group.results for group in groups], axis=None).reshape(-1, tests)
    results.reshape(-1, tests)[node * length + time] = cells
    if any(group.presence is not None for group in groups):
        # A node waits in its first state, so results at its entry can stand at the start, with the initial law.
        enters = visits.times.repeat(counts) == np.concatenate([group.entry for group in groups])[node]
        results[node[enters], time[enters]] = none
        results[node[enters], 0] = cells[enters]
    return results

"""Observed data, before any time grid is laid over it."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import TypeVar

import numpy as np
from jaxtyping import Bool, Float, Int, Shaped
from torch import Tensor

from app.model.declaration import UNNAMED, Channel, Term
from app.model.grids import ranges
from app.model.record import Record

NO_RESULT = -1
Results = TypeVar("Results", np.ndarray, Tensor)
Coding = tuple[tuple[str, tuple[str, ...]], ...]  # each column, with its labels


@dataclass(frozen=True, eq=False)
class Links:
    """A link lets its source act on its target, with a weight in each layer.

    No two links with the same source and target hold at the same time, so a link is all that one node does to
    another. The Gibbs sweeps rely on this; `merged` ensures it.
    """

    index: Int[np.ndarray, "2 link"]  # source, target
    layers: dict[str, Float[np.ndarray, " link"]]
    window: Float[np.ndarray, "2 link"] | None = None  # from, until; may be infinite. None: always

    @classmethod
    def merged(
        cls,
        index: Int[np.ndarray, "2 edge"],
        weight: Float[np.ndarray, " edge"],
        layer: Int[np.ndarray, " edge"],
        names: Sequence[str],
        window: Float[np.ndarray, "2 edge"] | None = None,
    ) -> "Links":
        """Add up the edges of each pair, cut wherever one of them opens or closes. `layer` indexes `names`."""
        size = int(index.max(initial=0)) + 1
        pairs, link = np.unique(index[0] * size + index[1], return_inverse=True)
        if window is not None:
            clock, ticks = np.unique(window, return_inverse=True)
            cuts, ends = np.unique(link * len(clock) + ticks.reshape(window.shape), return_inverse=True)
            edge, pieces = ranges(*ends.reshape(window.shape))
            pieces, link = np.unique(pieces, return_inverse=True)
            pairs = pairs[cuts[pieces] // len(clock)]
            weight = weight[edge]
            layer = layer[edge]
            window = clock[np.stack([cuts[pieces], cuts[pieces + 1]]) % len(clock)]
        layers = {name: np.bincount(link, weight * (layer == at), len(pairs)) for at, name in enumerate(names)}
        return cls(np.stack(np.divmod(pairs, size)), layers, window)

    def among(self, chosen: Int[np.ndarray, " chosen"], position: Int[np.ndarray, " node"]) -> "Links":
        """The chosen links, with each node numbered by its `position`."""
        layers = {name: weights[chosen] for name, weights in self.layers.items()}
        return Links(position[self.index[:, chosen]], layers, None if self.window is None else self.window[:, chosen])


@dataclass(frozen=True, eq=False)
class Changing:
    """One covariate in one group. Value k holds until ``times[k]``, and the last one from then on."""

    times: Float[np.ndarray, " change"]  # increasing, between the group's start and end
    values: Float[np.ndarray, "#node piece"]  # one row, if all nodes share it

    def at(self, times: Float[np.ndarray, " time"]) -> Float[np.ndarray, "#node time"]:
        return self.values[:, np.searchsorted(self.times, times, side="right")]


def has_result(results: Results) -> Results:
    """Labels are stored in one byte, with NO_RESULT for none. Beside a numeric test all are floats, with NaN."""
    is_float = results.is_floating_point() if isinstance(results, Tensor) else results.dtype.kind == "f"
    return results == results if is_float else results != NO_RESULT


@dataclass(frozen=True, eq=False)
class Group:
    """One connected component of one series. Groups are independent, so each is weighted on its own.

    A node may take a test several times at one visit: with T tests, ``results[..., k]`` belongs to test ``k % T``.
    """

    series: str
    nodes: tuple[str, ...]
    edge_index: Int[np.ndarray, "2 edge"]  # source, target, as positions in `nodes`; undirected: both ways
    edge_weight: Float[np.ndarray, " edge"]
    start: float
    end: float
    visit_times: Float[np.ndarray, " visit"]  # increasing, within [start, end]; may be empty
    results: Shaped[np.ndarray, "visit node test"]  # a position among the test's labels, or a number; see `has_result`
    report_times: Float[np.ndarray, " report"]  # increasing, within [start, end]: where marginals are wanted
    features: Float[np.ndarray, "node feature"] | None = None
    truth: Int[np.ndarray, "report node"] | None = None  # the hidden states; NO_RESULT where unknown
    links: Links | None = None  # what the rates use in place of the edges, which are then a sketch for the networks
    covariates: dict[str, Float[np.ndarray, " node"]] = field(default_factory=dict)  # coordinates are `x` and `y`
    presence: Float[np.ndarray, "2 node"] | None = None  # entry and exit; may be infinite. None: all, throughout
    rows: Int[np.ndarray, "visit node"] | None = None  # where the user's table has the results, for messages
    coding: Coding | None = None  # what the reader took the results to mean
    channels: tuple[Channel, ...] | None = None  # those that the reader made the links for, if a model may differ
    record: Record | None = None
    changing: dict[str, Changing] = field(default_factory=dict)  # `covariates` has their values at each node's entry
    layers: dict[str, Shaped[np.ndarray, " node"]] = field(default_factory=dict)  # from columns: each label, or ""
    counts: dict[str, Float[np.ndarray, " visit"]] = field(default_factory=dict)  # of all its nodes; NaN for none
    # In each layer, the node's pool or -1. All in a pool are in contact, and too many to be listed among the links.
    pools: dict[str, Int[np.ndarray, " node"]] = field(default_factory=dict)

    @property
    def all_links(self) -> Links:
        """`links`, or else the edges as one layer."""
        return self.links or Links(self.edge_index, {UNNAMED: self.edge_weight})

    @property
    def num_links(self) -> int:
        return (self.links.index if self.links else self.edge_index).shape[1]

    @property
    def is_plain(self) -> bool:
        return self.links is None and self.presence is None and not self.covariates and self.record is None

    @property
    def entry(self) -> Float[np.ndarray, " node"]:
        """When the initial law holds for each node. Until then it neither jumps nor has contacts."""
        return np.full(len(self.nodes), self.start) if self.presence is None else self.presence[0].clip(min=self.start)

    @property
    def exit(self) -> Float[np.ndarray, " node"]:
        """When each node leaves, or else the group's end."""
        return np.full(len(self.nodes), self.end) if self.presence is None else self.presence[1].clip(max=self.end)

    @property
    def at_entry(self) -> Bool[np.ndarray, "visit node"]:
        return self.visit_times[:, None] == self.entry

    @cached_property
    def changes(self) -> Float[np.ndarray, " change"]:
        """The times, between the start and the end, at which a node, a link, a covariate or a record changes."""
        window = self.links.window if self.links else None
        until = self.record.until if self.record else None
        spans = [span.ravel() for span in (self.presence, window, until) if span is not None]
        spans += [each.times for each in self.changing.values()]
        if self.record and not self.record.is_exact:
            spans += [self.record.times, self.record.latest]
        if not spans:
            return np.empty(0)
        times = np.concatenate(spans)
        return np.unique(times[(times > self.start) & (times < self.end)])

    def is_present(self, times: Float[np.ndarray, " time"]) -> Bool[np.ndarray, "time node"]:
        if self.presence is None:
            return np.ones((len(times), len(self.nodes)), dtype=bool)
        return (self.presence[0] <= times[:, None]) & (times[:, None] <= self.presence[1])


@dataclass(frozen=True)
class StudyData:
    """What the engine takes of a study. `app.Study` adds the reading of tables.

    `train` fits the parameters. `test` is what a run reports on: the same list, unless series are held out.
    """

    train: list[Group]
    test: list[Group]
    true_parameters: dict[str, float] = field(default_factory=dict)
    notes: list[str] = field(default_factory=list)  # what the reader merged or left out, for the user
    warnings: list[str] = field(default_factory=list)  # readings of the data that are likely to be wrong
    reading: dict[str, str] = field(default_factory=dict)  # what the reader understood, by topic
    origin: str | None = None  # the date of time 0, if the times were dates
    designs: Callable[[np.random.Generator, int], list[Group]] | None = None  # new ones, of about so many nodes
    true_terms: tuple[Term, ...] = ()  # of simulated data

    @property
    def groups(self) -> list[Group]:
        """Those of `train` and `test`, each once."""
        return self.train if self.test is self.train else self.train + self.test


def count_nodes(groups: list[Group]) -> int:
    return sum(len(group.nodes) for group in groups)


def covariate_values(groups: list[Group], name: str) -> Float[np.ndarray, " value"]:
    """Each node's, or all that it takes if it changes."""
    return np.concatenate(
        [g.changing[name].values.ravel() if name in g.changing else g.covariates[name] for g in groups]
    )


def is_tested(groups: list[Group]) -> bool:
    """A line list is not."""
    return any(has_result(group.results).any() for group in groups)


def last_seen(groups: list[Group]) -> float:
    """The time of the last result, or the end of the records. What follows is a forecast."""
    results = (g.visit_times[has_result(g.results).any((1, 2))].max(initial=g.start) for g in groups)
    records = (min(g.record.until.max(), g.end) for g in groups if g.record)
    return float(max([*results, *records]))


def runs_of(groups: list[Group], nodes: float) -> list[list[Group]]:
    """Consecutive groups, with at least so many nodes in every run but the last. A group is never split."""
    runs: list[list[Group]] = [[]]
    size = 0
    for group in groups:
        if size >= nodes:
            runs.append([])
            size = 0
        runs[-1].append(group)
        size += len(group.nodes)
    return runs


def visit_gap(groups: list[Group]) -> float:
    """The mean time from a group's start or visit to its next visit: the data's own time scale."""
    visited = [group for group in groups if len(group.visit_times)]
    if gaps := sum(len(group.visit_times) - (group.visit_times.item(0) == group.start) for group in visited):
        return float(sum(group.visit_times.item(-1) - group.start for group in visited) / gaps)
    # A line list has no visits. Its follow-up commonly lasts some tens of stays.
    return max(group.end - group.start for group in groups) / (1 if groups[0].record is None else 20) or 1.0

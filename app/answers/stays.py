"""Many histories of a whole study, as one table of stays."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd
from jaxtyping import Float, Int

from app.model.events import Events
from app.model.study import Group

ROUNDING = 1e-14  # the sweeps count time from a group's start, so a recorded jump may come back a hair late


def coded(labels: np.ndarray) -> pd.Categorical:
    """Its categories are left unsorted, for a million labels take a second to sort."""
    return pd.Categorical.from_codes(*pd.factorize(labels))


@dataclass(frozen=True, eq=False)
class NodeIndex:
    """The nodes of some groups, side by side."""

    groups: Sequence[Group]

    @cached_property
    def first(self) -> Int[np.ndarray, " bound"]:
        return np.cumsum([0, *(len(group.nodes) for group in self.groups)])

    @property
    def size(self) -> int:
        return int(self.first[-1])

    @cached_property
    def group(self) -> Int[np.ndarray, " node"]:
        return np.arange(len(self.groups)).repeat(np.diff(self.first))

    @cached_property
    def series(self) -> np.ndarray:
        return np.array([group.series for group in self.groups], object)[self.group]

    @cached_property
    def names(self) -> np.ndarray:
        return np.array([name for group in self.groups for name in group.nodes], object)

    @cached_property
    def labels(self) -> tuple[pd.Categorical, pd.Categorical]:
        """`series` and `names`, for long tables."""
        return coded(self.series), coded(self.names)

    @cached_property
    def entry(self) -> Float[np.ndarray, " node"]:
        return np.concatenate([group.entry for group in self.groups], dtype=float)

    @cached_property
    def exit(self) -> Float[np.ndarray, " node"]:
        return np.concatenate([group.exit for group in self.groups], dtype=float)

    def place(self, node: int) -> tuple[int, int]:
        """Its group, and its position there."""
        return self.group[node], node - self.first[self.group[node]]

    def joined(self, paths: Sequence[Events]) -> Events:
        """A path for each group, as one. Its jumps are in order only within each node."""
        nodes = np.concatenate([path.nodes + at for path, at in zip(paths, self.first, strict=False)])
        initial, times, states = (
            np.concatenate([getattr(path, part) for path in paths]) for part in ("initial", "times", "states")
        )
        return Events(initial, times, nodes, states)


@dataclass(frozen=True, eq=False)
class Stays:
    """In order of sample, node and time. Each stay but a node's first begins with a jump."""

    node_index: NodeIndex
    samples: int
    owner: Int[np.ndarray, " stay"]  # sample * nodes + node
    start: Float[np.ndarray, " stay"]  # minus infinity for the first
    state: Int[np.ndarray, " stay"]

    @classmethod
    def of(cls, node_index: NodeIndex, histories: Sequence[Events]) -> "Stays":
        """Each history is one path of the whole study. Jumps after a node has left are no part of the study."""
        count = len(histories) * node_index.size
        jumpers = (path.nodes + at * node_index.size for at, path in enumerate(histories))
        owner = np.concatenate([np.arange(count), *jumpers])
        start = np.concatenate([np.full(count, -np.inf), *(path.times for path in histories)])
        state = np.concatenate([*(path.initial for path in histories), *(path.states for path in histories)])
        order = np.argsort(owner, kind="stable")
        last = node_index.exit[owner[order] % node_index.size]
        order = order[start[order] <= last + ROUNDING * np.abs(last)]
        return cls(node_index, len(histories), owner[order], start[order], state[order].astype(np.int16))

    @cached_property
    def sample(self) -> Int[np.ndarray, " stay"]:
        return self.owner // self.node_index.size

    @cached_property
    def node(self) -> Int[np.ndarray, " stay"]:
        return self.owner % self.node_index.size

    @cached_property
    def end(self) -> Float[np.ndarray, " stay"]:
        return np.append(np.where(np.diff(self.owner) == 0, self.start[1:], np.inf), np.inf)

    @cached_property
    def jumps(self) -> Int[np.ndarray, " jump"]:
        """The stays that begin with a jump. The stay before each is the one that it ends."""
        return np.flatnonzero(self.start > -np.inf)

    def before(self, owner: Int[np.ndarray, "*query"], time: Float[np.ndarray, "*query"]) -> Int[np.ndarray, "*query"]:
        """The state just before each time. Bisecting the owner's own stays is 3 times as fast as searching all."""
        low = self._first[owner]
        high = self._first[owner + 1]
        for _ in range(int((high - low).max(initial=1) - 1).bit_length()):
            middle = (low + high) // 2
            begun = self.start[middle] < time
            low = np.where(begun, middle, low)
            high = np.where(begun, high, middle)
        return self.state[low]

    @cached_property
    def _first(self) -> Int[np.ndarray, " owner+1"]:
        return np.append(np.flatnonzero(self.start == -np.inf), len(self.start))

    def counts(self, times: Float[np.ndarray, " time"], num_states: int) -> Float[np.ndarray, "sample state time"]:
        """Of the nodes that are followed at each time."""
        return self._cover(self.sample, self.samples, times, num_states)

    def marginals(
        self, times: Float[np.ndarray, " time"], num_states: int, nodes: Int[np.ndarray, " row"]
    ) -> Float[np.ndarray, "row state time"]:
        """0 where a node is not followed."""
        row = np.full(self.node_index.size, -1)
        row[nodes] = np.arange(len(nodes))
        shown = np.flatnonzero(row[self.node] >= 0)
        few = Stays(self.node_index, self.samples, self.owner[shown], self.start[shown], self.state[shown])
        return few._cover(row[few.node], len(nodes), times, num_states) / self.samples

    def _cover(self, row: Int[np.ndarray, " stay"], rows: int, times: np.ndarray, num_states: int) -> np.ndarray:
        enters = np.searchsorted(times, self.node_index.entry)
        leaves = np.searchsorted(times, self.node_index.exit, "right")
        begins = np.searchsorted(times, self.start)
        ends = np.where(self.end < np.inf, np.roll(begins, -1), len(times))
        first = np.maximum(begins, enters[self.node])
        last = np.minimum(ends, leaves[self.node]).clip(min=first)
        cell = (row * num_states + self.state) * (len(times) + 1)
        size = rows * num_states * (len(times) + 1)
        changes = np.bincount(cell + first, minlength=size) - np.bincount(cell + last, minlength=size)
        return changes.reshape(rows, num_states, -1).cumsum(2)[..., :-1].astype(float)

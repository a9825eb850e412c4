"""Paths in continuous time."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from jaxtyping import Float, Int

from app.model.batch import Batch


@dataclass(frozen=True)
class Events:
    """One path: at ``times[k]``, node ``nodes[k]`` jumps to ``states[k]``."""

    initial: Int[np.ndarray, " node"]
    times: Float[np.ndarray, " event"]
    nodes: Int[np.ndarray, " event"]
    states: Int[np.ndarray, " event"]

    def at(self, times: Float[np.ndarray, " time"]) -> Int[np.ndarray, "time node"]:
        """The states at these times, in any order. At the instant of a jump, the new state holds."""
        counts = np.searchsorted(self.times, times, side="right")
        snapshots = np.empty((len(counts), len(self.initial)), dtype=np.int8)
        present = self.initial.copy()
        done = 0
        for row in np.argsort(counts):
            due = slice(done, counts[row])
            present[self.nodes[due]] = self.states[due]  # of a node's several jumps, the last one stays
            snapshots[row] = present
            done = counts[row]
        return snapshots

    def sorted(self) -> "Events":
        """By time. Jumps that tie keep their order."""
        order = np.argsort(self.times, kind="stable")
        return Events(self.initial, self.times[order], self.nodes[order], self.states[order])

    def without_stages(self, shown: Sequence[int]) -> "Events":
        """In the declared states. A jump to a later stage is no jump there."""
        if (count := len(set(shown))) == len(shown):
            return self
        kept = self.states < count
        initial = np.array(shown, self.initial.dtype)[self.initial]
        return Events(initial, self.times[kept], self.nodes[kept], self.states[kept])


def events_on_grid(batch: Batch, path: Int[np.ndarray, "node time"], rng: np.random.Generator) -> list[Events]:
    """Each group's share of a stepped path. A jump is dated anywhere in its step."""
    found = []
    for grid, nodes in zip(batch.times, batch.node_slices(), strict=True):
        node, step = np.nonzero(path[nodes, 1:] != path[nodes, :-1])
        times = grid[step + 1] - np.diff(grid)[step] * rng.uniform(0.01, 0.99, len(step))
        found.append(Events(path[nodes, 0], times, node, path[nodes][node, step + 1]).sorted())
    return found

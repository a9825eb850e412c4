"""Jumps that are seen at their exact times."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from jaxtyping import Bool, Float, Int

from app.model.grids import Grids

UNKNOWN = -1


@dataclass(frozen=True, eq=False)
class Record:
    """At ``times[k]``, node ``nodes[k]`` jumped to ``states[k]``. They are sorted by node, then time.

    Jumps of several nodes may tie. Each then has the rate that held just before, and a result at that time follows it.
    """

    nodes: Int[np.ndarray, " jump"]
    times: Float[np.ndarray, " jump"]  # after the node's entry
    states: Int[np.ndarray, " jump"]
    rows: Int[np.ndarray, " jump"]  # for messages: in data.nodes if positive, and in data.observations if negative
    until: Float[np.ndarray, "node state"]  # it made no other jump into the state by then; -inf if that is unknown
    first: Int[np.ndarray, " node"]  # its state at entry, if an event is dated then; else UNKNOWN

    def cite(self, jump: int) -> str:
        row = int(self.rows[jump])
        return f" (data.{'nodes' if row > 0 else 'observations'}, row {abs(row)})" if row else ""


@dataclass(frozen=True, eq=False)
class GridRecord:
    """The records of a batch. A jump belongs to the step that holds it or ends with it."""

    nodes: Int[np.ndarray, " jump"]
    elapsed: Float[np.ndarray, " jump"]
    steps: Int[np.ndarray, " jump"]
    states: Int[np.ndarray, " jump"]
    followed: Int[np.ndarray, "node state"]  # in so many first steps, every jump into the state is recorded
    first: Int[np.ndarray, " node"]

    @classmethod
    def of(cls, records: Sequence[Record], grids: Grids, num_steps: int) -> "GridRecord":
        nodes, times, states, until, first = (
            np.concatenate([getattr(record, name) for record in records])
            for name in ("nodes", "times", "states", "until", "first")
        )
        sizes, index = np.array([len(record.first) for record in records]), np.arange(len(records))
        group, home = index.repeat([len(record.nodes) for record in records]), index.repeat(sizes)[:, None]
        followed = np.where(until >= grids.ends[home], num_steps, grids.search(home, until))
        elapsed, steps = times - grids.times[grids.first[group]], grids.search(group, times) - 1
        return cls(nodes + (np.cumsum(sizes) - sizes)[group], elapsed, steps, states, followed, first)

    def forbids(self, step: int | Int[np.ndarray, " step"], count: int) -> Bool[np.ndarray, "node ... state"]:
        """Which of `count` states cannot be entered unseen. Those past the record's own are stages."""
        followed = np.pad(self.followed, [(0, 0), (0, count - self.followed.shape[1])])
        return followed > step if isinstance(step, int) else followed[:, None] > step[:, None]

    def constant_since(self, num_steps: int) -> Int[np.ndarray, " step"]:
        ends = np.bincount(self.followed.ravel(), minlength=num_steps + 1)[:num_steps] > 0
        return np.maximum.accumulate(np.arange(num_steps) * ends)


def repeats_before(keys: Int[np.ndarray, " item"]) -> Int[np.ndarray, " item"]:
    """How many equal keys come before each, in sorted keys."""
    return np.arange(len(keys)) - np.searchsorted(keys, keys)

"""Jumps that are seen: at their exact times, or within windows."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from jaxtyping import Bool, Float, Int

from app.model.grids import Grids

UNKNOWN = -1


@dataclass(frozen=True, eq=False)
class Record:
    """Node ``nodes[k]`` jumped to ``states[k]`` between ``times[k]`` and ``latest[k]``. Sorted by node, then these.

    Where the two are equal the time is exact, and the likelihood is a density in it. Exact jumps of several nodes may
    tie. Each then has the rate that held just before, and a result at that time follows it. Of one node's windows for
    one state, none may lie strictly within another.
    """

    nodes: Int[np.ndarray, " jump"]
    times: Float[np.ndarray, " jump"]  # from the node's entry on
    latest: Float[np.ndarray, " jump"]  # after the entry, and up to `until` and the group's end
    states: Int[np.ndarray, " jump"]
    rows: Int[np.ndarray, " jump"]  # for messages: in data.nodes if positive, and in data.observations if negative
    may_start: Bool[np.ndarray, " jump"]  # it is dated at the entry, and may instead give the node's first state
    until: Float[np.ndarray, "node state"]  # it made no other jump into the state by then; -inf if that is unknown
    first: Int[np.ndarray, " node"]  # its state at entry, if an event is dated then and must mean that; else UNKNOWN
    resolution: float = 0.0  # of the dates, for a simulation

    @classmethod
    def joined(cls, records: Sequence["Record"]) -> "Record":
        """With their nodes side by side."""
        whole = {
            name: np.concatenate([getattr(record, name) for record in records])
            for name in ("nodes", "times", "latest", "states", "rows", "may_start", "until", "first")
        }
        sizes = np.array([len(record.first) for record in records])
        whole["nodes"] += (sizes.cumsum() - sizes).repeat([len(record.nodes) for record in records])
        return cls(**whole, resolution=records[0].resolution)

    @cached_property
    def is_exact(self) -> bool:
        """Whether no jump's time is hidden."""
        return bool((self.times == self.latest).all())

    def cite(self, jump: int) -> str:
        """Its row, for a message."""
        row = int(self.rows[jump])
        return f" (data.{'nodes' if row > 0 else 'observations'}, row {abs(row)})" if row else ""


@dataclass(frozen=True, eq=False)
class GridRecord:
    """The records of a batch. The ends of every window are knots."""

    nodes: Int[np.ndarray, " jump"]
    elapsed: Float[np.ndarray, " jump"]
    exact: Bool[np.ndarray, " jump"]
    opens: Int[np.ndarray, " jump"]  # the first step of its window
    steps: Int[np.ndarray, " jump"]  # the last; or the step that holds an exact jump, or ends with it
    states: Int[np.ndarray, " jump"]
    may_start: Bool[np.ndarray, " jump"]
    followed: Int[np.ndarray, "node state"]  # in so many first steps, every jump into the state is recorded
    first: Int[np.ndarray, " node"]

    @classmethod
    def of(cls, records: Sequence[Record], grids: Grids, num_steps: int) -> "GridRecord":
        """One record for each of the grids."""
        whole = Record.joined(records)
        home = np.arange(len(records)).repeat([len(record.first) for record in records])[:, None]
        group = home[whole.nodes, 0]
        return cls(
            nodes=whole.nodes,
            elapsed=whole.times - grids.times[grids.first[group]],
            exact=whole.times == whole.latest,
            opens=grids.search(group, whole.times),
            steps=grids.search(group, whole.latest) - 1,
            states=whole.states,
            may_start=whole.may_start,
            followed=np.where(whole.until >= grids.ends[home], num_steps, grids.search(home, whole.until)),
            first=whole.first,
        )


def repeats_before(keys: Int[np.ndarray, " item"]) -> Int[np.ndarray, " item"]:
    """How many equal keys come before each, in sorted keys."""
    return np.arange(len(keys)) - np.searchsorted(keys, keys)

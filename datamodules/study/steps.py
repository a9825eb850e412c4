"""A covariate's values over time, each of which holds until the next."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from jaxtyping import Float, Int

from app.model.study import Changing


@dataclass(frozen=True, eq=False)
class Steps:
    """An *owner* is what a row of the table is about: a node, a series, or all. Entries are by owner, then time."""

    owner_of: Int[np.ndarray, " member"]
    owners: Int[np.ndarray, " entry"]
    times: Float[np.ndarray, " entry"]
    values: Float[np.ndarray, " entry"]
    where: str  # the file and the column, for messages

    @classmethod
    def of(cls, owner_of: np.ndarray, owners: np.ndarray, times: np.ndarray, values: np.ndarray, where: str) -> "Steps":
        """From entries in any order. Those that change nothing go."""
        order = np.lexsort((times, owners))
        kept = order[np.append(True, (np.diff(owners[order]) != 0) | (np.diff(values[order]) != 0))[: len(order)]]
        return cls(owner_of, owners[kept], times[kept], values[kept], where)

    @cached_property
    def _keys(self) -> tuple[Float[np.ndarray, " tick"], Int[np.ndarray, " entry"]]:
        clock, ticks = np.unique(self.times, return_inverse=True)
        return clock, self.owners * len(clock) + ticks

    def at(self, members: Int[np.ndarray, "..."], times: Float[np.ndarray, "..."]) -> Float[np.ndarray, "..."]:
        """NaN where there is no value yet."""
        (clock, keys), owners = self._keys, self.owner_of[members]
        entry = np.searchsorted(keys, owners * len(clock) + np.searchsorted(clock, times, side="right")) - 1
        return np.where((entry >= 0) & (self.owners[entry] == owners), self.values[entry], np.nan)

    def within(
        self, members: Int[np.ndarray, " node"], entry: Float[np.ndarray, " node"], start: float, end: float
    ) -> Changing:
        """For one group. Until a node enters it has the value of its entry, which must exist."""
        owners = np.unique(self.owner_of[members])
        first, last = np.searchsorted(self.owners, owners), np.searchsorted(self.owners, owners, side="right")
        counts = last - first
        times = np.unique(self.times[np.arange(counts.sum()) + (last - counts.cumsum()).repeat(counts)])
        times = times[(times > entry.min()) & (times < end)]
        if len(owners) == 1:
            members, entry = members[:1], entry.min(keepdims=True)
        return Changing(times, self.at(members[:, None], np.maximum(np.append(start, times), entry[:, None])))

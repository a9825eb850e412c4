"""The time grids of many groups, end to end, so that a hundred thousand small ones take no loop."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise

import numpy as np
from jaxtyping import Float, Int


@dataclass(frozen=True, eq=False)
class Grids:
    """Times in order of their group, and within it of time."""

    group: Int[np.ndarray, " knot"]
    times: Float[np.ndarray, " knot"]
    count: int  # of the groups

    @classmethod
    def listed(cls, times: Sequence[np.ndarray]) -> "Grids":
        group = np.arange(len(times)).repeat([len(each) for each in times])
        return cls(group, np.concatenate(times, dtype=float), len(times))

    @cached_property
    def first(self) -> Int[np.ndarray, " bound"]:
        return np.searchsorted(self.group, np.arange(self.count + 1))

    @cached_property
    def keys(self) -> np.ndarray:
        return _keys(self.group, self.times)

    @property
    def gaps(self) -> Float[np.ndarray, " knot"]:
        """To the group's next time; 0 from its last."""
        return np.append(np.where(np.diff(self.group), 0.0, np.diff(self.times)), 0.0)

    @property
    def ends(self) -> Float[np.ndarray, " group"]:
        return self.times[self.first[1:] - 1]

    def joined(self, other: "Grids") -> "Grids":
        """Each group's distinct times. Those of `other` need not be in order."""
        keys = np.sort(np.append(self.keys, other.keys), kind="stable")  # which merges what is in order already
        keys = keys[np.append(True, keys[1:] != keys[:-1])]
        return Grids(keys.real.astype(int), keys.imag.copy(), self.count)

    def search(self, group: Int[np.ndarray, "*query"], times: Float[np.ndarray, "*query"]) -> Int[np.ndarray, "*query"]:
        """How many of that group's times come before each."""
        return np.searchsorted(self.keys, _keys(group, times)) - self.first[group]

    def nearest(self, asked: "Grids") -> Int[np.ndarray, " query"]:
        """The position in its group's grid of the time closest to each that is asked."""
        gaps = self.gaps
        bounds = Grids(self.group, np.where(gaps > 0, self.times + gaps / 2, np.inf), self.count)
        return bounds.search(asked.group, asked.times)

    def nearest_each(self, times: Sequence[np.ndarray]) -> list[Int[np.ndarray, " query"]]:
        positions = self.nearest(asked := Grids.listed(times))
        return [positions[first:last] for first, last in pairwise(asked.first.tolist())]

    def padded(self) -> Float[np.ndarray, "group time"]:
        """With one step at least. A short grid repeats its last time."""
        lengths = np.diff(self.first)
        times = self.ends[:, None].repeat(max(2, lengths.max()), axis=1)
        times[self.group, within(lengths)] = self.times
        return times


def within(counts: Int[np.ndarray, " run"]) -> Int[np.ndarray, " item"]:
    """Each item's position in its run."""
    return np.arange(counts.sum()) - np.repeat(np.cumsum(counts) - counts, counts)


def ranges(first: Int[np.ndarray, " range"], stop: Int[np.ndarray, " range"]) -> tuple[np.ndarray, np.ndarray]:
    """The members of all the ranges: to which each belongs, and its value."""
    counts = (stop - first).clip(min=0)
    return np.arange(len(counts)).repeat(counts), within(counts) + first.repeat(counts)


def _keys(group: np.ndarray, times: np.ndarray) -> np.ndarray:
    """Complex numbers sort by their real part first."""
    keys = np.empty(times.shape, complex)
    keys.real = group
    keys.imag = times
    return keys

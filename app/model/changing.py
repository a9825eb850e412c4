"""Covariates that change with time, in steps."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from jaxtyping import Float, Int


@dataclass(frozen=True, eq=False)
class Changing:
    """One covariate in one group. Value k holds until ``times[k]``, and the last one from then on."""

    times: Float[np.ndarray, " change"]  # increasing, between the group's start and end
    values: Float[np.ndarray, "#node piece"]  # one row, if all nodes share it

    def at(self, times: Float[np.ndarray, " time"]) -> Float[np.ndarray, "#node time"]:
        return self.values[:, np.searchsorted(self.times, times, side="right")]


@dataclass(frozen=True, eq=False)
class GridChanging:
    """Those of a batch, for each *period*: a run of steps within which none changes in any group."""

    periods: Int[np.ndarray, " step"]
    values: dict[str, Float[np.ndarray, "#node period"]]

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
        begins[0], values = True, {}
        firsts = times[:, :-1][:, begins[:-1]]
        for name in groups[0]:
            parts = [group[name].at(own) for group, own in zip(groups, firsts, strict=True)]
            if all(part.shape[0] == 1 and np.array_equal(part, parts[0]) for part in parts):
                rows = parts[0]
            else:
                rows = np.concatenate([p.repeat(size // len(p), 0) for p, size in zip(parts, sizes, strict=True)])
            values[name] = rows
        return cls(begins[:-1].cumsum() - 1, values)

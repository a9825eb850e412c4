"""The sources of jumps in pools, at a cost in proportion to the members and not to their pairs.

Put the jumps in order of pool and time. The jumps that one infectious stay could have caused are then a range.
"""

import numpy as np
from jaxtyping import Float, Int

LISTED = 64  # pairs for each range and jump; past that, one source is drawn for each jump


def ranges(first: Int[np.ndarray, " range"], counts: Int[np.ndarray, " range"]) -> tuple[np.ndarray, np.ndarray]:
    """The members of all the ranges: to which each belongs, and its value."""
    which = np.arange(len(counts)).repeat(counts)
    return which, np.arange(len(which)) + (first - (counts.cumsum() - counts))[which]


def covering(
    first: Int[np.ndarray, " range"], last: Int[np.ndarray, " range"], weights: Float[np.ndarray, " range"],
    count: int, rng: np.random.Generator,
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:  # fmt: skip
    """Pairs of a point and a range that holds it, and their weights. A range stops before `last`.

    Where they are too many, each point gets one range, drawn by weight, with the summed weight of them all.
    """
    if (sizes := (last - first).clip(min=0)).sum() <= LISTED * (len(first) + count):
        which, points = ranges(first, sizes)
        return points, which, weights[which]
    # A range is at most two cells in each level of a binary tree, and a point lies in one. Draw level by level.
    totals, chosen, cell_of, which = np.zeros(count), np.zeros(count, np.int64), np.arange(count), np.arange(len(first))
    while (alive := first < last).any():
        first, last, which = first[alive], last[alive], which[alive]
        left, right = first % 2 == 1, last % 2 == 1
        cells, owners = np.append(first[left], last[right] - 1), np.append(which[left], which[right])
        order = np.argsort(cells, kind="stable")
        sums = np.append(0, weights[owners[order]].cumsum())
        low, high = (np.searchsorted(cells[order], cell_of, side) for side in ("left", "right"))
        here = sums[high] - sums[low]
        totals += here
        taken = np.flatnonzero(rng.random(count) * totals < here)
        marks = np.searchsorted(sums, sums[low[taken]] + rng.random(len(taken)) * here[taken], "right") - 1
        chosen[taken] = owners[order][marks.clip(low[taken], high[taken] - 1)]
        first, last, cell_of = (first + 1) // 2, last // 2, cell_of // 2
    return np.flatnonzero(totals), chosen[totals > 0], totals[totals > 0]

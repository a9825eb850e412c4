"""The ground that a mapped perimeter would hold, given a history and its hot spots.

Grass burns out between passes, and hot spots cannot tell it from ground that never burned. A cell at the edge burns
only in part. So this law is learned from perimeters: a logistic one in the zones that a cell lies in. Swept ground
ignites nothing and gives no hot spot, so it can be drawn after the rest of a history.
"""

from collections.abc import Sequence
from functools import cache
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float
from scipy import ndimage
from scipy.optimize import minimize
from scipy.special import expit, logit

from app.fire.fire import Fire, close
from datamodules.fire.common import Mask

# A zone is what a disc of the first radius cannot reach, with a margin of the second, both in cells.
AROUND_IGNITED = (2, 0), (4, 0), (8, 0), (16, 0), (8, 1.5), (8, 3), (8, 6), (0, 0), (8, -2)
AROUND_SPOTS = (4, 0), (32, 0), (8, 1.5), (8, -1), (8, -3)
IGNITED_AROUND_SPOTS = (8, 0), (8, -1)
ZONES = len(AROUND_IGNITED + AROUND_SPOTS + IGNITED_AROUND_SPOTS)
SURE = 30.0  # the slope of the last, or a rare draw would lose the whole fire
ROOM = 8  # cells around the fire, which hold every zone

Ignitions = Float[np.ndarray, "row column"]  # times; infinite for never


class Examples(NamedTuple):
    """A sample of the cells near one mapped fire."""

    inputs: Float[np.ndarray, "cell draw input"]
    mapped: Bool[np.ndarray, " cell"]
    weight: Float[np.ndarray, " cell"]


def zones(mask: Mask, shapes: Sequence[tuple[float, float]]) -> list[Mask]:
    """Around a mask. A negative margin goes inwards."""
    closed = cache(lambda radius: close(mask, radius) if radius else mask)
    outside = cache(lambda radius: ndimage.distance_transform_edt(~closed(radius)))
    inside = cache(lambda radius: ndimage.distance_transform_edt(closed(radius)))
    return [
        outside(radius) <= margin if margin > 0 else inside(radius) > -margin if margin else closed(radius)
        for radius, margin in shapes
    ]


def inputs(
    fire: Fire, ignited: Mask, hot: Mask, *, seen_range: tuple[float, float] = (0.5, 4.0), least_filled: float = 0.5
) -> Float[np.ndarray, "row column input"]:
    """The zones, two logs that say how well the fire was seen, and a constant. They are held within their ranges.

    Those are of the hot spots per ignited cell, and of the share of the enclosed ground that ignited.
    """
    around = zones(ignited, AROUND_IGNITED)
    seen = np.clip(len(fire.spots) / max(ignited.sum(), 1), *seen_range)
    filled = max(ignited.sum() / max(around[2].sum(), 1), least_filled)
    by_spots = zones(hot, AROUND_SPOTS + IGNITED_AROUND_SPOTS)
    by_spots[len(AROUND_SPOTS) :] = ignited & by_spots[len(AROUND_SPOTS) :]
    columns = np.broadcast_arrays(*around, *by_spots, np.log(seen), np.log(filled), 1)
    return np.stack(columns, -1, dtype=np.float32)


def arrival(fire: Fire, ignition: Ignitions, slopes: Sequence[float], quantile: float) -> Ignitions:
    """When the fire reaches each cell: as it does the nearest one that ignites.

    One `quantile`, uniform on (0, 1), serves all cells of a draw. What ignites after the last pass counts as seen.
    """
    hot = fire.counts(fire.spots) > 0
    joined = _joined(ignition, hot)
    box = _box(joined | hot)
    times = ignition[box]
    burnable = np.broadcast_to(fire.burnable, fire.shape)[box] > 0.5
    last = fire.passes.time[-1]
    later = joined[box] & (times > last)
    result = np.full_like(ignition, np.inf)
    for ignited, since in ((joined[box], last), (joined[box] & ~later, 0.0))[not later.any() :]:
        if ignited.any():
            found = inputs(fire, ignited, hot[box] | (ignited & later))
            held = (found @ np.array(slopes, np.float32) > logit(quantile)) & found[..., :ZONES].any(2) & burnable
            nearest = ndimage.distance_transform_edt(~ignited, return_distances=False, return_indices=True)
            result[box][held] = np.maximum(times[*nearest], since)[held]
    return result


def examples(fire: Fire, draws: Float[np.ndarray, "draw row column"], mapped: Mask, *, cells: int = 600) -> Examples:
    """Each fire weighs as much as a hundred cells of its own area, whatever its size."""
    hot = fire.counts(fire.spots) > 0
    joined = [_joined(ignition, hot) for ignition in draws]
    box = _box(np.any([hot, *joined], 0))
    found = np.stack([inputs(fire, each[box], hot[box]) for each in joined], 2)
    near = found[..., :ZONES].any((2, 3))
    chosen = np.random.default_rng(0).permutation(near.sum())[:cells]
    weight = np.full(len(chosen), 100 * near.sum() / len(chosen) / mapped.sum())
    return Examples(found[near][chosen], mapped[box][near][chosen], weight)


def fit_swept(fires: Sequence[Examples], ridge: float = 0.1, stray: float = 0.001) -> list[float]:
    """By the likelihood of the mean over the draws, as a perimeter goes with no one of them. No zone counts against."""
    table, mapped, weight = map(np.concatenate, zip(*fires, strict=True))

    def loss(slopes: np.ndarray) -> tuple[float, np.ndarray]:
        each = expit(table @ slopes)
        chance = stray + (1 - 2 * stray) * each.mean(1)
        pull = (1 - 2 * stray) * weight * (chance - mapped) / (chance * (1 - chance)) / each.shape[1]
        value = ridge * slopes @ slopes / 2 - weight @ np.log(np.where(mapped, chance, 1 - chance))
        return value, ridge * slopes + np.tensordot(pull[:, None] * each * (1 - each), table)

    table = table.astype(float)
    start = np.array([0.7] * (ZONES - 1) + [SURE, 0, 0, -5])
    bounds = [(0, None)] * (ZONES - 1) + [(SURE, SURE)] + [(None, None)] * 3
    return minimize(loss, start, jac=True, bounds=bounds).x.tolist()


def _joined(ignition: Ignitions, hot: Mask) -> Mask:
    """The ignited ground that is joined to a hot spot, for a stray spark is no part of the fire."""
    patches = ndimage.label(ignition < np.inf, np.ones((3, 3)))[0]
    return np.isin(patches, patches[ndimage.binary_dilation(hot)]) & (patches > 0)


def _box(mask: Mask) -> tuple[slice, ...]:
    return tuple(slice(max(cells.min() - ROOM, 0), cells.max() + ROOM + 1) for cells in np.nonzero(mask))

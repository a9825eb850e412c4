"""Ground that burns too briefly for any pass to see, as grass does.

Hot spots cannot tell it from ground that never burned, so its law is learned from mapped perimeters. A cell that has
not ignited is swept with a probability that rises as ignited cells enclose it, and that depends on how well the fire
is seen. Swept ground ignites nothing and gives no hot spot, so it can be drawn after the rest of a history.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Float
from scipy import ndimage
from scipy.special import logit

from app.fire.logistic import fit_logistic
from app.fire.whole.fire import Fire
from datamodules.fire.common import Mask

CLOSINGS = (2, 4, 8, 16)  # a cell is enclosed once a disc of this radius, in cells, can no longer reach it
MARGINS, MARGIN_OF = (1.5, 3, 6), 8  # or it lies this near to the ground that the disc of this radius encloses

Ignitions = Float[np.ndarray, "row column"]  # times; infinite for never


class Enclosure(NamedTuple):
    """The inputs of the law, for one history."""

    times: Float[np.ndarray, "ring row column"]  # at which each cell joins each closing and margin
    seen: float  # the logarithm of the hot spots per ignited cell


class Examples(NamedTuple):
    """One mapped fire's cells that had not ignited, in groups with equal inputs."""

    inputs: Float[np.ndarray, "group input"]
    inside: Float[np.ndarray, " group"]  # the share within the perimeter
    weight: Float[np.ndarray, " group"]


def enclosure(fire: Fire, ignition: Ignitions, *, seen_range: tuple[float, float] = (0.5, 4.0)) -> Enclosure:
    """Only ground that is joined to a hot spot encloses any, for a stray spark is no part of the fire.

    Beyond `seen_range`, the effect of the hot spots per ignited cell is held constant.
    """
    patches = ndimage.label(ignition < np.inf, np.ones((3, 3)))[0]
    joined = np.isin(patches, patches[fire.spots.cells]) & (patches > 0)
    room = max(CLOSINGS)
    times = np.pad(np.where(joined, ignition, np.inf).astype(np.float32), room, constant_values=np.inf)
    rings = [-_earliest(-_earliest(times, radius), radius) for radius in CLOSINGS]
    rings += [_earliest(rings[CLOSINGS.index(MARGIN_OF)], radius) for radius in MARGINS]
    seen = len(fire.spots) / max((joined & (ignition < fire.passes.time[-1])).sum(), 1)
    return Enclosure(np.stack(rings)[:, room:-room, room:-room], float(np.log(np.clip(seen, *seen_range))))


def arrival(ignition: Ignitions, enclosed: Enclosure, slopes: Sequence[float], quantile: float) -> Ignitions:
    """When each cell ignites or is swept. One `quantile`, uniform on (0, 1), serves all cells of a draw."""
    needed = logit(quantile) - slopes[-1] - slopes[-2] * enclosed.seen
    near = np.flatnonzero((enclosed.times.min(0) < ignition).ravel())
    times = enclosed.times.reshape(len(enclosed.times), -1)[:, near]
    result = ignition.astype(np.float32).ravel()
    for time in times:
        swept = np.array(slopes[:-2]) @ (times <= time) > needed
        result[near] = np.minimum(result[near], np.where(swept, time, np.inf))
    return result.reshape(ignition.shape)


def examples(draws: Sequence[tuple[Ignitions, Enclosure]], mapped: Mask, *, cells: int = 100) -> Examples:
    """Each mapped fire weighs as much as so many `cells`, whatever its size."""
    rings = len(CLOSINGS) + len(MARGINS)
    inputs = []
    inside = []
    counts = []
    for ignition, enclosed in draws:
        code = np.tensordot(2 ** np.arange(rings), enclosed.times < np.inf, 1) * (ignition == np.inf)
        codes, group, count = np.unique(code[code > 0], return_inverse=True, return_counts=True)
        bits = codes[:, None] >> np.arange(rings) & 1
        inputs.append(np.column_stack([bits, np.tile((enclosed.seen, 1), (len(codes), 1))]))
        inside.append(np.bincount(group, mapped[code > 0]) / count)
        counts.append(count)
    weight = np.concatenate(counts) * cells / (len(draws) * mapped.sum())
    return Examples(np.concatenate(inputs), np.concatenate(inside), weight)


def fit_swept(fires: Sequence[Examples]) -> list[float]:
    """No ring's slope may be negative, for swept ground stays swept."""
    inputs, inside, weight = (np.concatenate(part) for part in zip(*fires, strict=True))
    while (slopes := fit_logistic(inputs, inside, weight, ridge=1.0))[:-2].min() < 0:
        inputs[:, slopes[:-2].argmin()] = 0
    return slopes.tolist()


def _earliest(times: Ignitions, radius: float) -> Ignitions:
    """The least value within a disc around each cell, built from ever wider runs along the rows."""
    result = times.copy()
    run = times.copy()
    width = 0
    for down in range(int(radius), -1, -1):
        while (width + 1) ** 2 + down**2 <= radius**2:
            width += 1
            np.minimum(run[:, width:], times[:, :-width], out=run[:, width:])
            np.minimum(run[:, :-width], times[:, width:], out=run[:, :-width])
        rows = len(times) - down
        np.minimum(result[down:], run[:rows], out=result[down:])
        np.minimum(result[:rows], run[down:], out=result[:rows])
    return result

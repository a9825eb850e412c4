"""Ground that burns too briefly for any pass to see, as grass does.

Hot spots cannot tell it from ground that never burned, so its law is learned from mapped perimeters. A cell that has
not ignited is swept with a probability that rises as ignited cells enclose it, and that depends on how well the fire
is seen. Swept ground ignites nothing and gives no hot spot, so it can be drawn after the rest of a history.
"""

from collections.abc import Sequence

import numpy as np
import pandas as pd
from jaxtyping import Float
from scipy import ndimage
from scipy.special import logit

from app.fire.fire import Fire
from app.fire.logistic import fit_logistic
from datamodules.fire.common import Mask

CLOSINGS = (2, 4, 8, 16)  # a cell is enclosed once a disc of this radius, in cells, can no longer reach it
MARGINS, MARGIN_OF = (1.5, 3, 6), 8  # or it lies this near to the ground that the disc of this radius encloses

Ignitions = Float[np.ndarray, "row column"]  # times; infinite for never


def enclosure(
    fire: Fire, ignition: Ignitions, *, seen_range: tuple[float, float] = (0.5, 4.0)
) -> tuple[Float[np.ndarray, "ring row column"], float]:
    """The law's inputs: when each cell joins each closing and margin, and the log of the hot spots per ignited cell.

    Only ground that is joined to a hot spot encloses any, for a stray spark is no part of the fire.
    Beyond `seen_range`, the effect of the hot spots per ignited cell is held constant.
    """
    patches = ndimage.label(ignition < np.inf, np.ones((3, 3)))[0]
    joined = np.isin(patches, patches[fire.spots.cells]) & (patches > 0)
    room = max(CLOSINGS)
    times = np.pad(np.where(joined, ignition, np.inf).astype(np.float32), room, constant_values=np.inf)
    rings = [-_earliest(-_earliest(times, radius), radius) for radius in CLOSINGS]
    rings += [_earliest(rings[CLOSINGS.index(MARGIN_OF)], radius) for radius in MARGINS]
    seen = len(fire.spots) / max((joined & (ignition < fire.passes.time[-1])).sum(), 1)
    return np.stack(rings)[:, room:-room, room:-room], np.log(np.clip(seen, *seen_range))


def arrival(fire: Fire, ignition: Ignitions, slopes: Sequence[float], quantile: float) -> Ignitions:
    """When each cell ignites or is swept. One `quantile`, uniform on (0, 1), serves all cells of a draw."""
    rings, seen = enclosure(fire, ignition)
    near = (rings.min(0) < ignition) & (fire.burnable > 0.5)
    times = rings[:, near]
    swept = slopes[:-2] @ (times <= times[:, None]) + slopes[-2] * seen + slopes[-1] > logit(quantile)  # at each time
    result = ignition.copy()
    result[near] = np.minimum(ignition[near], np.where(swept, times, np.inf).min(0))
    return result


def examples(fire: Fire, draws: Float[np.ndarray, "draw row column"], mapped: Mask, *, cells: int = 100) -> pd.Series:
    """The weight of each distinct row of the law's inputs and outcome, over the cells that had not ignited.

    Each mapped fire weighs as much as so many `cells`, whatever its size.
    """
    tables = []
    for ignition in draws:
        rings, seen = enclosure(fire, ignition)
        near = (rings.min(0) < np.inf) & (ignition == np.inf)
        tables.append(pd.DataFrame(np.inf > rings[:, near].T).assign(seen=seen, constant=1, inside=mapped[near]))
    return pd.concat(tables).value_counts() * cells / (len(draws) * mapped.sum())


def fit_swept(fires: Sequence[pd.Series]) -> list[float]:
    """From their `examples`. No ring's slope may be negative, for swept ground stays swept."""
    weight = pd.concat(fires)
    table = np.array(list(weight.index), float)
    inputs = table[:, :-1]
    while (slopes := fit_logistic(inputs, table[:, -1], weight.to_numpy(), ridge=1.0))[:-2].min() < 0:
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

"""The map of detections to come: a logistic regression on the model's own forecast and on the earlier hot spots.

The model's simulations alone are too sure of themselves, and know nothing of old ground that flares up again.
"""

from collections.abc import Iterable, Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Float
from numpy.random import Generator
from scipy import ndimage
from scipy.special import expit

from app.fire.whole.fire import Fire
from app.fire.whole.forecast import Forecast
from app.fire.whole.logistic import fit_logistic

LEADS = 3  # days ahead that have a regression of their own; later days use the last
BLURS = (1, 2, 4, 8)
LATEST = 0.2  # days before the last pass, whose hot spots are an input of their own
BLANKS_KEPT = 0.05  # the share of the cells with no detection that a fit uses

Inputs = Float[np.ndarray, "cell input"]


class Rows(NamedTuple):
    lead: int
    inputs: Inputs  # those of `earlier_days` come first
    touched: np.ndarray
    weight: np.ndarray


def earlier_days(fire: Fire, day: int) -> Inputs:
    """The inputs of the baseline: a constant, and the last two days and all earlier ones, plain and blurred."""
    ever = np.any([fire.touched(earlier) for earlier in range(fire.first_day, day)], axis=0)
    maps = [np.ones(fire.shape)]
    for touched in (fire.touched(day - 1), fire.touched(day - 2), ever):
        maps += [touched, *_blurred(touched)]
    return np.stack(maps, axis=-1).reshape(-1, len(maps))


def inputs_of(fire: Fire, forecast: Forecast) -> list[Inputs]:
    """For each of the forecast's days."""
    start = fire.midnight(forecast.day)
    known, latest = fire.before(start), np.zeros(fire.shape)
    ages = start - known.spot_times
    np.add.at(latest, tuple(known.spots.place[known.spot_times > known.passes.time[-1] - LATEST].astype(int).T), 1)
    overall = np.log([1 + ages.max(), 0.1 + ages.min(), 1 + (ages < 1).sum(), 1 + ((ages >= 1) & (ages < 3)).sum()])
    shared = [earlier_days(known, forecast.day), *(each.ravel() for each in _blurred(latest)[:3])]
    shared.append(np.tile([*overall, ages.max() < 1], (latest.size, 1)))
    return [
        np.column_stack([*shared, np.log(own.ravel() + 1e-3), *(each.ravel() for each in _blurred(own)[:3])])
        for own in forecast.detection
    ]


def detection_maps(
    fire: Fire, forecast: Forecast, slopes: Sequence[Sequence[float]]
) -> Float[np.ndarray, "day row column"]:
    scores = [inputs @ slopes[min(lead, LEADS - 1)] for lead, inputs in enumerate(inputs_of(fire, forecast))]
    return expit(scores).reshape(-1, *fire.shape)


def training_rows(fire: Fire, forecasts: Iterable[Forecast], rng: Generator) -> list[Rows]:
    """From the days on which the fire already counted as one."""
    rows = []
    for forecast in forecasts:
        for lead, inputs in enumerate(inputs_of(fire, forecast) if fire.midnight(forecast.day) > fire.entry else ()):
            if fire.observed(forecast.day + lead):
                touched = fire.touched(forecast.day + lead).ravel()
                kept = touched | (rng.random(len(touched)) < BLANKS_KEPT)
                rows.append(Rows(lead, inputs[kept], touched[kept], np.where(touched[kept], 1, 1 / BLANKS_KEPT)))
    return rows


def fit_detection(rows: Sequence[Rows], lead: int, columns: int | None = None) -> list[float]:
    """On the first `columns` inputs; by default all."""
    _, inputs, touched, weight = zip(*(each for each in rows if each.lead == lead), strict=True)
    table = np.concatenate(inputs)[:, :columns]
    return fit_logistic(table, np.concatenate(touched).astype(float), np.concatenate(weight), ridge=1.0).tolist()


def _blurred(values: np.ndarray) -> list[np.ndarray]:
    return [np.log(ndimage.gaussian_filter(values.astype(float), blur, mode="constant") + 1e-4) for blur in BLURS]

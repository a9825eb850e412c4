"""Days ahead: the posterior given the earlier days alone, carried on by the model's own simulations.

The simulations alone are too sure of themselves, and know nothing of old ground that flares up again. So the map of
detections is a logistic regression on them and on the earlier hot spots.
"""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass

import numpy as np
from jaxtyping import Float, Int
from numpy.random import Generator
from scipy import ndimage
from scipy.special import expit

from app.fire.logistic import blurred_logs, fit_logistic
from app.fire.whole.chain import FireChain
from app.fire.whole.fire import QUIET_DAYS, ROUNDING, TICKS, Fire, Passes, share_of_footprint
from app.fire.whole.parameters import FireParameters

USUAL_DAYS = 3  # the last days of a record, whose passes are taken to recur
LEADS = 3  # days ahead that have a regression of their own; later days use the last
# Along one axis, the chance that a hot spot's 375 m square touches a cell, by the distance from its source.
TOUCH = share_of_footprint(np.arange(-2, 3)[:, None] + np.linspace(-0.95, 0.95, 20), 1.0).mean(1) * 2

Inputs = Float[np.ndarray, "row column input"]


@dataclass(frozen=True)
class Forecast:
    """From the model's simulations alone."""

    day: int  # the first, in UTC days since 1970
    detection: Float[np.ndarray, "day row column"]  # the probability that a footprint touches the cell
    counts: Int[np.ndarray, "sample day"]  # of hot spots


def forecasts(
    fire: Fire,
    parameters: FireParameters,
    horizon: int,
    rng: Generator,
    leads: int = 1,
    *,
    burn_in: int = 16,
    lag_days: int = 3,
    lag_cells: int = 5,
) -> Iterator[Forecast]:
    """One for each day after the first, `leads` days long, and one of `horizon` days from the record's end.

    One chain takes in a day at a time. It then updates only the cells within `lag_cells` of those that have burned
    in the last `lag_days`.
    """
    chain = None
    last = min(fire.last_day, int(fire.passes.time[-1] + fire.origin + ROUNDING))
    for day in range(fire.first_day + 1, last + 2):
        steps = burn_in if chain else 3 * burn_in
        chain = FireChain(fire.before(fire.midnight(day)), parameters, rng, earlier=chain)
        recent = (chain.lit & (chain.times[:, 2] > chain.end - lag_days)).reshape(fire.shape)
        chain.cells = np.flatnonzero(chain.model.inside & ndimage.maximum_filter(recent, 2 * lag_cells + 1).ravel())
        for _ in range(steps):
            chain.step()
        if days := (leads if day <= last else horizon and horizon + min(fire.last_day - last, QUIET_DAYS)):
            yield _forecast(chain, day, days)


def _forecast(chain: FireChain, day: int, days: int, *, samples: int = 36, per_step: int = 3) -> Forecast:
    fire = chain.fire
    start = fire.midnight(day)
    known = fire.passes.time[-1] if day > fire.last_day else start  # a file may end in the middle of a day
    schedules = [usual_passes(fire.passes, start, back, days, known) for back in range(USUAL_DAYS)]
    dues = np.zeros((samples, days, len(chain.times)), np.float32)  # mean hot spots from each cell
    for sample, due in enumerate(dues):
        if sample % per_step == 0:
            chain.step()
        passes = schedules[sample % USUAL_DAYS]
        times, effects = chain.carry_on(start + days, len(passes))
        active = (times[:, 2] > start) & (times[:, 0] < np.inf)
        on_day = np.floor(passes.time - start + ROUNDING) == np.arange(days)[:, None]
        clarity = on_day * effects.clarity(passes)  # day, overpass
        due[:] = clarity @ (chain.model.parameters.clutter / passes.pixel[:, None] ** 2)
        due[:, active] += clarity @ chain.model.expected(times[active], passes)
    return Forecast(day, touch_chance(dues.reshape(samples, days, *fire.shape)).mean(0), chain.rng.poisson(dues.sum(2)))


def touch_chance(due: Float[np.ndarray, "*map row column"]) -> Float[np.ndarray, "*map row column"]:
    """The probability that a footprint touches each cell, from each cell's mean number of hot spots."""
    return -np.expm1(-ndimage.correlate1d(ndimage.correlate1d(due, TOUCH, -2), TOUCH, -1))


def usual_passes(passes: Passes, start: float, back: int, days: int, known: float) -> Passes:
    """The passes of one of the last days before `start`, repeated on each of `days` days from then.

    The record runs from time 0 to `known`. A polar orbiter passes by day and by night, so where the record holds only
    part of that day, the pass outside it is added. One that is absent within it was no result in training either.
    """
    ago = np.floor(start - passes.time - ROUNDING)
    choices = np.unique(ago)[:USUAL_DAYS]
    taken = choices[back % len(choices)]
    usual = passes[ago == taken]
    half = 2 * usual.satellite + usual.night
    midnight = start - taken - 1
    other = midnight + (usual.time + 0.5 - midnight) % 1
    lone = np.flatnonzero(~np.isin(half ^ 1, half) & ((other < 0) | (other > known)))
    chosen = np.append(np.arange(len(half)), lone)
    time = np.append(usual.time, other[lone])
    time = (start + np.rint((time - start) * TICKS) % TICKS / TICKS + np.arange(days)[:, None]).ravel()
    chosen = np.tile(chosen, days)
    return Passes(time, usual.pixel[chosen], usual.satellite[chosen])[np.argsort(time, kind="stable")]


def earlier_days(fire: Fire, day: int) -> Inputs:
    """The inputs of the baseline: a constant, and the last two days and all earlier ones, plain and blurred."""
    ever = np.any([fire.touched(earlier) for earlier in range(fire.first_day, day)], axis=0)
    maps = [np.ones(fire.shape)]
    for touched in (fire.touched(day - 1), fire.touched(day - 2), ever):
        maps += [touched, *blurred_logs(touched)]
    return np.dstack(maps)


def inputs_of(fire: Fire, forecast: Forecast, *, latest: float = 0.2, blurs: tuple = (1, 2, 4)) -> list[Inputs]:
    """For each of the forecast's days. The hot spots of the `latest` days before the last pass are an input too."""
    start = fire.midnight(forecast.day)
    known = fire.before(start)
    ages = start - known.spot_times
    newest = known.counts(known.spots[known.spot_times > known.passes.time[-1] - latest])
    overall = np.log([1 + ages.max(), 0.1 + ages.min(), 1 + (ages < 1).sum(), 1 + ((ages >= 1) & (ages < 3)).sum()])
    everywhere = np.tile([*overall, ages.max() < 1], (*fire.shape, 1))
    shared = earlier_days(known, forecast.day), *blurred_logs(newest, blurs), everywhere
    return [np.dstack([*shared, np.log(own + 1e-3), *blurred_logs(own, blurs)]) for own in forecast.detection]


def detection_maps(fire: Fire, forecast: Forecast, slopes: list[list[float]]) -> Float[np.ndarray, "day row column"]:
    """The probability that a footprint touches each cell."""
    return expit([inputs @ slopes[min(lead, LEADS - 1)] for lead, inputs in enumerate(inputs_of(fire, forecast))])


def fit_detection(
    fires: Iterable[Fire], parameters: FireParameters, rng: Generator, *, blanks: float = 0.05
) -> tuple[list[list[float]], list[float]]:
    """The slopes for each lead, and those of the baseline. Of the cells with no detection, a share `blanks` is used."""
    rows: list[list[tuple]] = [[] for _ in range(LEADS)]
    for fire in fires:
        for forecast in forecasts(fire, parameters, 0, rng, LEADS):
            for lead, inputs in enumerate(
                inputs_of(fire, forecast) if fire.midnight(forecast.day) > fire.entry else ()
            ):
                if fire.observed(forecast.day + lead):
                    touched = fire.touched(forecast.day + lead)
                    kept = touched | (rng.random(fire.shape) < blanks)
                    rows[lead].append((inputs[kept], touched[kept]))

    def slopes(lead: int, columns: int | None = None) -> list[float]:
        inputs, touched = map(np.concatenate, zip(*rows[lead], strict=True))
        return fit_logistic(inputs[:, :columns], touched, np.where(touched, 1, 1 / blanks), ridge=1.0).tolist()

    return [slopes(lead) for lead in range(LEADS)], slopes(0, earlier_days(fire, fire.first_day + 1).shape[2])

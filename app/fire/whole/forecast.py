"""Days ahead: the posterior given the earlier days alone, carried on by the model's own simulations."""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int
from numpy.random import Generator
from scipy import ndimage
from scipy.special import expit

from app.fire.logistic import fit_logistic
from app.fire.whole import kernels
from app.fire.whole.chain import FireChain
from app.fire.whole.effects import Effects, draw_effects
from app.fire.whole.fire import QUIET_DAYS, ROUNDING, TICKS, Fire, Passes, share_of_footprint
from app.fire.whole.parameters import FireParameters

USUAL_DAYS = 3  # the last days of a record, whose passes are taken to recur
LAG_DAYS, LAG_CELLS = 3, 5  # a day's update leaves alone the cells that are this far from all recent fire
SETTLE, KEPT = 16, 12  # steps of the chain on each day
SAMPLES = 36
# Along one axis, the chance that a hot spot's 375 m square touches a cell, by the distance from its source.
TOUCH = share_of_footprint(np.arange(-2, 3)[:, None] + np.linspace(-0.95, 0.95, 20), 1.0).mean(1) * 2


@dataclass(frozen=True)
class Forecast:
    day: int  # the first, in UTC days since 1970
    detection: Float[np.ndarray, "day row column"]  # the probability that a footprint touches the cell
    counts: Int[np.ndarray, "sample day"]  # of hot spots


def forecasts(
    fire: Fire, parameters: FireParameters, horizon: int, rng: Generator, leads: int = 1
) -> Iterator[Forecast]:
    """One for each day after the first, `leads` days long, and one of `horizon` days from the record's end."""
    chain = None
    last = min(fire.last_day, int(fire.passes.time[-1] + fire.origin + ROUNDING))
    for day in range(fire.first_day + 1, last + 2):
        known = fire.before(fire.midnight(day))
        chain = FireChain(known, parameters, rng, earlier=chain)
        recent = (chain.times[:, 2] > chain.end - LAG_DAYS) & (chain.times[:, 0] < np.inf)
        chain.restrict(ndimage.maximum_filter(recent.reshape(fire.shape), 2 * LAG_CELLS + 1))
        for _ in range(SETTLE * (3 if day == fire.first_day + 1 else 1)):
            chain.step()
        if days := (leads if day <= last else horizon and horizon + min(fire.last_day - last, QUIET_DAYS)):
            yield _forecast(chain, day, days, SAMPLES)


def carry_on(chain: FireChain, end: float, passes: int = 0) -> tuple[Float[np.ndarray, "cell 3"], Effects]:
    """The chain's history, simulated on to the time `end`, with effects for so many more passes."""
    model = chain.model
    times = chain.times.copy()
    passes += len(chain.fire.passes.time)
    effects = draw_effects(
        model.parameters, model.typical_spread(max(end, chain.end)), passes, chain.rng, chain.effects
    )
    if end > chain.end:
        kernels.simulate(model.spread(effects, end), times, chain.end, chain.rng)
    return times, effects


def _forecast(chain: FireChain, day: int, days: int, samples: int) -> Forecast:
    fire = chain.fire
    model = chain.model
    rng = chain.rng
    start = fire.midnight(day)
    clutter = model.parameters.clutter
    known = fire.passes.time[-1] if day > fire.last_day else start  # a file may end in the middle of a day
    schedules = [usual_passes(fire.passes, start, back, days, known) for back in range(USUAL_DAYS)]
    dues = np.zeros((samples, days, *fire.shape), np.float32)  # mean hot spots from each cell
    for sample in range(samples):
        if sample * KEPT // samples > (sample - 1) * KEPT // samples:
            chain.step()
        passes = schedules[sample % USUAL_DAYS]
        times, effects = carry_on(chain, start + days, len(passes.time))
        clear = effects.sky[passes.day] * effects.view[len(fire.passes.time) :]
        active = np.flatnonzero((times[:, 2] > start) & (times[:, 0] < np.inf))
        passed = np.searchsorted(passes.time, times[active])  # cell, jump
        for ahead in range(days):
            today = clear * (np.floor(passes.time - start + ROUNDING) == ahead)
            total = np.vstack([np.zeros(2), np.cumsum(today[:, None] * model.gains(passes), 0)])
            due = np.full(len(times), clutter * (today / passes.pixel**2).sum())
            due[active] += (total[passed[:, 1:], (0, 1)] - total[passed[:, :2], (0, 1)]).sum(1)
            dues[sample, ahead] = due.reshape(fire.shape)
    return Forecast(day, touch_chance(dues).mean(0), rng.poisson(dues.sum((2, 3))))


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
    usual = passes[ago == choices[back % len(choices)]]
    half = 2 * usual.satellite + usual.night
    midnight = start - choices[back % len(choices)] - 1
    other = midnight + (usual.time + 0.5 - midnight) % 1
    lone = np.flatnonzero(~np.isin(half ^ 1, half) & ((other < 0) | (other > known)))
    chosen = np.append(np.arange(len(half)), lone)
    time = np.append(usual.time, other[lone])
    time = (start + np.rint((time - start) * TICKS) % TICKS / TICKS + np.arange(days)[:, None]).ravel()
    chosen = np.tile(chosen, days)
    return Passes(time, usual.pixel[chosen], usual.satellite[chosen])[np.argsort(time, kind="stable")]


LEADS = 3  # days ahead that have a regression of their own; later days use the last
BLURS = (1, 2, 4, 8)
LATEST = 0.2  # days before the last pass, whose hot spots are an input of their own
BLANKS_KEPT = 0.05  # the share of the cells with no detection that a fit uses

Inputs = Float[np.ndarray, "cell input"]


class TrainingRows(NamedTuple):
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
    known = fire.before(start)
    latest = np.zeros(fire.shape)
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


def training_rows(fire: Fire, forecasts: Iterable[Forecast], rng: Generator) -> list[TrainingRows]:
    """From the days on which the fire already counted as one."""
    rows = []
    for forecast in forecasts:
        for lead, inputs in enumerate(inputs_of(fire, forecast) if fire.midnight(forecast.day) > fire.entry else ()):
            if fire.observed(forecast.day + lead):
                touched = fire.touched(forecast.day + lead).ravel()
                kept = touched | (rng.random(len(touched)) < BLANKS_KEPT)
                rows.append(
                    TrainingRows(lead, inputs[kept], touched[kept], np.where(touched[kept], 1, 1 / BLANKS_KEPT))
                )
    return rows


def fit_detection(rows: Sequence[TrainingRows], lead: int, columns: int | None = None) -> list[float]:
    """On the first `columns` inputs; by default all."""
    _, inputs, touched, weight = zip(*(each for each in rows if each.lead == lead), strict=True)
    table = np.concatenate(inputs)[:, :columns]
    return fit_logistic(table, np.concatenate(touched).astype(float), np.concatenate(weight), ridge=1.0).tolist()


def _blurred(values: np.ndarray) -> list[np.ndarray]:
    return [np.log(ndimage.gaussian_filter(values.astype(float), blur, mode="constant") + 1e-4) for blur in BLURS]

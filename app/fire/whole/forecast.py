"""Days ahead: the posterior given the earlier days alone, carried on by the model's own simulations."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from jaxtyping import Float, Int
from numpy.random import Generator
from scipy import ndimage

from app.fire.whole import kernels
from app.fire.whole.chain import Chain
from app.fire.whole.effects import Effects, draw_effects
from app.fire.whole.fire import QUIET_DAYS, ROUNDING, TICKS, Fire, Passes, share_of_footprint
from app.fire.whole.parameters import Parameters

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


def forecasts(fire: Fire, parameters: Parameters, horizon: int, rng: Generator, leads: int = 1) -> Iterator[Forecast]:
    """One for each day after the first, `leads` days long, and one of `horizon` days from the record's end."""
    chain, last = None, min(fire.last_day, int(fire.passes.time[-1] + fire.origin + ROUNDING))
    for day in range(fire.first_day + 1, last + 2):
        known = fire.before(fire.midnight(day))
        chain = Chain(known, parameters, rng, earlier=chain)
        recent = (chain.times[:, 2] > chain.end - LAG_DAYS) & (chain.times[:, 0] < np.inf)
        chain.restrict(ndimage.maximum_filter(recent.reshape(fire.shape), 2 * LAG_CELLS + 1))
        for _ in range(SETTLE * (3 if day == fire.first_day + 1 else 1)):
            chain.step()
        if days := (leads if day <= last else horizon and horizon + min(fire.last_day - last, QUIET_DAYS)):
            yield _forecast(chain, day, days, SAMPLES)


def carry_on(chain: Chain, end: float, passes: int = 0) -> tuple[Float[np.ndarray, "cell 3"], Effects]:
    """The chain's history, simulated on to the time `end`, with effects for so many more passes."""
    model, times = chain.model, chain.times.copy()
    passes += len(chain.fire.passes.time)
    effects = draw_effects(
        model.parameters, model.typical_spread(max(end, chain.end)), passes, chain.rng, chain.effects
    )
    if end > chain.end:
        kernels.simulate(model.spread(effects, end), times, chain.end, chain.rng)
    return times, effects


def _forecast(chain: Chain, day: int, days: int, samples: int) -> Forecast:
    fire, model, rng = chain.fire, chain.model, chain.rng
    start, clutter = fire.midnight(day), model.parameters.clutter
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
    half, midnight = 2 * usual.satellite + usual.night, start - choices[back % len(choices)] - 1
    other = midnight + (usual.time + 0.5 - midnight) % 1
    lone = np.flatnonzero(~np.isin(half ^ 1, half) & ((other < 0) | (other > known)))
    chosen, time = np.append(np.arange(len(half)), lone), np.append(usual.time, other[lone])
    time = (start + np.rint((time - start) * TICKS) % TICKS / TICKS + np.arange(days)[:, None]).ravel()
    chosen = np.tile(chosen, days)
    return Passes(time, usual.pixel[chosen], usual.satellite[chosen])[np.argsort(time, kind="stable")]

"""Days ahead: the posterior given the earlier days alone, carried on by the model's own simulations."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from jaxtyping import Float, Int
from numpy.random import Generator
from scipy import ndimage

from app.fire import kernels
from app.fire.chain import FireChain
from app.fire.fire import QUIET_DAYS, ROUNDING, TICKS, Fire, Passes, share_of_footprint
from app.fire.parameters import FireParameters
from app.fire.scores import pooled_ratio, score_cells

USUAL_DAYS = 3  # the last days of a record, whose passes are taken to recur
# Along one axis, the chance that a hot spot's 375 m square touches a cell, by the distance from its source.
TOUCH = share_of_footprint(np.arange(-2, 3)[:, None] + np.linspace(-0.95, 0.95, 20), 1.0).mean(1) * 2


@dataclass(frozen=True)
class Forecast:
    """Of some days in a row."""

    day: int  # the first, in UTC days since 1970
    detection: Float[np.ndarray, "day row column"]  # the probability that a footprint touches the cell
    counts: Int[np.ndarray, "sample day"]  # of hot spots

    @property
    def band(self) -> Int[np.ndarray, "2 day"]:
        """The 90% band of the counts."""
        return np.quantile(self.counts, (0.05, 0.95), 0, method="inverted_cdf")


def forecasts(
    fire: Fire,
    parameters: FireParameters,
    horizon: int,
    rng: Generator,
    effort: float = 1.0,
    *,
    burn_in: int = 12,
    lag_days: int = 3,
    lag_cells: int = 5,
    work: float = 6000,
) -> Iterator[Forecast]:
    """One for each day after the first, and one of `horizon` days from the record's end.

    One chain takes in a day at a time. It then updates only the cells within `lag_cells` of those that have burned
    in the last `lag_days`. The more those are, the fewer simulations the `work` allows.
    """
    chain = None
    last = min(fire.last_day, int(fire.passes.time[-1] + fire.origin + ROUNDING))
    for day in range(fire.first_day + 1, last + 2):
        steps = burn_in if chain else 3 * burn_in
        chain = FireChain(fire.before(fire.midnight(day)), parameters, rng, earlier=chain)
        recent = (chain.lit & (chain.times[:, 2] > chain.end - lag_days)).reshape(fire.shape)
        chain.cells = np.flatnonzero(chain.model.home & ndimage.maximum_filter(recent, 2 * lag_cells + 1).ravel())
        for _ in range(steps):
            chain.step()
        if days := (1 if day <= last else horizon and horizon + min(fire.last_day - last, QUIET_DAYS)):
            yield _forecast(chain, day, days, work * effort)


def _forecast(chain: FireChain, day: int, days: int, work: float, *, steps: int = 24) -> Forecast:
    fire = chain.fire
    start = fire.midnight(day)
    known = fire.passes.time[-1] if day > fire.last_day else start  # a file may end in the middle of a day
    schedules = [usual_passes(fire.passes, start, back, days, known) for back in range(USUAL_DAYS)]
    rounds = int(np.clip(work / (len(chain.cells) + len(chain.times) / 20), 1, 4))
    total = np.zeros((days, *fire.shape))
    counts = []
    for _ in range(steps):
        chain.step()
        counts += [detect(chain, passes, start, total) for passes in schedules * rounds]
    return Forecast(day, mean_map(total, len(counts)), np.array(counts))


def detect(
    chain: FireChain, passes: Passes, start: float, total: Float[np.ndarray, "day row column"]
) -> Int[np.ndarray, " day"]:
    """Simulate the days from `start` once, and draw their counts of hot spots in these new passes.

    The probability that a footprint touches each cell is added to `total`.
    """
    model = chain.model
    times, effects = chain.carry_on(start + len(total), len(passes))
    cells = np.flatnonzero((times[:, 2] > start) & (times[:, 0] < np.inf))
    on_day = np.floor(passes.time - start + ROUNDING) == np.arange(len(total))[:, None]
    due = on_day @ model.expected(times[cells], effects, passes)
    for day in np.flatnonzero(on_day.any(1)):
        kernels.add_touched(total[day], cells, due[day], np.ones(1) if chain.fire.exact else TOUCH)
    clutter = on_day @ (effects.clarity(passes) / passes.pixel**2) * model.parameters.clutter * model.size
    return chain.rng.poisson(due.sum(1) + clutter)


def mean_map(
    total: Float[np.ndarray, "day row column"], samples: int, *, hits: float = 2.0
) -> Float[np.ndarray, "day row column"]:
    """The samples' mean. A cell that they seldom reach is raised towards those around it, as by so many `hits`.

    A plain mean would call it impossible. The difference vanishes as the samples grow.
    """
    mean = total / samples
    near, far = (ndimage.gaussian_filter(mean, (0, blur, blur), mode="constant") for blur in (3, 12))
    return (total + hits) / (samples + hits / np.maximum(mean, 0.8 * near + 0.2 * far + 1e-12))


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


def next_day_table(fire: Fire, parameters: FireParameters, rng: Generator, *, busy: int = 5) -> list[dict[str, Any]]:
    """A row for each observed day on which the fire already counted as one. It is `busy` after so many hot spots."""
    return [
        {
            "fire": fire.name,  # records that are cut from one fire share it
            "day": forecast.day,
            "touched": fire.touched(forecast.day),
            "detection": forecast.detection[0],
            "real": (real := len(fire.spots_on(forecast.day))),
            "simulated": forecast.counts.mean(),
            "covered": forecast.band[0, 0] <= real <= forecast.band[1, 0],
            "busy": len(fire.spots_on(forecast.day - 1)) >= busy,
        }
        for forecast in forecasts(fire, parameters, 0, rng)
        if fire.scored(forecast.day)
    ]


def next_day_scores(rows: Iterable[dict[str, Any]]) -> dict[str, float]:
    """Pooled over the rows of `next_day_table`. Errors are jackknifed over fires."""
    table = pd.DataFrame(rows)
    if table.empty or not table["real"].any():
        return {}
    owner = pd.factorize(table["fire"])[0]
    scores = {"counts/fires": owner.max() + 1.0, "counts/days": 1.0 * len(table)}
    scores |= pooled_ratio("counts/simulated_to_real", owner, table["simulated"], table["real"])
    scores |= pooled_ratio("counts/covered", owner, table["covered"])
    scores |= pooled_ratio("counts/covered_when_busy", owner, table["covered"] & table["busy"], table["busy"])
    owner = owner.repeat(table["touched"].map(np.size))
    touched, chance = (np.concatenate(table[name], None) for name in ("touched", "detection"))
    scores |= score_cells("constant", owner, np.full(len(touched), touched.mean()), touched)
    return scores | score_cells("detection", owner, chance, touched)

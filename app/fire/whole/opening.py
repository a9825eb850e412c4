"""Where a chain may start: the first two days as a run of the model, with a spark, wind and gusts that fit the data."""

import numpy as np
from jaxtyping import Float
from numpy.random import Generator
from scipy.spatial import KDTree

from app.fire.whole import kernels
from app.fire.whole.effects import CALM, Effects
from app.fire.whole.model import FireModel
from app.fire.whole.outline import DAILY, DAYS, PLACE, STAY, TIME, WIND, Fronts, Outline

FRONTS, TEMPERATURES, MOVES = 96, 20, 8
RUNS = 8  # of the model, of which the nearest to the smooth front is kept
LONGEST = 3.5  # times its mean stay, for which a cell under a hot spot is taken to be still in flames
MOST_MISFIT = 1.6  # fronts fitted to the model's own fires seldom pass 1.5
SMALL = 100  # cells, up to which sweeps soon mend a front that does not fit


class Opening:
    def __init__(self, outline: Outline, front: Fronts) -> None:
        self.outline, self.front = outline, front
        self.middles = np.indices(outline.model.fire.shape).reshape(2, -1).T + 0.5
        self.arrival = outline.arrival(front, self.middles, np.zeros(1)).ravel()

    def misfit(self) -> float:
        """How much further the front's flames lie from the real hot spots than from hot spots of their own."""
        outline, lit = self.outline, (self.arrival < DAYS) & self.outline.model.inside
        glow = outline.glow(self.front, (outline.passes[:, None] - self.arrival[lit])[None], outline.gains)[0]
        due = outline.seen @ (glow / np.maximum(glow.sum(1, keepdims=True), 1e-12))
        if lit.sum() < SMALL or not due.any():
            return 1.0
        middles, real, rng = self.middles[lit], outline.model.fire.before(DAYS).spots.place, np.random.default_rng(0)
        own = rng.choice(middles, len(real), p=due / due.sum()) + rng.uniform(-0.5, 0.5, real.shape)
        far, near = (np.average(KDTree(spots).query(middles)[0], weights=due) for spots in (real, own))
        return float(far / (near + 0.5))

    def run(self, model: FireModel, effects: Effects, end: float, rng: Generator) -> Float[np.ndarray, "cell 3"]:
        """The cells' times up to `end`, or for two days. Those days' `effects` are set to the front's."""
        fire, numbers, days = model.fire, self.front[0], min(DAYS, len(effects.daily))
        effects.daily[:days, 0], effects.daily[0, 1:] = numbers[DAILY][:days], numbers[WIND]
        effects.gusts[:days], effects.stays[0] = self.outline.gusts(self.front)[0, :days] + CALM, np.exp(numbers[STAY])
        spread = model.spread(effects, min(end, DAYS - 1e-9))._replace(spark=0.0)
        smooth = self.arrival

        def once() -> Float[np.ndarray, "cell 3"]:
            times = np.full((len(smooth), 3), np.inf)
            times[numbers[PLACE].astype(int) @ (fire.shape[1], 1)] = numbers[TIME] + np.cumsum([0, *effects.stays])
            kernels.simulate(spread, times, numbers[TIME], rng)
            return times

        times = min((once() for _ in range(RUNS)), key=lambda own: np.abs(np.minimum(own[:, 0], DAYS) - smooth).sum())
        hot, seen = fire.spots.place.astype(int) @ (fire.shape[1], 1), fire.spot_times
        times[hot[times[hot, 0] > seen]] = np.inf  # the guess from the hot spots lights these
        flaming = (times[hot, 0] < seen) & (seen < times[hot, 0] + LONGEST * effects.stays[0])
        np.maximum.at(times[:, 1:], hot[flaming], seen[flaming, None] + (0.01, 0.02))
        return times


def openings(model: FireModel, count: int, rng: Generator, effort: float = 1.0) -> list[Opening]:
    """Draws from the outline's posterior, by tempered SMC.

    There are none if those days have no hot spot, or if no one front explains them, as when several fires merge.
    """
    if not len(model.fire.before(DAYS).spots.place):
        return []
    outline, before = Outline(model, rng), 0.0
    fronts = outline.drawn(8 * FRONTS, rng)
    fit = outline.log_likelihood(fronts)
    for power in np.geomspace(1, 0.01, max(1, round(TEMPERATURES * min(4 * effort, 1))))[::-1]:
        weights, before = np.exp((power - before) * (fit - fit.max())).cumsum(), power
        kept = np.searchsorted(weights, weights[-1] * (np.arange(FRONTS) + rng.random()) / FRONTS)
        fronts, fit = fronts[kept], fit[kept]
        for _ in range(MOVES):
            moved = fronts + _steps(fronts, rng)
            prior = outline.log_prior(moved) - outline.log_prior(fronts)
            then = outline.log_likelihood(np.where(prior[:, None] > -1e3, moved, fronts))
            taken = prior + power * (then - fit) > -rng.standard_exponential(FRONTS)
            fronts[taken], fit[taken] = moved[taken], then[taken]
    found = [Opening(outline, fronts[[each]]) for each in (2 * np.arange(count) + 1) * FRONTS // (2 * count)]
    return found if np.median([each.misfit() for each in found]) < MOST_MISFIT else []


def _steps(fronts: Fronts, rng: Generator) -> Fronts:
    """Differences between two fronts follow the posterior's ridges. Each step takes a part of some of their numbers."""
    apart = rng.permutation(fronts) - rng.permutation(fronts) + rng.normal(0, 0.03, fronts.shape)
    some = rng.random(fronts.shape) < rng.choice([0.15, 0.4, 1], (len(fronts), 1))
    return apart * some * np.exp(rng.uniform(-2, 0, (len(fronts), 1)))

"""A fire's first two days as one smooth front from one spark: a rough model that is quick to weigh against hot spots.

A sweep moves one cell at a time, so a chain keeps the spark, the wind and the speed that its first guess implies. Where
hot spots are sparse, the ground that burned unseen depends on just those. This model has nothing else to vary.
"""

from collections.abc import Callable
from functools import cache, partial

import numpy as np
from jaxtyping import Float
from numpy.random import Generator
from numpy.typing import ArrayLike
from scipy import ndimage
from scipy.linalg import block_diag, toeplitz
from scipy.spatial import KDTree
from scipy.special import betaincinv, logsumexp
from scipy.stats import multivariate_normal

from app.fire import kernels
from app.fire.effects import CALM, STEPS, Effects, daily_law, direction_rates, log_chance
from app.fire.fire import Spots
from app.fire.kernels import SLOTS, STAGES, SpreadRates
from app.fire.model import SpreadModel, Times

DAYS = 2
# A front's numbers: its spark's place and time, the wind, and the logs of the stay in flames, daily rates and gusts.
PLACE = slice(0, 2)
TIME = 2
WIND = slice(3, 5)
STAY = 5
DAILY = slice(6, 6 + DAYS)
NORMAL = slice(3, 6 + DAYS)  # those last three, whose prior is jointly normal
GUSTS = slice(6 + DAYS, None)
ROUGH = np.array([-2.0, 0.0, 2.0])  # cells by which a real front lags or leads
RAYS = np.linspace(0, 2 * np.pi, 24, endpoint=False) + 0.1  # along which its area is measured
WINDS = np.linspace(0, 4, 9)  # at which its speed is tabulated
ANGLES = np.linspace(0, np.pi, 13)

Fronts = Float[np.ndarray, "front number"]


class FrontModel:
    """The prior and the likelihood of fronts. The fire must have a hot spot in their days.

    Args:
        most_spots: The hot spots whose places are weighed. The model is too rough to learn more from more.
        upwind: Cells from the hot spots, within which the spark is sought.
        moments: The times in a slot at which the area is measured.
    """

    def __init__(
        self, model: SpreadModel, rng: Generator, *, most_spots: int = 64, upwind: int = 16, moments: int = 4
    ) -> None:
        self.model = model
        self.given = given = model.parameters
        fire = model.fire.before(DAYS)
        self.surges = np.array(given.surge_shape)
        self.passes = fire.passes.time
        self.gains = model.gains(fire.passes)
        self.seen = np.bincount(fire.spots.overpass, minlength=len(self.passes))
        self.places = fire.spots.place
        self.spots = fire.spots[rng.permutation(len(fire.spots))[:most_spots]]
        self.sides = np.array(fire.shape)
        self.low = np.append(np.maximum(self.places.min(0) - upwind, 1), 0)
        self.high = np.append(np.minimum(self.places.max(0) + upwind, self.sides - 1), fire.spot_times[0] + 1e-6)
        self.later = self._later_flames(rng, most_spots // 2)
        self.missed = betaincinv(*given.missed_law, np.array([1, 3, 5]) / 6)[:, None, None]
        self.moments = np.union1d(np.linspace(0, DAYS, DAYS * SLOTS * moments + 1), self.passes)
        daily, _, _ = daily_law(given, model.typical_spread(DAYS - 1), given.stays[0])
        with_stay = given.stays_sd[0] * np.array([0, 0, 1, given.tempo, given.tempo])
        own = block_diag(given.wind_sd**2 * np.eye(2), 0, given.spread_sd**2 * toeplitz([1, given.spread_memory]))
        mean = 0, 0, np.log(given.stays[0]), *daily[:, 0]
        self.normal = multivariate_normal(mean, own + np.outer(with_stay, with_stay))
        self.middles = np.indices(fire.shape).reshape(2, -1).T + 0.5

    def drawn(self, count: int, rng: Generator) -> Fronts:
        """From the prior."""
        shape = self.given.gust_shape
        gusts = np.log(rng.gamma(shape, 1 / shape, (count, DAYS * SLOTS)) + 1e-300)
        gusts -= np.log(rng.gamma(self.surges, 1 / self.surges, (count, DAYS)) + 1e-3).repeat(SLOTS, 1)
        return np.hstack([rng.uniform(self.low, self.high, (count, 3)), self.normal.rvs(count, rng), gusts])

    def log_prior(self, fronts: Fronts) -> Float[np.ndarray, " front"]:
        gusts = fronts[:, GUSTS]
        shape = self.given.gust_shape
        by_day = np.log(self.surges + shape * np.exp(gusts).reshape(-1, DAYS, SLOTS).sum(2))  # the lulls, summed out
        density = self.normal.logpdf(fronts[:, NORMAL]) + shape * gusts.sum(1) - by_day @ (self.surges + shape * SLOTS)
        inside = ((fronts[:, :3] >= self.low) & (fronts[:, :3] < self.high)).all(1)
        return np.where(inside, density, -np.inf)

    def log_likelihood(
        self, fronts: Fronts, *, stray: float = 0.01, later: tuple = (5.0, 0.04)
    ) -> Float[np.ndarray, " front"]:
        """Of each pass's count, with its view summed out, and of the hot spots' places.

        A share `stray` of the hot spots may lie anywhere. `later` has the weights of a later hot spot on ground that
        still flames, and that smoulders; 1 is the most.
        """
        heading = np.stack([np.cos(RAYS), np.sin(RAYS)], 1)
        room = ((np.where(heading > 0, self.sides - 1, 1) - fronts[:, None, PLACE]) / heading).min(2)
        radii = np.minimum(_speed(fronts, heading[None])[:, None] * self._progress(fronts)[..., None], room[:, None])
        areas = np.pi * (np.square(radii).mean(2) + ROUGH.var() * (self.moments > fronts[:, [TIME]]))
        lit = np.diff(areas)
        between = (self.moments[1:] + self.moments[:-1]) / 2
        intensity = self.intensity(fronts, (self.passes[:, None] - between)[None], self.gains)
        due = np.einsum("fpm,fm->fp", intensity, lit) + self.gains[:, 0] * 0.1
        counts = log_chance(self.seen, due, self.given.view_shape, self.missed).sum(2)

        overpass = self.spots.overpass
        ages = self.passes[overpass, None] - self.arrival(fronts, self.spots.place, ROUGH)
        density = self.intensity(fronts, ages, self.gains[overpass]).mean(2) / due[:, overpass]
        places = np.log(np.minimum(density, 1) + stray / self.sides.prod()).sum(1)

        arrival = self.arrival(fronts, self.later.place, ROUGH)
        ages = self.model.fire.passes.time[self.later.overpass, None] - arrival
        alight = np.where(arrival < DAYS, np.minimum(self.intensity(fronts, ages, np.array([later])), 1), 1)
        return logsumexp(counts, 0) + places + np.log(alight.mean(2)).sum(1)

    def misfit(self, front: Fronts, *, small: int = 100) -> float:
        """How much further the front's flames lie from the real hot spots than from hot spots of their own.

        Up to so many cells as `small`, sweeps soon mend a front that does not fit.
        """
        arrival = self.arrival(front, self.middles, 0).ravel()
        lit = (arrival < DAYS) & self.model.home
        intensity = self.intensity(front, (self.passes[:, None] - arrival[lit])[None], self.gains)[0]
        due = self.seen @ (intensity / np.maximum(intensity.sum(1, keepdims=True), 1e-12))
        if lit.sum() < small or not due.any():
            return 1.0
        middles = self.middles[lit]
        rng = np.random.default_rng(0)
        own = rng.choice(middles, len(self.places), p=due / due.sum()) + rng.uniform(-0.5, 0.5, self.places.shape)
        far, near = (np.average(KDTree(spots).query(middles)[0], weights=due) for spots in (self.places, own))
        return far / (near + 0.5)

    def run(
        self, front: Fronts, effects: Effects, end: float, rng: Generator, *, runs: int = 8, longest: float = 3.5
    ) -> Times:
        """Where a chain may start: the cells' times up to `end`, or for two days, with one front's spark and wind.

        Those days' `effects` are set to the front's. Of so many `runs`, the nearest to the smooth front is kept.
        A cell under a hot spot is taken to be still in flames for up to `longest` times its mean stay.
        """
        model = self.model
        numbers = front[0]
        days = min(DAYS, len(effects.daily))
        effects.daily[:days, 0] = numbers[DAILY][:days]
        effects.daily[0, 1:] = numbers[WIND]
        effects.gusts[:days] = self.gusts(front)[0, :days] + CALM
        effects.stays[0] = np.exp(numbers[STAY])
        spread = model.spread(effects, min(end, DAYS - 1e-9))
        spread = spread._replace(ground=spread.ground * model.home, sparking=0.0)
        strides = model.fire.shape[1], 1
        tries = [model.unburned() for _ in range(runs)]
        for times in tries:
            times[numbers[PLACE].astype(int) @ strides] = numbers[TIME] + np.cumsum([0, *effects.stays])
            kernels.simulate(spread, times, numbers[TIME], rng)
        arrival = self.arrival(front, self.middles, 0).ravel()
        times = min(tries, key=lambda own: np.abs(np.minimum(own[:, 0], DAYS) - arrival).sum())

        hot = model.fire.spots.place.astype(int) @ strides
        seen = model.fire.spot_times
        times[hot[times[hot, 0] > seen]] = np.inf  # the guess from the hot spots lights these
        flaming = (times[hot, 0] < seen) & (seen < times[hot, 0] + longest * effects.stays[0])
        np.maximum.at(times[:, 1:], hot[flaming], seen[flaming, None] + (0.01, 0.02))
        return times

    def arrival(
        self, fronts: Fronts, places: Float[np.ndarray, "place 2"], beyond: ArrayLike
    ) -> Float[np.ndarray, "front place distance"]:
        """When the front comes to so many cells beyond each place; DAYS if it does not."""
        away = places - fronts[:, None, PLACE]
        distance = np.maximum(np.linalg.norm(away, axis=2)[..., None] + beyond, 1e-9)
        needed = distance / _speed(fronts, away)[..., None]
        times = [np.interp(*each, self.moments) for each in zip(needed, self._progress(fronts), strict=True)]
        return np.maximum(times, fronts[:, TIME, None, None])

    def gusts(self, fronts: Fronts) -> Float[np.ndarray, "front day slot"]:
        return np.exp(fronts[:, GUSTS]).reshape(-1, DAYS, SLOTS) * self.given.hours

    def _later_flames(self, rng: Generator, most: int) -> Spots:
        """Some later hot spots nearby that have company in their pass, as embers seldom do. That ground was fresh."""
        fire = self.model.fire
        points = np.column_stack([fire.spots.place, 10 * fire.spots.overpass])
        near = ((fire.spots.place > self.low[PLACE]) & (fire.spots.place < self.high[PLACE])).all(1)
        chosen = near & (fire.spots.overpass >= len(self.passes)) & (KDTree(points).query(points, 2)[0][:, 1] < 1.5)
        return fire.spots[rng.permutation(np.flatnonzero(chosen))[:most]]

    def _progress(self, fronts: Fronts, *, stall: float = 0.3) -> Float[np.ndarray, "front moment"]:
        """The rate of spread, integrated from the spark. A front falters where that times its stay is near `stall`."""
        rates = (np.exp(fronts[:, DAILY, None]) * self.gusts(fronts)).reshape(len(fronts), -1)
        rates = (rates**2 / (rates + stall / np.exp(fronts[:, [STAY]])))[:, (self.moments[:-1] * SLOTS).astype(int)]
        steps = np.diff(np.maximum(self.moments, fronts[:, [TIME]]), axis=1)
        return np.pad((rates * steps).cumsum(1), ((0, 0), (1, 0)))

    def intensity(self, fronts: Fronts, ages: np.ndarray, gains: Float[np.ndarray, "row 2"]) -> np.ndarray:
        """Mean hot spots [front, row, age] from a cell that ignited so long ago."""
        ages = ages.astype(np.float32)
        stages = np.maximum(ages, 0) * (STAGES / np.exp(fronts[:, STAY, None, None])).astype(np.float32)
        flaming = np.exp(-stages) * (1 + stages + stages**2 / 2)
        return (ages > 0) * (gains[:, :1] * flaming + gains[:, 1:] * (1 - flaming) / 2)


def _speed(fronts: Fronts, ways: Float[np.ndarray, "#front way 2"]) -> Float[np.ndarray, "front way"]:
    """In cells a day, at a rate of spread of 1."""
    wind = fronts[:, None, WIND] @ (1, 1j)
    angle = np.abs(np.angle(ways @ (1, 1j) * wind.conj()))
    table = _speeds()
    strength = np.minimum(np.abs(wind) / WINDS[-1], 1) * (len(table) - 1)
    return table[np.rint(strength).astype(int), np.rint(angle / np.pi * (table.shape[1] - 1)).astype(int)]


@cache
def _speeds() -> Float[np.ndarray, "wind angle"]:
    """By the wind's strength and the angle to it: measured on simulated fronts that never go out."""
    side = 51
    rng = np.random.default_rng(0)
    ground = np.pad(np.ones((side - 2, side - 2)), 1).ravel()
    fuel = np.ones((1, side**2, len(STEPS)), np.float32)
    no_sparks = np.zeros((2, side**2)), 0.0, 0.0, 0.0
    paces = np.zeros((len(WINDS), len(ANGLES)))
    for row, wind in enumerate(WINDS):
        for bearing in np.linspace(0, np.pi / 2, 6, endpoint=False):
            # Time runs 10,000 times as fast, so that the slowest side arrives within one slot.
            rates = 1e4 * direction_rates(np.array([[0, wind * np.cos(bearing), wind * np.sin(bearing)]]))
            clock = np.stack([0 * rates, rates], -1)
            times = np.full((side**2, 3), np.inf)
            times[side**2 // 2] = 0, 1, 2
            spread = SpreadRates(STEPS @ (side, 1), clock, fuel, ground, 1.0, *no_sparks, 1e3, 1.0, 0.99 / SLOTS)
            kernels.simulate(spread, times, 0.0, rng)
            turns = bearing + np.array([ANGLES, -ANGLES])
            radius = side // 2 - 3
            at = np.rint(side // 2 + radius * np.array([np.cos(turns), np.sin(turns)])).astype(int)
            paces[row] += 1e4 * np.minimum(times[:, 0], 1 / SLOTS).reshape(side, side)[*at].mean(0) / radius / 6
    return np.exp(-ndimage.zoom(np.log(paces), 8, order=1))


def initialisers(
    spread: SpreadModel,
    count: int,
    rng: Generator,
    effort: float = 1.0,
    *,
    particles: int = 96,
    temperatures: int = 20,
    moves: int = 8,
    most_misfit: float = 1.6,
) -> list[Callable[..., Times]]:
    """`FrontModel.run` for draws from the fronts' posterior, by tempered SMC (Del Moral, Doucet & Jasra 2006).

    There are none if those days have no hot spot, or if no one front explains them, as when several fires merge.
    Fronts that are fitted to the model's own fires seldom have a misfit over 1.5.
    """
    if not spread.fire.before(DAYS).spots:
        return []
    model = FrontModel(spread, rng)
    fronts = model.drawn(8 * particles, rng)
    fit = model.log_likelihood(fronts)
    before = 0.0
    for power in np.geomspace(1, 0.01, max(1, round(temperatures * min(4 * effort, 1))))[::-1]:
        weights = np.exp((power - before) * (fit - fit.max())).cumsum()
        before = power
        kept = np.searchsorted(weights, weights[-1] * (np.arange(particles) + rng.random()) / particles)
        fronts = fronts[kept]
        fit = fit[kept]
        for _ in range(moves):
            moved = fronts + _steps(fronts, rng)
            prior = model.log_prior(moved) - model.log_prior(fronts)
            then = model.log_likelihood(np.where(prior[:, None] > -1e3, moved, fronts))
            taken = prior + power * (then - fit) > -rng.standard_exponential(particles)
            fronts[taken] = moved[taken]
            fit[taken] = then[taken]
    found = fronts[(2 * np.arange(count) + 1) * particles // (2 * count), None]
    fits = np.median(list(map(model.misfit, found))) < most_misfit
    return [partial(model.run, each) for each in found if fits]


def _steps(fronts: Fronts, rng: Generator) -> Fronts:
    """Differential evolution (ter Braak 2006): differences between two fronts follow the posterior's ridges."""
    apart = rng.permutation(fronts) - rng.permutation(fronts) + rng.normal(0, 0.03, fronts.shape)
    some = rng.random(fronts.shape) < rng.choice([0.15, 0.4, 1], (len(fronts), 1))
    return apart * some * np.exp(rng.uniform(-2, 0, (len(fronts), 1)))

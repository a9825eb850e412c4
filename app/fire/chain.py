"""Markov chains on one fire's whole history, whose draws follow the posterior given all its hot spots."""

from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import NamedTuple

import numpy as np
import torch
from jaxtyping import Bool, Float, Float32, Int
from numpy.random import Generator
from scipy import ndimage

from app.fire import kernels, swept
from app.fire.effects import (
    CALM,
    STEPS,
    Effects,
    daily_law,
    draw_effects,
    draw_lulls,
    flaming_law,
    update_daily,
    update_detection,
    updated_stay,
)
from app.fire.fire import TICKS, Fire, close
from app.fire.initialiser import initialisers
from app.fire.model import SpreadModel, Times
from app.fire.parameters import FireParameters


class Guess(NamedTuple):
    """The ground that a chain takes to have burned at its start."""

    closing: float  # the radius in cells of a disc, which cannot enter the gaps that are filled
    margin: int  # cells around each hot spot
    run: float = 0.3  # days before its pass, in which new ground ignited


TIGHT = Guess(3, 0)
# A chain fills unseen ground slowly, so the first guesses must lie on both sides of the posterior's area.
GUESSES = (Guess(4, 0), Guess(8, 0), Guess(12, 0), Guess(24, 0), Guess(8, 1), Guess(16, 1))
INITIALISED = (0, 1, 3, 4)  # these chains begin with a fitted run; the others trust no shape but the hot spots' own
DRAWS = 32  # from each chain

# Times since the fire's origin; infinite for never. The draws are in order of their chains.
Draws = Float32[np.ndarray, "draw row column"]


class FireStatistics(NamedTuple):
    """What a step drew, beside the chain's state."""

    caused: Float[np.ndarray, "day slot direction state"]  # ignitions by a neighbour
    risk: Float[np.ndarray, "day slot direction state"]  # days for which one could happen, times the fuel
    sparked: Bool[np.ndarray, " cell"]
    links: Float[np.ndarray, "link 5"]  # see `kernels.spread_statistics`
    lulls: Float[np.ndarray, " day"]
    seen: Int[np.ndarray, "night source"]  # hot spots from flames, from smouldering and from clutter
    due: Float[np.ndarray, "night source"]  # and those expected at a brightness of 1


class FireChain:
    """Its state is the cells' `times`, up to the last pass, and the hidden `effects`."""

    def __init__(
        self,
        fire: Fire,
        parameters: FireParameters,
        rng: Generator,
        guess: Guess = TIGHT,
        earlier: "FireChain | None" = None,
    ) -> None:
        """With `earlier`, a chain on the first part of the same record, only the rest is guessed."""
        self.fire = fire
        self.rng = rng
        self.model = SpreadModel(fire, parameters)
        self.end = float(fire.passes.time[-1]) + 0.5 / TICKS
        self.cells = np.flatnonzero(self.model.home)
        typical = self.model.typical_spread(self.end)
        if earlier is None:
            self.times = self.model.unburned()
            daily = np.column_stack([typical, np.zeros((len(typical), 2))])
            sky = np.ones(len(typical) + 1)
            view = np.ones(len(fire.passes))
            gusts = np.tile(parameters.hours, (len(daily), 1))
            stays, missed = np.array(parameters.stays), np.array([parameters.missed])
            self.effects = Effects(daily, gusts, stays, sky, view, missed, np.ones(len(parameters.trait_shape)))
        else:
            self.times = earlier.times.copy()
            self.effects = draw_effects(parameters, typical, len(fire.passes), rng, earlier.effects)
        self._guess(0.0 if earlier is None else earlier.end, guess)

    @property
    def lit(self) -> Bool[np.ndarray, " cell"]:
        """The cells that have ignited."""
        return self.times[:, 0] < np.inf

    def initialise(self, run: Callable[..., Times], guess: Guess) -> None:
        """Start again from a run of the model over the first days, and guess only the rest."""
        self.times = run(self.effects, self.end, self.rng)
        self._guess(0.0, guess)
        self._update_detection(self.model.observation(self.effects))

    def step(self, by_link: bool = False, *, sweeps: int = 2) -> FireStatistics:
        """So many sweeps over `cells`, then an update of the hidden effects."""
        effects = self.effects
        given = self.model.parameters
        spread = self.model.spread(effects, self.end)
        observation = self.model.observation(effects)
        pressure = kernels.sweep(spread, observation, self.times, self.cells, sweeps, self.rng)
        lives = self.times[self.lit]
        room = len(STEPS) * int((kernels.SLOTS * (lives[:, 2] - lives[:, 0]) + 4).sum()) * by_link
        caused, risk, sparked, sparks_due, links = kernels.spread_statistics(
            spread, self.times, pressure, np.empty((room, 5)), self.rng
        )
        caused, risk = (each.reshape(-1, kernels.SLOTS, *each.shape[1:]) for each in (caused, risk))

        typical = self.model.typical_spread(self.end)
        lulls = draw_lulls(given, effects.gusts, self.rng)
        law = *daily_law(given, typical, effects.stays[0]), given.hours / lulls[:, None], given.gust_shape
        update_daily(effects.daily, effects.gusts, caused.sum(3), risk @ (1, spread.creep), law, self.rng)
        for state, (stages, total) in enumerate(zip((kernels.STAGES, 1), np.diff(lives.sum(0)), strict=True)):
            prior = (given.stays[1], given.stays_sd[1]) if state else flaming_law(given, typical, effects.daily)
            effects.stays[state] = updated_stay(
                effects.stays[state], stages * len(lives), stages * total, *prior, self.rng
            )

        seen, due = self._update_detection(observation)
        counts = caused[..., 1].sum(), sparked.sum(), *seen.sum(0)[:2]
        crept_due = given.creep * (risk[..., 1] * effects.rates).sum()
        means = crept_due, sparks_due / spread.sparking, *(due[:, :2] * self.model.brightness).sum(0)
        effects.traits[:] = self.rng.gamma(np.add(given.trait_shape, counts)) / np.add(given.trait_shape, means) + CALM
        return FireStatistics(caused, risk, sparked, links, lulls, seen, due)

    def carry_on(self, end: float, passes: int = 0) -> tuple[Times, Effects]:
        """A copy of the history, simulated on to the time `end`, with effects for so many more passes."""
        times = self.times.copy()
        typical = self.model.typical_spread(max(end, self.end))
        effects = draw_effects(self.model.parameters, typical, len(self.fire.passes) + passes, self.rng, self.effects)
        if end > self.end:
            kernels.simulate(self.model.spread(effects, end), times, self.end, self.rng)
        return times, effects

    def _update_detection(self, observation: kernels.ObservationModel) -> tuple[np.ndarray, np.ndarray]:
        """Returns `FireStatistics.seen` and `due`."""
        effects = self.effects
        model = self.model
        passes = self.fire.passes
        given = model.parameters
        overpass = self.fire.spots.overpass
        active = model.in_view(self.times)
        due = (active * model.gains(passes)) @ effects.traits[2:] + given.clutter * model.size / passes.pixel**2
        shapes = given.sky_shape, given.view_shape, effects.missed[0]
        seen = np.bincount(overpass, minlength=len(passes))
        update_detection(effects.sky, effects.view, passes.day, seen, due, shapes, self.rng)
        effects.missed[:] = self.rng.beta(*given.missed_law + np.bincount(effects.view > 0, minlength=2))

        below = kernels.spot_intensities(observation, self.times).cumsum(1)
        source = (below < self.rng.random((len(below), 1)) * (below[:, 1:] + given.clutter)).sum(1)
        looks = (passes.night == [[0], [1]]) * effects.clarity(passes) / passes.pixel**2
        cells = np.column_stack([active, np.full(len(passes), model.size)])
        return np.bincount(3 * passes.night[overpass] + source, minlength=6).reshape(2, 3), looks @ cells

    def _guess(self, start: float, guess: Guess) -> None:
        """Let each pass's new ground ignite before it, in order of its distance from the old."""
        fire = self.fire
        times = self.times.reshape(*fire.shape, 3)
        inside = self.model.home.reshape(fire.shape)
        for time in np.unique(fire.spot_times[fire.spot_times > start]):
            burned = self.lit.reshape(fire.shape)
            hot = inside & (fire.counts(fire.spots[fire.spot_times == time]) > 0)
            if (hot & ~burned).any():
                near = ndimage.binary_dilation(hot, iterations=guess.margin) if guess.margin else hot
                new = close(burned | near, guess.closing) & ~burned & inside
                if not burned.any():
                    burned[*np.argwhere(hot)[hot.sum() // 2]] = True
                distance = ndimage.distance_transform_edt(~burned)[new] + self.rng.uniform(0.1, 0.9, new.sum())
                ignition = time - min(guess.run, time) * (1 - distance / (distance.max() + 1))
                times[new] = ignition[:, None] + np.cumsum([0, *self.effects.stays])
            times[hot, 2] = np.maximum(times[hot, 2], time + 0.1)


def disagreement(draws: Draws, time: float) -> float:
    """The cells whose chance of being reached by then differs by over 0.3 between chains, as a share of the area.

    It is the worse of two contrasts: tight guesses against generous ones, and fitted runs against the rest.
    """
    maps = (draws < time).reshape(len(GUESSES), DRAWS, -1).mean(1)
    chains = np.arange(len(GUESSES))
    sides = chains < len(chains) / 2, np.isin(chains, INITIALISED)
    apart = max((np.abs(maps[side].mean(0) - maps[~side].mean(0)) > 0.3).sum() for side in sides)
    return float(apart / max(maps.mean(0).sum(), 1))


def draw_ignitions(
    fire: Fire,
    parameters: FireParameters,
    end: float,
    rng: Generator,
    effort: float = 1.0,
    *,
    work: float = 1.2e6,
    steps: tuple[int, int] = (160, 420),
) -> Draws:
    """Up to the time `end`, which may lie beyond the last pass.

    At an `effort` of 1, a chain's cells times its steps are about `work`, with the steps kept in their range.
    """
    size = 1.5 * np.count_nonzero(fire.counts(fire.spots)) + np.prod(fire.shape) / 20
    between = max(1, round(effort * np.clip(work / size, *steps) * 0.6 / DRAWS))
    starts = initialisers(SpreadModel(fire, parameters), len(INITIALISED), rng, effort)

    def run(number: int, rng: Generator) -> list[np.ndarray]:
        chain = FireChain(fire, parameters, rng, GUESSES[number])
        if starts and number in INITIALISED:
            chain.initialise(starts[INITIALISED.index(number)], GUESSES[number])
        draws = []
        for _ in range(between * DRAWS * 2 // 3):
            chain.step()
        for _ in range(DRAWS):
            for _ in range(between):
                chain.step()
            draws.append(chain.carry_on(end)[0][:, 0].reshape(fire.shape).astype(np.float32))
        return draws

    with ThreadPoolExecutor(torch.get_num_threads()) as pool:  # the kernels release the interpreter's lock
        return np.concatenate(list(pool.map(run, range(len(GUESSES)), rng.spawn(len(GUESSES)))))


def add_swept(fire: Fire, ignition: Draws, slopes: Sequence[float], rng: Generator) -> Draws:
    """When the fire reaches each cell. Each chain's draws take one quantile from each of as many equal strata."""
    strata = np.concatenate([rng.permutation(DRAWS) for _ in GUESSES])
    quantiles = (strata + rng.uniform(1e-9, 1, len(strata))) / DRAWS
    with ThreadPoolExecutor(torch.get_num_threads()) as pool:
        return np.stack(list(pool.map(lambda draw, each: swept.arrival(fire, draw, slopes, each), ignition, quantiles)))

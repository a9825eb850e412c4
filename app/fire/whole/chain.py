"""A Markov chain on one fire's whole history, whose draws follow the posterior given all its hot spots."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float
from numpy.random import Generator
from scipy import ndimage

from app.fire.whole import kernels
from app.fire.whole.effects import (
    Effects,
    daily_law,
    draw_effects,
    flaming_law,
    update_daily,
    update_detection,
    updated_stay,
)
from app.fire.whole.fire import TICKS, Fire
from app.fire.whole.initialiser import Initialiser
from app.fire.whole.kernels import SLOTS, STAGES
from app.fire.whole.model import SpreadModel
from app.fire.whole.parameters import FireParameters
from datamodules.fire.common import Mask


class Guess(NamedTuple):
    """The ground that a chain takes to have burned at its start. Both are in cells."""

    closing: float  # the radius of a disc, which cannot enter the gaps that are filled
    margin: int  # around each hot spot


TIGHT = Guess(3, 0)


class FireStatistics(NamedTuple):
    """The sufficient statistics of one history."""

    caused: Float[np.ndarray, "day slot direction state"]  # ignitions by a neighbour
    risk: Float[np.ndarray, "day slot direction state"]  # days for which one could happen, times the fuel
    by_cell: Float[np.ndarray, "cell 2"]  # those ignitions, and their expected number
    shares: Float[np.ndarray, "spot state"]  # of each hot spot
    active: Float[np.ndarray, "overpass state"]  # cells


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
        self.cells = np.flatnonzero(self.model.inside)
        typical = self.model.typical_spread(self.end)
        if earlier is None:
            self.times = self.model.unburned()
            daily = np.column_stack([typical, np.zeros((len(typical), 2))])
            sky = np.ones(len(typical) + 1)
            view = np.ones(len(fire.passes))
            gusts = np.tile(parameters.hours, (len(daily), 1))
            self.effects = Effects(daily, gusts, np.array(parameters.stays), sky, view, np.array([parameters.missed]))
        else:
            self.times = earlier.times.copy()
            self.effects = draw_effects(parameters, typical, len(fire.passes), rng, earlier.effects)
        self._guess(0.0 if earlier is None else earlier.end, guess)

    @property
    def lit(self) -> Bool[np.ndarray, " cell"]:
        """The cells that have ignited."""
        return self.times[:, 0] < np.inf

    def initialise(self, initialiser: Initialiser, guess: Guess) -> None:
        """Start again from a run of the model over the first days, and guess only the rest."""
        self.times = initialiser.run(self.effects, self.end, self.rng)
        self._guess(0.0, guess)
        jumped = (self.times[self.lit, :, None] <= self.fire.passes.time).sum(0)
        self._update_detection(-np.diff(jumped, axis=0).T)

    def stored(self) -> dict[str, np.ndarray]:
        """All that `restore` needs, on the same fire."""
        lit = np.flatnonzero(self.lit)
        return {"lit": lit, "lives": self.times[lit]} | {name: each.copy() for name, each in vars(self.effects).items()}

    def restore(self, stored: dict[str, np.ndarray]) -> None:
        """Take the state that `stored` gave."""
        self.times[:] = np.inf
        self.times[stored["lit"]] = stored["lives"]
        self.effects = Effects(**{name: stored[name].copy() for name in vars(self.effects)})

    def step(self, *, sweeps: int = 2) -> FireStatistics:
        """So many sweeps over `cells`, then an update of the hidden effects."""
        effects = self.effects
        given = self.model.parameters
        spread = self.model.spread(effects, self.end)
        observation = self.model.observation(effects, self.end)
        _, pressure, total_intensity = kernels.sweep(spread, observation, self.times, self.cells, sweeps, self.rng)
        caused, risk, by_cell = kernels.spread_statistics(spread, self.times, pressure, self.rng)
        caused, risk = (each.reshape(-1, SLOTS, *each.shape[1:]) for each in (caused, risk))
        shares, active = kernels.observation_statistics(observation, self.times, total_intensity, self.end)
        active = active[np.rint(self.fire.passes.time * TICKS).astype(int)]

        typical = self.model.typical_spread(self.end)
        law = *daily_law(given, typical, effects.stays[0]), np.array(given.hours), given.gust_shape
        update_daily(effects.daily, effects.gusts, caused.sum(3), risk @ (1, given.creep), law, self.rng)
        lives = self.times[self.lit]
        for state, (stages, total) in enumerate(zip((STAGES, 1), np.diff(lives.sum(0)), strict=True)):
            prior = (given.stays[1], given.stays_sd[1]) if state else flaming_law(given, typical, effects.daily)
            effects.stays[state] = updated_stay(
                effects.stays[state], stages * len(lives), stages * total, *prior, self.rng
            )
        self._update_detection(active)
        return FireStatistics(caused, risk, by_cell, shares, active)

    def _update_detection(self, active: Float[np.ndarray, "overpass state"]) -> None:
        effects = self.effects
        passes = self.fire.passes
        given = self.model.parameters
        seen = np.bincount(self.fire.spots.overpass, minlength=len(passes))
        due = (active * self.model.gains(passes)).sum(1) + given.clutter * len(self.times) / passes.pixel**2
        shapes = given.sky_shape, given.view_shape, effects.missed[0]
        update_detection(effects.sky, effects.view, passes.day, seen, due, shapes, self.rng)
        effects.missed[:] = self.rng.beta(*given.missed_law + np.bincount(effects.view > 0, minlength=2))

    def _guess(self, start: float, guess: Guess, *, run: float = 0.3) -> None:
        """Let each pass's new ground ignite in the `run` days before it, in order of its distance from the old."""
        fire = self.fire
        times = self.times.reshape(*fire.shape, 3)
        inside = self.model.inside.reshape(fire.shape)
        for time in np.unique(fire.spot_times[fire.spot_times > start]):
            burned = self.lit.reshape(fire.shape)
            hot = inside & (fire.counts(fire.spots[fire.spot_times == time]) > 0)
            if (hot & ~burned).any():
                near = ndimage.binary_dilation(hot, iterations=guess.margin) if guess.margin else hot
                new = close(burned | near, guess.closing) & ~burned & inside
                if not burned.any():
                    burned[*np.argwhere(hot)[hot.sum() // 2]] = True
                distance = ndimage.distance_transform_edt(~burned)[new] + self.rng.uniform(0.1, 0.9, new.sum())
                ignition = time - min(run, time) * (1 - distance / (distance.max() + 1))
                times[new] = ignition[:, None] + np.cumsum([0, *self.effects.stays])
            times[hot, 2] = np.maximum(times[hot, 2], time + 0.1)


def close(mask: Mask, radius: float) -> Mask:
    """The mask with every gap filled that a disc of that radius cannot enter."""
    room = int(radius) + 2
    grown = ndimage.distance_transform_edt(~np.pad(mask, room)) <= radius
    return (ndimage.distance_transform_edt(grown) > radius)[room:-room, room:-room]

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

SWEEPS = 2  # over the cells, between updates of the hidden effects
RUN = 0.3  # days before a pass, over which a first guess lets its new cells ignite


class Guess(NamedTuple):
    """The ground that a chain takes to have burned at its start. Both are in cells."""

    closing: float  # the radius of a disc, which cannot enter the gaps that are filled
    margin: int  # around each hot spot


TIGHT = Guess(3, 0)


class FireStatistics(NamedTuple):
    """What the parameters depend on, given a history."""

    caused: Float[np.ndarray, "day slot direction state"]  # ignitions by a neighbour
    risk: Float[np.ndarray, "day slot direction state"]  # days for which one could happen, times the fuel
    by_cell: Float[np.ndarray, "cell 2"]  # those ignitions, and their expected number
    shares: Float[np.ndarray, "spot state"]  # of each hot spot
    active: Float[np.ndarray, "overpass state"]  # cells


class FireChain:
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
            self.times = np.full((len(self.model.inside), 3), np.inf)
            daily = np.column_stack([typical, np.zeros((len(typical), 2))])
            sky = np.ones(len(typical) + 1)
            view = np.ones(len(fire.passes.time))
            gusts = np.tile(parameters.hours, (len(daily), 1))
            self.effects = Effects(daily, gusts, np.array(parameters.stays), sky, view, np.array([parameters.missed]))
        else:
            self.times = earlier.times.copy()
            self.effects = draw_effects(parameters, typical, len(fire.passes.time), rng, earlier.effects)
        self._guess(0.0 if earlier is None else earlier.end, guess)

    def initialise(self, initialiser: Initialiser, guess: Guess) -> None:
        """Start again from a run of the model over the first days, and guess only the rest."""
        self.times = initialiser.run(self.model, self.effects, self.end, self.rng)
        self._guess(0.0, guess)
        jumped = (self.times[self.times[:, 0] < np.inf, :, None] <= self.fire.passes.time).sum(0)
        self._update_detection(-np.diff(jumped, axis=0).T)

    def stored(self) -> dict[str, np.ndarray]:
        """All that `restore` needs, on the same fire."""
        lit = np.flatnonzero(self.times[:, 0] < np.inf)
        return {"lit": lit, "lives": self.times[lit]} | {name: each.copy() for name, each in vars(self.effects).items()}

    def restore(self, stored: dict[str, np.ndarray]) -> None:
        self.times[:] = np.inf
        self.times[stored["lit"]] = stored["lives"]
        self.effects = Effects(**{name: stored[name].copy() for name in vars(self.effects)})

    def restrict(self, mask: Bool[np.ndarray, "row column"]) -> None:
        """Update only these cells from now on."""
        self.cells = np.flatnonzero(self.model.inside & mask.ravel())

    def step(self) -> FireStatistics:
        model = self.model
        effects = self.effects
        passes = self.fire.passes
        rng = self.rng
        given = model.parameters
        spread = model.spread(effects, self.end)
        observation = model.observation(effects, self.end)
        pressure, total_intensity = kernels.sweep(spread, observation, self.times, self.cells, SWEEPS, rng)
        caused, risk, by_cell = kernels.spread_statistics(spread, self.times, pressure, rng)
        caused, risk = (each.reshape(-1, SLOTS, *each.shape[1:]) for each in (caused, risk))
        shares, active = kernels.observation_statistics(observation, self.times, total_intensity, self.end)
        active = active[np.rint(passes.time * TICKS).astype(int)]

        typical = model.typical_spread(self.end)
        law = *daily_law(given, typical, effects.stays[0]), np.array(given.hours), given.gust_shape
        update_daily(effects.daily, effects.gusts, caused.sum(3), risk @ (1, given.creep), law, rng)
        lives = self.times[self.times[:, 0] < np.inf]
        for state, (stages, total) in enumerate(zip((STAGES, 1), np.diff(lives.sum(0)), strict=True)):
            prior = (given.stays[1], given.stays_sd[1]) if state else flaming_law(given, typical, effects.daily)
            effects.stays[state] = updated_stay(effects.stays[state], stages * len(lives), stages * total, *prior, rng)
        self._update_detection(active)
        return FireStatistics(caused, risk, by_cell, shares, active)

    def _update_detection(self, active: Float[np.ndarray, "overpass state"]) -> None:
        model = self.model
        effects = self.effects
        passes = self.fire.passes
        rng = self.rng
        given = self.model.parameters
        seen = np.bincount(self.fire.spots.overpass, minlength=len(active))
        due = (active * model.gains(passes)).sum(1) + given.clutter * len(self.times) / passes.pixel**2
        shapes = given.sky_shape, given.view_shape, effects.missed[0]
        update_detection(effects.sky, effects.view, passes.day, seen, due, shapes, rng)
        effects.missed[:] = rng.beta(*given.missed_law + np.bincount(effects.view > 0, minlength=2))

    def _guess(self, start: float, guess: Guess) -> None:
        """Let each overpass's new ground ignite in order of its distance from the old."""
        fire = self.fire
        times = self.times.reshape(*self.fire.shape, 3)
        inside = self.model.inside.reshape(fire.shape)
        flaming, smouldering = self.effects.stays
        for time in np.unique(fire.spot_times[fire.spot_times > start]):
            burned = times[..., 0] < np.inf
            hot = np.zeros(fire.shape, bool)
            hot[*fire.spots.place[fire.spot_times == time].astype(int).T] = True
            hot &= inside
            if (hot & ~burned).any():
                near = ndimage.binary_dilation(hot, iterations=guess.margin) if guess.margin else hot
                new = close(burned | near, guess.closing) & ~burned & inside
                if not burned.any():
                    burned[*np.argwhere(hot)[hot.sum() // 2]] = True
                distance = ndimage.distance_transform_edt(~burned)[new] + self.rng.uniform(0.1, 0.9, new.sum())
                ignition = time - min(RUN, time) * (1 - distance / (distance.max() + 1))
                stays = np.cumsum([0, flaming, smouldering])
                times[new] = ignition[:, None] + stays
            times[hot, 2] = np.maximum(times[hot, 2], time + 0.1)


def close(mask: Bool[np.ndarray, "row column"], radius: float) -> Bool[np.ndarray, "row column"]:
    """The mask with every gap filled that a disc of that radius cannot enter."""
    room = int(radius) + 2
    grown = ndimage.distance_transform_edt(~np.pad(mask, room)) <= radius
    return (ndimage.distance_transform_edt(grown) > radius)[room:-room, room:-room]

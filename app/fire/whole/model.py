"""The model of one fire: from parameters and hidden effects to the tables that the kernels read."""

from functools import cached_property

import numpy as np
from jaxtyping import Bool, Float, Int

from app.fire.whole.effects import STEPS, Effects, direction_rates
from app.fire.whole.fire import TICKS, Fire, Passes, share_of_footprint
from app.fire.whole.kernels import SLOTS, ObservationModel, SpreadRates
from app.fire.whole.parameters import FireParameters

LEAST_SHARE = 0.01  # of a footprint's largest share; cells with less are taken not to cause its hot spot


class SpreadModel:
    def __init__(self, fire: Fire, parameters: FireParameters) -> None:
        self.fire = fire
        self.offsets = STEPS @ (fire.shape[1], 1)
        self.inside = _inside(fire).ravel()
        self.use(parameters)

    def use(self, parameters: FireParameters) -> None:
        self.parameters, self.brightness = parameters, np.reshape(parameters.brightness, (2, 2)).T  # night, state
        effects = np.array(list(parameters.effects.values()))
        terrain = self.fire.terrain
        self.fuel = self.inside * (1.0 if terrain is None else np.exp(effects[: len(terrain)] @ self.cell_covariates))
        self.weather_effects = effects[0 if terrain is None else len(terrain) :]

    @property
    def cell_covariates(self) -> Float[np.ndarray, "covariate cell"]:
        terrain = self.fire.terrain
        return np.empty((0, len(self.inside))) if terrain is None else terrain.reshape(len(terrain), -1)

    def day_covariates(self, days: int) -> Float[np.ndarray, "covariate day"]:
        weather = self.fire.weather
        return np.empty((0, days)) if weather is None else weather[:, np.minimum(range(days), weather.shape[1] - 1)]

    def typical_spread(self, end: float) -> Float[np.ndarray, " day"]:
        """The mean log rate of spread on each day up to the time `end`."""
        days = int(end) + 1
        return self.parameters.typical_spread(days) + self.weather_effects @ self.day_covariates(days)

    def spread(self, effects: Effects, end: float) -> SpreadRates:
        given = self.parameters
        rates = (direction_rates(effects.daily)[:, None] * effects.gusts[..., None]).reshape(-1, len(STEPS))
        clock = np.empty((*rates.shape, 2))
        clock[..., 0] = (rates.cumsum(0) - rates * np.arange(1, len(rates) + 1)[:, None]) / SLOTS
        clock[..., 1] = rates
        flaming, smouldering = effects.stays
        return SpreadRates(self.offsets, clock, self.fuel, given.creep, given.spark, flaming, smouldering, float(end))

    def gains(self, passes: Passes) -> Float[np.ndarray, "overpass 2"]:
        """Mean hot spots from a flaming and a smouldering cell. A pixel that spans many cells gives one for all."""
        return self.brightness[passes.night] / passes.pixel[:, None] ** 2

    def expected(self, passes: Passes, effects: Effects, end: float) -> Float[np.ndarray, "tick 2"]:
        """Hot spots up to each tick from a cell that flames, or smoulders, all the time."""
        clear = effects.sky[passes.day] * effects.view
        each = np.zeros((int(end * TICKS) + 1, 2))
        np.add.at(each, np.rint(passes.time * TICKS).astype(int), clear[:, None] * self.gains(passes))
        return each.cumsum(0)

    def observation(self, effects: Effects, end: float) -> ObservationModel:
        first, spot, time, share, night = self._links
        intensity = share[:, None] * self.brightness.take(night, 0)
        expected = self.expected(self.fire.passes, effects, end)
        return ObservationModel(
            first, spot, time, intensity, expected, self.parameters.clutter, len(self.fire.spots.overpass), TICKS
        )

    @cached_property
    def _links(self) -> tuple[np.ndarray, ...]:
        spot, cell, share = footprints(self.fire)
        order = np.argsort(cell, kind="stable")
        spot = spot[order]
        first = np.searchsorted(cell[order], np.arange(len(self.inside) + 1))
        return (
            first,
            spot,
            self.fire.spot_times[spot],
            share[order],
            self.fire.passes.night[self.fire.spots.overpass][spot],
        )


def _inside(fire: Fire) -> Bool[np.ndarray, "row column"]:
    """The cells that may burn. They follow the hot spots so far, for the grid's size tells where the fire will go."""
    inside = np.zeros(fire.shape, bool)
    low = np.zeros(2, int)
    high = np.array(fire.shape)
    if fire.margin is not None:
        low = np.maximum(np.floor(fire.spots.place.min(0) - fire.margin).astype(int), low)
        high = np.minimum(np.ceil(fire.spots.place.max(0) + fire.margin).astype(int), high)
    inside[low[0] + 1 : high[0] - 1, low[1] + 1 : high[1] - 1] = True
    return inside


def footprints(fire: Fire) -> tuple[Int[np.ndarray, " link"], Int[np.ndarray, " link"], Float[np.ndarray, " link"]]:
    """Hot spots, the cells that may have caused them, and each cell's share of the footprint."""
    place = fire.spots.place
    size = fire.spots.size
    reach = int(size.max(initial=1) / 2 + 1.4)
    near = np.floor(place).astype(int)[..., None] + np.arange(-reach, reach + 1)  # spot, axis, step
    shares = share_of_footprint(near + 0.5 - place[..., None], size[..., None])
    shares *= (near > 0) & (near < np.array(fire.shape)[:, None] - 1)
    share = shares[:, 0, :, None] * shares[:, 1, None, :]
    spot, row, column = np.nonzero(share > LEAST_SHARE * share.max((1, 2), keepdims=True))
    return spot, near[spot, 0, row] * fire.shape[1] + near[spot, 1, column], share[spot, row, column]

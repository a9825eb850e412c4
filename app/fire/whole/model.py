"""The model of one fire: from parameters and hidden effects to the tables that the kernels read."""

from functools import cached_property

import numpy as np
from jaxtyping import Float

from app.fire.whole.effects import STEPS, Effects, direction_rates
from app.fire.whole.fire import TICKS, Fire, Passes, share_of_footprint
from app.fire.whole.kernels import SLOTS, ObservationModel, SpreadRates
from app.fire.whole.parameters import FireParameters, age_class
from datamodules.fire.common import Mask

Times = Float[np.ndarray, "cell 3"]  # see kernels.py


class SpreadModel:
    """Cells are numbered by rows. Only those `inside` may burn."""

    def __init__(self, fire: Fire, parameters: FireParameters) -> None:
        self.fire = fire
        self.offsets = STEPS @ (fire.shape[1], 1)
        self.inside = _inside(fire).ravel()
        terrain = () if fire.terrain is None else fire.terrain
        self.cell_covariates = np.reshape(terrain, (-1, len(self.inside)))
        self.use(parameters)

    def use(self, parameters: FireParameters) -> None:
        """Take new parameters, and keep what depends on the fire alone."""
        self.parameters = parameters
        self.brightness = np.reshape(parameters.brightness, (2, 2)).T  # night, state
        effects = list(parameters.effects.values())
        self.terrain_effects, self.weather_effects = np.split(effects, [len(self.cell_covariates)])
        self.fuel = self.inside * np.exp(self.terrain_effects @ self.cell_covariates)

    def unburned(self) -> Times:
        """The times of a grid on which nothing ever ignites."""
        return np.full((len(self.inside), 3), np.inf)

    def day_covariates(self, days: int) -> Float[np.ndarray, "covariate day"]:
        weather = self.fire.weather
        return np.empty((0, days)) if weather is None else weather[:, np.minimum(range(days), weather.shape[1] - 1)]

    def typical_spread(self, end: float) -> Float[np.ndarray, " day"]:
        """The mean log rate of spread on each day up to the time `end`."""
        days = int(end) + 1
        return np.log(self.parameters.spread)[age_class(days)] + self.weather_effects @ self.day_covariates(days)

    def spread(self, effects: Effects, end: float) -> SpreadRates:
        """Up to the time `end`."""
        given = self.parameters
        rates = (direction_rates(effects.daily)[:, None] * effects.gusts[..., None]).reshape(-1, len(STEPS))
        intercepts = (rates.cumsum(0) - rates * np.arange(1, len(rates) + 1)[:, None]) / SLOTS
        clock = np.stack([intercepts, rates], axis=-1)
        flaming, smouldering = effects.stays
        return SpreadRates(self.offsets, clock, self.fuel, given.creep, given.spark, flaming, smouldering, float(end))

    def gains(self, passes: Passes) -> Float[np.ndarray, "overpass 2"]:
        """Mean hot spots from a flaming and a smouldering cell. A pixel that spans many cells gives one for all."""
        return self.brightness[passes.night] / passes.pixel[:, None] ** 2

    def observation(self, effects: Effects, end: float) -> ObservationModel:
        """Up to the time `end`."""
        passes = self.fire.passes
        first, spot, share = self._links
        overpass = self.fire.spots.overpass[spot]
        expected = np.zeros((int(end * TICKS) + 1, 2))
        np.add.at(
            expected, np.rint(passes.time * TICKS).astype(int), effects.clarity(passes)[:, None] * self.gains(passes)
        )
        intensity = share[:, None] * self.brightness[passes.night].take(overpass, 0)
        links = first, spot, passes.time[overpass], intensity
        return ObservationModel(*links, expected.cumsum(0), self.parameters.clutter, len(self.fire.spots), TICKS)

    @cached_property
    def _links(self) -> tuple[np.ndarray, ...]:
        spot, cell, share = footprints(self.fire)
        order = np.argsort(cell, kind="stable")
        return np.searchsorted(cell[order], np.arange(len(self.inside) + 1)), spot[order], share[order]


def _inside(fire: Fire) -> Mask:
    """The cells that may burn. They follow the hot spots so far, for the grid's size tells where the fire will go."""
    low = np.maximum(np.floor(fire.spots.place.min(0, initial=max(fire.shape)) - fire.margin), 0).astype(int)
    high = np.minimum(np.ceil(fire.spots.place.max(0, initial=0) + fire.margin), fire.shape).astype(int)
    inside = np.zeros(fire.shape, bool)
    inside[low[0] + 1 : high[0] - 1, low[1] + 1 : high[1] - 1] = True
    return inside


def footprints(fire: Fire, *, least: float = 0.01) -> tuple[np.ndarray, ...]:
    """Hot spots, the cells that may have caused them, and each cell's share of the footprint.

    Cells with under `least` of a footprint's largest share are left out.
    """
    place = fire.spots.place
    size = fire.spots.size
    reach = int(size.max(initial=1) / 2 + 1.4)
    near = np.floor(place).astype(int)[..., None] + np.arange(-reach, reach + 1)  # spot, axis, step
    shares = share_of_footprint(near + 0.5 - place[..., None], size[..., None])
    shares *= (near > 0) & (near < np.array(fire.shape)[:, None] - 1)
    share = shares[:, 0, :, None] * shares[:, 1, None, :]
    spot, row, column = np.nonzero(share > least * share.max((1, 2), keepdims=True))
    return spot, near[spot, 0, row] * fire.shape[1] + near[spot, 1, column], share[spot, row, column]

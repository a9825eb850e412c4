"""The model of one fire: from parameters and hidden effects to the tables that the kernels read."""

import numpy as np
from jaxtyping import Bool, Float

from app.fire.whole.effects import STEPS, Effects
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
        self.cell_covariates = np.reshape(fire.terrain, (-1, len(self.inside)))
        self.footprints = footprints(fire)
        self.first_link = np.searchsorted(self.footprints[1], range(len(self.inside) + 1))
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
        return np.reshape([series.take(range(days), mode="clip") for series in self.fire.weather], (-1, days))

    def typical_spread(self, end: float) -> Float[np.ndarray, " day"]:
        """The mean log rate of spread on each day up to the time `end`."""
        days = int(end) + 1
        return np.log(self.parameters.spread)[age_class(days)] + self.weather_effects @ self.day_covariates(days)

    def spread(self, effects: Effects, end: float) -> SpreadRates:
        """Up to the time `end`."""
        given = self.parameters
        rates = effects.rates.reshape(-1, len(STEPS))
        intercepts = (rates.cumsum(0) - rates * np.arange(1, len(rates) + 1)[:, None]) / SLOTS
        clock = np.stack([intercepts, rates], axis=-1)
        flaming, smouldering = effects.stays
        return SpreadRates(self.offsets, clock, self.fuel, given.creep, given.spark, flaming, smouldering, float(end))

    def gains(self, passes: Passes) -> Float[np.ndarray, "overpass 2"]:
        """Mean hot spots from a flaming and a smouldering cell. A pixel that spans many cells gives one for all."""
        return self.brightness[passes.night] / passes.pixel[:, None] ** 2

    def expected(self, times: Times, passes: Passes) -> Float[np.ndarray, "overpass cell"]:
        """Mean hot spots from each of some cells, at a clarity of 1."""
        return np.einsum("ps,spc->pc", self.gains(passes), _burning(times[None], passes.time[:, None]))

    def shares(self, times: Times) -> Float[np.ndarray, "spot state"]:
        """The probability that each hot spot came from a flaming and from a smouldering cell, and not from clutter."""
        spots = self.fire.spots
        spot, cell, share = self.footprints
        burning = share * _burning(times[cell], self.fire.spot_times[spot])
        covered = np.column_stack([np.bincount(spot, each, len(spots)) for each in burning])
        intensity = covered * self.brightness[self.fire.passes.night[spots.overpass]]
        return intensity / (intensity.sum(1, keepdims=True) + self.parameters.clutter)

    def observation(self, effects: Effects, end: float) -> ObservationModel:
        """Up to the time `end`."""
        passes = self.fire.passes
        spot, _, share = self.footprints
        overpass = self.fire.spots.overpass[spot]
        expected = np.zeros((int(end * TICKS) + 1, 2))
        np.add.at(
            expected, np.rint(passes.time * TICKS).astype(int), effects.clarity(passes)[:, None] * self.gains(passes)
        )
        intensity = share[:, None] * self.brightness[passes.night].take(overpass, 0)
        links = self.first_link, spot, passes.time[overpass], intensity
        return ObservationModel(*links, expected.cumsum(0), self.parameters.clutter, len(self.fire.spots), TICKS)


def _burning(times: Float[np.ndarray, "*#site 3"], when: np.ndarray) -> Bool[np.ndarray, "state *site"]:
    """Whether a cell flames then, and whether it smoulders."""
    return np.diff(np.moveaxis(times, -1, 0) <= when, axis=0)


def _inside(fire: Fire) -> Mask:
    """The cells that may burn. They follow the hot spots so far, for the grid's size tells where the fire will go."""
    low = np.maximum(np.floor(fire.spots.place.min(0, initial=max(fire.shape)) - fire.margin), 0).astype(int)
    high = np.minimum(np.ceil(fire.spots.place.max(0, initial=0) + fire.margin), fire.shape).astype(int)
    inside = np.zeros(fire.shape, bool)
    inside[low[0] + 1 : high[0] - 1, low[1] + 1 : high[1] - 1] = True
    return inside


def footprints(fire: Fire, *, least: float = 0.01) -> tuple[np.ndarray, ...]:
    """Hot spots, the cells that may have caused them, and each cell's share of the footprint; in order of cell.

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
    cell = near[spot, 0, row] * fire.shape[1] + near[spot, 1, column]
    order = np.argsort(cell, kind="stable")
    return spot[order], cell[order], share[spot, row, column][order]

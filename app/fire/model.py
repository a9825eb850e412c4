"""The model of one fire: from parameters and hidden effects to the tables that the kernels read."""

import numpy as np
from jaxtyping import Float, Float32
from scipy import ndimage

from app.fire.effects import STEPS, Effects
from app.fire.fire import TICKS, Fire, Passes, room_to_run, share_of_footprint
from app.fire.kernels import SLOTS, ObservationModel, SpreadRates
from app.fire.parameters import FireParameters, age_class
from datamodules.fire.common import Mask

Times = Float[np.ndarray, "cell 3"]  # see kernels.py


class SpreadModel:
    """Cells are numbered by rows. Those at `home`, near the hot spots, may have burned. A forecast may go further.

    Both follow the hot spots so far, for the grid's size tells where the fire will go.
    """

    def __init__(self, fire: Fire, parameters: FireParameters) -> None:
        self.fire = fire
        self.offsets = STEPS @ (fire.shape[1], 1)
        room = room_to_run(fire.spots.place, fire.spot_times)
        self.ground = (fire.burnable * _around(fire, fire.margin + room)).ravel()
        self.home = _around(fire, fire.margin).ravel() & (self.ground > 0)
        self.size = max(int(self.home.sum()), 1)
        self.fuel = np.ones((1, len(self.home), len(STEPS)), np.float32) if fire.fuel is None else fire.fuel
        self.spark_sources = _spark_sources(fire) * (self.home * self.ground).astype(np.float32)
        self.footprints = footprints(fire)
        self.first_link = np.searchsorted(self.footprints[1], range(len(self.home) + 1))
        self.passed = np.bincount(np.rint(fire.passes.time * TICKS).astype(int), minlength=1).cumsum()
        self.visible, self.view = np.ones((1, len(fire.passes)), bool), np.zeros(len(self.home), np.intp)
        if fire.hidden is not None:
            self.visible, self.view = np.unique(~fire.hidden[: len(fire.passes)].T, axis=0, return_inverse=True)
        self.use(parameters)

    def use(self, parameters: FireParameters, least: float = 1e-12) -> None:
        """Take new parameters, and keep what depends on the fire alone."""
        self.parameters = parameters
        self.brightness = np.reshape(parameters.brightness, (2, 2)).T  # night, state
        rates = (
            np.tensordot(np.array([parameters.spark, *parameters.embers], np.float32), self.spark_sources, 1) + least
        )
        self.sparks = np.zeros((len(rates) + 1, len(self.home)))
        np.cumsum(rates, 0, float, self.sparks[1:])

    def unburned(self) -> Times:
        """The times of a grid on which nothing ever ignites."""
        return np.full((len(self.home), 3), np.inf)

    def typical_spread(self, end: float) -> Float[np.ndarray, " day"]:
        """The mean log rate of spread on each day up to the time `end`."""
        given = self.parameters
        return np.log([*given.spread, given.ongoing_spread])[age_class(int(end) + 1, self.fire.ongoing)]

    def spread(self, effects: Effects, end: float, *, seeds: tuple[float, float] = (1.0, 30.0)) -> SpreadRates:
        """Up to the time `end`. So many `seeds` are expected before the first hot spot of a new and an ongoing fire."""
        rates = effects.rates.reshape(-1, len(STEPS))
        intercepts = (rates.cumsum(0) - rates * np.arange(1, len(rates) + 1)[:, None]) / SLOTS
        clock = np.stack([intercepts, rates], axis=-1)
        creep, sparking = effects.traits[:2] * (self.parameters.creep, 1)
        seen = float(self.fire.passes.time[self.fire.spots.overpass[0]]) if len(self.fire.spots) else 0.0
        seeding = seeds[self.fire.ongoing] / (self.size * seen) if seen else 0.0
        unaided = self.sparks, sparking, seeding, seen
        flaming, smouldering = effects.stays
        return SpreadRates(
            self.offsets, clock, self.fuel, self.ground, creep, *unaided, flaming, smouldering, float(end)
        )

    def gains(self, passes: Passes) -> Float[np.ndarray, "overpass 2"]:
        """Mean hot spots from a flaming and a smouldering cell. A pixel that spans many cells gives one for all."""
        return self.brightness[passes.night] / passes.pixel[:, None] ** 2

    def _seen_gains(self, effects: Effects, passes: Passes) -> Float[np.ndarray, "overpass 2"]:
        """The `gains`, times the fire's own brightness and each pass's clarity."""
        return self.gains(passes) * effects.traits[2:] * effects.clarity(passes)[:, None]

    def expected(self, times: Times, effects: Effects, passes: Passes) -> Float[np.ndarray, "overpass cell"]:
        """Mean hot spots from each of some cells, in the last passes that the `effects` have."""
        gains = self._seen_gains(effects, passes)
        burning = np.diff(times.T[:, None] <= passes.time[:, None], axis=0)
        return burning[0] * gains[:, :1] + burning[1] * gains[:, 1:]

    def in_view(self, times: Times) -> Float[np.ndarray, "overpass state"]:
        """The cells that each pass could see flaming, and smouldering."""
        lit = np.flatnonzero(times[:, 0] < np.inf)
        views, passes = self.visible.shape
        places = self.fire.passes.time.searchsorted(times[lit].T) + self.view[lit] * (passes + 1)
        jumps = np.reshape([np.bincount(each, minlength=views * (passes + 1)) for each in places], (3, views, -1))
        return -np.diff((jumps.cumsum(2)[..., :-1] * self.visible).sum(1), axis=0).T

    def observation(self, effects: Effects) -> ObservationModel:
        """Up to the last pass."""
        passes = self.fire.passes
        spot, _, share = self.footprints
        overpass = self.fire.spots.overpass[spot]
        gains = self._seen_gains(effects, passes)
        expected = np.zeros((len(self.visible), len(passes) + 1, 2))
        np.cumsum(self.visible[..., None] * gains, 1, out=expected[:, 1:])
        intensity = share[:, None] * (self.brightness * effects.traits[2:])[passes.night].take(overpass, 0)
        links = self.first_link, spot, passes.time[overpass], intensity
        counts = expected, self.view, self.passed
        return ObservationModel(*links, *counts, self.parameters.clutter, len(self.fire.spots), TICKS)


def _around(fire: Fire, margin: float) -> Mask:
    """The box around the hot spots, without its border."""
    low = np.maximum(np.floor(fire.spots.place.min(0, initial=max(fire.shape)) - margin), 0).astype(int)
    high = np.minimum(np.ceil(fire.spots.place.max(0, initial=0) + margin), fire.shape).astype(int)
    inside = np.zeros(fire.shape, bool)
    inside[low[0] + 1 : high[0] - 1, low[1] + 1 : high[1] - 1] = True
    return inside


def _spark_sources(
    fire: Fire, *, blurs: tuple[float, ...] = (2.0, 6.0), fading: float = 0.5
) -> Float32[np.ndarray, "source day cell"]:
    """A constant, and the root of the hot spots of earlier days, per pass and blurred. They fade day by day."""
    days = fire.passes.time.astype(int)
    looks = np.bincount(days, fire.passes.pixel**-2.0, 1)
    recent = np.zeros((len(looks) + 1, *fire.shape), np.float32)
    np.add.at(recent, (days[fire.spots.overpass] + 1, *fire.spots.cells), 1)
    for day, count in enumerate(looks):
        recent[day + 1] = fading * recent[day] + recent[day + 1] / count if count else recent[day]
    near = _around(fire, min(fire.margin, 4 * max(blurs)))
    box = slice(None), *next(iter(ndimage.find_objects(near.astype(int))), ())
    sources = np.zeros((1 + len(blurs), *recent.shape), np.float32)
    sources[0] = 1
    for source, blur in zip(sources[1:], blurs, strict=True):
        source[box] = np.sqrt(ndimage.gaussian_filter(recent[box], (0, blur, blur), mode="constant"))
    ahead = sources[:, -1:] * np.float32(fading) ** np.outer([0] + [1] * len(blurs), range(1, 5))[..., None, None]
    sources = np.concatenate([sources, ahead], 1, dtype=np.float32)  # the last of these days holds
    return sources.reshape(*sources.shape[:2], -1)


def footprints(fire: Fire, *, least: float = 0.01) -> tuple[np.ndarray, ...]:
    """Hot spots, the cells that may have caused them, and each cell's share of the footprint; in order of cell.

    Cells with under `least` of a footprint's largest share are left out.
    """
    if fire.exact:
        cell = np.ravel_multi_index(fire.spots.cells, fire.shape)
        return np.argsort(cell), np.sort(cell), np.ones(len(cell))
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

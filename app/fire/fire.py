"""One fire's record: its grid, the satellite passes over it, and their hot spots."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from jaxtyping import Bool, Float, Float32, Int
from scipy import ndimage
from scipy.special import ndtr

from datamodules.fire.common import Mask

TICKS = 288  # passes are timed to five minutes
ROUNDING = 0.1 / TICKS  # days: keeps a time on its own tick, however it was rounded
# A fire day begins at 14:30, solar time, just after the afternoon passes. The next run is then a fresh draw.
DAY_START = 14.5 / 24
MORNING = DAY_START - 7 / 24  # days from 07:00 until then
QUIET_DAYS = 5  # after its last hot spot, for which a fire is followed
LOCATION_ERROR = 0.35  # of a hot spot, as a standard deviation in cells


@dataclass(frozen=True)
class Passes:
    """In order of time."""

    time: Float[np.ndarray, " overpass"]  # days since the fire's origin, in whole ticks
    pixel: Float[np.ndarray, " overpass"]  # the instrument's nominal pixel side, in cells
    satellite: Int[np.ndarray, " overpass"]

    def __len__(self) -> int:
        return len(self.time)

    def __getitem__(self, index: np.ndarray) -> "Passes":
        return Passes(self.time[index], self.pixel[index], self.satellite[index])

    @property
    def night(self) -> Int[np.ndarray, " overpass"]:
        return ((self.time + MORNING) % 1 >= 0.5).astype(np.int64)

    @property
    def day(self) -> Int[np.ndarray, " overpass"]:
        """Counted from morning to morning, so that an afternoon's passes share their sky."""
        return (self.time + MORNING).astype(np.int64)


@dataclass(frozen=True)
class Spots:
    """In order of time. Cell (0, 0) covers the places from (0, 0) to (1, 1)."""

    overpass: Int[np.ndarray, " spot"]
    place: Float[np.ndarray, "spot 2"]  # row, column
    size: Float[np.ndarray, "spot 2"]  # of the footprint, in cells

    def __len__(self) -> int:
        return len(self.place)

    def __getitem__(self, index: np.ndarray | slice) -> "Spots":
        return Spots(self.overpass[index], self.place[index], self.size[index])

    @property
    def cells(self) -> tuple[np.ndarray, ...]:
        """Their rows and columns, as an index into the grid."""
        return tuple(self.place.astype(int).T)


@dataclass(frozen=True, eq=False)
class Fire:
    """Times are in days since its `origin`, and places in cells."""

    name: str  # unique in its file, and safe as a file name
    shape: tuple[int, ...]  # rows, columns
    origin: float  # time 0, in days since 1970-01-01 UTC: the start of a fire day before the first hot spot
    passes: Passes
    spots: Spots
    first_day: int  # UTC days since 1970-01-01: that of the first hot spot
    last_day: int  # and the file's last
    crs: str = ""
    transform: tuple[float, ...] = ()  # as rasterio.Affine takes it
    centre: tuple[float, float] = (0.0, 0.0)  # latitude, longitude
    entry: float = 0.0  # when it had grown enough to count as a fire
    margin: float = np.inf  # cells around its hot spots, beyond which it has not gone; by default the whole grid
    ongoing: bool = False  # it seems to have burned before the file began
    covariates: Sequence[Float32[np.ndarray, "#day #cell covariate"]] = ()  # by fire day, the last of which holds
    burnable: Float[np.ndarray, "row column"] | float = 1.0  # the share of each cell that is no barrier
    fuel: Float32[np.ndarray, "day cell direction"] | None = None  # what a network made of the covariates
    hidden: Bool[np.ndarray, "overpass cell"] | None = None  # what a pass could not see
    exact: bool = False  # whether each hot spot names the cell that burns, as in a mask with no footprints

    @property
    def spot_times(self) -> Float[np.ndarray, " spot"]:
        return self.passes.time[self.spots.overpass]

    @property
    def first_date(self) -> int:
        """A fire day begins in the afternoon, when most ground burns, and takes the local date of that afternoon."""
        return int(self.origin + self.centre[1] / 360)

    @cached_property
    def interior(self, radius: int = 16, front: int = 2) -> Mask:
        """What an ongoing fire's first day encloses. Most of it has burned.

        A disc of this `radius` cannot reach it, and it lies behind fronts that are `front` cells wide.
        """
        if not self.ongoing:
            return np.zeros((1, 1), bool)
        hot = self.counts(self.spots_on(self.first_day)) > 0
        return close(hot, radius) & (ndimage.distance_transform_edt(~hot) > front)

    def midnight(self, day: int) -> float:
        """The fire's time at the start of a UTC day."""
        return day - self.origin

    def before(self, time: float) -> "Fire":
        """What was known then."""
        time -= ROUNDING  # a pass at that very time comes after, however it was rounded
        return replace(self, passes=self.passes[self.passes.time < time], spots=self.spots[self.spot_times < time])

    def spots_on(self, day: int) -> Spots:
        """Those of a UTC day."""
        return self.spots[np.floor(self.spot_times + self.origin + ROUNDING) == day]

    def observed(self, day: int) -> bool:
        """Whether a UTC day has passes."""
        return day in np.floor(self.passes.time + self.origin + ROUNDING)

    def scored(self, day: int) -> bool:
        """Whether the day has passes, and the fire already counted as one."""
        return self.observed(day) and self.midnight(day) > self.entry

    def counts(self, spots: Spots) -> Int[np.ndarray, "row column"]:
        """Of these hot spots, in each cell."""
        counts = np.zeros(self.shape, int)
        np.add.at(counts, spots.cells, 1)
        return counts

    def touched(self, day: int) -> Mask:
        """The cells that a 375 m square around one of the day's hot spots overlaps."""
        touched = np.zeros(self.shape, bool)
        rows, columns = np.floor(self.spots_on(day).place - 0.5).astype(int).T
        for down, across in np.ndindex(2, 2):
            touched[rows + down, columns + across] = True
        return touched


def close(mask: Mask, radius: float) -> Mask:
    """The mask with every gap filled that a disc of that radius cannot enter."""
    room = int(radius) + 2
    grown = ndimage.distance_transform_edt(~np.pad(mask, room)) <= radius
    return (ndimage.distance_transform_edt(grown) > radius)[room:-room, room:-room]


def room_to_run(place: Float[np.ndarray, "spot 2"], times: Float[np.ndarray, " spot"], *, most: int = 80) -> float:
    """The cells that a forecast needs beyond the margin: twice the furthest that the hot spots have gone in a day."""
    sides = np.maximum.accumulate(np.hstack([place, -place]))
    day_before = np.maximum(times.searchsorted(times - 1, "right") - 1, 0)
    return min(2 * (sides - sides[day_before]).max(initial=0), most)


def share_of_footprint(offset: np.ndarray, size: np.ndarray | float) -> np.ndarray:
    """Along one axis, the share of a blurred footprint in a cell whose middle is `offset` from the hot spot."""

    def twice_integrated(x: np.ndarray) -> np.ndarray:
        z = x / LOCATION_ERROR
        return LOCATION_ERROR * (z * ndtr(z) + np.exp(-z * z / 2) / np.sqrt(2 * np.pi))

    halves = (1 + size) / 2, (1 - size) / 2
    outer, inner = (twice_integrated(offset + half) + twice_integrated(offset - half) for half in halves)
    return np.maximum((outer - inner) / size, 0)

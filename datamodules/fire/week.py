"""One fire, seen once a day on a square grid."""

from collections.abc import Collection
from dataclasses import dataclass
from functools import cache

import numpy as np
from jaxtyping import Bool, Float32, Int8
from scipy import ndimage

from app.fire.fire import Fire, Passes, Spots
from app.model.study import NO_RESULT, Group

UNOBSERVED = NO_RESULT
STATES = ("unburned", "active", "burned")
PASS = 71 / 72  # of a fire day: the afternoon pass
NO_EDGES = np.empty((2, 0), int), np.empty(0)  # nor their weights: a fire's models find neighbours on the grid


@dataclass(frozen=True, eq=False)
class FireWeek:
    """Only `name` and `fire` are needed."""

    name: str  # unique in its data set, and safe as a file name
    fire: Int8[np.ndarray, "day row column"]  # 1 detected, 0 not detected, or UNOBSERVED
    # The standardised bands with missing values as 0, then one channel per band that is 1 where it was missing.
    covariates: Float32[np.ndarray, "day band row column"] | None = None
    start: str | None = None  # YYYY-MM-DD
    crs: str | None = None  # WKT or a PROJ string
    # (a, b, c, d, e, f) as rasterio.Affine takes them: x = a column + b row + c, y = d column + e row + f.
    transform: tuple[float, ...] | None = None
    centre: tuple[float, float] | None = None  # latitude, longitude; for splitting by place, never for a model

    @property
    def dates(self) -> list[str]:
        """A label for each day."""
        days = range(len(self.fire))
        return [str(np.datetime64(self.start) + day) if self.start else f"day {day + 1}" for day in days]

    def group(self, given: Collection[int] | None = None, hide_covariates: bool = False) -> Group:
        """The cells in row-major order, with time in days. Days that are not `given` have no results.

        With `hide_covariates` those days repeat the covariates of the last given day before them.
        """
        days, rows, columns = self.fire.shape
        times = np.arange(days, dtype=float)
        masks, bands = self._shown(given, hide_covariates)
        results = masks.reshape(days, -1, 1)
        features = None if bands is None else bands.reshape(-1, rows * columns).T
        return Group(self.name, _cell_names(rows, columns), *NO_EDGES, 0.0, days - 1.0, times, results, times, features)

    def as_fire(self, exact: bool, regime: str, given: Collection[int] | None = None) -> Fire:
        """Each day that was seen is one pass, at the end of a fire day. The grid gains a border, which never burns.

        If `exact`, each detected cell is a hot spot. Else each 2 x 2 of them is, and each cell that is left over.
        """
        masks, bands = self._shown(given, regime == "past")
        masks = np.pad(masks, ((0, 0), (1, 1), (1, 1)))
        days = np.flatnonzero((masks[:, 1:-1, 1:-1] != UNOBSERVED).any((1, 2)) | (np.arange(len(masks)) == 0))
        corners, left = stamps(masks[days] == 1)
        found = np.add(np.argwhere(masks[days] == 1 if exact else left), (0, 0.5, 0.5))
        found = found if exact else np.vstack([found, np.add(np.argwhere(corners), (0, 1, 1))])
        found = found[np.argsort(found[:, 0], kind="stable")]
        spots = Spots(found[:, 0].astype(int), found[:, 1:], np.ones((len(found), 2)))
        hidden = (masks[days] == UNOBSERVED).reshape(len(days), -1)
        blocks = []
        if bands is not None:
            if regime != "week":  # a day's images are taken at its end, and show its fire
                bands = bands[np.maximum(np.arange(len(bands)) - 1, 0)]
            blocks = [np.pad(bands, ((0, 0), (0, 0), (1, 1), (1, 1)), "edge").reshape(*bands.shape[:2], -1).mT]
        about = {"covariates": blocks, "hidden": hidden if hidden.any() else None, "exact": exact}
        return Fire(self.name, masks.shape[1:], 0.0, daily_passes(days), spots, 0, len(masks) - 1, **about)  # type: ignore[arg-type]

    def _shown(self, given: Collection[int] | None, hide_covariates: bool) -> tuple[np.ndarray, np.ndarray | None]:
        days = np.arange(len(self.fire))
        shown = np.isin(days, days if given is None else list(given))
        bands = self.covariates
        if bands is not None and hide_covariates:
            bands = bands[np.maximum.accumulate(days * shown)]
        return np.where(shown[:, None, None], self.fire, np.int8(NO_RESULT)), bands


def daily_passes(days: Collection[int]) -> Passes:
    """The passes that give these days' masks."""
    return Passes(np.add(list(days), PASS), np.ones(len(days)), np.zeros(len(days), int))


def stamps(hot: Bool[np.ndarray, "day row column"]) -> tuple[np.ndarray, np.ndarray]:
    """The upper left cells of the 2 x 2 blocks that are all `hot`, and the hot cells that lie in no such block."""
    blocks = np.ones((1, 2, 2), bool)
    corners = hot[:, 1:, 1:] & hot[:, 1:, :-1] & hot[:, :-1, 1:] & hot[:, :-1, :-1]
    return corners, hot & ~ndimage.binary_opening(hot, blocks)


@cache
def _cell_names(rows: int, columns: int) -> tuple[str, ...]:
    return tuple(f"r{row}c{column}" for row in range(rows) for column in range(columns))

"""One fire, seen once a day on a square grid."""

from collections.abc import Collection
from dataclasses import dataclass
from functools import cache

import numpy as np
from jaxtyping import Float32, Int8

from app.model.study import NO_RESULT, Group

UNOBSERVED = NO_RESULT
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
        shown = np.ones(days, bool) if given is None else np.isin(np.arange(days), list(given))
        results = np.where(shown[:, None, None], self.fire, np.int8(NO_RESULT)).reshape(days, -1, 1)
        bands = self.covariates
        if bands is not None and hide_covariates:
            bands = bands[np.maximum.accumulate(np.arange(days) * shown)]
        features = None if bands is None else bands.reshape(-1, rows * columns).T
        return Group(self.name, _cell_names(rows, columns), *NO_EDGES, 0.0, days - 1.0, times, results, times, features)


@cache
def _cell_names(rows: int, columns: int) -> tuple[str, ...]:
    return tuple(f"r{row}c{column}" for row in range(rows) for column in range(columns))

"""What the fire readers share: optional libraries, the paper's filter, and places on the Earth."""

import importlib
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import cache
from typing import Any

import numpy as np
from jaxtyping import Bool, Float, Int
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components

from app.common.errors import InputError
from app.config.fire import FireDataOptions

CELL_METRES = 375.0
EARTH_KM = 6371.0


def geo_library(name: str) -> Any:
    """Import rasterio, h5py or pyproj, which only some fire formats need."""
    try:
        return importlib.import_module(name)
    except ImportError as error:
        raise InputError(
            f'This fire format needs {name}, which could not be imported. Run pip install ".[geo]" in a clone.'
        ) from error


@dataclass
class ReadingLog:
    """What a reader left out, and why."""

    options: FireDataOptions
    notes: list[str] = field(default_factory=list)
    failures: Counter[str] = field(default_factory=Counter)
    bad_files: list[str] = field(default_factory=list)
    rows_left_out: Counter[str] = field(default_factory=Counter)
    encoding: str | None = None  # of tables that are not Unicode

    def bad_file(self, problem: str) -> None:
        if self.options.bad_files == "refuse":
            raise InputError(f"{problem}. Replace it, or set data.fire.bad_files=skip to go on without it.")
        self.bad_files.append(problem)

    def passes_filter(self, burning: Bool[np.ndarray, " day"], usual_days: int) -> bool:
        """The paper's filter. A week that fails both conditions is counted under both."""
        least = usual_days if self.options.active_days is None else self.options.active_days
        failed = {"had no fire on the first day": not burning[0]}
        if least:
            failed[f"had fire on fewer than {least} later days (data.fire.active_days)"] = burning[1:].sum() < least
        self.failures.update({condition: int(fails) for condition, fails in failed.items()})
        return not any(failed.values())

    def conclude(self, source: object, kept: int, found: int, noun: str, remedy: str) -> list[str]:
        """The notes for the user, or an error if nothing was kept."""
        counts = "; ".join(f"{count} {condition}" for condition, count in self.failures.items() if count or not kept)
        if not kept:
            skipped = (
                f" Skipped as unusable: {len(self.bad_files)}, first {self.bad_files[0]}." if self.bad_files else ""
            )
            raise InputError(f"{source}: no week passes the filter. Of {found} {noun}, {counts}.{skipped} {remedy}")
        if self.bad_files:
            self.notes += [f"Skipped as unusable: {len(self.bad_files)}.", *(f"{line}." for line in self.bad_files)]
        return [*self.notes, f"Kept {kept} of {found} {noun}" + (f": {counts}." if kept < found else ".")]


def to_space(
    latitude: Float[np.ndarray, " point"], longitude: Float[np.ndarray, " point"]
) -> Float[np.ndarray, "point 3"]:
    """Earth-centred km, in which neither the poles nor the date line is special."""
    north = np.radians(latitude)
    east = np.radians(longitude)
    return EARTH_KM * np.stack([np.cos(north) * np.cos(east), np.cos(north) * np.sin(east), np.sin(north)], axis=1)


def components(pairs: Int[np.ndarray, "pair 2"], count: int) -> Int[np.ndarray, " point"]:
    """A label per point, shared by the points that a chain of pairs joins."""
    links = coo_array((np.ones(len(pairs), bool), (pairs[:, 0], pairs[:, 1])), shape=(count, count))
    return connected_components(links, directed=False)[1]


def local_crs(latitude: float, longitude: float) -> str:
    """Metres east and north of a point."""
    return f"+proj=aeqd +lat_0={latitude:.6f} +lon_0={longitude:.6f} +datum=WGS84 +units=m"


def cells_from(centre: tuple[float, float], latitude: np.ndarray, longitude: np.ndarray) -> Float[np.ndarray, "spot 2"]:
    """Cells south and east of the middle of `local_crs`. Its geodesics are used, as a projection is slow to set up."""
    north, east = (np.full(len(latitude), round(degrees, 6)) for degrees in centre)
    bearing, _, metres = _ellipsoid().inv(east, north, longitude, latitude)
    return np.column_stack([-np.cos(np.radians(bearing)), np.sin(np.radians(bearing))]) * metres[:, None] / CELL_METRES


@cache
def _ellipsoid() -> Any:
    return geo_library("pyproj").Geod(ellps="WGS84")


def centred_transform(shape: Sequence[int], x: float = 0.0, y: float = 0.0) -> tuple[float, ...]:
    """A north-up grid of 375 m cells with its middle at (x, y)."""
    rows, columns = shape
    return CELL_METRES, 0.0, x - CELL_METRES * columns / 2, 0.0, -CELL_METRES, y + CELL_METRES * rows / 2

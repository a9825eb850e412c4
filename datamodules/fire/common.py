"""What the fire readers share: optional libraries, the record of what was left out, days, and places on the Earth."""

import importlib
import zipfile
import zlib
from collections import Counter
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field
from datetime import date
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from jaxtyping import Bool, Float

from app.common.errors import InputError
from app.common.text import listing
from app.config.fire import FireDataOptions

CELL_METRES = 375.0
CELL_KM = CELL_METRES / 1000
EARTH_KM = 6371.0
EPOCH = date(1970, 1, 1)  # days count from here, in UTC
PLACE = ["latitude", "longitude"]
# What reading a damaged zip archive or .npz file may raise.
DAMAGE = OSError, ValueError, KeyError, EOFError, RuntimeError, zipfile.BadZipFile, zlib.error

Place = tuple[float, float]  # latitude, longitude
Mask = Bool[np.ndarray, "row column"]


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
    """What a reader of `path` left out, and why."""

    path: Path
    options: FireDataOptions
    encoding: str | None = None  # of tables that are not Unicode
    notes: list[str] = field(default_factory=list)
    failures: Counter[str] = field(default_factory=Counter)  # weeks, by the condition that they failed
    left_out: Counter[str] = field(default_factory=Counter)  # rows, by the reason

    def bad_file(self, problem: object) -> None:
        """Name a file that cannot be used, or refuse it."""
        problem = str(problem).rstrip(".")
        if self.options.bad_files == "refuse":
            raise InputError(f"{problem}. Replace it, or set data.fire.bad_files=skip to go on without it.")
        self.notes.append(f"Skipped as unusable: {problem}.")

    def without(self, rows: pd.DataFrame, reasons: pd.Series) -> pd.DataFrame:
        """The rows that have no reason to be left out. The others are counted."""
        unwanted = reasons != ""
        self.left_out.update(reasons[unwanted].value_counts().to_dict())
        if unwanted.all():
            raise InputError(f"{self.path}: no hot spot is usable ({self.counts()}). Download more, or other, data.")
        return rows[~unwanted]

    def counts(self) -> str:
        """The rows that were left out so far, in words."""
        return "; ".join(f"{count} {reason}" for reason, count in self.left_out.items()) or "none"

    def passes_filter(self, burning: Bool[np.ndarray, " day"], usual_days: int) -> bool:
        """The paper's filter. A week that fails both conditions is counted under both."""
        least = usual_days if self.options.active_days is None else self.options.active_days
        failed = {"had no fire on the first day": int(not burning[0])}
        if least:
            failed[f"had fire on fewer than {least} later days (data.fire.active_days)"] = int(
                burning[1:].sum() < least
            )
        self.failures.update(failed)
        return not any(failed.values())

    def conclude(self, kept: int, found: int, noun: str, remedy: str) -> None:
        """Note how many weeks were kept. It is an error if none was."""
        counts = "; ".join(f"{count} {condition}" for condition, count in self.failures.items() if count or not kept)
        if not kept:
            notes = " ".join([*self.notes[:3], remedy])
            raise InputError(f"{self.path}: no week passes the filter. Of {found} {noun}, {counts}. {notes}")
        self.notes.append(f"Kept {kept} of {found} {noun}" + (f": {counts}." if kept < found else "."))


def day_in(name: str) -> int | None:
    """The day with which a name begins, as YYYY-MM-DD."""
    try:
        return (date.fromisoformat(name[:10]) - EPOCH).days
    except ValueError:
        return None


def date_of(day: float) -> str:
    """A day as YYYY-MM-DD."""
    return str(np.datetime64(int(day), "D"))


def dates_of(days: Iterable[int]) -> str:
    """Some days, for a message."""
    return listing([date_of(day) for day in days], 5)


def to_space(places: Any) -> Float[np.ndarray, "*point 3"]:
    """Latitudes and longitudes as Earth-centred km, in which neither the poles nor the date line is special."""
    north, east = np.radians(np.asarray(places)).T
    return EARTH_KM * np.stack([np.cos(north) * np.cos(east), np.cos(north) * np.sin(east), np.sin(north)], axis=-1)


def middle_of(points: Float[np.ndarray, "point axis"]) -> int:
    """The position of the point that is nearest to their mean."""
    return np.square(points - points.mean(0)).sum(1).argmin()


def local_crs(latitude: float, longitude: float) -> str:
    """Metres east and north of a point."""
    return f"+proj=aeqd +lat_0={latitude:.6f} +lon_0={longitude:.6f} +datum=WGS84 +units=m"


def cells_from(centre: Place, spots: pd.DataFrame | np.ndarray) -> Float[np.ndarray, "spot 2"]:
    """Cells south and east of the middle of `local_crs`. Its geodesics are used, as a projection is slow to set up."""
    north, east = (np.full(len(spots), round(degrees, 6)) for degrees in centre)
    ellipsoid = geo_library("pyproj").Geod(ellps="WGS84")
    bearing, _, metres = ellipsoid.inv(east, north, np.array(spots["longitude"]), np.array(spots["latitude"]))
    bearing = np.radians(bearing)
    return np.column_stack([-np.cos(bearing), np.sin(bearing)]) * metres[:, None] / CELL_METRES


def centred_transform(shape: Sequence[int], x: float = 0.0, y: float = 0.0) -> tuple[float, ...]:
    """A north-up grid of 375 m cells with its middle at (x, y)."""
    rows, columns = shape
    return CELL_METRES, 0.0, x - CELL_METRES * columns / 2, 0.0, -CELL_METRES, y + CELL_METRES * rows / 2

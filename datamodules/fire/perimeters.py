"""Perimeters that an agency mapped, and the fires of a hot-spot file that they belong to."""

import json
from dataclasses import dataclass
from itertools import product
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from app.common.errors import InputError
from app.fire.fire import Fire
from datamodules.fire.common import Mask, Place, geo_library
from datamodules.fire.whole import Event, HotSpotFile

# The properties that are read, in order of preference and in any case. The prefixed ones are those of WFIGS.
NAMES = "fire", "poly_incidentname", "attr_incidentname", "incidentname"
TIMES = "date", "published", "poly_polygondatetime", "poly_datecurrent", "datecurrent"


@dataclass(frozen=True)
class Perimeter:
    """A GeoJSON geometry in longitude and latitude."""

    name: str
    time: float  # UTC days since 1970
    geometry: dict[str, Any]
    bounds: tuple[float, float, float, float]  # west, south, east, north

    @property
    def day(self) -> int:
        """It is taken to show the fire as it was at the start of this UTC day."""
        return int(self.time)

    @property
    def corners(self) -> list[Place]:
        """Of its box."""
        return list(product(self.bounds[1::2], self.bounds[::2]))

    def supersedes(self, earlier: "Perimeter", *, days: int = 90) -> bool:
        """Whether both are of one fire. Names recur, so they must also overlap, within so many days."""
        apart = geo_library("rasterio.coords").disjoint_bounds(self.bounds, earlier.bounds)
        return self.name == earlier.name and self.time - earlier.time < days and not apart

    def on(self, fire: Fire) -> Mask:
        """The cells whose middles it encloses."""
        outline = geo_library("rasterio.warp").transform_geom("EPSG:4326", fire.crs, self.geometry)
        transform = geo_library("rasterio").Affine(*fire.transform)
        return geo_library("rasterio.features").rasterize([outline], fire.shape, transform=transform) > 0


def read_perimeters(path: Path, notes: list[str]) -> list[Perimeter]:
    """The last one of each fire. Features without a name are each a fire of their own."""
    try:
        features = json.loads(path.read_bytes())["features"]
        drawn = [(number, feature) for number, feature in enumerate(features, 1) if feature["geometry"]]
    except (OSError, ValueError, KeyError, TypeError):
        raise InputError(f"data.fire.perimeters: {path} cannot be read as a GeoJSON FeatureCollection.") from None
    if len(drawn) < len(features):
        notes.append(f"{path}: features left out for having no geometry: {len(features) - len(drawn)}.")
    by_name: dict[str, list[Perimeter]] = {}
    for number, feature in drawn:
        try:
            perimeter = _perimeter(feature, number)
        except (ValueError, KeyError, TypeError, AttributeError, StopIteration):
            raise InputError(
                f"data.fire.perimeters: {path}, feature {number}, cannot be read. Give a polygon in longitude and "
                "latitude, with a `date` or `published` as YYYY-MM-DD, or with the fields of WFIGS."
            ) from None
        by_name.setdefault(perimeter.name, []).append(perimeter)
    last = []
    for named in by_name.values():
        named.sort(key=lambda each: (each.time, np.subtract(each.bounds[2:], each.bounds[:2]).prod()))  # fires grow
        last += [each for at, each in enumerate(named, 1) if not any(later.supersedes(each) for later in named[at:])]
    return last


def _perimeter(feature: dict[str, Any], number: int) -> Perimeter:
    about = {key.lower(): value for key, value in feature["properties"].items() if value not in (None, "")}
    when = next(about[key] for key in TIMES if key in about)
    if isinstance(when, int | float) and when > 1e11:  # ArcGIS counts milliseconds
        when = pd.Timestamp(when, unit="ms")
    time = pd.to_datetime(str(when), format="ISO8601", utc=True).timestamp() / 86400
    geometry = feature["geometry"]
    west, south, east, north = bounds = geo_library("rasterio.features").bounds(geometry)
    if "Polygon" not in geometry["type"] or max(-west, east) > 180 or max(-south, north) > 90:
        raise ValueError
    return Perimeter(str(next((about[key] for key in NAMES if key in about), number)), time, geometry, bounds)


def mapped_fires(file: HotSpotFile, perimeter: Perimeter, *, delay: int = 30, share: float = 0.7) -> list[Fire]:
    """The fire that a perimeter belongs to, as far as it was seen by then: by all satellites, and by its main one.

    Its last hot spot is at most `delay` days before the perimeter, which encloses at least this `share` of them.
    """
    west, south, east, north = perimeter.bounds

    def spots_inside(event: Event) -> int:
        if abs(event.centre[0] - south) > 3:
            return 0
        spots = event.spots[event.spots["day"] < perimeter.day]
        inside = spots["latitude"].between(south, north) & spots["longitude"].between(west, east)
        return int(inside.sum()) if spots["day"].max() >= perimeter.day - delay else 0

    event = max(file.events, key=spots_inside)
    if not spots_inside(event):
        return []
    satellites = event.spots["satellite"][event.spots["day"] < perimeter.day]
    records = event, file.thinned(event, satellites.mode()[0]) if satellites.nunique() > 1 else None
    fires = [file.fire(record, last_day=perimeter.day - 1, room=False) for record in records if record]
    return fires if perimeter.on(fires[0])[fires[0].spots.cells].mean() >= share else []

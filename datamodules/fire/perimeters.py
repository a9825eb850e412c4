"""Perimeters that an agency mapped, and the fires of a hot-spot file that they belong to."""

import json
from dataclasses import dataclass
from datetime import date
from pathlib import Path
from typing import Any

from app.common.errors import InputError
from app.fire.whole.fire import Fire
from datamodules.fire.common import EPOCH, Mask, geo_library
from datamodules.fire.whole import Event, HotSpotFile


@dataclass(frozen=True)
class Perimeter:
    """A GeoJSON geometry in longitude and latitude."""

    name: str
    day: int  # UTC days since 1970. It shows the fire as it was at the start of that day.
    geometry: dict[str, Any]
    bounds: tuple[float, float, float, float]  # west, south, east, north

    def on(self, fire: Fire) -> Mask:
        """The cells whose middles it encloses."""
        outline = geo_library("rasterio.warp").transform_geom("EPSG:4326", fire.crs, self.geometry)
        transform = geo_library("rasterio").Affine(*fire.transform)
        return geo_library("rasterio.features").rasterize([outline], fire.shape, transform=transform) > 0


def read_perimeters(path: Path) -> list[Perimeter]:
    """The last one of each `fire`. Features without that property are each a fire of their own."""
    last: dict[str, Perimeter] = {}
    number = 0
    try:
        for number, feature in enumerate(json.loads(path.read_bytes())["features"], 1):
            about = feature["properties"]
            geometry = feature["geometry"]
            day = (date.fromisoformat(str(about.get("date") or about["published"])[:10]) - EPOCH).days
            west, south, east, north = bounds = geo_library("rasterio.features").bounds(geometry)
            if "Polygon" not in geometry["type"] or max(-west, east) > 180 or max(-south, north) > 90:
                raise ValueError("it is no polygon in degrees")
            name = str(about.get("fire", number))
            if name not in last or day >= last[name].day:
                last[name] = Perimeter(name, day, geometry, bounds)
    except (OSError, ValueError, KeyError, TypeError, AttributeError) as error:
        raise InputError(
            f"data.fire.perimeters: {path}{f', feature {number},' * bool(number)} cannot be read ({error!r}). Give "
            "GeoJSON polygons in longitude and latitude, each with a `date` or `published` as YYYY-MM-DD."
        ) from None
    return list(last.values())


def mapped_fire(file: HotSpotFile, perimeter: Perimeter, *, delay: int = 30, share: float = 0.7) -> Fire | None:
    """The fire that a perimeter belongs to, as far as it was seen by then.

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
        return None
    fire = file.fire(event, last_day=perimeter.day - 1)
    return fire if perimeter.on(fire)[fire.spots.cells].mean() >= share else None

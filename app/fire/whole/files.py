"""A fire's maps as GeoTIFFs, and its outlines as GeoJSON."""

from pathlib import Path
from typing import Any

import numpy as np
from jaxtyping import Float32

from app.common.files import write_atomically
from app.fire.whole.course import CELL_KM2, POINTS, Course
from app.fire.whole.fire import Fire
from datamodules.fire.common import geo_library


def write_rasters(course: Course, folder: Path) -> None:
    fire, dates = course.fire, list(course.days["date"])
    for name, values, bands, unit in (
        ("reached", course.reached, dates, "probability"),
        ("detection", course.detection, dates, "probability"),
        ("arrival", course.arrival, list(POINTS), f"days since {dates[0]} 00:00 UTC"),
    ):
        write_raster(fire, values, bands, unit, folder / f"{fire.name}_{name}.tif")


def write_raster(
    fire: Fire, values: Float32[np.ndarray, "band row column"], bands: list[str], unit: str, path: Path
) -> None:
    rasterio, (count, height, width) = geo_library("rasterio"), values.shape
    place = {"crs": fire.crs, "transform": rasterio.Affine(*fire.transform), "height": height, "width": width}
    form = {"driver": "GTiff", "dtype": "float32", "nodata": np.nan, "compress": "deflate", "interleave": "band"}
    with rasterio.MemoryFile() as memory:  # GDAL would only log a full disk
        with memory.open(count=count, **place, **form) as image:
            image.write(values)
            image.descriptions, image.units = bands, [unit] * count
        write_atomically(path, memory.read())


def outlines(course: Course) -> list[dict[str, Any]]:
    """For each day, the cells that the fire has more likely reached than not, in longitude and latitude."""
    shapes, warp = geo_library("rasterio.features").shapes, geo_library("rasterio.warp")
    transform, features = geo_library("rasterio").Affine(*course.fire.transform), []
    before, geometry = np.zeros(course.fire.shape, bool), None
    for chance, day in zip(course.reached, course.days.itertuples(), strict=True):
        inside = chance >= 0.5
        if (inside != before).any():
            parts = [shape["coordinates"] for shape, _ in shapes(inside.astype(np.uint8), inside, transform=transform)]
            outline = {"type": "MultiPolygon", "coordinates": parts}
            before, geometry = inside, warp.transform_geom(course.fire.crs, "EPSG:4326", outline, precision=5)
        area = round(float(inside.sum() * CELL_KM2), 2)
        about = {"fire": day.fire, "date": day.date, "area_km2": area, "forecast": bool(day.forecast)}
        features.append({"type": "Feature", "properties": about, "geometry": geometry})
    return features

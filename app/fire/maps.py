"""The probability maps of a run, as arrays and as GeoTIFFs."""

from importlib.util import find_spec
from pathlib import Path
from typing import Any

import numpy as np
from jaxtyping import Float

from app.common.files import write_atomically
from app.fire.scores import Maps
from datamodules.fire.common import geo_library
from datamodules.fire.week import FireWeek


def write_geotiff(
    grid: Any,
    folder: Path,
    name: str,
    values: Float[np.ndarray, "band row column"],
    bands: list[str],
    unit: str = "probability",
) -> None:
    """`FOLDER/GRID_NAME.tif`, with the name, `crs` and `transform` of a week or a whole fire."""
    rasterio = geo_library("rasterio")
    count, height, width = values.shape
    place = grid.crs, rasterio.Affine(*grid.transform)
    with rasterio.MemoryFile() as memory:  # GDAL would only log a full disk
        with memory.open(
            "GTiff", width, height, count, *place, "float32", np.nan, compress="deflate", interleave="band"
        ) as image:
            image.write(values)
            image.descriptions = bands
            image.units = [unit] * count
        write_atomically(folder / f"{grid.name}_{name}.tif", memory.read())


def write_maps(maps: dict[str, Maps], weeks: list[FireWeek], folder: Path) -> list[str]:
    """`maps.npz` has an array per name. `maps/WEEK_NAME.tif` has a band per day. Returns notes for the user."""
    np.savez(folder / "maps.npz", name=[week.name for week in weeks], allow_pickle=False, **maps)
    if not any(week.crs for week in weeks):
        return ["These weeks have no coordinates, so the probability maps are in maps.npz and not in GeoTIFFs."]
    if not find_spec("rasterio"):
        return ['The probability maps are in maps.npz only. For GeoTIFFs, run pip install ".[geo]" in a clone.']
    for index, week in enumerate(weeks):
        for name, values in maps.items() if week.crs else ():
            write_geotiff(week, folder / "maps", name, values[index], week.dates)
    return []

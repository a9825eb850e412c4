"""Maps on a fire's grid, as GeoTIFFs."""

from pathlib import Path
from typing import Any

import numpy as np
from jaxtyping import Float

from app.common.files import write_atomically
from datamodules.fire.common import geo_library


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

"""GeoTIFFs in any CRS, brought onto each fire's grid."""

import re
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np
from jaxtyping import Float

from app.common.errors import InputError
from app.config.fire import FireDataOptions
from app.fire.fire import Fire
from datamodules.fire.common import CELL_METRES, day_in, geo_library

Layers = dict[str, Float[np.ndarray, "#day #cell"]]


class Raster:
    """One band for all time. Or one for each day: bands described by their dates, or a folder of dated files."""

    def __init__(self, path: Path, options: FireDataOptions) -> None:
        self.path = path
        self.name = path.stem
        self.direction = self.name in options.directions
        self.classes = self.name in options.categories
        self.heights = self.name == options.elevation
        if path.is_dir():
            files = [file for file in path.glob("*.[tT][iI][fF]*") if file.suffix != ".xml"]
            dated = [(day_in(file.name), (file, 1)) for file in files]
        else:
            with _opened(path) as image:
                dated = [(day_in(name or ""), (path, band)) for band, name in enumerate(image.descriptions, 1)]
        self.days = {day: source for day, source in dated if day}
        if dated != [(None, (path, 1))] and not 0 < len(self.days) == len(dated):
            raise InputError(
                f"data.fire.rasters: {path} must be one band, or have one band or file for each day, whose "
                "description or name begins with its date as YYYY-MM-DD."
            )

    def gives(self, covariate: str) -> bool:
        """Whether a covariate is one of its layers."""
        ending = "_(sin|cos)" if self.direction else "=.*" if self.classes else "(_slope\\w*)?" if self.heights else ""
        return bool(re.fullmatch(re.escape(self.name) + ending, covariate))

    def on(self, fire: Fire, days: int) -> Layers:
        """For the fire's first days. Missing values are NaN."""
        if not self.days:
            return {name: values.reshape(1, -1) for name, values in self._encoded(self.path, 1, fire).items()}
        layers = Layers()
        for day in self.days.keys() & range(fire.first_date, fire.first_date + days):
            for name, values in self._encoded(*self.days[day], fire).items():
                if name not in layers:
                    layers[name] = np.full((days, values.size), np.nan, np.float32)
                layers[name][day - fire.first_date] = values.ravel()
        return layers

    def _encoded(self, path: Path, band: int, fire: Fire, *, fine: int = 4, most_classes: int = 40) -> Layers:
        """Directions and classes are sampled `fine` times along a cell's side, and averaged once encoded."""
        if self.heights:
            heights = _warped(path, band, fire, 1)
            south, east = np.gradient(heights, CELL_METRES)
            slope = {"": np.hypot(south, east), "_east": east, "_north": -south}
            return {self.name: heights} | {f"{self.name}_slope{part}": values for part, values in slope.items()}
        if not self.direction and not self.classes:
            return {self.name: _warped(path, band, fire, 1)}
        values = _warped(path, band, fire, fine)
        if self.direction:
            # Slope maps mark flat ground with an aspect of -1 or -9999. Other negative values are directions.
            signed = ((values >= -360) & (values < 0) & (values != -1)).any()
            sloped = values >= (-360 if signed else 0)
            layers = {f"{self.name}_{each.__name__}": each(np.radians(values)) * sloped for each in (np.sin, np.cos)}
        elif len(levels := np.unique(values[np.isfinite(values)])) > most_classes or self.days:
            raise InputError(f"data.fire.categories: {self.path} must be one band with at most {most_classes} classes.")
        else:
            layers = {f"{self.name}={level:g}": np.where(np.isnan(values), np.nan, values == level) for level in levels}
        return {name: each.reshape(fire.shape[0], fine, -1, fine).mean((1, 3)) for name, each in layers.items()}


def burnable(options: FireDataOptions, fire: Fire, *, fine: int = 4) -> Float[np.ndarray, "row column"] | float:
    """The share of each cell that is no barrier. Ground that the raster does not cover can burn."""
    if options.barriers is None:
        return 1.0
    values = _warped(Path(options.barriers), 1, fire, fine)
    barred = np.isin(values, options.barrier_classes) if options.barrier_classes else np.nan_to_num(values) != 0
    return 1 - barred.reshape(fire.shape[0], fine, -1, fine).mean((1, 3))


@contextmanager
def _opened(path: Path) -> Iterator[Any]:
    rasterio = geo_library("rasterio")
    try:
        with warnings.catch_warnings(action="ignore"), rasterio.open(path, driver="GTiff") as image:
            if image.crs is None:
                raise InputError(f"{path} has no CRS. Export it again as a GeoTIFF with one.")
            yield image
    except rasterio.errors.RasterioError as error:
        raise InputError(f"{path} cannot be read as a GeoTIFF ({error}). Copy it again.") from None


def _warped(path: Path, band: int, fire: Fire, fine: int) -> Float[np.ndarray, "row column"]:
    rasterio = geo_library("rasterio")
    warp = geo_library("rasterio.warp")
    values = np.full(np.multiply(fire.shape, fine), np.nan, np.float32)
    with _opened(path) as image:
        warp.reproject(
            rasterio.band(image, band),
            values,
            dst_crs=fire.crs,
            dst_transform=rasterio.Affine(*np.divide(fire.transform, (fine, fine, 1) * 2)),
            dst_nodata=np.nan,
            resampling=warp.Resampling.average if fine == 1 else warp.Resampling.nearest,
        )
        values = np.where(np.abs(values) < 1e30, values, np.nan).astype(float)
        return values * image.scales[band - 1] + image.offsets[band - 1]

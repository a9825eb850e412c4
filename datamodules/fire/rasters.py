"""Covariates of one's own: GeoTIFFs in any CRS, brought onto each fire's grid."""

import re
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
from jaxtyping import Float

from app.common.errors import InputError
from app.common.text import listing
from app.config.fire import FireDataOptions
from app.fire.whole.fire import Fire
from datamodules.fire.common import day_in, geo_library

Scales = dict[str, list[float]]  # each covariate's mean and deviation; those of cells come before those of days
Layers = dict[str, np.ndarray]


class Raster:
    """One band for all time. Or one for each day: bands described by their dates, or a folder of dated files."""

    def __init__(self, path: Path, options: FireDataOptions) -> None:
        self.path = path
        self.name = path.stem
        self.direction = self.name in options.directions
        self.classes = self.name in options.categories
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
        ending = "_(sin|cos)" if self.direction else "=.*" if self.classes else ""
        return bool(re.fullmatch(re.escape(self.name) + ending, covariate))

    def on(self, fire: Fire) -> Layers:
        """By cell, or by fire day as means over the grid. Missing values are NaN."""
        if not self.days:
            return self._encoded(self.path, 1, fire)
        # A fire day begins in the afternoon, when most ground burns, and takes the local date of that afternoon.
        first = int(fire.origin + fire.centre[1] / 360)
        count = _days_needed(fire)
        layers = Layers()
        for day in self.days.keys() & range(first, first + count):
            for name, values in self._encoded(*self.days[day], fire).items():
                series = layers.setdefault(name, np.full(count, np.nan))
                if np.isfinite(values).any():
                    series[day - first] = np.nanmean(values)
        return layers

    def _encoded(self, path: Path, band: int, fire: Fire, *, fine: int = 4, most_classes: int = 40) -> Layers:
        """Directions and classes are sampled `fine` times along a cell's side, and averaged once encoded."""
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


class Covariates:
    """The rasters of a config. `measure` scales them on the train fires, and `attach` gives them to a fire."""

    def __init__(self, options: FireDataOptions) -> None:
        self.rasters = [Raster(Path(path), options) for path in options.rasters]
        self.rasters.sort(key=lambda raster: bool(raster.days))
        self.gaps: dict[str, set[str]] = {}  # the fires on which a raster lacks values
        names = [raster.name for raster in self.rasters]
        if len(set(names)) < len(names):
            raise InputError("data.fire.rasters: two files have the same name, which names the covariate. Rename one.")
        if unknown := sorted({*options.directions, *options.categories} - set(names)):
            raise InputError(
                f"data.fire.directions or categories names {listing(unknown)}, but the rasters are {names}."
            )

    def measure(self, fires: Sequence[Fire]) -> Scales:
        """Numbers are standardised. Shares of classes, sines and cosines are only centred."""
        scales = {}
        for raster in self.rasters:
            found = [raster.on(fire) for fire in fires]
            for name in sorted(set().union(*found)):
                values = np.concatenate([_layer(layers, name).ravel() for layers in found if layers])
                if len(values := values[np.isfinite(values)]) and np.ptp(values) > 0:
                    scales[name] = [float(values.mean()), float(values.std()) if name == raster.name else 1.0]
            if not any(map(raster.gives, scales)):
                raise InputError(
                    f"data.fire.rasters: {raster.path} is missing or constant wherever and whenever the fires burn."
                )
        return scales

    def check(self, scales: Scales) -> None:
        """That the rasters are those of the fit."""
        given = [list(filter(raster.gives, scales)) for raster in self.rasters]
        if not all(given) or [name for names in given for name in names] != list(scales):
            raise InputError(
                f"data.fire.rasters: the weights were fitted with {listing(list(scales)) or 'no covariates'}. Give the "
                "rasters, directions and categories of that fit, in its order, or run app.fit with these."
            )

    def attach(self, fire: Fire, scales: Scales) -> Fire:
        """A missing value takes the mean."""
        terrain: list[np.ndarray] = []
        weather: list[np.ndarray] = []
        for raster in self.rasters:
            layers = raster.on(fire) or {"": np.full(_days_needed(fire) if raster.days else fire.shape, np.nan)}
            for name in filter(raster.gives, scales):
                mean, deviation = scales[name]
                values = (_layer(layers, name) - mean) / deviation
                (weather if raster.days else terrain).append(np.nan_to_num(values))
            needed = values[: int(fire.spot_times[-1]) + 1] if raster.days else values[fire.spots.cells]
            if np.isnan(needed).any():
                self.gaps.setdefault(raster.name, set()).add(fire.name)
        return replace(fire, terrain=terrain, weather=weather)

    def notes(self) -> list[str]:
        """For the user, once the fires have their covariates."""
        return [
            f"The raster {name} lacks values where or when these fires burn, and its mean is used: "
            f"{listing(sorted(fires), 5)}."
            for name, fires in self.gaps.items()
        ]


def _days_needed(fire: Fire, *, ahead: int = 22) -> int:
    """More than any forecast needs."""
    return int(fire.passes.time[-1]) + ahead


def _layer(layers: Layers, name: str) -> np.ndarray:
    """A class that a grid lacks has the share 0 there."""
    return layers.get(name, 0 * next(iter(layers.values())))


@contextmanager
def _opened(path: Path) -> Iterator[Any]:
    rasterio = geo_library("rasterio")
    try:
        with warnings.catch_warnings(action="ignore"), rasterio.open(path, driver="GTiff") as image:
            if image.crs is None:
                raise InputError(f"data.fire.rasters: {path} has no CRS. Export it again as a GeoTIFF with one.")
            yield image
    except rasterio.errors.RasterioError as error:
        raise InputError(f"data.fire.rasters: {path} cannot be read as a GeoTIFF ({error}). Copy it again.") from None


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

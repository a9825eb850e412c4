"""Covariates of one's own: GeoTIFFs in any CRS, brought onto each fire's grid."""

import warnings
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np
from jaxtyping import Float

from app.common.errors import InputError
from app.common.text import listing
from app.config.fire import FireDataOptions
from app.fire.whole.fire import Fire
from datamodules.fire.common import geo_library
from datamodules.fire.hot_spot_file import EPOCH
from datamodules.fire.wildfirespreadts import date_in

MOST_CLASSES = 40
DAYS_AHEAD = 22  # after a fire's last pass: more than any forecast needs
FINE = 4  # directions and classes are sampled so many times along a cell's side, and averaged once encoded

Scales = dict[str, list[float]]  # each covariate's mean and deviation; those of cells come before those of days
Layers = dict[str, np.ndarray]


class Raster:
    """One band for all time. Or one for each day: bands described by their dates, or a folder of dated files."""

    def __init__(self, path: Path, options: FireDataOptions) -> None:
        self.path = path
        self.name = path.stem
        self.direction = self.name in options.directions
        self.classes = self.name in options.categories
        self.days: dict[int, tuple[Path, int]] = {}
        if path.is_dir():
            dated = [
                (date_in(file.name), file, 1) for file in sorted(path.glob("*.[tT][iI][fF]*")) if file.suffix != ".xml"
            ]
        else:
            dated = [(date_in(name or ""), path, band) for band, name in enumerate(_descriptions(path), 1)]
            if len(dated) == 1 and dated[0][0] is None:
                return
        self.days = {(when - EPOCH).days: (file, band) for when, file, band in dated if when}
        if not dated or len(self.days) < len(dated):
            raise InputError(
                f"data.fire.rasters: {path} must be one band, or have one {'file' if path.is_dir() else 'band'} for "
                f"each day, whose {'name' if path.is_dir() else 'description'} begins with its date as YYYY-MM-DD."
            )

    def on(self, fire: Fire) -> Layers:
        """By cell, or by fire day as means over the grid. Missing values are NaN."""
        if not self.days:
            return self._encoded(self.path, 1, fire)
        # A fire day begins in the afternoon, when most ground burns, and takes the local date of that afternoon.
        first = int(fire.origin + fire.centre[1] / 360)
        layers = Layers()
        count = int(fire.passes.time[-1]) + DAYS_AHEAD
        for day in (day for day in range(count) if first + day in self.days):
            for name, values in self._encoded(*self.days[first + day], fire).items():
                series = layers.setdefault(name, np.full(count, np.nan))
                series[day] = np.nanmean(values) if np.isfinite(values).any() else np.nan
        return layers

    def _encoded(self, path: Path, band: int, fire: Fire) -> Layers:
        if not self.direction and not self.classes:
            return {self.name: _warped(path, band, fire, 1)}
        fine = _warped(path, band, fire, FINE)
        if self.direction:  # slope maps mark flat ground with a negative aspect
            layers = {f"{self.name}_{each.__name__}": each(np.radians(fine)) * (fine >= 0) for each in (np.sin, np.cos)}
        elif len(levels := np.unique(fine[np.isfinite(fine)])) > MOST_CLASSES or self.days:
            raise InputError(f"data.fire.categories: {self.path} must be one band with at most {MOST_CLASSES} classes.")
        else:
            layers = {f"{self.name}={level:g}": np.where(np.isnan(fine), np.nan, fine == level) for level in levels}
        rows, columns = fire.shape
        return {name: each.reshape(rows, FINE, columns, FINE).mean((1, 3)) for name, each in layers.items()}


class Covariates:
    def __init__(self, options: FireDataOptions) -> None:
        self.rasters = sorted(
            (Raster(Path(path), options) for path in options.rasters), key=lambda each: bool(each.days)
        )
        names = [raster.name for raster in self.rasters]
        if len(set(names)) < len(names):
            raise InputError("data.fire.rasters: two files have the same name, which names the covariate. Rename one.")
        if unknown := sorted({*options.directions, *options.categories} - set(names)):
            raise InputError(
                f"data.fire.directions or categories names {listing(unknown)}, but the rasters are {names}."
            )
        self.gaps: dict[str, list[str]] = {}

    def measure(self, fires: Sequence[Fire]) -> Scales:
        """Numbers are standardised. Shares of classes, sines and cosines are only centred."""
        scales = {}
        for raster in self.rasters:
            found = [raster.on(fire) for fire in fires]
            names = sorted({name for layers in found for name in layers})
            for name in names:
                values = np.concatenate([_layer(layers, name).ravel() for layers in found if layers])
                if len(values := values[np.isfinite(values)]) and np.ptp(values) > 0:
                    scales[name] = [float(values.mean()), float(values.std()) if name == raster.name else 1.0]
            if not scales.keys() & names:
                raise InputError(
                    f"data.fire.rasters: {raster.path} is missing or constant wherever and whenever the fires burn."
                )
        return scales

    def check(self, scales: Scales) -> None:
        """That the rasters are those of the fit."""
        forms = [
            (each.name, f"{each.name}_sin", f"{each.name}=")[each.direction + 2 * each.classes] for each in self.rasters
        ]
        fitted = [
            name.partition("=")[0] + "=" * ("=" in name)
            for name in scales
            if not name.endswith("_cos") or name in forms
        ]
        if forms != list(dict.fromkeys(fitted)):
            raise InputError(
                f"data.fire.rasters: the weights were fitted with {listing(list(scales)) or 'no covariates'}. Give the "
                "rasters, directions and categories of that fit, in its order, or run app.fit with these."
            )

    def attach(self, fire: Fire, scales: Scales) -> Fire:
        """A missing value takes the mean."""
        terrain = list[np.ndarray]()
        weather = list[np.ndarray]()
        days = int(fire.passes.time[-1]) + DAYS_AHEAD
        for raster in self.rasters:
            layers = raster.on(fire)
            empty = np.full(days if raster.days else fire.shape, np.nan)
            own = (f"{raster.name}_sin", f"{raster.name}_cos") if raster.direction else (raster.name,)
            for name in (name for name in scales if name.partition("=")[0] in own):
                values = (_layer(layers, name) if layers else empty) - scales[name][0]
                (weather if raster.days else terrain).append(np.nan_to_num(values / scales[name][1]))
            needed = values[: int(fire.spot_times[-1]) + 1] if raster.days else values[*fire.spots.place.astype(int).T]
            if np.isnan(needed).any():
                self.gaps.setdefault(raster.name, []).append(fire.name)
        return replace(
            fire, terrain=np.stack(terrain) if terrain else None, weather=np.stack(weather) if weather else None
        )

    def notes(self) -> list[str]:
        return [
            f"The raster {name} lacks values where or when these fires burn, and its mean is used: "
            f"{listing(sorted(set(fires)), 5)}."
            for name, fires in self.gaps.items()
        ]


def _layer(layers: Layers, name: str) -> np.ndarray:
    """A class that a grid lacks has the share 0 there."""
    return layers.get(name, 0 * next(iter(layers.values())))


def _descriptions(path: Path) -> tuple[str | None, ...]:
    rasterio = geo_library("rasterio")
    try:
        with warnings.catch_warnings(action="ignore"), rasterio.open(path, driver="GTiff") as image:
            if image.crs is None:
                raise InputError(f"data.fire.rasters: {path} has no CRS. Export it again as a GeoTIFF with one.")
            return image.descriptions
    except rasterio.errors.RasterioError as error:
        raise InputError(f"data.fire.rasters: {path} cannot be read as a GeoTIFF ({error}).") from None


def _warped(path: Path, band: int, fire: Fire, fine: int) -> Float[np.ndarray, "row column"]:
    rasterio = geo_library("rasterio")
    warp = geo_library("rasterio.warp")
    _descriptions(path)
    values = np.full(np.multiply(fire.shape, fine), np.nan, np.float32)
    transform = rasterio.Affine(*np.divide(fire.transform, (fine, fine, 1, fine, fine, 1)))
    grid = {"dst_crs": fire.crs, "dst_transform": transform, "dst_nodata": np.nan}
    try:
        with rasterio.open(path, driver="GTiff") as image:
            how = warp.Resampling.average if fine == 1 else warp.Resampling.nearest
            warp.reproject(rasterio.band(image, band), values, resampling=how, **grid)
    except rasterio.errors.RasterioError as error:
        raise InputError(f"data.fire.rasters: {path} is damaged ({error}). Copy it again.") from None
    return np.where(np.abs(values) < 1e30, values, np.nan).astype(float)

"""One fire's week, read by window from WildfireSpreadTS's GeoTIFF or HDF5 files."""

import re
import warnings
from dataclasses import dataclass, field
from datetime import date
from pathlib import Path
from typing import Any

import numpy as np
from jaxtyping import Bool, Float32, Int8

from app.config.fire import FireDataOptions
from datamodules.fire.common import centred_transform, geo_library
from datamodules.fire.week import UNOBSERVED

BANDS = 23
CRS = "EPSG:32610"  # of every fire, even far outside that UTM zone
DETECTION = 22  # a time of day, as hhmm or as hours, with NaN or 0 for no fire


@dataclass
class Crop:
    fire: Int8[np.ndarray, "day row column"]
    bands: Float32[np.ndarray, "day band row column"]  # NaN where missing
    burning: Bool[np.ndarray, " day"]  # whether the filtered area has fire
    start: str | None = None
    crs: str | None = None
    transform: list[float] | None = None
    centre: list[float] | None = None
    problems: list[str] = field(default_factory=list)

    @classmethod
    def unobserved(cls, options: FireDataOptions) -> "Crop":
        days, size = options.days, options.crop
        bands = np.full((days, len(options.bands), size, size), np.nan, np.float32)
        return cls(np.full((days, size, size), UNOBSERVED, np.int8), bands, np.zeros(days, bool))


def date_in(name: str) -> date | None:
    """The date with which a file's name begins."""
    try:
        return date.fromisoformat(name[:10]) if re.match(r"\d{4}-\d\d-\d\d", name) else None
    except ValueError:
        return None


def read_geotiffs(files: list[Path], options: FireDataOptions) -> Crop:
    rasterio, crop = geo_library("rasterio"), Crop.unobserved(options)
    grid = None
    for day, index in _select([file.name for file in files], files[0].parent, crop, options).items():
        try:
            with warnings.catch_warnings():
                warnings.simplefilter("ignore", rasterio.errors.NotGeoreferencedWarning)
                image = rasterio.open(files[index])
            with image:
                rows, columns = _window(image.count, image.shape, options.crop)
                if grid not in (None, (image.shape, image.transform)):
                    raise ValueError("its grid differs from that of the earlier days")
                if _last_byte(image) > files[index].stat().st_size:
                    raise ValueError("it is truncated")
                window = rasterio.windows.Window.from_slices(rows, columns)
                values = image.read([band + 1 for band in (*options.bands, DETECTION)], window=window, masked=True)
                values = values.astype(np.float32).filled(np.nan)
                area = image.read(DETECTION + 1, masked=True) if options.filtered_area == "image" else values[-1]
                if grid is None and image.crs:
                    a, b, c, d, e, f = image.transform[:6]
                    corner = a * columns.start + b * rows.start + c, d * columns.start + e * rows.start + f
                    crop.crs, crop.transform = image.crs.to_wkt(), [a, b, corner[0], d, e, corner[1]]
                    crop.centre = list(image.lnglat()[::-1])
                grid = image.shape, image.transform
            crop.bands[day], crop.fire[day] = values[:-1], values[-1] > 0
            crop.burning[day] = (np.ma.filled(area, 0) > 0).any()
        except (OSError, rasterio.errors.RasterioError):
            crop.problems.append(f"{files[index]}: it is truncated or not a GeoTIFF")
        except ValueError as error:
            crop.problems.append(f"{files[index]}: {error}")
    return crop


def read_hdf5(path: Path, options: FireDataOptions) -> Crop:
    h5py, crop = geo_library("h5py"), Crop.unobserved(options)
    try:
        with h5py.File(path, "r") as file:
            data = file.get("data")
            if not isinstance(data, h5py.Dataset) or data.ndim != 4 or "img_dates" not in data.attrs:
                raise ValueError("it lacks a dataset named data [day, band, row, column] with the attribute img_dates")
            names = [name.decode() if isinstance(name, bytes) else str(name) for name in data.attrs["img_dates"]]
            if len(names) != len(data):
                raise ValueError(f"it has {len(data)} images and {len(names)} img_dates")
            rows, columns = _window(data.shape[1], data.shape[2:], options.crop)
            for day, index in _select(names, path, crop, options).items():
                crop.bands[day] = data[index, :, rows, columns][options.bands]
                crop.fire[day] = data[index, DETECTION, rows, columns] > 0
                area = data[index, DETECTION] if options.filtered_area == "image" else crop.fire[day]
                crop.burning[day] = (area > 0).any()
            longitude, latitude = map(float, data.attrs.get("lnglat", (np.nan, np.nan)))
            if abs(latitude) <= 90 and abs(longitude) <= 180:
                _locate(crop, latitude, longitude, data.shape[2:], (rows.start, columns.start))
        return crop
    except (OSError, ValueError, TypeError) as error:
        crop = Crop.unobserved(options)
        crop.problems.append(f"{path}: {'it is truncated or not HDF5' if isinstance(error, OSError) else error}")
        return crop


def _select(names: list[str], source: Path, crop: Crop, options: FireDataOptions) -> dict[int, int]:
    """For each day of the week that has an image, its place in `names`. Fires lack days, so this goes by date."""
    dated = [(when.toordinal(), index) for index, name in enumerate(names) if (when := date_in(name))]
    crop.problems += [
        f"{source / name}: its name does not begin with YYYY-MM-DD" for name in names if not date_in(name)
    ]
    if not dated:
        return {}
    first = min(dated)[0] + options.offset
    crop.start = date.fromordinal(first).isoformat()
    chosen: dict[int, int] = {}
    for ordinal, index in sorted(dated):
        if 0 <= ordinal - first < options.days and chosen.setdefault(ordinal - first, index) != index:
            crop.problems.append(f"{source / names[index]}: it is a second image of that day")
    if absent := [date.fromordinal(first + day).isoformat() for day in range(options.days) if day not in chosen]:
        crop.problems.append(f"{source}: no image for {', '.join(absent)}")
    return chosen


def _window(bands: int, shape: tuple[int, int], size: int) -> tuple[slice, slice]:
    if bands != BANDS:
        raise ValueError(f"it has {bands} bands, not {BANDS}")
    if min(shape) < size:
        raise ValueError(f"at {shape[0]} x {shape[1]} pixels it is smaller than data.fire.crop={size}")
    top, left = ((length - size) // 2 for length in shape)
    return slice(top, top + size), slice(left, left + size)


def _last_byte(image: Any) -> int:
    """Where the last block ends. Reading a window alone would miss a cut that falls beyond it."""
    return max(
        sum(int(image.get_tag_item(f"BLOCK_{tag}_{x}_{y}", "TIFF", bidx=BANDS) or 0) for tag in ("OFFSET", "SIZE"))
        for (y, x), _ in image.block_windows(BANDS)
    )


def _locate(crop: Crop, latitude: float, longitude: float, shape: tuple[int, int], corner: tuple[int, int]) -> None:
    """HDF5 keeps only the image's middle."""
    crop.crs = CRS
    a, b, x, d, e, y = centred_transform(shape, *geo_library("pyproj").Proj(crop.crs)(longitude, latitude))
    crop.transform, crop.centre = [a, b, x + a * corner[1], d, e, y + e * corner[0]], [latitude, longitude]

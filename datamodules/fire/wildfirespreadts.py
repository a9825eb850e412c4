"""WildfireSpreadTS (Gerard, Zhao & Sullivan 2023): a week from each fire that passes the paper's filter."""

import hashlib
import json
import os
import re
import tempfile
import warnings
import zipfile
import zlib
from collections.abc import Callable
from dataclasses import dataclass, field
from datetime import date
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from jaxtyping import Bool, Float32, Int8

from app.common.errors import InputError
from app.config.fire import FireDataOptions
from datamodules.fire.common import ReadingLog, centred_transform, geo_library
from datamodules.fire.week import UNOBSERVED, FireWeek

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
        days = options.days
        size = options.crop
        bands = np.full((days, len(options.bands), size, size), np.nan, np.float32)
        return cls(np.full((days, size, size), UNOBSERVED, np.int8), bands, np.zeros(days, bool))


def date_in(name: str) -> date | None:
    """The date with which a file's name begins."""
    try:
        return date.fromisoformat(name[:10]) if re.match(r"\d{4}-\d\d-\d\d", name) else None
    except ValueError:
        return None


def read_geotiffs(files: list[Path], options: FireDataOptions) -> Crop:
    rasterio = geo_library("rasterio")
    crop = Crop.unobserved(options)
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
                    crop.crs = image.crs.to_wkt()
                    crop.transform = [a, b, corner[0], d, e, corner[1]]
                    crop.centre = list(image.lnglat()[::-1])
                grid = image.shape, image.transform
            crop.bands[day] = values[:-1]
            crop.fire[day] = values[-1] > 0
            crop.burning[day] = (np.ma.filled(area, 0) > 0).any()
        except (OSError, rasterio.errors.RasterioError):
            crop.problems.append(f"{files[index]}: it is truncated or not a GeoTIFF")
        except ValueError as error:
            crop.problems.append(f"{files[index]}: {error}")
    return crop


def read_hdf5(path: Path, options: FireDataOptions) -> Crop:
    h5py = geo_library("h5py")
    crop = Crop.unobserved(options)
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
    crop.transform = [a, b, x + a * corner[1], d, e, y + e * corner[0]]
    crop.centre = [latitude, longitude]


VERSION = 2  # raise it whenever the image readers change what they return
ARRAYS = ("fire", "bands", "burning")


class CropCache:
    def __init__(self, data: Path, options: FireDataOptions, notes: list[str]) -> None:
        default = Path(os.environ.get("XDG_CACHE_HOME") or "~/.cache") / "latent-ips"
        self.folder = Path(options.cache_folder or default).expanduser().resolve()
        self.settings = [VERSION, options.crop, options.days, options.offset, options.filtered_area, options.bands]
        self.notes = notes
        self.enabled = options.cache
        if self.enabled and self.folder.is_relative_to(data.resolve()):
            self._disable("it is inside the data folder")

    def get(self, files: list[Path], read: Callable[[], Crop]) -> Crop:
        if not self.enabled or not all(file.exists() for file in files):
            return read()
        stamps = [(str(file.absolute()), (stat := file.stat()).st_size, stat.st_mtime_ns) for file in files]
        entry = self.folder / f"{hashlib.sha256(json.dumps([self.settings, stamps]).encode()).hexdigest()}.npz"
        try:
            with entry.open("rb") as stream, np.load(stream, allow_pickle=False) as saved:
                return Crop(**{key: saved[key] for key in ARRAYS}, **json.loads(str(saved["rest"])))
        except (OSError, ValueError, KeyError, TypeError, EOFError, zipfile.BadZipFile, zlib.error):
            crop = read()  # an absent or damaged entry costs only the time to read the images again
        if not crop.problems:  # a fault may pass, as on a network drive, without the file's size or time changing
            self._save(entry, crop)
        return crop

    def _save(self, entry: Path, crop: Crop) -> None:
        rest = json.dumps({key: value for key, value in vars(crop).items() if key not in ARRAYS})
        try:
            self.folder.mkdir(parents=True, exist_ok=True)
            # Written aside and then renamed, so that another run never sees half an entry.
            with tempfile.TemporaryDirectory(dir=self.folder) as scratch:
                draft = Path(scratch) / entry.name
                np.savez_compressed(draft, fire=crop.fire, bands=crop.bands, burning=crop.burning, rest=rest)
                draft.replace(entry)
        except OSError as error:
            self._disable(error.strerror or "it cannot be written")

    def _disable(self, reason: str) -> None:
        self.enabled = False
        self.notes.append(f"Nothing is cached in {self.folder}: {reason}. Set data.fire.cache_folder.")


GEOTIFF = (".tif", ".tiff")
HDF5 = (".hdf5", ".h5")
DIRECTIONS = (7, 13, 19)  # wind, aspect and forecast wind, in degrees
LAND_COVER = 16
CLASSES = np.arange(1, 18)


def read_wildfirespreadts(path: Path, options: FireDataOptions) -> tuple[list[FireWeek], list[str]]:
    """`path` is the whole set, one year or one fire. The bands are not yet standardised, and NaN where missing."""
    log = ReadingLog(options)
    fires = _find_fires(path, log)
    cache = CropCache(path if path.is_dir() else path.parent, options, log.notes)
    weeks = []
    for name, files in fires.items():
        if not files:
            log.failures["had an empty folder"] += 1
            continue
        is_hdf5 = files[0].suffix.lower() in HDF5
        crop = cache.get(
            files, partial(read_hdf5, files[0], options) if is_hdf5 else partial(read_geotiffs, files, options)
        )
        for problem in crop.problems:
            log.bad_file(problem)
        if (crop.fire[0] == UNOBSERVED).all():
            log.failures["had no usable image of the first day"] += 1
        elif log.passes_filter(crop.burning, usual_days=2):
            transform = tuple(crop.transform) if crop.transform else None
            centre = (crop.centre[0], crop.centre[1]) if crop.centre else None
            weeks.append(
                FireWeek(name, crop.fire, _encoded(crop.bands, options.bands), crop.start, crop.crs, transform, centre)
            )
    remedy = "Add fires, or change data.fire.offset, data.fire.filtered_area or data.fire.active_days."
    return weeks, log.conclude(path, len(weeks), len(fires), "fires", remedy)


def _encoded(values: np.ndarray, bands: list[int]) -> np.ndarray | None:
    """A direction becomes its sine and cosine, and land cover one channel for each class."""
    channels = []
    for band, each in zip(bands, values.swapaxes(0, 1), strict=True):
        if band in DIRECTIONS:
            channels += [np.sin(np.radians(each)), np.cos(np.radians(each))]
        elif band == LAND_COVER:
            channels += [np.where(np.isnan(each), each, each == kind) for kind in CLASSES]
        else:
            channels.append(each)
    return np.stack(channels, axis=1, dtype=np.float32) if channels else None


def _find_fires(path: Path, log: ReadingLog) -> dict[str, list[Path]]:
    """Each fire's files: one HDF5 file, or its GeoTIFFs."""
    found = [(path.with_suffix(""), [path])] if path.is_file() and path.suffix.lower() in HDF5 else []
    visited = set()
    walk = os.walk(path, followlinks=True, onerror=lambda error: log.bad_file(str(error)))
    for root, folders, names in walk if path.is_dir() else ():
        folder = Path(root)
        if folder.resolve() in visited:  # links may lead in a circle
            folders.clear()
            continue
        visited.add(folder.resolve())
        folders[:] = sorted(name for name in folders if not name.startswith("."))
        files = [folder / name for name in sorted(names) if not name.startswith(".")]
        found += [(file.with_suffix(""), [file]) for file in files if file.suffix.lower() in HDF5]
        images = [file for file in files if file.suffix.lower() in GEOTIFF]
        if any(date_in(image.name) for image in images) or (re.fullmatch(r"fire_\d+\w*", folder.name) and not folders):
            found.append((folder, images))
            if not images:
                log.bad_file(f"{folder}: the folder has no GeoTIFF")
    if not found:
        raise InputError(
            f"{path} holds no fires. Point data.path at a folder with YEAR/fire_ID/YYYY-MM-DD.tif or YEAR/fire_ID.hdf5."
        )
    fires: dict[str, list[Path]] = {}
    for place, files in found:
        place = Path(os.path.abspath(place))
        year = f"{place.parent.name}_" if re.fullmatch(r"\d{4}", place.parent.name) else ""
        name = year + re.sub(r"[^\w.-]", "_", place.name)
        if fires.get(name):  # a copy on each side of the split would leak
            log.notes.append(f"{place} is left out: {name} was already found at {fires[name][0]}.")
        else:
            fires[name] = files
    return dict(sorted(fires.items()))

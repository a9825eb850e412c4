"""WildfireSpreadTS (Gerard, Zhao & Sullivan 2023): a week from each fire, read by window from GeoTIFF or HDF5."""

import hashlib
import json
import os
import re
import warnings
from contextlib import suppress
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np
from jaxtyping import Bool, Float32, Int8

from app.common.errors import InputError
from datamodules.fire.common import DAMAGE, ReadingLog, centred_transform, date_of, dates_of, day_in, geo_library
from datamodules.fire.week import UNOBSERVED, FireWeek

GEOTIFF = ".tif", ".tiff"
HDF5 = ".hdf5", ".h5"
CRS = "EPSG:32610"  # of every fire, even far outside that UTM zone
BANDS = 23
DIRECTIONS = 7, 13, 19  # wind, aspect and forecast wind, in degrees
LAND_COVER = 16
CLASSES = range(1, 18)
DETECTION = 22  # a time of day, as hhmm or as hours, with NaN or 0 for no fire
CACHE_VERSION = 4  # raise it whenever the readers change what they return


@dataclass
class Crop:
    """The middle of one fire's images, for one week."""

    fire: Int8[np.ndarray, "day row column"]
    bands: Float32[np.ndarray, "day band row column"]  # NaN where missing
    burning: Bool[np.ndarray, " day"]  # whether the filtered area has fire
    about: dict[str, Any] = field(default_factory=dict)  # a `FireWeek`'s start, crs, transform and centre, if known


def read_wildfirespreadts(log: ReadingLog) -> list[FireWeek]:
    """The path is the whole set, one year or one fire. The bands are not yet standardised, and NaN where missing."""
    options = log.options
    fires = _find_fires(log)
    default = Path(os.environ.get("XDG_CACHE_HOME") or "~/.cache") / "latent-ips"
    cache = Path(options.cache_folder or default).expanduser().resolve()
    inside = cache.is_relative_to((log.path if log.path.is_dir() else log.path.parent).resolve())
    if options.cache and inside:
        log.notes.append(f"Nothing is cached in {cache}: it is inside the data folder. Set data.fire.cache_folder.")
    weeks = []
    for name, files in fires.items():
        if not files:
            log.failures["had an empty folder"] += 1
            continue
        crop = _cached_crop(files, cache, log) if options.cache and not inside else _read_crop(files, log)
        if (crop.fire[0] == UNOBSERVED).all():
            log.failures["had no usable image of the first day"] += 1
        elif log.passes_filter(crop.burning, usual_days=2):
            about: Any = {key: tuple(value) if isinstance(value, list) else value for key, value in crop.about.items()}
            weeks.append(FireWeek(name, crop.fire, _encoded(crop.bands, options.bands), **about))
    remedy = "Add fires, or change data.fire.offset, data.fire.filtered_area or data.fire.active_days."
    log.conclude(len(weeks), len(fires), "fires", remedy)
    return weeks


def _find_fires(log: ReadingLog) -> dict[str, list[Path]]:
    """Each fire's files: one HDF5 file, or its GeoTIFFs."""
    path = log.path
    found = [(path.with_suffix(""), [path])] if path.suffix.lower() in HDF5 else []
    visited = set()
    for root, folders, names in os.walk(path, followlinks=True, onerror=log.bad_file) if path.is_dir() else ():
        folder = Path(root)
        if folder.resolve() in visited:  # links may lead in a circle
            folders.clear()
            continue
        visited.add(folder.resolve())
        folders[:] = sorted(name for name in folders if not name.startswith("."))
        files = [folder / name for name in sorted(names) if not name.startswith(".")]
        found += [(file.with_suffix(""), [file]) for file in files if file.suffix.lower() in HDF5]
        images = [file for file in files if file.suffix.lower() in GEOTIFF]
        if any(day_in(image.name) for image in images) or (re.fullmatch(r"fire_\d+\w*", folder.name) and not folders):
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


def _cached_crop(files: list[Path], cache: Path, log: ReadingLog) -> Crop:
    """An entry is named by a hash of its files' sizes and times, and of the options that shape it."""
    options = log.options
    key = [CACHE_VERSION, options.crop, options.days, options.offset, options.filtered_area, options.bands]
    key += [(file.absolute(), file.stat().st_size, file.stat().st_mtime_ns) for file in files if file.exists()]
    entry = cache / f"{hashlib.sha256(repr(key).encode()).hexdigest()}.npz"
    # An entry that is absent, damaged or half written costs only the time to read the images again.
    with suppress(*DAMAGE), entry.open("rb") as stream, np.load(stream) as saved:
        return Crop(saved["fire"], saved["bands"], saved["burning"], json.loads(str(saved["about"])))
    before = len(log.notes)
    crop = _read_crop(files, log)
    if len(log.notes) == before:  # a fault may pass, as on a network drive, without the file's size or time changing
        try:
            cache.mkdir(parents=True, exist_ok=True)
            np.savez_compressed(
                entry, fire=crop.fire, bands=crop.bands, burning=crop.burning, about=json.dumps(crop.about)
            )
        except OSError as error:
            note = f"Nothing is cached in {cache}: {error.strerror}. Set data.fire.cache_folder."
            if note not in log.notes:
                log.notes.append(note)
    return crop


def _read_crop(files: list[Path], log: ReadingLog) -> Crop:
    days = log.options.days
    size = log.options.crop
    bands = np.full((days, len(log.options.bands), size, size), np.nan, np.float32)
    crop = Crop(np.full((days, size, size), UNOBSERVED, np.int8), bands, np.zeros(days, bool))
    if files[0].suffix.lower() in GEOTIFF:
        _read_geotiffs(files, crop, log)
        return crop
    try:
        _read_hdf5(files[0], crop, log)
    except (OSError, ValueError, TypeError) as error:
        crop.fire[:] = UNOBSERVED
        log.bad_file(f"{files[0]}: {'it is truncated or not HDF5' if isinstance(error, OSError) else error}")
    return crop


def _read_geotiffs(files: list[Path], crop: Crop, log: ReadingLog) -> None:
    rasterio = geo_library("rasterio")
    options = log.options
    grid = None
    for day, index in _select([file.name for file in files], files[0].parent, crop, log).items():
        try:
            with warnings.catch_warnings(action="ignore"), rasterio.open(files[index]) as image:
                window = rasterio.windows.Window.from_slices(*_window(image.count, image.shape, options.crop))
                if grid not in (None, (image.shape, image.transform)):
                    raise ValueError("its grid differs from that of the earlier days")
                if _last_byte(image) > files[index].stat().st_size:
                    raise ValueError("it is truncated")
                bands = np.array([*options.bands, DETECTION])
                scale, offset = np.array([image.scales, image.offsets])[:, bands, None, None]
                values = (image.read(list(bands + 1), window=window, masked=True) * scale + offset).filled(np.nan)
                area = image.read(DETECTION + 1, masked=True) if options.filtered_area == "image" else values[-1]
                if grid is None and image.crs:
                    corner = image.window_transform(window)[:6]
                    crop.about.update(crs=image.crs.to_wkt(), transform=corner, centre=image.lnglat()[::-1])
                grid = image.shape, image.transform
            crop.bands[day] = values[:-1]
            crop.fire[day] = values[-1] > 0
            crop.burning[day] = (np.ma.filled(area, 0) > 0).any()
        except (OSError, rasterio.errors.RasterioError):
            log.bad_file(f"{files[index]}: it is truncated or not a GeoTIFF")
        except ValueError as error:
            log.bad_file(f"{files[index]}: {error}")


def _read_hdf5(path: Path, crop: Crop, log: ReadingLog) -> None:
    h5py = geo_library("h5py")
    options = log.options
    with h5py.File(path) as file:
        data = file.get("data")
        if not isinstance(data, h5py.Dataset) or data.ndim != 4 or len(data.attrs.get("img_dates", ())) != len(data):
            raise ValueError("it lacks a dataset named data [day, band, row, column], with img_dates for each day")
        names = [name.decode() if isinstance(name, bytes) else str(name) for name in data.attrs["img_dates"]]
        rows, columns = _window(data.shape[1], data.shape[2:], options.crop)
        for day, index in _select(names, path, crop, log).items():
            values = data[index, :, rows, columns]
            area = data[index, DETECTION] if options.filtered_area == "image" else values[DETECTION]
            crop.bands[day] = values[options.bands]
            crop.fire[day] = values[DETECTION] > 0
            crop.burning[day] = (area > 0).any()
        longitude, latitude = map(float, data.attrs.get("lnglat", (np.nan, np.nan)))  # of the image's middle
        if abs(latitude) <= 90 and abs(longitude) <= 180:
            a, b, x, d, e, y = centred_transform(data.shape[2:], *geo_library("pyproj").Proj(CRS)(longitude, latitude))
            corner = a, b, x + a * columns.start, d, e, y + e * rows.start
            crop.about.update(crs=CRS, transform=corner, centre=(latitude, longitude))


def _select(names: list[str], source: Path, crop: Crop, log: ReadingLog) -> dict[int, int]:
    """For each day of the week that has an image, its place in `names`. Fires lack days, so this goes by date."""
    days = [day_in(name) for name in names]
    first = min(filter(None, days), default=0) + log.options.offset
    week = range(first, first + log.options.days)
    crop.about["start"] = date_of(first)
    for index, day in enumerate(days):
        if day is None:
            log.bad_file(f"{source / names[index]}: its name does not begin with YYYY-MM-DD")
        elif day in week and day in days[:index]:
            log.bad_file(f"{source / names[index]}: it is a second image of that day")
    if any(days) and (absent := [day for day in week if day not in days]):
        log.bad_file(f"{source}: no image for {dates_of(absent)}")
    return {day - first: days.index(day) for day in week if day in days}


def _window(bands: int, shape: tuple[int, int], size: int) -> list[slice]:
    if bands != BANDS:
        raise ValueError(f"it has {bands} bands, not {BANDS}")
    if min(shape) < size:
        raise ValueError(f"at {shape[0]} x {shape[1]} pixels it is smaller than data.fire.crop={size}")
    return [slice((length - size) // 2, (length + size) // 2) for length in shape]


def _last_byte(image: Any) -> int:
    """Where the last block ends. Reading a window alone would miss a cut that falls beyond it."""
    return max(
        sum(int(image.get_tag_item(f"BLOCK_{tag}_{x}_{y}", "TIFF", bidx=BANDS) or 0) for tag in ("OFFSET", "SIZE"))
        for (y, x), _ in image.block_windows(BANDS)
    )


def channel_names(bands: list[int]) -> list[str]:
    """Of the channels that `_encoded` makes."""
    parts = {LAND_COVER: [f"={kind}" for kind in CLASSES]} | {band: ["_sin", "_cos"] for band in DIRECTIONS}
    return [f"band{band}{part}" for band in bands for part in parts.get(band, [""])]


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

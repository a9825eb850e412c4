"""WildfireSpreadTS (Gerard, Zhao & Sullivan 2023): a week from each fire that passes the paper's filter."""

import os
import re
from functools import partial
from pathlib import Path

import numpy as np

from app.common.errors import InputError
from app.config.fire import FireDataOptions
from datamodules.fire.cache import CropCache
from datamodules.fire.common import Tally
from datamodules.fire.images import date_in, read_geotiffs, read_hdf5
from datamodules.fire.week import UNOBSERVED, FireWeek

GEOTIFF, HDF5 = (".tif", ".tiff"), (".hdf5", ".h5")
DIRECTIONS = (7, 13, 19)  # wind, aspect and forecast wind, in degrees
LAND_COVER, CLASSES = 16, np.arange(1, 18)


def read_wildfirespreadts(path: Path, options: FireDataOptions) -> tuple[list[FireWeek], list[str]]:
    """`path` is the whole set, one year or one fire. The bands are not yet standardised, and NaN where missing."""
    tally = Tally(options)
    fires = _find_fires(path, tally)
    cache = CropCache(path if path.is_dir() else path.parent, options, tally.notes)
    weeks = []
    for name, files in fires.items():
        if not files:
            tally.failures["had an empty folder"] += 1
            continue
        is_hdf5 = files[0].suffix.lower() in HDF5
        crop = cache.get(
            files, partial(read_hdf5, files[0], options) if is_hdf5 else partial(read_geotiffs, files, options)
        )
        for problem in crop.problems:
            tally.bad_file(problem)
        if (crop.fire[0] == UNOBSERVED).all():
            tally.failures["had no usable image of the first day"] += 1
        elif tally.passes_filter(crop.burning, usual_days=2):
            transform = tuple(crop.transform) if crop.transform else None
            centre = (crop.centre[0], crop.centre[1]) if crop.centre else None
            weeks.append(
                FireWeek(name, crop.fire, _encoded(crop.bands, options.bands), crop.start, crop.crs, transform, centre)
            )
    remedy = "Add fires, or change data.fire.offset, data.fire.filtered_area or data.fire.active_days."
    return weeks, tally.conclude(path, len(weeks), len(fires), "fires", remedy)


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


def _find_fires(path: Path, tally: Tally) -> dict[str, list[Path]]:
    """Each fire's files: one HDF5 file, or its GeoTIFFs."""
    found = [(path.with_suffix(""), [path])] if path.is_file() and path.suffix.lower() in HDF5 else []
    visited = set()
    walk = os.walk(path, followlinks=True, onerror=lambda error: tally.bad_file(str(error)))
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
                tally.bad_file(f"{folder}: the folder has no GeoTIFF")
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
            tally.notes.append(f"{place} is left out: {name} was already found at {fires[name][0]}.")
        else:
            fires[name] = files
    return dict(sorted(fires.items()))

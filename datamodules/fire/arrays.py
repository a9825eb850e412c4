"""Prepared weeks in one .npz file."""

import re
import zipfile
import zlib
from datetime import date
from pathlib import Path

import numpy as np
from jaxtyping import Bool

from app.common.errors import InputError
from datamodules.fire.common import centred_transform, local_crs
from datamodules.fire.week import UNOBSERVED, FireWeek

PER_WEEK = ("split", "start", "name", "latitude", "longitude")


def read_arrays(path: Path) -> tuple[list[FireWeek], Bool[np.ndarray, " week"] | None, list[str]]:
    """The weeks, which of them the file marks as test weeks, and notes."""
    arrays, unused = _open(path)
    fire = _fire(path, arrays["fire"])
    for key in PER_WEEK:
        if key in arrays and arrays[key].shape != (len(fire),):
            raise InputError(f"{path}: {key} has shape {arrays[key].shape}. Give one value per week, {len(fire)}.")
    bands = _covariates(path, arrays["covariates"], fire.shape) if "covariates" in arrays else None
    names = [f"week_{index}" for index in range(len(fire))]
    if "name" in arrays:
        names = [re.sub(r"[^\w.-]", "_", name) for name in arrays["name"].astype(str)]
        if len(set(names)) < len(names):
            raise InputError(f"{path}: name repeats {max(names, key=names.count)!r}. Give each week its own.")
    centres = _centres(path, arrays)
    weeks = [
        FireWeek(
            name,
            fire[index],
            None if bands is None else bands[index],
            _start(path, arrays["start"].astype(str)[index], index) if "start" in arrays else None,
            local_crs(*centres[index]) if centres else None,
            centred_transform(fire.shape[2:]) if centres else None,
            centres[index] if centres else None,
        )
        for index, name in enumerate(names)
    ]
    notes = [f"Read {len(weeks)} weeks from {path}."]
    if unused:
        notes.append(f"Arrays that were not used: {', '.join(unused)}.")
    return weeks, _tested(path, arrays["split"].astype(str)) if "split" in arrays else None, notes


def _open(path: Path) -> tuple[dict[str, np.ndarray], list[str]]:
    if not zipfile.is_zipfile(path):
        raise InputError(f"{path} is not a whole .npz file. Save it with numpy.savez, or change data.kind.")
    try:
        with np.load(path, allow_pickle=False) as file:
            keys = list(file)
            arrays = {key: file[key] for key in keys if key in ("fire", "covariates", *PER_WEEK)}
    except (OSError, ValueError, EOFError, zipfile.BadZipFile, zlib.error) as error:
        raise InputError(f"{path} cannot be read ({error}). Save arrays of numbers and strings only.") from error
    if "fire" not in arrays:
        raise InputError(f"{path} has no array named fire, only {keys}. Add fire [week, day, row, column].")
    return arrays, [key for key in keys if key not in arrays]


def _fire(path: Path, fire: np.ndarray) -> np.ndarray:
    if fire.ndim != 4 or not fire.size or fire.shape[1] < 2 or fire.dtype.kind not in "biuf":
        raise InputError(
            f"{path}: fire is {fire.dtype} {fire.shape}. Give numbers as [week, day, row, column], with 2 days or more."
        )
    if fire.dtype.kind == "f":
        fire = np.where(np.isnan(fire), UNOBSERVED, fire)
    wrong = ~np.isin(fire, (0, 1, UNOBSERVED))
    if wrong.any():
        where = np.argwhere(wrong)[0].tolist()
        raise InputError(
            f"{path}: fire{where} is {fire[*where]}. Use 1 for fire, 0 for none, -1 or NaN for unobserved."
        )
    if (fire == UNOBSERVED).all():
        raise InputError(f"{path}: every cell of fire is unobserved. Use 1 for fire and 0 for none.")
    return fire.astype(np.int8)


def _covariates(path: Path, bands: np.ndarray, shape: tuple[int, ...]) -> np.ndarray:
    if (
        bands.ndim != 5
        or bands.shape[:2] + bands.shape[3:] != shape
        or not bands.size
        or bands.dtype.kind not in "biuf"
    ):
        raise InputError(
            f"{path}: covariates is {bands.dtype} {bands.shape}, and fire is {shape}. "
            "Give numbers as [week, day, band, row, column]."
        )
    return bands.astype(np.float32, copy=False)


def _centres(path: Path, arrays: dict[str, np.ndarray]) -> list[tuple[float, float]]:
    if "latitude" not in arrays and "longitude" not in arrays:
        return []
    for key, limit in (("latitude", 90), ("longitude", 360)):
        if key not in arrays or arrays[key].dtype.kind not in "iuf" or not (np.abs(arrays[key]) <= limit).all():
            raise InputError(f"{path}: {key} is missing or not in degrees. Give both coordinates, or neither.")
    return list(zip(arrays["latitude"].tolist(), arrays["longitude"].tolist(), strict=True))


def _start(path: Path, text: str, index: int) -> str:
    try:
        return date.fromisoformat(text[:10]).isoformat()
    except ValueError:
        raise InputError(f"{path}: start[{index}] is '{text}'. Write dates as YYYY-MM-DD.") from None


def _tested(path: Path, split: np.ndarray) -> Bool[np.ndarray, " week"]:
    wrong = np.flatnonzero(~np.isin(split, ("train", "test")))
    if len(wrong):
        raise InputError(f"{path}: split[{wrong[0]}] is '{split[wrong[0]]}'. Use train or test.")
    return split == "test"

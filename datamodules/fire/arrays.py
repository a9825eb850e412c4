"""Prepared weeks in one .npz file."""

import re
import zipfile
from dataclasses import replace

import numpy as np
from jaxtyping import Bool

from app.common.errors import InputError
from datamodules.fire.common import DAMAGE, PLACE, ReadingLog, centred_transform, date_of, day_in, local_crs
from datamodules.fire.week import UNOBSERVED, FireWeek

PER_WEEK = "split", "start", "name", *PLACE


def read_arrays(log: ReadingLog) -> tuple[list[FireWeek], Bool[np.ndarray, " week"] | None]:
    """The weeks, and which of them the file marks as test weeks."""
    path = log.path
    if not zipfile.is_zipfile(path):
        raise InputError(f"{path} is not a whole .npz file. Save it with numpy.savez, or change data.kind.")
    try:
        with np.load(path) as file:
            arrays = {key: file[key] for key in file if key in ("fire", "covariates", *PER_WEEK)}
            unused = [key for key in file if key not in arrays]
    except DAMAGE as error:
        raise InputError(f"{path} cannot be read ({error}). Save arrays of numbers and strings only.") from error
    if "fire" not in arrays:
        raise InputError(
            f"{path} has no array named fire, only {[*arrays, *unused]}. Add fire [week, day, row, column]."
        )
    try:
        weeks = _weeks(arrays)
    except InputError as error:
        raise InputError(f"{path}: {error}") from None
    log.notes.append(f"Read {len(weeks)} weeks from {path}.")
    if unused:
        log.notes.append(f"Arrays that were not used: {', '.join(unused)}.")
    return weeks, arrays["split"].astype(str) == "test" if "split" in arrays else None


def _weeks(arrays: dict[str, np.ndarray]) -> list[FireWeek]:
    fire = _fire(arrays["fire"])
    for key in PER_WEEK:
        if key in arrays and arrays[key].shape != (len(fire),):
            raise InputError(f"{key} has shape {arrays[key].shape}. Give one value per week, {len(fire)}.")
    bands = arrays.get("covariates")
    if bands is not None and not (_is_numeric(bands, 5) and bands[:, :, 0].shape == fire.shape):
        raise InputError(
            f"covariates is {bands.dtype} {bands.shape}, and fire is {fire.shape}. "
            "Give numbers as [week, day, band, row, column]."
        )
    located = arrays.keys() & PLACE
    for key, limit in {"latitude": 90, "longitude": 360}.items():
        if located and not (key in arrays and _is_numeric(arrays[key], 1) and np.abs(arrays[key]).max() <= limit):
            raise InputError(f"{key} is missing or not in degrees. Give both coordinates, or neither.")

    weeks = {}
    for index, detections in enumerate(fire):
        text = {key: arrays[key][index].astype(str) for key in PER_WEEK if key in arrays}
        name = re.sub(r"[^\w.-]", "_", text.get("name", f"week_{index}"))
        if name in weeks:
            raise InputError(f"name repeats {name!r}. Give each week its own.")
        if text.get("split", "train") not in ("train", "test"):
            raise InputError(f"split[{index}] is '{text['split']}'. Use train or test.")
        week = FireWeek(name, detections, None if bands is None else bands[index].astype(np.float32, copy=False))
        if "start" in text:
            if (day := day_in(text["start"])) is None:
                raise InputError(f"start[{index}] is '{text['start']}'. Write dates as YYYY-MM-DD.")
            week = replace(week, start=date_of(day))
        if located:
            centre = arrays["latitude"].item(index), arrays["longitude"].item(index)
            week = replace(week, crs=local_crs(*centre), transform=centred_transform(fire.shape[2:]), centre=centre)
        weeks[name] = week
    return list(weeks.values())


def _is_numeric(array: np.ndarray, axes: int) -> bool:
    return array.ndim == axes and array.size > 0 and array.dtype.kind in "biuf"


def _fire(fire: np.ndarray) -> np.ndarray:
    if not _is_numeric(fire, 4) or fire.shape[1] < 2:
        raise InputError(
            f"fire is {fire.dtype} {fire.shape}. Give numbers as [week, day, row, column], with 2 days or more."
        )
    if fire.dtype.kind == "f":
        fire = np.where(np.isnan(fire), UNOBSERVED, fire)
    if len(wrong := np.argwhere(~np.isin(fire, (0, 1, UNOBSERVED)))):
        where = wrong[0].tolist()
        raise InputError(f"fire{where} is {fire[*where]}. Use 1 for fire, 0 for none, -1 or NaN for unobserved.")
    if (fire == UNOBSERVED).all():
        raise InputError("every cell of fire is unobserved. Use 1 for fire and 0 for none.")
    return fire.astype(np.int8)

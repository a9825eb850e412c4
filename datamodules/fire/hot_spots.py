"""Hot-spot tables from NASA FIRMS and NOAA's Hazard Mapping System (HMS), and the days that they cover."""

from collections import Counter
from pathlib import Path

import numpy as np
import pandas as pd
from jaxtyping import Int

from app.errors import InputError
from datamodules.fire.common import Tally
from datamodules.fire.hot_spot_file import read_hot_spot_file
from datamodules.fire.options import FireDataOptions

SUFFIXES = (".csv", ".tsv", ".txt", ".gz", ".zip", ".xlsx", ".parquet")
BUSY = 20  # rows on a typical day, from which on a day with none is a gap in the record rather than a quiet day
EARLY_END = 180  # minutes by which a last day must end before the others to count as partial


def read_hot_spots(path: Path, tally: Tally) -> tuple[pd.DataFrame, Int[np.ndarray, " day"]]:
    """The usable rows (latitude, longitude, day, minute), and the covered days. Days count from 1970-01-01, UTC."""
    tables = _read_files(path, tally)
    rows = sum(len(table) for table in tables.values())
    present = {name for table in tables.values() for name in table["satellite"].unique()}
    satellite = tally.options.satellite
    if satellite == "auto":
        satellite = "suomi-npp" if "suomi-npp" in present else "all"
    if satellite != "all" and satellite not in present:
        raise InputError(
            f"{path} has no rows from {satellite}, only from {sorted(present)}. Change data.fire.satellite."
        )

    dropped: Counter[str] = Counter()
    usable, covered = [], []
    for file, table in tables.items():
        if satellite != "all":
            chosen = table["satellite"] == satellite
            dropped[f"not from {satellite} (data.fire.satellite)"] += int((~chosen).sum())
            table = table[chosen]
        if len(table):
            covered.append(_covered_days(file, table, tally))  # a rejected row still shows that the day was seen
            dropped.update(table["rejected"][table["rejected"] != ""].value_counts().to_dict())
            usable.append(table.loc[table["rejected"] == "", ["latitude", "longitude", "day", "minute"]])
    spots = pd.concat(usable).drop_duplicates()
    dropped["repeated"] = sum(map(len, usable)) - len(spots)
    reasons = "; ".join(f"{count} {reason}" for reason, count in dropped.items() if count) or "none"
    if spots.empty:
        raise InputError(f"{path}: none of its {rows} hot spots is usable ({reasons}). Download more, or other, data.")
    tally.notes.append(f"Kept {len(spots)} of {rows} hot spots. Left out: {reasons}.")
    return spots.sort_values(["day", "latitude", "longitude"]), np.unique(np.concatenate(covered))


def _read_files(path: Path, tally: Tally) -> dict[Path, pd.DataFrame]:
    if not path.is_dir():
        return {path: read_hot_spot_file(path, tally)}
    files = [file for file in sorted(path.rglob("*")) if file.is_file() and not file.name.startswith(".")]
    tables = {}
    for file in files:
        if not file.name.lower().endswith(SUFFIXES):
            tally.notes.append(f"{file} is not read: its name does not end in {', '.join(SUFFIXES)}.")
            continue
        try:
            tables[file] = read_hot_spot_file(file, tally)
        except InputError as error:
            tally.bad_file(str(error).rstrip("."))
    if not tables:
        first = f" {tally.bad_files[0]}." if tally.bad_files else " Put FIRMS or HMS .csv files in it."
        raise InputError(f"{path} holds no usable hot-spot table, of {len(files)} files.{first}")
    return tables


def _covered_days(file: Path, table: pd.DataFrame, tally: Tally) -> Int[np.ndarray, " day"]:
    """From the file's first day to its last, less its gaps and a last day that was cut short."""
    first, last = table["day"].min(), table["day"].max()
    counts = pd.Series(np.bincount(table["day"] - first), index=np.arange(first, last + 1))
    gap = _gaps(counts, tally.options)
    if gap.any():
        days = [str(np.datetime64(day, "D")) for day in counts.index[gap][:5]]
        tally.notes.append(
            f"{file}: days with no rows, taken as unobserved (data.fire.empty_days): {gap.sum()} "
            f"({', '.join(days)}{', ...' * int(gap.sum() > 5)})."
        )
    ends = table.groupby("day")["minute"].max()
    if len(ends) > 1 and counts.tail(8).median() >= BUSY and ends.iloc[-1] < ends.iloc[-8:-1].median() - EARLY_END:
        gap[-1] = True
        tally.notes.append(
            f"{file}: its last day, {np.datetime64(int(last), 'D')}, ends early and is taken as unobserved."
        )
    return counts.index.to_numpy()[~gap]


def _gaps(counts: pd.Series, options: FireDataOptions) -> np.ndarray:
    empty = counts.to_numpy() == 0
    if options.empty_days != "auto":
        return empty & (options.empty_days == "unobserved")
    # A run of empty days is judged by the week on either side of it, so that a long outage does not look quiet.
    typical = [side.rolling(7, min_periods=1).median().where(side > 0).ffill() for side in (counts, counts[::-1])]
    return empty & (np.minimum(typical[0].to_numpy(), typical[1].to_numpy()[::-1]) >= BUSY)

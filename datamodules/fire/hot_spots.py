"""Hot-spot tables from NASA FIRMS and NOAA's Hazard Mapping System (HMS), and the days that they cover."""

import tempfile
import zipfile
import zlib
from pathlib import Path

import numpy as np
import pandas as pd
from jaxtyping import Int

from app.common.errors import InputError
from app.common.text import listing
from app.config.fire import FireDataOptions
from datamodules.fire.common import ReadingLog
from datamodules.fire.hot_spot_file import read_hot_spot_file
from datamodules.tables.files import MOST_BYTES

SUFFIXES = (".csv", ".tsv", ".txt", ".gz", ".zip", ".xlsx", ".parquet", ".json", ".geojson")
BUSY = 20  # rows on a typical day, from which on a day with none is a gap in the record rather than a quiet day
ORBIT = 101  # minutes
EARLY_END = 180  # minutes by which a last day must end before the others to count as partial


def read_hot_spots(path: Path, log: ReadingLog) -> tuple[pd.DataFrame, Int[np.ndarray, " day"]]:
    """The usable rows, and the days that are covered in full. Days count from 1970-01-01, UTC."""
    tables = read_tables(path, log)
    total = sum(len(table) for table in tables.values())
    satellite = log.options.satellite
    if satellite == "auto":
        satellite = (
            "suomi-npp" if any((table["satellite"] == "suomi-npp").any() for table in tables.values()) else "all"
        )
    seen = np.unique(np.concatenate([table["day"] for table in tables.values()]))
    tables = choose_satellite(path, tables, satellite, log)
    # A rejected row still shows that the day was seen.
    covered = np.unique(np.concatenate([covered_days(file, table, log) for file, table in tables.items()]))
    rows = pd.concat(tables.values())
    if len(out := np.intersect1d(np.setdiff1d(seen, rows["day"]), covered)) and log.options.empty_days == "auto":
        dates = listing([np.datetime64(int(day), "D") for day in out], 5)
        log.notes.append(f"Days with rows from other satellites and none from {satellite} are unobserved: {dates}.")
        covered = np.setdiff1d(covered, out)
    if split := _passes_across_midnight(rows):
        log.notes.append(
            f"Afternoons or nights whose passes fall on two UTC days, and so count on both: {split}. "
            "--config fires takes each pass at its own time."
        )
    return keep_usable(path, rows, total, log).sort_values(["day", "latitude", "longitude"]), covered


def _passes_across_midnight(rows: pd.DataFrame) -> int:
    before, after = (rows["day"][near] for near in (rows["minute"] >= 1440 - ORBIT, rows["minute"] < ORBIT))
    return len(np.intersect1d(before + 1, after))


def choose_satellite(
    path: Path, tables: dict[Path, pd.DataFrame], satellite: str, log: ReadingLog
) -> dict[Path, pd.DataFrame]:
    if satellite == "all":
        return tables
    present = {name for table in tables.values() for name in table["satellite"].unique()}
    if satellite not in present:
        raise InputError(
            f"{path} has no rows from {satellite}, only from {sorted(present)}. Change data.fire.satellite."
        )
    others = sum(int((table["satellite"] != satellite).sum()) for table in tables.values())
    log.rows_left_out[f"not from {satellite} (data.fire.satellite)"] += others
    chosen = {file: table[table["satellite"] == satellite] for file, table in tables.items()}
    return {file: table for file, table in chosen.items() if len(table)}


def keep_usable(path: Path, rows: pd.DataFrame, total: int, log: ReadingLog) -> pd.DataFrame:
    """The rows that are fires, once each. A note counts what is left of the file's `total`."""
    dropped = log.rows_left_out
    dropped.update(rows["rejected"][rows["rejected"] != ""].value_counts().to_dict())
    usable = rows[rows["rejected"] == ""]
    spots = usable.drop_duplicates(["latitude", "longitude", "day", "minute"])
    dropped["repeated"] = len(usable) - len(spots)
    reasons = "; ".join(f"{count} {reason}" for reason, count in dropped.items() if count) or "none"
    if spots.empty:
        raise InputError(f"{path}: none of its {total} hot spots is usable ({reasons}). Download more, or other, data.")
    log.notes.append(f"Kept {len(spots)} of {total} hot spots. Left out: {reasons}.")
    return spots


def read_tables(path: Path, log: ReadingLog) -> dict[Path, pd.DataFrame]:
    """One table, or those of a folder or of a zip archive."""
    if path.is_dir():
        return _read_folder(path, log, unpack=True)
    if not _is_bundle(path):
        return {path: read_hot_spot_file(path, log)}
    with tempfile.TemporaryDirectory() as scratch:

        def renamed(message: object) -> str:
            return str(message).replace(scratch, str(path))

        try:
            with zipfile.ZipFile(path) as archive:
                if sum(member.file_size for member in archive.infolist()) > MOST_BYTES:
                    raise InputError(f"{path} holds more than {MOST_BYTES:,} bytes. Unpack it, and give the folder.")
                archive.extractall(scratch)
            tables = _read_folder(Path(scratch), log, unpack=False)
        except (OSError, EOFError, RuntimeError, zlib.error, zipfile.BadZipFile) as error:
            raise InputError(f"{path} cannot be unpacked ({error}). Download it again.") from None
        except InputError as error:
            raise InputError(renamed(error)) from None
        log.notes[:] = map(renamed, log.notes)
        log.bad_files[:] = map(renamed, log.bad_files)
        return {Path(renamed(file)): table for file, table in tables.items()}


def _is_bundle(path: Path) -> bool:
    """Whether it is a zip archive of several files, and no workbook."""
    try:
        with zipfile.ZipFile(path) as archive:
            names = archive.namelist()
    except (OSError, zipfile.BadZipFile):
        return False
    return len(names) > 1 and not {"[Content_Types].xml", "mimetype"} & set(names)


def _read_folder(path: Path, log: ReadingLog, unpack: bool) -> dict[Path, pd.DataFrame]:
    files = [file for file in sorted(path.rglob("*")) if file.is_file() and not file.name.startswith(".")]
    tables: dict[Path, pd.DataFrame] = {}
    for file in files:
        if file.stem.lower() == "readme":  # FIRMS puts one in every archive
            continue
        if not file.name.lower().endswith(SUFFIXES):
            log.notes.append(f"{file} is not read: its name does not end in {', '.join(SUFFIXES)}.")
            continue
        try:
            tables |= read_tables(file, log) if unpack else {file: read_hot_spot_file(file, log)}
        except InputError as error:
            log.bad_file(str(error).rstrip("."))
    if not tables:
        first = f" {tally.bad_files[0]}." if log.bad_files else " Put FIRMS or HMS .csv files in it."
        raise InputError(f"{path} holds no usable hot-spot table, of {len(files)} files.{first}")
    return tables


def covered_days(file: Path, table: pd.DataFrame, log: ReadingLog, whole_days: bool = True) -> Int[np.ndarray, " day"]:
    """From the file's first day to its last, less its gaps and, with `whole_days`, a last day that was cut short."""
    first = table["day"].min()
    last = table["day"].max()
    counts = pd.Series(np.bincount(table["day"] - first), index=np.arange(first, last + 1))
    gap = _gaps(counts, log.options)
    if gap.any():
        days = [str(np.datetime64(day, "D")) for day in counts.index[gap][:5]]
        log.notes.append(
            f"{file}: days with no rows, taken as unobserved (data.fire.empty_days): {gap.sum()} "
            f"({', '.join(days)}{', ...' * int(gap.sum() > 5)})."
        )
    ends = table.groupby("day")["minute"].max()
    earlier = ends.iloc[-8:-1]
    # In a sparse record, a day may end early for want of fire. It then takes days that all ended later.
    usual = earlier.median() if counts.tail(8).median() >= BUSY else earlier.min() if len(earlier) > 2 else np.nan
    if whole_days and ends.iloc[-1] < usual - EARLY_END:
        gap[-1] = True
        log.notes.append(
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

"""Hot-spot tables from NASA FIRMS and NOAA's Hazard Mapping System (HMS), and the days that they cover."""

import json
import re
import tempfile
import unicodedata
import zipfile
from collections.abc import Callable, Sequence
from contextlib import suppress
from datetime import datetime
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from jaxtyping import Int

from app.common.errors import InputError
from app.common.text import listing
from app.config.data import DataOptions
from datamodules.fire.common import CELL_KM, DAMAGE, EPOCH, PLACE, ReadingLog, date_of, dates_of
from datamodules.tables.files import MOST_BYTES, Sheet, read_sheet

SUFFIXES = (".csv", ".tsv", ".txt", ".gz", ".zip", ".xlsx", ".parquet", ".json", ".geojson")
# Titles and names are patterns of their letters and digits, in lower case.
COLUMNS = {
    "latitude": "latitude|lat",
    "longitude": "longitude|lon|long",
    "date": "acqdate|yearday|date|acqdatetime|datetime|timestamp|datahoragmt",
    "time": "acqtime|time",
    "satellite": "satellite|satelite",
    "confidence": "confidence",
    "type": "type",
    "method": "methodofdetect|method",
    "instrument": "instrument|sensor",
    "scan": "scan",
    "track": "track",
}
REQUIRED = [*PLACE, "date"]
SATELLITES = {
    "suomi-npp": "n|npp|snpp|suominpp",
    "noaa-20": "1|j1|n20|noaa20",
    "noaa-21": "2|j2|n21|noaa21",
    "aqua": "a|aqua|modisaqua",
    "terra": "t|terra|modisterra",
}
GEOSTATIONARY_KM = 2.0
# The side of a pixel at nadir, by a word in the satellite's, the instrument's or the method's name.
PIXEL_KM = {
    "modis|aqua|terra": 1.0,
    r"avhrr|metop|fimma|noaa.?1\d": 1.1,
    r"goes|abi|fdc|seviri|himawari|meteosat|^(g|him?|h|met|msg|mtg)\W?\d": GEOSTATIONARY_KM,
    r"viirs|npp|noaa.?2\d|jpss|^unnamed\W*$": CELL_KM,
}
DATE_FORMS = ("%Y %m %d", "%Y%j", "%Y%m%d", "%d %b %Y", "%d %b %y", "%d %B %Y", "%d %B %y")
DATE_ORDERS = {"day-first": ("%d %m %Y", "%d %m %y"), "month-first": ("%m %d %Y", "%m %d %y")}

Days = Int[np.ndarray, " day"]


def read_hot_spots(log: ReadingLog, *, daily: bool) -> tuple[pd.DataFrame, Days]:
    """The chosen satellites' rows, and the days that they cover. A row that is no fire still shows what was seen.

    Args:
        log: Its path is one table, or a folder or a zip archive of them.
        daily: For daily maps, which take Suomi NPP alone if they can, and only days that are covered in full.
            Otherwise only the rows of polar orbiters with a time of day are kept.
    """
    rows = pd.concat(_read_tables(log.path, log), ignore_index=True)
    unknown = "from " + rows["satellite"] + ", for which no column `instrument` says VIIRS, MODIS or AVHRR"
    unusable = unknown.where(rows["pixel"].isna(), "")
    if not daily:
        unusable[rows["minute"].isna()] = "with no time of day (acq_time or Time, as in 0930; see data.fire.columns)"
        unusable[rows["pixel"] == GEOSTATIONARY_KM] = "from geostationary satellites, which make no passes"
    rows = every = log.without(rows, unusable)
    present = sorted(rows["satellite"].unique())
    satellite = log.options.satellite
    if satellite == "auto":
        satellite = "suomi-npp" if daily and "suomi-npp" in present else "all"
    if satellite in present:
        others = rows["satellite"] != satellite
        rows = log.without(rows, others.map({True: f"not from {satellite} (data.fire.satellite)", False: ""}))
    elif satellite != "all":
        raise InputError(f"{log.path} has no rows from {satellite}, only from {present}. Change data.fire.satellite.")
    covered = np.unique(np.concatenate([_covered(file, table, log, daily) for file, table in rows.groupby("file")]))
    outage = np.intersect1d(np.setdiff1d(every["day"], rows["day"]), covered)
    if daily and len(outage) and log.options.empty_days == "auto":
        log.notes.append(
            f"Days with rows from other satellites and none from {satellite} are unobserved: {dates_of(outage)}."
        )
        covered = np.setdiff1d(covered, outage)
    return rows, covered


def keep_usable(rows: pd.DataFrame, log: ReadingLog) -> pd.DataFrame:
    """The rows that are fires, once each. A note counts all that were left out."""
    rows = log.without(rows, rows["rejected"])
    rows = log.without(rows, rows.duplicated([*PLACE, "day", "minute"]).map({True: "repeated", False: ""}))
    log.notes.append(f"Kept {len(rows)} of {len(rows) + log.left_out.total()} hot spots. Left out: {log.counts()}.")
    return rows


def _read_tables(path: Path, log: ReadingLog) -> list[pd.DataFrame]:
    if path.is_dir():
        return _read_folder(path, log, unpack=True)
    if path.suffix.lower() != ".zip":
        return [_read_table(path, log)]
    with tempfile.TemporaryDirectory() as scratch:
        try:
            with zipfile.ZipFile(path) as archive:
                if sum(member.file_size for member in archive.infolist()) > MOST_BYTES:
                    raise InputError(f"{path} holds more than {MOST_BYTES:,} bytes. Unpack it, and give the folder.")
                archive.extractall(scratch)
            tables = _read_folder(Path(scratch), log, unpack=False)
        except DAMAGE as error:
            raise InputError(f"{path} cannot be unpacked ({error}). Download it again.") from None
        except InputError as error:  # messages name the archive, which the user knows
            raise InputError(str(error).replace(scratch, str(path))) from None
    log.notes[:] = [note.replace(scratch, str(path)) for note in log.notes]
    return [table.assign(file=table["file"].str.replace(scratch, str(path))) for table in tables]


def _read_folder(path: Path, log: ReadingLog, unpack: bool) -> list[pd.DataFrame]:
    tables = []
    for file in sorted(path.rglob("[!.]*")):
        if not file.is_file() or file.stem.lower() == "readme":  # FIRMS puts one in every archive
            continue
        if file.suffix.lower() not in SUFFIXES:
            log.notes.append(f"{file} is not read: its name does not end in {', '.join(SUFFIXES)}.")
            continue
        try:
            tables += _read_tables(file, log) if unpack else [_read_table(file, log)]
        except InputError as error:
            log.bad_file(error)
    if not tables:
        raise InputError(f"{path} holds no usable FIRMS or HMS table. {' '.join(log.notes[:3])}")
    return tables


def _covered(file: str, table: pd.DataFrame, log: ReadingLog, daily: bool, *, busy: int = 20, early: int = 180) -> Days:
    """From the file's first day to its last, less its gaps and, for `daily` maps, a last day that was cut short.

    Where a typical day has `busy` rows, a day with none is a gap rather than a quiet day. A last day is cut short if
    it ends so many minutes `early`.
    """
    first = table["day"].min()
    counts = pd.Series(np.bincount(table["day"] - first))
    days = first + counts.index.to_numpy()
    gap = (counts == 0).to_numpy() & (log.options.empty_days != "no-fire")
    if log.options.empty_days == "auto":
        # A run of empty days is judged by the week on either side of it, so that a long outage does not look quiet.
        for side in (counts, counts[::-1]):
            gap &= side.rolling(7, min_periods=1).median().where(side > 0).ffill().sort_index().to_numpy() >= busy
    if gap.any():
        log.notes.append(
            f"{file}: days with no rows, taken as unobserved (data.fire.empty_days): "
            f"{gap.sum()} ({dates_of(days[gap])})."
        )
    ends = table.groupby("day")["minute"].max()
    earlier = ends.iloc[-8:-1]
    # In a sparse record, a day may end early for want of fire. It then takes days that all ended later.
    usual = earlier.median() if counts.tail(8).median() >= busy else earlier.min() if len(earlier) > 2 else np.nan
    if daily and ends.iloc[-1] < usual - early:
        gap[-1] = True
        log.notes.append(f"{file}: its last day, {date_of(days[-1])}, ends early and is taken as unobserved.")
    return days[~gap]


def _read_table(path: Path, log: ReadingLog) -> pd.DataFrame:
    """Columns file, latitude, longitude, day, minute, satellite, and `rejected`: why a row is no fire, or "".

    `pixel` is the instrument's nominal pixel side if it is known, and `scan` and `track` are the row's own, all in km.
    """
    text = _read_columns(path, log)
    order = log.options.date_order
    forms = DATE_FORMS + DATE_ORDERS[_date_order(path, text["date"]) if order == "auto" else order]
    table = text[PLACE].apply(_numbers).assign(file=str(path), rejected="")
    table["day"] = _each(text["date"], lambda value: _day(value, forms))
    minute = _each(text["time"], _minute)
    if np.isnan(minute).all() and np.nan_to_num(stamped := _each(text["date"], _minute)).any():
        minute = stamped  # a spreadsheet writes midnight beside every plain date, which is no time of day
    table["day"] += np.nan_to_num(minute // 1440)  # a time zone may move it
    table["minute"] = minute % 1440
    table["satellite"] = _each(text["satellite"], _satellite)
    table["pixel"] = _each(table["satellite"] + " " + text["instrument"] + " " + text["method"], _pixel)
    for key in ("scan", "track"):
        size = _each(text[key], _number)
        table[key] = np.where((size > 0) & (size < 10), size, table["pixel"])
    least = log.options.min_confidence
    for reason, key, rejects in (
        ("of low confidence", "confidence", lambda value: value.lower() in ("l", "low") or _number(value) < least),
        ("from static sources", "type", lambda value: _number(value) > 0),
        ("added by an analyst", "method", lambda value: value.lower() == "analysis"),
    ):
        table.loc[_each(text[key], rejects), "rejected"] = reason

    readable = table["latitude"].between(-90, 90) & table["longitude"].between(-180, 360) & table["day"].notna()
    if not readable.all():
        row = readable.idxmin()
        example = f"row {row} has " + ", ".join(f"{key} {text[key][row]!r}" for key in REQUIRED)
        if not readable.any():
            raise InputError(f"{path}: no row can be read; {example}. Use degrees, and dates as YYYY-MM-DD.")
        log.notes.append(f"{path}: rows left out for an impossible place or date: {(~readable).sum()}; {example}.")
    return table[readable].astype({"day": np.int64})


def _read_columns(path: Path, log: ReadingLog) -> pd.DataFrame:
    """The known columns as text, "" where absent, indexed by row number."""
    named = {key: _plain(title) for key, title in log.options.columns.items()}
    if unknown := sorted(named.keys() - COLUMNS):
        raise InputError(f"data.fire.columns: {unknown[0]} is none of {', '.join(COLUMNS)}.")

    def positions(header: Sequence[str]) -> dict[str, int]:
        """Of two spellings, the one listed first wins."""
        titles = [_plain(title) for title in header]
        spellings = [(key, title) for key, known in (COLUMNS | named).items() for title in reversed(known.split("|"))]
        return {key: titles.index(title) for key, title in spellings if title in titles}

    options = DataOptions(encoding=log.encoding)
    sheet = _json_sheet(path) or read_sheet(str(path), "path", lambda row: len(positions(row)), options, log.notes)
    found = positions(sheet.header)
    if absent := [key for key in (*REQUIRED, *named) if key not in found]:
        raise InputError(
            f"{path} has no header with a column for {absent[0]}; it begins with `{listing(sheet.header, 5)[:80]}`. "
            "Give the download as CSV, or name its columns in data.fire.columns."
        )
    table = pd.DataFrame({key: sheet.body.iloc[:, position] for key, position in found.items()})
    table = table[(table[REQUIRED] != "").any(axis=1)]
    if table.empty:
        raise InputError(f"{path} has a header and no rows. Download a larger area or a longer period.")
    return table.reindex(columns=list(COLUMNS), fill_value="")


def _json_sheet(path: Path) -> Sheet | None:
    """A list of records, as FIRMS sends, or GeoJSON points. None if the file is not JSON."""
    try:
        with path.open("rb") as file:
            if not re.match(rb"(\xef\xbb\xbf)?\s*(\[\s*[{\]]|{)", file.read(200)):
                return None
        content = json.loads(path.read_bytes())
        if isinstance(content, dict):
            content = [
                dict(zip(PLACE[::-1], feature["geometry"]["coordinates"], strict=False)) | feature["properties"]
                for feature in content["features"]
            ]
        records = pd.DataFrame(content, range(1, len(content) + 1), dtype=object).fillna("").astype(str)
    except OSError:
        return None  # the reader of tables explains
    except (ValueError, KeyError, TypeError) as error:
        raise InputError(
            f"{path} is JSON, but neither a whole list of hot spots nor GeoJSON points ({error}). Download it as CSV."
        ) from None
    return Sheet(str(path), list(records.columns), 0, records)


def _each(column: pd.Series, convert: Callable[[str], Any]) -> np.ndarray:
    """Convert each distinct value once: a million rows hold a few hundred dates."""
    codes, values = pd.factorize(column)
    return np.array([convert(unicodedata.normalize("NFKC", value).strip()) for value in values])[codes]


def _plain(text: str) -> str:
    return re.sub(r"\.0$|[^a-z0-9]", "", text.lower())


def _satellite(text: str) -> str:
    return next((name for name, known in SATELLITES.items() if re.fullmatch(known, _plain(text))), text or "unnamed")


def _pixel(names: str) -> float:
    return next((km for words, km in PIXEL_KM.items() if re.search(words, names.lower())), np.nan)


def _number(text: str) -> float:
    with suppress(ValueError):
        return float(text.replace(",", ".").replace("\N{MINUS SIGN}", "-").rstrip("%"))
    return np.nan


def _numbers(column: pd.Series) -> pd.Series | np.ndarray:
    with suppress(ValueError):
        return column.astype(float)
    return _each(column, _number)


def _date_order(path: Path, dates: pd.Series) -> str:
    """Day or month first, as the dates past the 12th show."""
    distinct = dates.drop_duplicates()
    pairs = distinct.str.extract(r"^\s*([0-9]{1,2})[-/.]([0-9]{1,2})[-/.]\d\d").dropna().astype(int)
    day_first, month_first = (pairs > 12).any()
    unclear = distinct[pairs.index[pairs[0] != pairs[1]]]
    if len(unclear) and day_first == month_first:
        raise InputError(
            f"{path}: the dates, such as {unclear.iloc[0]!r} in row {unclear.index[0]}, do not show whether "
            "the day or the month comes first. Set data.fire.date_order to day-first or month-first."
        )
    return "day-first" if day_first else "month-first"


def _day(text: str, forms: Sequence[str]) -> float:
    """Days since 1970, or NaN."""
    alone = re.sub(r"(?<=\d{7})[.,]0+$|(T|,? +)\d\d?:\d\d.*", "", text)
    for form in forms:
        with suppress(ValueError):
            return (datetime.strptime(re.sub("[-/.]", " ", alone), form).date() - EPOCH).days
    return np.nan


def _minute(text: str) -> float:
    """Minutes into the day from 0554, 18, 926.0, 3:20 PM or a timestamp, in UTC; or NaN."""
    if clock := re.search(r"\d\d?:\d\d.*", text):
        with suppress(ValueError):
            return pd.Timestamp(f"{EPOCH} {clock[0]}").timestamp() // 60
    hours, minutes = divmod(_number(text), 100)
    return 60 * hours + minutes if 0 <= hours < 24 and minutes < 60 and minutes % 1 == 0 else np.nan

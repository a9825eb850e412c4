"""One FIRMS or HMS table, in the spellings in which such files are found."""

import json
import re
import unicodedata
from collections.abc import Callable, Sequence
from datetime import date, timedelta
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from app.common.errors import InputError
from app.config.data import DataOptions
from datamodules.fire.common import ReadingLog
from datamodules.tables.files import Sheet, read_sheet

COLUMNS = {
    "latitude": ("latitude", "lat"),
    "longitude": ("longitude", "lon", "long"),
    "date": ("acqdate", "yearday", "date"),
    "time": ("acqtime", "time"),
    "satellite": ("satellite",),
    "confidence": ("confidence",),
    "type": ("type",),
    "method": ("methodofdetect", "method"),
    "instrument": ("instrument",),
    "scan": ("scan",),
    "track": ("track",),
}
REQUIRED = ("latitude", "longitude", "date")
SATELLITES = {
    **dict.fromkeys(("n", "npp", "snpp", "suominpp"), "suomi-npp"),
    **dict.fromkeys(("1", "j1", "n20", "noaa20"), "noaa-20"),
    **dict.fromkeys(("2", "j2", "n21", "noaa21"), "noaa-21"),
    **dict.fromkeys(("a", "aqua", "modisaqua"), "aqua"),
    **dict.fromkeys(("t", "terra", "modisterra"), "terra"),
}
VIIRS_KM = 0.375
# The side of a pixel at nadir, by a word in the satellite's, the instrument's or the method's name.
PIXEL_KM = {"modis|aqua|terra": 1.0, "avhrr|metop|fimma": 1.1, "goes|abi|fdc|seviri|himawari": 2.0}
MONTHS = ("jan", "feb", "mar", "apr", "may", "jun", "jul", "aug", "sep", "oct", "nov", "dec")
EPOCH = date(1970, 1, 1)


def read_hot_spot_file(path: Path, log: ReadingLog) -> pd.DataFrame:
    """Columns latitude, longitude, day, minute, satellite, and `rejected`: why a row is no fire, or "".

    `pixel` is the instrument's nominal pixel side, and `scan` and `track` are the row's own, all in km.
    """
    text = _read_columns(path, log)
    order = log.options.date_order
    if order == "auto":
        order = _date_order(path, text["date"])
    table = pd.DataFrame({key: _numbers(text[key]) for key in ("latitude", "longitude")})
    table["day"] = _each(text["date"], lambda value: _day(value, order))
    table["minute"] = _each(text["time"], _minute)
    table["satellite"] = _each(text["satellite"], lambda value: SATELLITES.get(_plain(value), value or "unnamed"))
    names = text["satellite"] + " " + text["instrument"] + " " + text["method"]
    table["pixel"] = _each(names, _pixel)
    for key in ("scan", "track"):
        size = _each(text[key], _number)
        table[key] = np.where((size > 0) & (size < 10), size, table["pixel"])
    least = log.options.min_confidence
    table["rejected"] = ""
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
    options = DataOptions(encoding=log.encoding)
    sheet = _json_sheet(path) or read_sheet(str(path), "path", lambda row: len(_positions(row)), options, log.notes)
    found = _positions(sheet.header)
    if not all(key in found for key in REQUIRED):
        raise InputError(
            f"{path} has no header with latitude, longitude and acq_date (FIRMS) or Lat, Lon and YearDay (HMS). "
            "Give the download as CSV."
        )
    table = pd.DataFrame({key: sheet.body.iloc[:, position] for key, position in found.items()})
    table = table[(table[list(REQUIRED)] != "").any(axis=1)]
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
                dict(zip(("longitude", "latitude"), feature["geometry"]["coordinates"], strict=False))
                | feature["properties"]
                for feature in content["features"]
            ]
        records = pd.DataFrame(content, dtype=object).fillna("").astype(str)
    except OSError:
        return None  # the reader of tables explains
    except (ValueError, KeyError, TypeError) as error:
        raise InputError(
            f"{path} is JSON, but neither a whole list of hot spots nor GeoJSON points ({error}). Download it as CSV."
        ) from None
    records.index = pd.RangeIndex(1, len(records) + 1)
    return Sheet(str(path), list(records.columns), 0, records)


def _pixel(names: str) -> float:
    return next((km for words, km in PIXEL_KM.items() if re.search(words, names.lower())), VIIRS_KM)


def _positions(header: Sequence[str]) -> dict[str, int]:
    """Where each known column is. Of two spellings, the one listed first wins."""
    names = [_plain(name) for name in header]
    return {key: names.index(name) for key, known in COLUMNS.items() for name in known[::-1] if name in names}


def _each(column: pd.Series, convert: Callable[[str], Any]) -> np.ndarray:
    """Convert each distinct value once: a million rows hold a few hundred dates."""
    codes, values = pd.factorize(column)
    return pd.Series([convert(unicodedata.normalize("NFKC", value).strip()) for value in values]).to_numpy()[codes]


def _plain(text: str) -> str:
    return re.sub(r"\.0$|[^a-z0-9]", "", text.lower())


def _number(text: str) -> float:
    try:
        return float(unicodedata.normalize("NFKC", text).replace(",", ".").replace("\N{MINUS SIGN}", "-").rstrip("%"))
    except ValueError:
        return np.nan


def _numbers(column: pd.Series) -> pd.Series:
    try:
        return column.astype(float)
    except ValueError:
        return column.map(_number).astype(float)


def _date_order(path: Path, dates: pd.Series) -> str:
    """Day or month first, as the dates past the 12th show."""
    matches = (re.match(r"\s*(\d\d?)[-/.](\d\d?)[-/.]\d\d", value) for value in dates.unique())
    pairs = {match.string: (int(match[1]), int(match[2])) for match in matches if match}
    day_first, month_first = (any(pair[place] > 12 for pair in pairs.values()) for place in (0, 1))
    unclear = [value for value, (first, second) in pairs.items() if first != second]
    if unclear and day_first == month_first:
        raise InputError(
            f"{path}: the dates, such as {unclear[0]!r} in row {(dates == unclear[0]).idxmax()}, do not show whether "
            "the day or the month comes first. Set data.fire.date_order to day-first or month-first."
        )
    return "day-first" if day_first else "month-first"


def _day(text: str, order: str) -> float:
    """Days since 1970, or NaN."""
    try:
        if match := re.fullmatch(r"(\d{4})(\d{3})(?:[.,]0+)?", text):
            when = date(int(match[1]), 1, 1) + timedelta(int(match[2]) - 1)
            return (when - EPOCH).days if when.year == int(match[1]) else np.nan
        if match := re.match(r"(\d{4})[-/.](\d\d?)[-/.](\d\d?)", text) or re.fullmatch(r"(\d{4})(\d\d)(\d\d)", text):
            year, month, day = map(int, match.groups())
        elif match := re.match(r"(\d\d?)[-/.](\d\d?)[-/.](\d{4}|\d\d)\b", text):
            month, day, year = map(int, match.groups())
            month, day = (day, month) if order == "day-first" else (month, day)
        elif match := re.fullmatch(r"(\d\d?)[- ]([a-z]{3})[a-z]*[- ](\d{4}|\d\d)", text.lower()):
            day = int(match[1])
            month = MONTHS.index(match[2]) + 1
            year = int(match[3])
        else:
            return np.nan
        return (date(year + 2000 * (year < 100), month, day) - EPOCH).days
    except (ValueError, OverflowError):
        return np.nan


def _minute(text: str) -> float:
    """Minutes into the day from 0554, 18, 926.0 or 15:20:00, or NaN."""
    hours, minutes = divmod(_number(text), 100)
    if match := re.match(r"(\d\d?):(\d\d)", text):
        hours = int(match[1])
        minutes = int(match[2])
        if half := re.search(r"([ap])\.?m\.?$", text.lower()):
            hours = hours % 12 + 12 * (half[1] == "p")
    return 60 * hours + minutes if 0 <= hours < 24 and minutes < 60 and minutes % 1 == 0 else np.nan

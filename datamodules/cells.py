"""Numbers and dates in a column. A column has one spelling, and where two fit, a key must choose."""

import re
import unicodedata

import numpy as np
import pandas as pd
from jaxtyping import Bool, Float

from app.errors import InputError
from datamodules.options import DataOptions
from datamodules.tables import MISSING, Column, Table

_NUMBER = r"[-+]?(?:(?:[0-9]+|[1-9][0-9]{{0,2}}(?:[{group} '][0-9]{{3}})+)(?:[{mark}][0-9]*)?|[{mark}][0-9]+)"
_SPELLINGS = {
    "point": _NUMBER.format(mark=".", group=",") + "(?:[eE][-+]?[0-9]+)?",
    "comma": _NUMBER.format(mark=",", group=".") + "(?:[eE][-+]?[0-9]+)?",
}
_CLOCK = r"(?i)^(.*?)(?:(?:,?\s+(?:at\s+)?|T)([0-9]{1,2}:[0-9]{2}.*))?$"
_WEEKDAY = r"(?i)^(?:mon|tue|wed|thu|fri|sat|sun)[a-z]*\.?,?\s+"
_CERTAIN = ("%Y %m %d", "%d %b %Y", "%b %d %Y", "%Y %b %d", "%d%b%Y", "%d %b %y", "%b %d %y")
_DOUBTFUL = ("%d %m %Y", "%m %d %Y", "%d %m %y", "%m %d %y", "%y %m %d")
_MONTH = r"(?i)(jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)(?:uary|ruary|ch|il|e|y|ust|tember|t|ober|ember)?"


def _texts(values: list[str]) -> pd.Series:
    plain = (value if value.isascii() else unicodedata.normalize("NFKC", value) for value in values)
    return pd.Series([value.replace("\u2212", "-").replace("\u2019", "'") for value in plain], dtype=str)


def _fits(texts: pd.Series) -> dict[str, Bool[np.ndarray, " value"]]:
    return {mark: texts.str.fullmatch(pattern).to_numpy(dtype=bool) for mark, pattern in _SPELLINGS.items()}


def numbers(column: Column, options: DataOptions) -> Float[np.ndarray, " row"]:
    """Finite numbers, written with a decimal point or a decimal comma."""
    texts = _texts(column.values)
    fits = _fits(texts)
    column.refuse(~(fits["point"] | fits["comma"]), "is not a number. Correct it, or delete the row.")
    mark = max(fits, key=lambda mark: fits[mark].sum())
    column.refuse(~fits[mark], f"does not have the decimal {mark} of the other rows. Use one spelling throughout.")
    if fits["point"].all() and fits["comma"].all():
        # Every mark is followed by three digits, so only the file's separator hints at its meaning.
        commas, points = (texts.str.contains(sign, regex=False).to_numpy(dtype=bool) for sign in ",.")
        if options.decimal and (column.separator or commas.any()):
            mark = options.decimal
        elif column.separator == ";" and not points.any():
            mark = "comma"
        else:
            doubtful = points if column.separator == ";" else commas
            column.refuse(doubtful, "could hold a decimal or a thousands mark. Set data.decimal to point or comma.")
    digits = texts.str.replace("[ ',]" if mark == "point" else "[ '.]", "", regex=True).str.replace(",", ".")
    values = np.fromiter(map(float, digits.tolist()), dtype=float, count=len(digits)) + 0.0
    column.refuse(~np.isfinite(values), "is too large a number. Correct it.")
    return values[column.codes]


def looks_like_time(text: str) -> bool:
    """Whether a column's title is a number or a date."""
    if any(re.fullmatch(pattern, text) for pattern in _SPELLINGS.values()):
        return True
    day, _ = _split(_texts([text]))
    return bool(re.search("[0-9]", text)) and any(_parse(day, form).notna().all() for form in _CERTAIN + _DOUBTFUL)


def filled(column: Column) -> tuple[Column, Bool[np.ndarray, " row"]]:
    """The column without the rows that have no value, and which rows are left."""
    given = np.array([value.lower() not in MISSING for value in column.values], dtype=bool)[column.codes]
    return column.among(given), given


def open_times(table: Table, role: str, default: float, options: DataOptions) -> Float[np.ndarray, " row"]:
    """A column of times that may have gaps, or be absent. It can hold dates only if `data.origin` is known."""
    values = np.full(len(table), default)
    if role in options.columns or table.find(role) is not None:
        column, given = filled(table.column(role))
        if given.any():
            values[given] = numbers(column, options) if options.origin is None else times(column, options, [])
    return values


def times(column: Column, options: DataOptions, notes: list[str]) -> Float[np.ndarray, " row"]:
    """Numbers as they are; dates as days since `data.origin`, or since the earliest of them."""
    return times_and_origin(column, options, notes)[0]


def times_and_origin(
    column: Column, options: DataOptions, notes: list[str]
) -> tuple[Float[np.ndarray, " row"], str | None]:
    column.refuse([value.lower() in MISSING for value in column.values], "is no time. Fill it in, or delete the row.")
    form = options.date_format
    if form == "numbers":
        return numbers(column, options), options.origin
    texts = _texts(column.values)
    if form is None:
        fits = _fits(texts)
        if texts.str.fullmatch("(?:19|20)[0-9]{6}").all() and _parse(texts, "%Y%m%d").notna().all():
            form = "%Y%m%d"
            notes.append(
                f"{column.file}: times such as {texts[0]} look like dates; if not, set data.date_format=numbers."
            )
        elif (fits["point"] | fits["comma"])[column.codes].mean() >= 0.5:
            return numbers(column, options), options.origin
    moments = _dates(column, texts) if form is None else _formatted(column, texts, form)
    origin = moments.min().normalize()
    if options.origin is not None:
        origin = pd.to_datetime(options.origin, format="ISO8601", errors="coerce", utc=True)
        if pd.isna(origin):
            raise InputError(f"data.origin: `{options.origin}` is not a date. Write it as in 2021-03-04.")
    notes.append(f"{column.file}: dates were read as days since {origin.date()}; data.origin moves day 0.")
    return ((moments - origin) / pd.Timedelta(days=1)).to_numpy(dtype=float)[column.codes], origin.isoformat()


def _parse(texts: pd.Series, form: str) -> pd.Series:
    moments = pd.to_datetime(texts, format=form, errors="coerce", utc=True).dt.as_unit("us")
    return moments.where(moments.dt.year >= 1000)


def _formatted(column: Column, texts: pd.Series, form: str) -> pd.Series:
    try:
        if "%" not in form:
            raise ValueError("it has no % field")
        moments = _parse(texts, form)
    except (ValueError, re.error) as error:
        raise InputError(f"data.date_format: `{form}` is not a format ({error}). Write it as in %d/%m/%Y.") from None
    if moments.isna().any():  # the format may give the day alone, and a workbook's own dates arrive year first
        day, clock = _split(texts)
        spaced = _parse(day, re.sub(r"[-/.,\s]+", " ", form).strip()).fillna(_parse(day, _CERTAIN[0]))
        moments = moments.fillna(spaced + clock)
    column.refuse(moments.isna().to_numpy(), f"does not match data.date_format, {form}. Correct one of the two.")
    return moments


def _split(texts: pd.Series) -> tuple[pd.Series, pd.Series]:
    """Each day with single spaces between its parts, and the time since that day's midnight in UTC."""
    parts = texts.str.replace(_WEEKDAY, "", regex=True).str.extract(_CLOCK)
    day = parts[0].fillna("").str.replace(r"(?i)([0-9])(?:st|nd|rd|th)\b", r"\1", regex=True)
    day = day.str.replace(_MONTH, r"\1", regex=True).str.replace(r"[-/.,\s年月日]+", " ", regex=True).str.strip()
    clock = _parse("2000-01-01 " + parts[1].fillna("00:00"), "mixed") - pd.Timestamp("2000-01-01", tz="UTC")
    return day, clock


def _dates(column: Column, texts: pd.Series) -> pd.Series:
    moments = _parse(texts.where(texts.str.match("[0-9]{4}-[0-9]{2}-[0-9]{2}"), ""), "ISO8601")
    if moments.notna().all():
        return moments
    day, clock = _split(texts)
    for form in _CERTAIN:
        moments = moments.fillna(_parse(day, form) + clock)
    readings = [moments.fillna(_parse(day, form) + clock) for form in _DOUBTFUL]
    best = max(readings, key=lambda reading: reading.notna().sum())
    column.refuse(
        best.isna().to_numpy(),
        "is not a number, nor a date like the other rows. Correct it, or set data.date_format (as in %d/%m/%Y).",
    )
    complete = {form: reading for form, reading in zip(_DOUBTFUL, readings, strict=True) if reading.notna().all()}
    for reading in complete.values():
        choices = " or ".join(form.replace(" ", "/") for form in complete)
        column.refuse(
            (reading != best).to_numpy(),
            f"can be read as more than one date, and no row settles it. Set data.date_format to {choices}.",
        )
    return best

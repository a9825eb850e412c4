"""Dates, in the many ways in which they are written."""

import re

import numpy as np
import pandas as pd

from app.common.errors import InputError
from app.common.text import label
from datamodules.tables.table import Column

_CLOCK = r"(?i)^(.*?)(?:(?:,?\s+(?:at\s+)?|T|(?<=[a-z][0-9]{4}):|(?<=[a-z]{3}[0-9]{2}):)([0-9]{1,2}:[0-9]{2}.*))?$"
_WEEKDAY = r"(?i)^(?:mon|tue|wed|thu|fri|sat|sun)[a-z]*\.?,?\s+"
_CERTAIN = ("%Y %m %d", "%d %b %Y", "%b %d %Y", "%Y %b %d", "%d%b%Y", "%d%b%y", "%d %b %y", "%b %d %y")
_DOUBTFUL = ("%d %m %Y", "%m %d %Y", "%d %m %y", "%m %d %y", "%y %m %d")
_MONTH = r"(?i)(jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)(?:uary|ruary|ch|il|e|y|ust|tember|t|ober|ember)?"
_PERIODS = {  # each stands for its first day
    "months": ("%Y %m", "%m %Y", "%b %Y", "%Y %b", "%Ym%m"),
    "ISO weeks": ("%G W%V", "%GW%V"),
}
_ISO = "[0-9]{4}-[0-9]{2}-[0-9]{2}"
_ZONE = r".*[0-9]:[0-9]{2}(?::[0-9.]+)?\s*(?:[-+][0-9]{2}|Z$|UTC|GMT).*"


def is_date(texts: pd.Series) -> bool:
    """Whether all are dates of one form."""
    day, _ = _split(texts)
    return any(parse(day, form).notna().all() for form in _CERTAIN + _DOUBTFUL) or _periods(day) is not None


def read_dates(column: Column, texts: pd.Series, form: str | None) -> pd.Series:
    """The moment, in UTC, of each of the column's values, which are `texts`."""
    moments = _dates(column, texts) if form is None else _formatted(column, texts, form)
    if (zoned := column.matches(_ZONE)).any():
        column.note(
            column.matches(".*[0-9]:[0-9].*") & ~zoned, "has no time zone, though other rows do, and is taken for UTC."
        )
    # A spreadsheet makes dates of the cells that fit its own order of day and month, and leaves the others as text.
    year_first = column.matches(f"{_ISO}.*")
    typed = column.matches("[0-9]{1,2}[-/.][0-9]{1,2}[-/.].*")
    day, month = (part.to_numpy()[column.codes] for part in (moments.dt.day, moments.dt.month))
    if typed.any() and (day[year_first] <= 12).all():
        column.doubt(
            year_first & (day != month),
            f"is a true date, in a mixture with text such as `{column.cell(typed.argmax())}`. "
            "A spreadsheet that converts only some dates swaps their day and month. Check them against the source.",
        )
    return moments


def _periods(day: pd.Series) -> tuple[str, pd.Series] | None:
    for kind, forms in _PERIODS.items():
        for form in forms:
            moments = parse(day + " 1", form + (" %u" if "%V" in form else " %d"))
            if moments.notna().all():
                return kind, moments
    return None


def parse(texts: pd.Series, form: str) -> pd.Series:
    """Moments in UTC, and NaT where a text does not have the form."""
    moments = pd.to_datetime(texts.to_numpy(), format=form, errors="coerce", utc=True).as_unit("us")
    return pd.Series(moments.where(moments.year >= 1000), texts.index)


def parse_digits(texts: pd.Series, form: str) -> pd.Series:
    """For a form with no separators. As a number, 04032024 may have lost its first zero, or gained a `.0`."""
    width = len(form) + 2 * form.count("%Y")
    digits = texts.map(label)
    return parse(digits.where(digits.str.len().between(width - 1, width), "").str.zfill(width), form)


def _formatted(column: Column, texts: pd.Series, form: str) -> pd.Series:
    try:
        if not re.search("%[YyG]", form):
            raise ValueError("it has no field for the year, which each date needs")
        moments = parse_digits(texts, form) if re.fullmatch("(?:%[YymdHMS])+", form) else parse(texts, form)
    except (ValueError, re.error) as error:
        raise InputError(f"data.date_format: `{form}` is not a format ({error}). Write it as in %d/%m/%Y.") from None
    if moments.isna().any():  # the format may give the day alone, and a workbook's own dates arrive year first
        day, clock = _split(texts)
        spaced = parse(
            day.where(~day.str.fullmatch("[0-9]+") | (day != texts), ""), re.sub(r"[-/.,\s]+", " ", form).strip()
        )
        moments = moments.fillna(spaced.fillna(parse(day, _CERTAIN[0])) + clock)
    column.refuse(
        moments.isna().to_numpy()[column.codes], f"is no date of the form {form}. Correct it, or set data.date_format."
    )
    return moments


def _split(texts: pd.Series) -> tuple[pd.Series, pd.Series]:
    """Each day with single spaces between its parts, and the time since that day's midnight in UTC."""
    parts = texts.str.replace(_WEEKDAY, "", regex=True).str.extract(_CLOCK)
    day = parts[0].fillna("").str.replace(r"(?i)([0-9])(?:st|nd|rd|th)\b", r"\1", regex=True)
    day = day.str.replace(_MONTH, r"\1", regex=True).str.replace(r"[-/.,\s年月日]+", " ", regex=True).str.strip()
    clock = parse("2000-01-01 " + parts[1].fillna("00:00"), "mixed") - pd.Timestamp("2000-01-01", tz="UTC")
    return day, clock


def _dates(column: Column, texts: pd.Series) -> pd.Series:
    moments = parse(texts.where(texts.str.match(_ISO), ""), "ISO8601")
    if moments.notna().all():
        return moments
    day, clock = _split(texts)
    if periods := _periods(day):
        column.table.reader.note(
            f"{column.place}: times such as {texts[0]} were read as {periods[0]}, each at its first day."
        )
        return periods[1]
    for form in _CERTAIN:
        if (moments := moments.fillna(parse(day, form) + clock)).notna().all():
            return moments
    readings = [moments.fillna(parse(day, form) + clock) for form in _DOUBTFUL]
    best = max(readings, key=lambda reading: reading.notna().sum())
    column.refuse(
        best.isna().to_numpy()[column.codes],
        "is not a number, nor a date like the other rows. Correct it, or set data.date_format (as in %d/%m/%Y). "
        "A date needs its year, and a month's name must be English.",
    )
    complete = {form: reading for form, reading in zip(_DOUBTFUL, readings, strict=True) if reading.notna().all()}
    for reading in complete.values():
        choices = " or ".join(form.replace(" ", "/") for form in complete)
        column.refuse(
            (reading != best).to_numpy()[column.codes],
            f"can be read as more than one date, and no row settles it. Set data.date_format to {choices}.",
        )
    return best


def unit_of(moments: pd.DatetimeIndex, texts: pd.Series) -> float:
    """In days, the period that each of these distinct moments stands for. They were written as `texts`."""
    if (moments != moments.normalize()).any():
        return 0.0
    written = _periods(_split(texts)[0])
    # A spreadsheet stores a month or a week as its first day. A few dates can fall so by chance.
    if (moments.day == 1).all() and (written[0] == "months" if written else len(moments) > 2):
        months = np.gcd.reduce([12, *moments.month - 1]) if len(moments) > 3 else 1
        return float(months * 365.25 / 12)
    weekly = moments.day_of_week.nunique() == 1 or (moments.day_of_year % 7 == 1).all()  # Stata's weeks start each year
    return 7.0 if written or (weekly and len(moments) > 4) else 1.0

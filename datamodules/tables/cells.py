"""Numbers and dates in a column. A column has one spelling, and where two fit, a key must choose."""

import re
import unicodedata

import numpy as np
import pandas as pd
from jaxtyping import Bool, Float

from app.common.errors import InputError
from app.common.text import Doubt
from app.config.data import DataOptions
from datamodules.tables.dates import is_date, parse, read_dates
from datamodules.tables.table import MISSING, Column, Table

_NUMBER = r"[-+]?(?:(?:[0-9]+|[1-9][0-9]{{0,2}}(?:[{group} '][0-9]{{3}})+)(?:[{mark}][0-9]*)?|[{mark}][0-9]+)"
_SPELLINGS = {
    "point": _NUMBER.format(mark=".", group=",") + "(?:[eE][-+]?[0-9]+)?",
    "comma": _NUMBER.format(mark=",", group=".") + "(?:[eE][-+]?[0-9]+)?",
}
_DIGIT_DATES = {
    6: ("%y%m%d", "%d%m%y", "%m%d%y", "%Y%m"),
    8: ("%d%m%Y", "%m%d%Y"),
    12: ("%Y%m%d%H%M",),
    14: ("%Y%m%d%H%M%S",),
}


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
    return bool(re.search("[0-9]", text)) and is_date(_texts([text]))


def filled(column: Column) -> tuple[Column, Bool[np.ndarray, " row"]]:
    """The column without the rows that have no value, and which rows are left."""
    given = np.array([value.lower() not in MISSING for value in column.values], dtype=bool)[column.codes]
    return column.among(given), given


def open_times(
    table: Table, role: str, default: float, options: DataOptions, notes: list[str]
) -> Float[np.ndarray, " row"]:
    """A column of times that may have gaps, or be absent. It can hold dates only if `data.origin` is known."""
    values = np.full(len(table), default)
    if role not in options.columns and table.find(role) is None:
        return values
    column, given = filled(table.column(role))
    if given.any():
        values[given] = times_like_others(column, options, notes)
    return values


def is_dated(column: Column) -> bool:
    texts = _texts(column.values)
    return len(texts) > 0 and not any(map(np.any, _fits(texts).values())) and is_date(texts)


def times_like_others(column: Column, options: DataOptions, notes: list[str]) -> Float[np.ndarray, " row"]:
    """Times in a table other than the one that sets the study's clock."""
    if options.origin is None:
        if is_dated(column):
            problem = "is a date, but the study's other times are numbers. Set data.origin to the date of time 0."
            column.refuse(np.ones(len(column.values), dtype=bool), problem)
        return numbers(column, options)
    times, origin = times_and_origin(column, options, notes)
    if origin is None:
        kind = Doubt if np.abs(times).min() > 1900 else str  # a year, or a spreadsheet's number for a date
        notes.append(
            kind(f"{column.cite_rows(times == times)} is no date, so it counts days since {options.origin[:10]}.")
        )
    return times


def times_and_origin(
    column: Column, options: DataOptions, notes: list[str]
) -> tuple[Float[np.ndarray, " row"], str | None]:
    """Numbers as they are, with no origin; dates as days since `data.origin`, or since the earliest of them."""
    column.refuse([value.lower() in MISSING for value in column.values], "is no time. Fill it in, or delete the row.")
    form, texts = options.date_format, _texts(column.values)
    if form is None:
        fits = _fits(texts)
        if (fits["point"] | fits["comma"])[column.codes].mean() >= 0.5:
            form = _form_of_digits(column, texts, notes)
    if form == "numbers":
        return numbers(column, options), None
    moments = read_dates(column, texts, form, notes)
    origin = moments.min().normalize()
    if options.origin is not None:
        origin = pd.to_datetime(options.origin, format="ISO8601", errors="coerce", utc=True)
        if pd.isna(origin):
            raise InputError(f"data.origin: `{options.origin}` is not a date. Write it as in 2021-03-04.")
    notes.append(f"{column.file}: dates were read as days since {origin.date()}; data.origin moves day 0.")
    return ((moments - origin) / pd.Timedelta(days=1)).to_numpy(dtype=float)[column.codes], origin.isoformat()


def _form_of_digits(column: Column, texts: pd.Series, notes: list[str]) -> str:
    """`numbers`, unless most rows are like 20210304. One impossible date must not turn the others into numbers."""
    digits = texts.str.replace(r"\.0+$", "", regex=True)
    if not digits.str.fullmatch("[0-9]{6,14}").any():
        return "numbers"

    def share(form: str, width: int, shortest: int) -> float:
        whole = digits.str.fullmatch(f"[0-9]{{{shortest},{width}}}")
        if not whole.any():
            return 0.0
        years = parse(digits.where(whole, "").str.zfill(width), form).dt.year
        return float(years.between(1900, 2099).to_numpy()[column.codes].mean())

    if share("%Y%m%d", 8, 8) >= 0.5:
        notes.append(f"{column.file}: times such as {texts[0]} look like dates; if not, set data.date_format=numbers.")
        return "%Y%m%d"
    forms = [form for width, forms in _DIGIT_DATES.items() for form in forms if share(form, width, width - 1) >= 0.75]
    if forms:
        notes.append(
            Doubt(
                f"{column.file}: times such as {texts[0]} were read as plain numbers, but look like dates. "
                f"Set data.date_format to {' or '.join(forms)}, or to `numbers`."
            )
        )
    return "numbers"

"""Numbers and dates in a column. A column has one spelling, and where two fit, a key must choose."""

import re
import unicodedata
from dataclasses import replace

import numpy as np
import pandas as pd
from jaxtyping import Bool, Float

from datamodules.tables.dates import is_date, parse, read_dates, unit_of
from datamodules.tables.table import Column, Table, is_missing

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
    plain = (unicodedata.normalize("NFKC", value) for value in values)
    return pd.Series([value.replace("\u2212", "-").replace("\u2019", "'") for value in plain], dtype=str)


def _spelled(column: Column) -> dict[str, Bool[np.ndarray, " row"]]:
    """For each decimal mark, the rows that are numbers with it."""
    texts = _texts(column.values)
    return {mark: texts.str.fullmatch(pattern).to_numpy(bool)[column.codes] for mark, pattern in _SPELLINGS.items()}


def are_numbers(column: Column) -> Bool[np.ndarray, " row"]:
    """Which rows hold a number, in either spelling."""
    return np.logical_or(*_spelled(column).values())


def numbers(column: Column) -> Float[np.ndarray, " row"]:
    """Finite numbers, written with a decimal point or a decimal comma."""
    texts, fits = _texts(column.values), _spelled(column)
    column.refuse(~(fits["point"] | fits["comma"]), "is not a number. Correct it, or delete the row.")
    mark = max(fits, key=lambda mark: fits[mark].sum())
    column.refuse(~fits[mark], f"does not have the decimal {mark} of the other rows. Use one spelling throughout.")
    if fits["point"].all() and fits["comma"].all():
        # Every mark is followed by three digits, so only the file's separator hints at its meaning.
        commas, points = (texts.str.contains(sign, regex=False).to_numpy(bool)[column.codes] for sign in ",.")
        decimal, separator = column.table.reader.options.decimal, column.table.separator
        if decimal and (separator or commas.any()):
            mark = decimal
        elif separator == ";" and not points.any():
            mark = "comma"
        else:
            doubtful = points if separator == ";" else commas
            column.refuse(doubtful, "could hold a decimal or a thousands mark. Set data.decimal to point or comma.")
    digits = texts.str.replace("[ ',]" if mark == "point" else "[ '.]", "", regex=True).str.replace(",", ".")
    values = np.fromiter(map(float, digits.tolist()), float)[column.codes] + 0.0
    column.refuse(~np.isfinite(values), "is too large a number. Correct it.")
    return values


def looks_like_time(text: str) -> bool:
    """Whether a column's title is a number or a date."""
    if any(re.fullmatch(pattern, text) for pattern in _SPELLINGS.values()):
        return True
    return bool(re.search("[0-9]", text)) and is_date(_texts([text]))


def is_dated(column: Column) -> bool:
    """Whether every cell is a date, and none a number."""
    return bool(column.values) and not are_numbers(column).any() and is_date(_texts(column.values))


def given_times(column: Column, advice: str) -> Bool[np.ndarray, " row"]:
    """The rows that have a time. The others must say in one way that there is none, for `?` may mean "unknown"."""
    column = column.without(["inf", "+inf", "infinity"])
    given = ~column.map(is_missing)
    column.refuse(given & ~column.map(re.compile(r"\d").search), f"is no time. {advice}")
    numeric = are_numbers(column)
    if is_dated(column.among(given & ~numeric)):
        column.refuse(numeric & ~column.map(re.compile("[0-9]{8}").match), f"is a number among dates. {advice}")
    several = len(set(map(str.lower, column.among(~given).values))) > 1
    unclear = ~given & column.map(lambda value: value == "?" or (several and value))
    column.doubt(unclear, f"may mean that there is no such time, or that it is unknown. {advice}")
    return given


def open_times(table: Table, role: str, default: float) -> Float[np.ndarray, " row"]:
    """A column of times that may have gaps, or be absent."""
    values = np.full(len(table), default)
    if column := table.optional(role):
        advice = f"Fill it in or, if there is no {role}, list it in data.empty.{column.name}."
        given = given_times(column, advice)
        if default > 0 and given.all():
            column.doubt(column.map("0".__eq__), f"may be a code for none. {advice}")
        values[given] = times(column.among(given))
    return values


def times(column: Column, sets_origin: bool = False) -> Float[np.ndarray, " row"]:
    """Numbers as they are; dates as days since `data.origin`.

    Without that key, the column that `sets_origin` makes it its earliest date, and no other can hold dates.
    """
    reader, every_row = column.table.reader, np.ones(len(column.codes), bool)
    origin, form = reader.options.origin, reader.options.date_format
    column.refuse(~column.map(re.compile(r"\d").search), "is no time. Fill it in, or delete the row.")
    if not column.values or (origin is None and not sets_origin):
        if is_dated(column):
            problem = "is a date, but the study's other times are numbers. Set data.origin to the date of time 0."
            column.refuse(every_row, problem)
        return numbers(column)
    texts = _texts(column.values)
    if form is None and are_numbers(column).mean() >= 0.5:
        form = _form_of_digits(column, texts)
    if form == "numbers":
        values = numbers(column)
        if origin:
            remark = f"is no date, so it counts days since {origin[:10]}."
            column.doubt(every_row & (np.abs(values).min() > 1900), f"{remark} Is it a year, or a spreadsheet's date?")
            column.note(every_row & (not sets_origin), remark)
        return values
    moments = read_dates(column, texts, form)
    zero = moments.min().normalize() if origin is None else pd.Timestamp(origin)
    reader.options = replace(reader.options, origin=zero.isoformat())
    reader.note(f"{column.table.name}: dates were read as days since {zero.date()}; data.origin moves day 0.")
    days = ((moments - zero) / pd.Timedelta(days=1)).to_numpy(float)[column.codes]
    reader.dates.append((column, days))
    return days


def unit(column: Column, values: Float[np.ndarray, " row"]) -> float:
    """The span of time that each cell stands for, given its time: 0 if it is exact."""
    origin = column.table.reader.options.origin
    if origin is None or not len(values):
        return float((values % 1 == 0).all())
    seconds = np.rint(np.unique(values) * 86400).astype("timedelta64[s]")
    return unit_of(pd.Timestamp(origin).as_unit("s") + pd.TimedeltaIndex(seconds), _texts(column.values))


def _form_of_digits(column: Column, texts: pd.Series) -> str:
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
        column.table.reader.note(
            f"{column.place}: times such as {texts[0]} look like dates; if not, set data.date_format=numbers."
        )
        return "%Y%m%d"
    forms = [form for width, forms in _DIGIT_DATES.items() for form in forms if share(form, width, width - 1) >= 0.75]
    if forms:
        column.doubt(
            column.codes >= 0, f"is a number that looks like a date. Set data.date_format to {' or '.join(forms)}."
        )
    return "numbers"

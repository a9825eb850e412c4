"""Numbers and dates in a column. A column has one spelling, and where two fit, a key must choose."""

import re
import unicodedata
from dataclasses import replace

import numpy as np
import pandas as pd
import pyarrow
from jaxtyping import Bool, Float
from pyarrow.compute import match_substring_regex

from app.common.text import label
from datamodules.tables.dates import is_date, parse_digits, read_dates, unit_of
from datamodules.tables.table import Column, Table

_NUMBER = r"[-+]?(?:(?:[0-9]+|[1-9][0-9]{{0,2}}(?:[{group} '][0-9]{{3}})+)(?:[{mark}][0-9]*)?|[{mark}][0-9]+)"
_SPELLINGS = {
    "point": _NUMBER.format(mark=".", group=",") + "(?:[eE][-+]?[0-9]+)?",
    "comma": _NUMBER.format(mark=",", group=".") + "(?:[eE][-+]?[0-9]+)?",
}
_DIGIT_DATES = ("%y%m%d", "%d%m%y", "%m%d%y", "%Y%m", "%d%m%Y", "%m%d%Y", "%Y%m%d%H%M", "%Y%m%d%H%M%S")
HAS_DIGIT = r".*\d.*"
_ONE_TIME = r"(?!0+[-/:]0+[-/:]|9{8})[^<>~?]*\d[^<>~?]*(?<![+*])"  # not 0000-00-00, >60, 12? or a censored 36+
CODE = r"-9+8?|-77+|-88+|99|99+[78]|(?:777+|888+|999+)(?:\.9+)?"  # what surveys write for no value


def _texts(values: list[str]) -> pd.Series:
    plain = [unicodedata.normalize("NFKC", value).replace("\u2212", "-").replace("\u2019", "'") for value in values]
    return pd.Series(plain, dtype=object)


def _spelled(column: Column) -> dict[str, Bool[np.ndarray, " row"]]:
    """For each decimal mark, the rows that are numbers with it."""
    texts = pyarrow.array(_texts(column.values), "str")
    return {
        mark: np.array(match_substring_regex(texts, f"^{pattern}$"))[column.codes]
        for mark, pattern in _SPELLINGS.items()
    }


def are_numbers(column: Column) -> Bool[np.ndarray, " row"]:
    """Which rows hold a number, in either spelling."""
    return np.logical_or(*_spelled(column).values())


def numbers(column: Column, code: str = CODE) -> Float[np.ndarray, " row"]:
    """Finite numbers, written with a decimal point or a decimal comma. See `refuse_codes` for `code`."""
    fits = _spelled(column)
    column.refuse(~(fits["point"] | fits["comma"]), "is not a number. Correct it, or delete the row.")
    mark = max(fits, key=lambda mark: fits[mark].sum())
    column.refuse(~fits[mark], f"does not have the decimal {mark} of the other rows. Use one spelling throughout.")
    if (fits["point"] & fits["comma"]).all():
        # Every mark is followed by three digits, so only the file's separator hints at its meaning.
        commas = column.matches(".*,.*")
        points = column.matches(r".*\..*")
        decimal = column.options.decimal
        separator = column.table.separator
        if decimal and (separator or commas.any()):
            mark = decimal
        elif separator == ";" and not points.any():
            mark = "comma"
        else:
            doubtful = points if separator == ";" else commas
            column.refuse(doubtful, "could hold a decimal or a thousands mark. Set data.decimal to point or comma.")
    as_python = str.maketrans("", "", " ',") if mark == "point" else str.maketrans(",", ".", " '.")
    values = np.array([float(text.translate(as_python)) for text in _texts(column.values)])[column.codes] + 0.0
    column.refuse(np.abs(values) > 3.4e38, "is too large a number. Correct it, or use a larger unit.")  # for float32
    refuse_codes(values, column, code)
    return values


def refuse_codes(values: Float[np.ndarray, " row"], column: Column, code: str = CODE) -> None:
    """Stop at a `code` that lies apart from the column's other `values`, as 999 does among ages."""
    for extreme in {values.min(), values.max()} if len(values) else ():
        rows = values == extreme
        others = np.unique(values[~rows])
        if len(others) > (abs(extreme) < 100) and re.fullmatch(code, label(column.cell(rows.argmax()))):
            apart = np.abs(others - extreme).min() > 2 * np.ptp(others) or extreme < 0 <= others.min()
            apart &= extreme != -1 or others.max() > 5  # -1, 0, 1 is a scale
            remedy = f"Correct it or, if the cell may be empty, list it in data.empty.{column.name}."
            column.doubt(rows & apart, f"looks like a code for no value. {remedy}")


def looks_like_time(text: str) -> bool:
    """Whether a column's title is a number or a date."""
    is_number = re.fullmatch("|".join(_SPELLINGS.values()), text)
    return bool(is_number or (re.search("[0-9]", text) and is_date(_texts([text]))))


def is_dated(column: Column) -> bool:
    """Whether every cell is a date, and none a number."""
    return bool(column.values) and not are_numbers(column).any() and is_date(_texts(column.values))


def given_times(column: Column, advice: str) -> Bool[np.ndarray, " row"]:
    """The rows that have a time. The others must say in one way that there is none, for `?` may mean "unknown"."""
    column = column.without(["inf", "+inf", "infinity"])
    given = column.given
    column.refuse(given & ~column.matches(_ONE_TIME), f"is no time. {advice}")
    numeric = are_numbers(column)
    if numeric.any() and is_dated(column.among(given & ~numeric)):
        column.refuse(numeric & ~column.matches("[0-9]{8}.*"), f"is a number among dates. {advice}")
    several = len(column.among(~given).words) > 1
    unclear = ~given & column.matches(".+" if several else r"\?")
    column.doubt(unclear, f"may mean that there is no such time, or that it is unknown. {advice}")
    return given


def open_spans(table: Table, *roles: str) -> Float[np.ndarray, "2 row"]:
    """The columns of a start and an end, which may have gaps, or be absent."""
    spans = np.repeat([[-np.inf], [np.inf]], len(table), axis=1)
    for side, role in enumerate(roles):
        if column := table.optional(role):
            advice = f"Fill it in or, if there is no {role}, list it in data.empty.{column.name}."
            given = given_times(column, advice)
            if side:
                column.doubt(column.matches("0|-1" if given.all() else "-1"), f"may be a code for none. {advice}")
            spans[side, given] = times(column.among(given))
    return spans


def times(column: Column, sets_origin: bool = False, code: str = CODE) -> Float[np.ndarray, " row"]:
    """Numbers as they are; dates as days since `data.origin`.

    Without that key, the column that `sets_origin` makes it its earliest date, and no other can hold dates.
    See `refuse_codes` for `code`.
    """
    reader = column.table.reader
    origin = reader.options.origin
    form = reader.options.date_format
    column.refuse(~column.matches(HAS_DIGIT), "is no time. Fill it in, or delete the row.")
    if not column.values or (origin is None and not sets_origin):
        problem = "is a date, but the study's other times are numbers. Set data.origin to the date of time 0."
        column.refuse(column.given & is_dated(column), problem)
        return numbers(column, code)
    texts = _texts(column.values)
    if form is None and are_numbers(column).mean() >= 0.5:
        form = _form_of_digits(column, texts)
    if form == "numbers":
        values = numbers(column, code)
        if origin:
            remark = f"is no date, so it counts days since {origin[:10]}."
            column.doubt(
                column.given & (np.abs(values).min() > 1900), f"{remark} Is it a year, or a spreadsheet's date?"
            )
            column.note(column.given & (not sets_origin), remark)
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
    origin = column.options.origin
    if origin is None or not len(values):
        return float((values % 1 == 0).all())
    return unit_of(moments_of(values, origin), _texts(column.values))


def moments_of(days: Float[np.ndarray, " row"], origin: str) -> pd.DatetimeIndex:
    """The distinct times that are known, in order."""
    seconds = np.rint(np.unique(days) * 86400).astype("timedelta64[s]")
    return pd.Timestamp(origin).as_unit("s") + pd.TimedeltaIndex(seconds).dropna()


def _form_of_digits(column: Column, texts: pd.Series) -> str:
    """`numbers`, unless most rows are like 20210304. One impossible date must not turn the others into numbers."""
    if not texts.str.fullmatch(r"[0-9]{6,14}(?:\.0+)?").any():
        return "numbers"

    def share(form: str) -> float:
        return parse_digits(texts, form).dt.year.between(1900, 2099).to_numpy()[column.codes].mean()

    if share("%Y%m%d") >= 0.5:
        column.table.reader.note(
            f"{column.place}: times such as {texts[0]} look like dates; if not, set data.date_format=numbers."
        )
        return "%Y%m%d"
    if forms := [form for form in _DIGIT_DATES if share(form) >= 0.75]:
        column.doubt(column.given, f"is a number that looks like a date. Set data.date_format to {' or '.join(forms)}.")
    return "numbers"

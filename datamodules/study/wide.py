"""The layouts of the results that have a column for each time."""

import re
from typing import NamedTuple

import numpy as np
from jaxtyping import Int

from app.common.errors import InputError
from datamodules.tables.cells import looks_like_time
from datamodules.tables.table import Column, Table, stacked

UNITS = {
    "hours": "hours?|hrs?|h",
    "days": "days?|d",
    "weeks": "weeks?|wks?",
    "months": "months?",
    "years": "years?|yrs?",
}
_UNIT = "|".join(UNITS.values())
_BEFORE = re.compile(rf"(?i)(?:({_UNIT})|time|t)[\s_.]*([-\u2212]?[0-9].*)")
_AFTER = re.compile(rf"(?i)(-?[0-9][0-9.,]*)[\s_]*({_UNIT})")
_FROM_R = re.compile(r"X([0-9].*)")  # R lets no name start with a digit


class Title(NamedTuple):
    """A column whose title is a time."""

    position: int
    time: str
    test: int  # -1 if the title names none
    unit: str


def time_titles(table: Table, tests: dict[str, int], covariates: list[str]) -> list[Title]:
    """The columns whose title is a time, such as `7`, `day 7` or `rams_7`. `tests` are spellings, with positions."""
    found = []
    from_r = []
    names = sorted(tests.items(), key=lambda item: -len(item[0]))
    taken = {table.find(name) for name in ("node", "series", *covariates)}
    for position, title in enumerate(table.header):
        rest = title
        test = -1
        word = ""
        for name, index in names:
            if prefix := re.match(r"[\s_]+".join(map(re.escape, name.split())) + r"[\s_.:]*", title, re.IGNORECASE):
                rest = title[prefix.end() :]
                test = index
                break
        if before := _BEFORE.fullmatch(rest):
            word = before[1] or ""
            rest = before[2]
        elif after := _AFTER.fullmatch(rest):
            rest, word = after.groups()
        unit = next((unit for unit, words in UNITS.items() if re.fullmatch(words, word, re.IGNORECASE)), "")
        if position in taken or title in table.reader.options.ignore:
            continue
        if looks_like_time(rest):
            found.append(Title(position, rest, test, unit))
        elif (renamed := _FROM_R.fullmatch(rest)) and looks_like_time(renamed[1]):
            from_r.append(Title(position, renamed[1], test, ""))
    examples = {title.unit: table.header[title.position] for title in reversed(found) if title.unit}
    if len(examples) > 1:
        raise InputError(
            f"{table.name}, row {max(table.header_row, 1)}: the titles `{'` and `'.join(examples.values())}` count "
            f"time in {' and in '.join(examples)}. Give every title in one unit."
        )
    return found or from_r


def stack(table: Table, titles: list[Title]) -> tuple[Column, Column, Int[np.ndarray, " row"]]:
    """The times, cells and tests of these columns, one below the other."""
    parts = [table.take(title.position) for title in titles]
    if any(part.labels != parts[0].labels for part in parts):
        parts = [part.labelled() for part in parts]
    which = np.arange(len(titles)).repeat(len(table))
    written = Column(table, "titles", [title.time for title in titles], which, np.full(len(which), table.header_row))
    return written, stacked(parts, "results"), np.array([title.test for title in titles])[which]

"""Columns that the study does not read. One that may change its table's meaning stops the run."""

import re
from collections.abc import Callable, Sequence

import numpy as np
import pandas as pd
from jaxtyping import Bool, Float, Int

from app.common.errors import InputError
from app.common.text import fold, label
from app.model.declaration import Declaration
from datamodules.study.nodes import Labels
from datamodules.study.population import Population
from datamodules.study.results import ResultRows, holds_results
from datamodules.study.spells import NO, YES
from datamodules.tables.cells import HAS_DIGIT, are_numbers, is_dated
from datamodules.tables.table import Column, Table, is_listed, titles_of

# Words of titles.
BIRTH = "dob|birth.*|born"
HARMLESS = "names?|comments?|notes?|remarks?|sex|gender|age|phone|interviewer|observer|row|unnamed|marital|race"
ENTRY = "t?start|entry|enter.*|admi[st].*|enrol.*"
STAY = (  # an age at entry is mostly a covariate, so only its cells can show that it is a time
    f"(?<!age )(?<!age at )(?:{ENTRY})|t?stop|end|until|till|thru|through|.+ to$|t 2|out|exit.*|left|discharge.*"
    "|censor.*|follow ?up(?! visit| round)|fu|futime|last.*|lost|death|died|dod|duration|stay|los"
)
STATUS = "^(status|event|cens.*|delta|outcome|dead|died|death|observed|obstype)$"
FREQUENCY = "^(n|counts?|freq|frequency|wt|wgt|(survey|sampl.*|case) weights?)$"
# Whole cells.
TIME = (
    r"(?:(?:d|day|w|wk|week|month|t|visit|round|wave)[ _.]*)?-?\d.*"
    "|(?:mon|tues?|wed(?:nes)?|thu(?:rs)?|fri|sat(?:ur)?|sun)(?:day)?"
)
ENDING = "(?:right.)?censored|withdr[ae]wn?|lost(?: to follow.up)?|ltfu|dropout|dropped out|alive|no event"


def account_for(
    table: Table, needed: list[str], population: Population, meaning: Callable[[Column], str | None]
) -> None:
    """Refuse the first column left that has a possible `meaning`. Those that are `needed` will be read later."""
    reader = table.reader
    # One file may serve in several roles.
    read = [each.header[at] for each in reader.tables.values() if each.name == table.name for at in each.read]
    read += [f"{title} date" for title in (*read, "entry", "exit") if table.has(title)]  # the same times, for people
    read += [reader.options.columns.get(title, title) for title in needed + titles_of(needed)]
    for column in table.unread():
        spared = is_listed(column.name, [*reader.options.ignore, *read]) or not column.given.any()
        if not spared and (found := _in_any_table(column, population.series_labels) or meaning(column)):
            raise InputError(
                f"{column.place} is not read, but may {found.replace('TITLE', column.name)}. "
                f"If it does not matter, add {column.name} to data.ignore."
            )


def _is_harmless(column: Column) -> bool:
    """By its title, such as `age` but not `age at exit`."""
    return column.titled(BIRTH) or (
        column.titled(HARMLESS) and not column.titled(f"{ENTRY}|{STAY}|event|outcome|day|date")
    )


def _are_times(column: Column) -> bool:
    """Whether it mostly holds numbers or dates, and more than yes and no."""
    known = column.filled
    return (known.matches(TIME).mean() > 0.5 and not known.words <= YES | NO) or _has_dates(column)


def _has_dates(column: Column) -> bool:
    """Beside them it may hold words, such as `still here`."""
    return is_dated(column.among(column.matches(HAS_DIGIT)).filled)


def _in_any_table(column: Column, series: Labels) -> str | None:
    if column.table.has("node") and column.titled(FREQUENCY) and column.values != ["1"]:
        return "count a row several times, whereas each is about one node. If so, give each node rows of its own"
    found = set(map(series.find, column.values[: len(series) + 1]))
    if not (column.table.has("series") or _is_harmless(column) or -1 in found) and 2 * len(found) > len(series) > 1:
        return "name each row's series. If so, title it `series`"
    return None


def among_edges(column: Column) -> str | None:
    """Any quantity may be a contact's time or its weight."""
    known = column.filled
    count = len(known.rows)
    numbering = len(known.values) == count and (
        column.titled("id") or known.values == list(map(str, range(1, count + 1)))
    )
    if _is_harmless(column) or (numbering and count > 2) or known.values == ["1"]:
        return None
    binary = len(known.words) > 1 and known.words <= YES | NO
    if binary or _are_times(column) or column.titled("day|week|month|wave|duration|frequency|direct.*"):
        return (
            "say when a contact took place, or how strong it was. If so, set data.columns.date=TITLE for a contact "
            "with one date, or likewise start, end or weight"
        )
    return None


def among_covariates(column: Column, labels: Labels, time: Float[np.ndarray, " row"]) -> str | None:
    """A column may say whom a row is about, or until when it holds."""
    table = column.table
    harmless = _is_harmless(column)
    later = not harmless and _bounds(column, np.arange(len(time)), time, sides=[1])
    if later or (column.titled(STAY) and _are_times(column)):
        return "end a value. A value holds until the next row, so add a row for the time at which it ends"
    if table.has("node"):
        return None
    found = column.map(labels.find, int)
    # Small numbers may name nodes by chance, unless they are many, or part rows that share a time.
    telling = 2 * len(set(found)) > len(labels) or (len(set(time)) < len(time) and not table.has("series"))
    named = np.mean(found >= 0) > 0.8 and (not are_numbers(column).any() or (telling and not harmless))
    elsewhere = any(column.name in other.header for other in table.reader.tables.values() if other is not table)
    titled = (elsewhere and not column.titled("date")) or column.titled("id|subject|patient|person|animal")
    if named or (titled and not harmless):
        return "say whom a row is about. If it names nodes, title it `node` or set data.columns.node=TITLE"
    return None


def among_results(column: Column, results: ResultRows, declaration: Declaration, sample: int = 500) -> str | None:
    """A column may end a spell, count a row several times, part the series, or hold results at no known time.

    The rows of the first `sample` nodes show enough.
    """
    if _is_harmless(column):
        return None
    if results.is_wide:
        return "hold results. If so, give it a time as its title" if holds_results(column, declaration.tests) else None
    spells = "stop" in column.options.columns
    open_ended = spells and not column.table.has("to")
    if open_ended and (column.titled(f"{STATUS}|to|next|new|state.*") or holds_results(column, declaration.tests)):
        return "say how a spell ends. If it is the state at the stop, set data.columns.to=TITLE"
    named = [test for test in declaration.tests if column.titled(re.escape(fold(test.title)))]
    if named and holds_results(column, tuple(named)):
        column.table.reader.warn(f"{column.place} seems to hold results, and is left out. See model.emissions.")
    rows = pd.DataFrame({"node": results.node.codes, "test": results.test, "time": results.time, "own": column.codes})
    rows["series"] = results.series.codes if results.series else 0
    owner = ["series", "node", "test"]
    rows = rows[rows.node < sample]
    following = rows.assign(row=rows.index).sort_values("time").groupby(owner)[["row", "time"]].shift(-1).dropna()
    uncensored = (results.values[following.index] != results.values[following.row.astype(int)]).any(1).all()
    if spells and uncensored and len(column.values) == 2:
        return "say which spells end in a jump, as all do now. If so, set data.columns.status=TITLE"
    same = [  # as the next row's time, or the time until then
        label(column.cell(row)) in (label(results.written_time.cell(int(to))), f"{time - results.time[row]:.10g}")
        for row, to, time in following.itertuples()
    ]
    # With one row each, no node's results can date a jump.
    stops = len(same) > 2 and np.mean(same) > 0.8 if same else declaration.recorded and not column.options.events
    if (stops or column.titled(STAY)) and _are_times(column):
        return (
            "end each row's spell, or the node's stay. If so, set data.columns.stop=TITLE, or give it in data.nodes "
            "as `entry`, `exit` or an event"
        )
    if declaration.recorded and column.titled(STATUS) and len(column.values) > 1:
        return "say which times are those of events. If so, see data.events, or data.columns.status for spells"

    def disorder(keys: list[str]) -> tuple[float, float]:
        """The share of the rows that repeat a time, and of the nodes whose times do not rise."""
        steps = rows.groupby(keys).time.diff()
        return rows.duplicated([*keys, "time"]).mean(), (steps <= 0).groupby([rows.series, rows.node]).any().mean()

    if results.series is None and all(column.values) and 1 < rows.own.nunique() <= len(rows) / 2:
        repeats, unordered = disorder(owner)
        left, still = disorder([*owner, "own"])
        spans_visits = rows.duplicated([*owner, "own"]).mean() >= 0.5
        if (repeats >= 0.25 and not left) or (unordered >= 0.5 and not still and spans_visits):
            return (
                "part rows that would be read as one node's. If they are several series, set data.columns.series=TITLE"
            )
    return None


def among_nodes(
    column: Column,
    seen: tuple[Int[np.ndarray, " time"], Float[np.ndarray, " time"]],
    dated: dict[str, Bool[np.ndarray, " row"]],
) -> str | None:
    """A column may hold entries, exits or the status of an event.

    `seen` has the row and the time of every result and event. `dated` says which rows have an event, for each
    column of events that has no status.
    """
    harmless = _is_harmless(column)
    if not harmless and ((column.titled(STAY) and _are_times(column)) or _has_dates(column) or _bounds(column, *seen)):
        return "say when a node came or left. If so, set data.columns.exit=TITLE or likewise entry, or see data.events"
    for title, has in dated.items():
        if (has.all() and column.matches(ENDING).any()) or (not harmless and _is_status(column, title, has)):
            return f"be the status of the event. If so, set data.events.{title} to {{state: ..., status: TITLE}}"
    return None


def _bounds(
    column: Column, rows: np.ndarray, times: np.ndarray, sides: Sequence[int] = (1, -1), chance: float = 0.005
) -> bool:
    """Whether its numbers lie on one of these `sides` of their rows' times, as shuffled ones hardly would."""
    values = pd.to_numeric(pd.Series(column.cells).str.replace(",", "."), errors="coerce").to_numpy()
    for sign in sides if are_numbers(column.filled).all() else ():
        extremes = pd.Series(sign * times).groupby(rows).max().dropna()
        too_early = np.searchsorted(np.sort(sign * values), extremes) / len(values)
        if not (sign * values[extremes.index] < extremes).any() and np.prod(1 - too_early) < chance:
            return True
    return False


def _is_status(column: Column, title: str, has: Bool[np.ndarray, " row"], enough: int = 8) -> bool:
    """A status that agrees with the times adds nothing. One that does not, denies an event or tells of one.

    Where nearly all of `enough` nodes have a time, any column of two values, or of a few digits, may be one.
    """
    if len(column.values) > (9 if column.matches(r"\d").all() else 4) and not column.titled(f"{STATUS}|cause$"):
        return False
    called = column.titled(STATUS) or column.titled(re.escape(fold(title).split()[0]))
    with_time = np.unique(column.codes[has])
    if len(with_time) > 1:
        coded = len(has) >= enough and (len(column.values) == 2 or column.matches(r"\d").all())
        worded = column.says(YES | NO).any() or column.titled("status|cause|event")
        return bool(called or (has.mean() > 0.9 and (coded or worded)))
    alike = np.isin(column.codes, with_time)
    telling = called or column.titled("infected|case|ill") or has.sum() >= max(enough, alike.sum() / 2)
    return bool(len(column.values) > 1 and telling and (alike & ~has).any() and not column.says(NO)[has].any())

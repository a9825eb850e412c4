"""Recorded jumps as the tables give them: dated in the columns of `data.events`, or by the rows of the results."""

import re
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from app.common.errors import InputError
from app.common.text import counted, label, listing, rows_named, suggestion, title_and_level
from app.config.data import DataOptions
from app.model.declaration import Declaration
from datamodules.study.population import Population, matches
from datamodules.study.spells import happened
from datamodules.study.visits import Visits
from datamodules.tables.cells import CODE, given_times, is_dated, refuse_codes, unit
from datamodules.tables.cells import times as read_times
from datamodules.tables.table import Column, Reader, Table, is_listed, stacked

ADVICE = (
    "List it in data.never if the event did not happen, or in data.undated if it did, at an unknown time. "
    "A time at which follow-up ended needs a status: see data.events."
)


@dataclass(frozen=True)
class Jumps:
    """Jumps whose state and date a table gives."""

    owners: Int[np.ndarray, " jump"]  # members; or, as first read, positions in the table of nodes
    times: Float[np.ndarray, " jump"]
    states: Int[np.ndarray, " jump"]
    rows: Int[np.ndarray, " jump"]  # as in `Record`

    def among(self, chosen: np.ndarray) -> "Jumps":
        """These jumps alone, in this order."""
        return Jumps(*(part[chosen] for part in vars(self).values()))

    def __add__(self, other: "Jumps") -> "Jumps":
        return Jumps(*map(np.concatenate, zip(vars(self).values(), vars(other).values(), strict=True)))


NO_JUMPS = Jumps(np.empty(0, int), np.empty(0), np.empty(0, int), np.empty(0, int))


class EventColumn(NamedTuple):
    """An entry of `data.events`. Its `status` is empty, a column's title, or a title and a level as in `cause=2`."""

    title: str
    state: int
    status: str


def event_columns(options: DataOptions, declaration: Declaration) -> list[EventColumn]:
    """A column may date several states, each under a status of its own."""
    found = []
    for title, entries in options.events.items():
        key = f"data.events.{title}"
        for entry in entries if isinstance(entries, list) else [entries]:
            entry = entry if isinstance(entry, dict) else {"state": entry}
            if entry.keys() - {"status"} != {"state"}:
                raise InputError(f"{key} must be a state, or a state and a status as in {{state: D, status: died}}.")
            name = label(entry["state"])
            if name not in declaration.states:
                near = suggestion(name, declaration.states)
                raise InputError(f"{key}: unknown state `{name}`.{near} The model has {listing(declaration.states)}.")
            if (state := declaration.states.index(name)) not in declaration.recorded:
                raise InputError(
                    f"{key} dates the jumps into {name}, which model.recorded does not list. Add it there."
                )
            found.append(EventColumn(title, state, str(entry.get("status") or "")))
    return found


def read_events(
    table: Table, listed: list[EventColumn], declaration: Declaration, sets_origin: bool
) -> tuple[Jumps, Float[np.ndarray, "row state"], float]:
    """The jumps by position in the table of nodes; when a status ends each one's record; and the unit of the dates.

    A jump on an unknown date has the time NaN.
    """
    options = table.reader.options
    columns = []
    timed = []
    occurred = []
    for title, _, status in listed:
        column = table.column(title)
        undated = column.says(options.undated)
        given = ~undated
        given[given] = given_times(column.among(given).without(options.never), ADVICE)
        status, level = title_and_level(status)
        occurred.append(happened(table.column(status), level) if status else given | undated)
        if not occurred[-1].any():
            table.reader.note(f"{column.place} has no event, so no node made that jump.")
        columns.append(column.among(given))
        timed.append(given)
    if sets_origin and (entry := table.optional("entry")) and is_dated(entry := entry.filled):
        columns.append(entry)  # follow-up begins before the first event
    # As one column, so that all are read with one order of day and month.
    joined = stacked(columns, " or ".join(column.name for column in columns))
    known, events = np.array([timed, occurred])
    times = np.full(known.shape, np.nan)
    times[known] = read_times(joined, sets_origin, code="")[: known.sum()]
    for each, column, own, given in zip(listed, columns, times, timed, strict=False):
        if each.status:
            refuse_codes(own[given], column)
        else:
            may_start = any(law[each.state] != 0 for law in declaration.initial_rows().values())
            _refuse_codes(column, own[given], all(given), may_start or declaration.initial is None)
    entries, owners = np.nonzero(events)
    states = np.array([each.state for each in listed])
    jumps = Jumps(owners, times[events], states[entries], table.rows[owners])
    censored = _censoring(table, listed, times, events, len(declaration.states))
    return jumps, censored, unit(joined.among(np.flatnonzero(events[known])), times[events & known])


def _refuse_codes(column: Column, times: Float[np.ndarray, " row"], full: bool, may_start: bool) -> None:
    """A code for "never" heaps up at an end of the times, above all in a column that is `full`, with no empty cell."""
    values, counts = np.unique(times, return_counts=True)
    if set(values) == {0, 1} and len(times) > 4:
        column.doubt(times >= 0, "is a time, in a column of only 0 and 1. If that is a status, see data.events.")
    end = column.options.end
    late = values > (end if isinstance(end, int | float) else np.inf)  # such events are left out
    if late.all():
        column.doubt(times > 1900, "lies far after data.end, as all do. Is it a year, or a spreadsheet's date?")
    for at in {0, len(values) - 1} if len(values) else ():
        time = values[at]
        count = counts[at]
        rows = times == time
        cell = label(column.cell(rows.argmax()))
        heaped = count > (2 if full else 5) * np.delete(counts, at).max(initial=1)
        code = bool(re.fullmatch(f"{CODE}|-1|88|98", cell))
        if late[at]:  # beside empty cells for none, a code must mean something else
            coded = code and not full
        elif time > 0:  # many may fall ill on one day, but a heap on the last may be those who never did
            coded = (code and count > 2 and (heaped or time - 1 not in values)) or (heaped and full and at > 0)
        else:
            coded = code or (heaped and full if may_start else heaped or (full and cell == "0"))
        if coded:
            column.doubt(rows, f"is the time of {counted(count, 'event')}, and may be a code. {ADVICE}")


def _censoring(
    table: Table, listed: list[EventColumn], times: np.ndarray, events: np.ndarray, count: int
) -> Float[np.ndarray, "row state"]:
    """A time at which no event happened ends the record of its column's states.

    If it is the node's last time with a status, it also ends that of the states that have no status.
    """
    titles, states, statuses = map(np.array, zip(*listed, strict=True))
    with_status = statuses != ""
    ends = np.where(np.isnan(times) | (titles[:, None] == titles) @ events, np.inf, times)
    last = np.fmax.reduce(times[with_status], initial=-np.inf)
    whole = np.where((ends == last).any(0), last, np.inf)
    censored = whole[:, None].repeat(count, axis=1)
    for at in np.flatnonzero(~with_status):
        table.column(titles[at]).refuse(times[at] > whole, "lies after the end of the node's follow-up. Correct one.")
    censored[:, states[with_status]] = np.inf
    np.minimum.at(censored.T, states[with_status], ends[with_status])
    return censored


def note_exact_times(visits: Visits, reader: Reader, near: float = 0.03, usual: float = 0.05) -> None:
    """An absorbing state that is first seen when nothing else is, and after unusual gaps, was probably dated.

    A gap between visits is common if the share `usual` of the gaps lies within the share `near` of it.
    """
    declaration = visits.declaration
    sources = {term.source for term in declaration.terms}
    for state in {term.target for term in declaration.terms} - sources - set(declaration.recorded):
        if not (found := visits.telling_rows(state)):
            continue
        rows, told = found
        later = (np.diff(visits.member[rows], prepend=-1) == 0) & ~np.roll(told, 1)
        times = visits.time[rows][later]
        gaps = np.diff(visits.time[rows], prepend=0)[later]
        told = told[later]
        if not told.any() or told.all():
            continue
        shared = _among(times[~told], times, times) > ~told
        common = _among(gaps[~told], gaps * (1 - near), gaps * (1 + near)) > max(usual * (~told).sum(), 1)
        if _stands_apart(~shared & ~common, told) or (_stands_apart(~common, told) and (~shared[told]).mean() > 0.5):
            name = declaration.states[state]
            reader.note(
                f"{name} is mostly first seen at times off the pattern of the other visits. Are those the exact times "
                f"of the jumps? If so, set model.recorded=[{name}]: as visits, they bias the rates."
            )


def _among(values: np.ndarray, low: np.ndarray, high: np.ndarray) -> Int[np.ndarray, " query"]:
    values = np.sort(values)
    return np.searchsorted(values, high, side="right") - np.searchsorted(values, low)


def _stands_apart(
    off: Bool[np.ndarray, " row"], told: Bool[np.ndarray, " row"], fewest: int = 3, clear: float = 0.25
) -> bool:
    usual = off[~told].mean()
    noise = 3 * np.sqrt(usual * (1 - usual) / told.sum())
    return off[told].sum() >= fewest and off[told].mean() - usual > max(clear, noise)


def of_members(listed: Jumps, population: Population, reader: Reader) -> Jumps:
    """From positions in the table of nodes to members. Late jumps are left out."""
    for key in ("recorded_until", "end"):
        if (limit := getattr(reader.options, key)) is not None and (late := listed.times > limit).any():
            tell = reader.warn if late.mean() > 0.5 else reader.note
            tell(
                f"{reader.options.nodes}: left out {counted(late.sum(), 'event')} for lying after data.{key} "
                f"({rows_named(listed.rows[late])})."
            )
            listed = listed.among(~late)
    jump, owners = matches(listed.owners, population.node_row, "nodes")
    return replace(listed.among(jump), owners=owners)


def last_followed(
    listed: Jumps, population: Population, visits: Visits, options: DataOptions, checked: bool
) -> Float[np.ndarray, " group"]:
    """Each group's last event, or the last time until which one of its nodes is said to have been followed."""
    ends = population.presence[1].clip(max=options.recorded_until)
    latest, last_row = np.full((2, len(population.members)), -np.inf)
    for times in np.atleast_2d(np.minimum(ends, np.transpose(population.censored))):
        np.maximum.at(latest, population.group, np.where(np.isfinite(times), times, -np.inf))
    np.maximum.at(last_row, population.group[visits.member], visits.time)
    late = listed.times > np.maximum(latest, last_row)[population.group[listed.owners]]
    # With a status, those who had no event have their own ends.
    checked &= not all(is_listed(title, options.as_written) for title in options.events)
    if checked and options.end is None and late.any() and np.isinf(population.censored).all():
        raise InputError(
            f"{options.nodes}, column {' or '.join(options.events)}: some events ({rows_named(listed.rows[late])}) "
            "came after their group's last row, but a group with no event would count as followed only until its "
            "last row. Say until when events were recorded: set data.end, or give each node's `exit`."
        )
    np.fmax.at(latest, population.group[listed.owners], listed.times)
    return latest

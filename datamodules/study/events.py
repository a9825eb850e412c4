"""Recorded jumps as the tables give them: dated in the columns of `data.events`, or by the rows of the results."""

from dataclasses import dataclass, replace

import numpy as np
from jaxtyping import Bool, Float, Int

from app.common.errors import InputError
from app.common.text import DataWarning, counted, label, listing, rows_named, suggestion
from app.config.data import DataOptions
from app.model.declaration import (
    Declaration,
    Test,
)
from app.model.study import has_result
from datamodules.study.groups import Visits
from datamodules.study.population import Population, ranges
from datamodules.tables.cells import is_dated, unit
from datamodules.tables.cells import times as read_times
from datamodules.tables.table import Reader, Table, stacked

Fits = list[Bool[np.ndarray, "result state"]]  # for each test: which states can give each result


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


NO_JUMPS = Jumps(np.empty(0, np.int64), np.empty(0), np.empty(0, np.int64), np.empty(0, np.int64))


def event_states(options: DataOptions, declaration: Declaration) -> dict[str, int]:
    """The state that each column of `data.events` dates."""
    states = {}
    for title, given in options.events.items():
        key, name = f"data.events.{title}", label(given)
        if name not in declaration.states:
            near = suggestion(name, declaration.states)
            raise InputError(f"{key}: unknown state `{name}`.{near} model.states has {listing(declaration.states)}.")
        if (state := declaration.states.index(name)) not in declaration.recorded:
            raise InputError(f"{key} dates the jumps into {name}, which model.recorded does not list. Add it there.")
        states[title] = state
    return states


def read_events(table: Table, states: dict[str, int], sets_origin: bool) -> tuple[Jumps, float]:
    """The jumps by position in the table of nodes, and the unit of their dates."""
    columns, positions = [], []
    for title in states:
        whole = table.column(title)
        column, given = whole.filled()
        whole.note(~given & whole.map(bool), "counts as no event, and not as one whose date is unknown.")
        if not given.any():
            table.reader.note(f"{column.place} is empty, so no node made that jump.")
        columns.append(column)
        positions.append(np.flatnonzero(given))
    if sets_origin and (entry := table.optional("entry")) and is_dated(entry := entry.filled()[0]):
        columns.append(entry)  # follow-up begins before the first event
    # As one column, so that all are read with one order of day and month.
    joined = stacked(columns, " or ".join(column.name for column in columns))
    if set(map(label, joined.values)) <= {"0", "1"} and len(joined.rows) > 4:
        table.reader.warn(f"{joined.place} holds only 0 and 1, which are read as times, not as yes and no.")
    owners = np.concatenate(positions)
    entered = np.repeat(list(states.values()), list(map(len, positions)))
    times = read_times(joined, sets_origin)[: len(owners)]
    return Jumps(owners, times, entered, table.rows[owners]), unit(joined.among(np.arange(len(owners))), times)


def fitting_states(visits: Visits, declaration: Declaration, fits: Fits) -> Bool[np.ndarray, "row state"]:
    """Which states can give all the results of each row."""
    possible = np.ones((len(visits.time), len(declaration.states)), dtype=bool)
    for test, fit, span in zip(declaration.tests, fits, declaration.cells, strict=True):
        for values in visits.values[:, span.start :: declaration.cells[-1].stop].T:
            rows = has_result(values)
            if len(fit) or test.laws:
                possible[rows] &= fit[values[rows].astype(int)] if len(fit) else [law is not None for law in test.laws]
    return possible


def telling_rows(
    visits: Visits, declaration: Declaration, fits: Fits, state: int
) -> tuple[np.ndarray, np.ndarray] | None:
    """By node and time: the rows of the tests that can single out a state, and whether each does. None if none can."""
    width, told, tested = declaration.cells[-1].stop, np.zeros(len(visits.time), bool), []
    for fit, span in zip(fits, declaration.cells, strict=True):
        if len(fit) and (only := fit[:, state] & (fit.sum(1) == 1)).any():
            for values in visits.values[:, span.start :: width].T:
                tested.append(rows := has_result(values))
                told[rows] |= only[values[rows].astype(int)]
    if not tested:
        return None
    rows = np.flatnonzero(np.any(tested, axis=0))
    rows = rows[np.lexsort((~told[rows], visits.time[rows], visits.member[rows]))]
    rows = rows[np.append(True, (np.diff(visits.member[rows]) != 0) | (np.diff(visits.time[rows]) != 0))[: len(rows)]]
    return rows, told[rows]


def dated_by_results(
    visits: Visits, declaration: Declaration, fits: Fits, state: int, count: int
) -> tuple[Jumps, Bool[np.ndarray, " jump"], Float[np.ndarray, " member"]]:
    """The rows that change to the state, which of them are a node's first, and the time of each node's last row."""
    if (found := telling_rows(visits, declaration, fits, state)) is None:
        name = declaration.states[state]
        raise InputError(
            f"model.recorded: nothing dates the jumps into {name}, for no test has a result that only {name} can give. "
            f"Name a column of data.nodes that has their times, as in data.events={{onset: {name}}}."
        )
    rows, told = found
    member, time, last = visits.member[rows], visits.time[rows], np.full(count, -np.inf)
    opening, last[member] = np.diff(member, prepend=-1) != 0, time
    new = told & (opening | ~np.roll(told, 1))
    cited = np.zeros(new.sum(), np.int64) if visits.rows is None else -visits.rows[rows[new]]
    return Jumps(member[new], time[new], np.full(new.sum(), state), cited), opening[new], last


def note_exact_times(
    visits: Visits, declaration: Declaration, fits: Fits, notes: list[str], near: float = 0.03, usual: float = 0.05
) -> None:
    """An absorbing state that is first seen when nothing else is, or after unusual gaps, was probably dated.

    A gap between visits is common if the share `usual` of the gaps lies within the share `near` of it.
    """
    sources = {term.source for term in declaration.terms}
    for state in {term.target for term in declaration.terms} - sources - set(declaration.recorded):
        if (found := telling_rows(visits, declaration, fits, state)) is None:
            continue
        rows, told = found
        later = (np.diff(visits.member[rows], prepend=-1) == 0) & ~np.roll(told, 1)
        times, gaps, told = visits.time[rows][later], np.diff(visits.time[rows], prepend=0)[later], told[later]
        if not told.any() or told.all():
            continue
        shared = _among(times[~told], times, times) - ~told > 0
        common = _among(gaps[~told], gaps * (1 - near), gaps * (1 + near)) > max(usual * (~told).sum(), 1)
        if _stands_apart(~shared & ~common, told) or (_stands_apart(~common, told) and (~shared[told]).mean() > 0.5):
            name = declaration.states[state]
            notes.append(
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
    return bool(off[told].sum() >= fewest and off[told].mean() - usual > max(clear, noise))


def fits_of(test: Test) -> np.ndarray:
    """Which states can give each result, whatever the parameters. Empty if the test has no table of them."""
    if not test.probabilities:
        return np.empty((0, 0), dtype=bool)
    outcomes = np.array([[value != 0 for value in row] for row in test.probabilities]).T
    return np.vstack([outcomes, *(outcomes[list(covered)].any(0) for covered in test.censored)])


def warn_of_open_starts(visits: Visits, declaration: Declaration, fits: Fits, reader: Reader) -> None:
    """For `initial: observed`, which is only what it says if each first result leaves one state."""
    if any(test.results and not test.probabilities for test in declaration.tests):
        return  # the test is a module, whose table the reader does not know
    first = visits.first_results(visits.member.max() + 1)
    rows = visits.time == first[visits.member]
    possible = np.isfinite(first)[:, None].repeat(len(declaration.states), axis=1)
    np.logical_and.at(possible, visits.member[rows], fitting_states(visits, declaration, fits)[rows])
    if (unsure := possible.sum(1) > 1).any():
        states = [state for state, fit in zip(declaration.states, possible[unsure.argmax()], strict=True) if fit]
        law = ", ".join(f"{state}: {f'p_{at}' if at else 'rest'}" for at, state in enumerate(declaration.states[:8]))
        reader.warn(
            f"model.initial is `observed`, but the first results of {counted(unsure.sum(), 'node')} fit several "
            f"states, such as {listing(states)}. These are assumed equally likely beforehand, which can bias the "
            f"rates. To learn their shares, set model.initial to {{{law}}}."
        )


def of_members(listed: Jumps, rows: Int[np.ndarray, " member"], options: DataOptions, notes: list[str]) -> Jumps:
    """From positions in the table of nodes, which `rows` has for each member, to members. Late jumps are left out."""
    limit, key = min(
        (np.inf if (at := getattr(options, key)) is None else at, key) for key in ("end", "recorded_until")
    )
    if (late := listed.times > limit).any():
        kind = DataWarning if late.mean() > 0.5 else str
        notes.append(
            kind(
                f"{options.nodes}: left out {counted(int(late.sum()), 'event')} for lying after data.{key} "
                f"({rows_named(listed.rows[late].tolist())})."
            )
        )
        listed = listed.among(~late)
    order = np.argsort(rows, kind="stable")
    jump, place = ranges(np.searchsorted(rows[order], listed.owners), np.bincount(rows)[listed.owners])
    return replace(listed.among(jump), owners=order[place])


def last_followed(
    listed: Jumps, population: Population, visits: Visits, options: DataOptions, notes: list[str]
) -> Float[np.ndarray, " group"]:
    """Each group's last event, or the last time until which one of its nodes is said to have been followed."""
    ends = np.full(len(population.node), np.inf if options.recorded_until is None else options.recorded_until)
    ends = ends if population.presence is None else np.minimum(ends, population.presence[1])
    latest, last_row = np.full((2, population.group.max() + 1), -np.inf)
    np.maximum.at(latest, population.group, np.where(np.isfinite(ends), ends, -np.inf))
    np.maximum.at(last_row, population.group[visits.member], visits.time)
    late = listed.times > np.maximum(latest, last_row)[population.group[listed.owners]]
    if options.end is None and late.any():
        notes.append(
            DataWarning(
                f"{options.nodes}: some events ({rows_named(listed.rows[late].tolist())}) came after their group's "
                "last row, but a group with no such event counts as followed only until its last row. If it was "
                "followed for longer, the rates come out too high: give each node's `exit`, or data.end."
            )
        )
    np.maximum.at(latest, population.group[listed.owners], listed.times)
    return latest

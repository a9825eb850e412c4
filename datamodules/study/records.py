"""Each group's record of jumps: a window for each date, checked against the nodes' stays."""

from dataclasses import replace

import numpy as np
from jaxtyping import Bool, Float, Int

from app.common.errors import InputError
from app.config.data import DataOptions
from app.model.declaration import Declaration
from app.model.grids import within
from app.model.record import UNKNOWN, Record
from app.model.study import Group, has_result
from datamodules.study.events import NO_JUMPS, Fits, Jumps, dated_by_results, fitting_states
from datamodules.study.groups import Visits
from datamodules.study.population import Population
from datamodules.study.results import no_results


def with_records(
    groups: list[Group],
    members: list[Int[np.ndarray, " node"]],
    population: Population,
    declaration: Declaration,
    listed: Jumps,
    in_columns: set[int],
    visits: Visits,
    fits: Fits | None,
    options: DataOptions,
) -> list[Group]:
    """`listed` has the jumps into the states `in_columns`, at time NaN if the date is unknown.

    Without `fits`, the jumps are yet to be drawn.
    """
    count, flat, sizes = len(population.node), np.concatenate(members), list(map(len, members))
    start, entry, position = np.empty(count), np.empty(count), np.empty(count, np.int64)
    start[flat] = np.repeat([group.start for group in groups], sizes)
    entry[flat] = np.concatenate([group.entry for group in groups])
    position[flat] = within(np.array(sizes))
    exit = np.full(count, np.inf) if population.presence is None else population.presence[1].copy()
    resolution = options.resolution or 0.0
    _check_stays(listed, start, entry, exit, population, options)
    # An event on the study's last date shows that the study took in all of that date.
    end, followed = (
        np.inf if limit is None else limit + resolution * (limit in listed.times)
        for limit in (options.end, options.recorded_until)
    )
    can_start = _first_states(declaration, population, visits, fits, entry)
    jumps, until = listed, np.full(can_start.shape, -np.inf)
    for state in declaration.recorded:
        until[:, state] = np.minimum(exit, followed)
        if state not in in_columns and fits is not None:
            dated, opening, until[:, state] = dated_by_results(visits, declaration, fits, state, count)
            # A first row shows no change. It is a jump only if the node cannot have been there from its entry.
            jumps += dated.among(~opening | ((dated.times > entry[dated.owners]) & ~can_start[dated.owners, state]))
    until = np.minimum(until, population.censored)
    jumps, first = _at_entry(jumps, entry, can_start, declaration, open_ended=resolution > 0 and fits is not None)
    jumps = NO_JUMPS if fits is None else jumps

    # A node that leaves on the date of one of its jumps stays to the end of that date.
    closes = (jumps.times + resolution).round(10) if resolution else jumps.times
    for limits in (exit[:, None], until):
        jump, column = np.nonzero(limits[jumps.owners] == jumps.times[:, None])
        limits[jumps.owners[jump], column] = closes[jump]
    home = population.group[jumps.owners]
    ends = np.array([group.end if options.end is None else end for group in groups])
    np.fmax.at(ends, home, np.where(jumps.times < end, np.minimum(closes, end), closes))
    opens = np.fmax(jumps.times, entry[jumps.owners])
    closes = np.fmin(closes, np.minimum(ends[home], until[jumps.owners, jumps.states])).clip(min=opens)
    order = np.lexsort((jumps.states, closes, opens, jumps.owners, home))
    jumps, opens, closes = jumps.among(order), opens[order], closes[order]
    keys = jumps.owners + 1j * jumps.states
    nested = (opens < closes) & ~np.isnan(jumps.times) & np.isin(keys, keys[np.isnan(jumps.times)])
    _refuse(jumps, nested, population, "and an undated one into the same state. Date that one, or leave the node out.")
    _part_exact_times(jumps, opens, closes, entry, can_start, declaration, population)

    may_start = (jumps.times <= entry[jumps.owners]) & can_start[jumps.owners, jumps.states]
    columns = position[jumps.owners], opens, closes, jumps.states, jumps.rows, may_start
    bounds, found = np.searchsorted(home[order], np.arange(len(groups) + 1)), []
    for index, (group, own) in enumerate(zip(groups, members, strict=True)):
        own_jumps: list = [each[bounds[index] : bounds[index + 1]] for each in columns]
        record = Record(*own_jumps, until=until[own], first=first[own], resolution=resolution)  # type: ignore[misc]
        presence = group.presence if group.presence is None else np.stack([group.presence[0], exit[own]])
        found.append(replace(group, record=record, end=float(ends[index]), presence=presence))
    if fits is not None and resolution:
        movable = has_result(visits.values).any(1) & (
            (visits.time > entry[visits.member]) | ~can_start[visits.member].any(1)
        )
        later = _later_results(jumps, closes, visits, movable, fitting_states(visits, declaration, fits))
        for (member, date), time in later.items():
            index = population.group[member]
            found[index] = _postponed(found[index], position[member], date, time)
    return found


def _at_entry(
    jumps: Jumps, entry: Float[np.ndarray, " member"], can_start: Bool[np.ndarray, "member state"],
    declaration: Declaration, open_ended: bool,
) -> tuple[Jumps, Int[np.ndarray, " member"]]:  # fmt: skip
    """The first states that events dated at an entry give, and the other jumps.

    If `open_ended`, and model.initial leaves a choice, such an event stays a jump that may also be a first state.
    """
    starts = (jumps.times <= entry[jumps.owners]) & can_start[jumps.owners, jumps.states]
    if open_ended and declaration.initial is not None:
        staged = np.isin(jumps.states, [state for state, _ in declaration.stages])
        starts &= staged | (can_start[jumps.owners].sum(1) == 1)
    # Of several, the state that is declared first.
    chosen = np.flatnonzero(starts)[np.argsort(jumps.states[starts], kind="stable")]
    chosen = chosen[np.unique(jumps.owners[chosen], return_index=True)[1]]
    first = np.full(len(entry), UNKNOWN)
    first[jumps.owners[chosen]] = jumps.states[chosen]
    return jumps.among(np.delete(np.arange(len(starts)), chosen)), first


def _part_exact_times(
    jumps: Jumps, opens: np.ndarray, closes: np.ndarray, entry: np.ndarray, can_start: np.ndarray,
    declaration: Declaration, population: Population,
) -> None:  # fmt: skip
    """Move a node's exact times an instant apart, and off its entry. That is only sound if no stay lies between."""
    direct = np.zeros((len(declaration.states),) * 2, bool)
    for term in declaration.terms:
        direct[term.source, term.target] = term.source not in dict(declaration.stages)
    exact = opens == closes
    opening = exact & (opens == entry[jumps.owners])
    tied = exact & np.roll(exact, 1) & (np.diff(jumps.owners + 1j * opens, prepend=-1) == 0)
    sound = np.where(
        tied, direct[np.roll(jumps.states, 1), jumps.states], (can_start @ direct)[jumps.owners, jumps.states]
    )
    problem = "as has its entry or another of its events. If the times are rounded, give data.resolution their unit."
    _refuse(jumps, (opening | tied) & ~sound, population, problem)
    instant = 1e-11 * np.abs(opens).max(initial=1)
    for at in np.flatnonzero(tied & ~opening)[::-1]:
        opens[at - 1] = closes[at - 1] = opens[at] - instant
    for at in np.flatnonzero(opening):
        opens[at] = closes[at] = opens[at - tied[at]] + instant


def _refuse(jumps: Jumps, wrong: Bool[np.ndarray, " jump"], population: Population, problem: str) -> None:
    for at in np.flatnonzero(wrong):
        table = "nodes" if jumps.rows[at] > 0 else "observations"
        raise InputError(
            f"data.{table}, row {abs(jumps.rows[at])}: {population.describe(jumps.owners[at])} has an event at time "
            f"{jumps.times[at]:.10g}, {problem}"
        )


def _check_stays(
    jumps: Jumps, start: np.ndarray, entry: np.ndarray, exit: np.ndarray, population: Population, options: DataOptions
) -> None:
    early = (jumps.times < entry[jumps.owners]) & (jumps.times + options.resolution <= entry[jumps.owners])
    if len(outside := np.flatnonzero(early | (jumps.times > exit[jumps.owners]))):
        at = outside[jumps.rows[outside].argmin()]
        member, time = jumps.owners[at], jumps.times[at]
        problem = f"after its exit at {exit[member]:.10g}. Correct one of the two."
        if time < entry[member]:
            problem = f"before its entry at {entry[member]:.10g}. Correct one of the two."
        if time < start[member] == entry[member]:
            problem = (
                f"before its group starts at {start[member]:.10g}. Set an earlier data.start; or, for a node that "
                "starts in that state, empty the cell and use model.initial_by."
            )
        raise InputError(
            f"{options.nodes}, row {jumps.rows[at]}: {population.describe(member)} has an event at time {time:.10g}, "
            + problem
        )


def _first_states(
    declaration: Declaration,
    population: Population,
    visits: Visits,
    fits: Fits | None,
    entry: Float[np.ndarray, " member"],
) -> Bool[np.ndarray, "member state"]:
    """Those that the initial law and the results at entry allow."""
    possible = np.ones((len(entry), len(declaration.states)), dtype=bool)
    if declaration.initial:
        possible &= np.array([value != 0 for value in declaration.initial])
    for name, law in declaration.initial_by:
        possible[population.covariates[name] == 1] = [value != 0 for value in law]
    if fits is not None:
        rows = visits.time == entry[visits.member]
        np.logical_and.at(possible, visits.member[rows], fitting_states(visits, declaration, fits)[rows])
    return possible


def _later_results(
    jumps: Jumps, closes: np.ndarray, visits: Visits, movable: Bool[np.ndarray, " row"],
    possible: Bool[np.ndarray, "row state"],
) -> dict[tuple[int, float], float]:  # fmt: skip
    """By member and date: the time of results that share their date with a jump to a state that can give them.

    They lie halfway through the window, so the jump may come before or after. A row that dates the jump follows it.
    """
    dates, count = jumps.owners + 1j * jumps.times, possible.shape[1]
    row, state = np.nonzero(~possible)
    unfit = np.isin(
        jumps.owners * count + jumps.states + 1j * jumps.times,
        visits.member[row] * count + state + 1j * visits.time[row],
    )
    moved = np.isin(dates, (visits.member + 1j * visits.time)[movable]) & ~unfit
    alone = (dates != np.roll(dates, 1)) & (dates != np.roll(dates, -1)) | (len(dates) == 1)
    times = jumps.times + (closes - jumps.times) * np.where((jumps.rows < 0) & alone, 1 - 1e-6, 0.5 + 1e-6)
    return {(jumps.owners[at], jumps.times[at]): times[at] for at in np.flatnonzero(moved)}


def _postponed(group: Group, node: int, date: float, time: float) -> Group:
    """With a node's results of this date at a later time."""
    assert group.rows is not None
    times = np.union1d(group.visit_times, [time])
    results = no_results((len(times), *group.results.shape[1:]), group.results.dtype)
    rows, swapped = np.zeros(results.shape[:2], group.rows.dtype), np.searchsorted(times, [date, time])
    for moved, given in ((results, group.results), (rows, group.rows)):
        moved[np.searchsorted(times, group.visit_times)] = given
        moved[swapped, node] = moved[swapped[::-1], node]
    return replace(group, visit_times=times, results=results, rows=rows)

"""Each group's record of jumps: a window for each date, checked against the nodes' stays."""

from dataclasses import replace

import numpy as np
from jaxtyping import Bool, Float, Int

from app.common.errors import InputError
from app.config.data import DataOptions
from app.model.declaration import Declaration
from app.model.record import UNKNOWN, Record
from app.model.study import Group, has_result
from datamodules.study.events import NO_JUMPS, Jumps
from datamodules.study.population import Population, split_by
from datamodules.study.results import no_results
from datamodules.study.visits import Visits


def with_records(
    groups: list[Group],
    population: Population,
    listed: Jumps,
    in_columns: set[int],
    visits: Visits,
    options: DataOptions,
    for_simulation: bool,
) -> list[Group]:
    """`listed` has the jumps into the states `in_columns`, at time NaN if the date is unknown."""
    declaration = visits.declaration
    position = population.position
    entry, _ = population.entries(groups)
    exit = population.presence[1].copy()
    resolution = options.resolution or 0.0
    _check_stays(listed, entry, population, resolution)
    # An event on the study's last date shows that the study took in all of that date.
    end, followed = (
        np.inf if limit is None else limit + resolution * (limit in listed.times)
        for limit in (options.end, options.recorded_until)
    )
    can_start = _first_states(declaration, population) & (for_simulation or visits.states_at(entry))
    jumps = listed
    until = np.full(can_start.shape, -np.inf)
    for state in declaration.recorded:
        until[:, state] = np.minimum(exit, followed)
        if state not in in_columns and not for_simulation:
            dated, opening, until[:, state] = _dated_by_results(visits, state, len(population))
            # A first row shows no change. It is a jump only if the node cannot have been there from its entry.
            jumps += dated.among(~opening | ((dated.times > entry[dated.owners]) & ~can_start[dated.owners, state]))
    until = np.minimum(until, population.censored)
    jumps, first = _at_entry(jumps, entry, can_start, declaration, open_ended=resolution > 0 and not for_simulation)
    jumps = NO_JUMPS if for_simulation else jumps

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
    jumps = jumps.among(order)
    opens = opens[order]
    closes = closes[order]
    keys = jumps.owners + 1j * jumps.states
    nested = (opens < closes) & ~np.isnan(jumps.times) & np.isin(keys, keys[np.isnan(jumps.times)])
    _refuse(jumps, nested, population, "and an undated one into the same state. Date that one, or leave the node out.")
    _part_exact_times(jumps, opens, closes, entry, can_start, declaration, population)

    may_start = (jumps.times <= entry[jumps.owners]) & can_start[jumps.owners, jumps.states]
    columns = position[jumps.owners], opens, closes, jumps.states, jumps.rows, may_start
    found = []
    for group, own, chosen, last in zip(
        groups, population.members, split_by(home[order], len(groups)), ends.tolist(), strict=True
    ):
        record = Record(*(each[chosen] for each in columns), until[own], first[own], resolution)  # type: ignore[call-arg]
        presence = group.presence if group.presence is None else np.stack([group.presence[0], exit[own]])
        found.append(replace(group, record=record, end=last, presence=presence))
    if resolution and not for_simulation:
        at_entry = (visits.time <= entry[visits.member]) & can_start[visits.member].any(1)
        later = _later_results(jumps, closes, visits, has_result(visits.values).any(1) & ~at_entry)
        for (member, date), time in later.items():
            index = population.group[member]
            found[index] = _postponed(found[index], position[member], date, time)
    return found


def _dated_by_results(
    visits: Visits, state: int, count: int
) -> tuple[Jumps, Bool[np.ndarray, " jump"], Float[np.ndarray, " member"]]:
    """The rows that change to the state, which of them are a node's first, and the time of each node's last row."""
    if not (found := visits.telling_rows(state)):
        name = visits.declaration.states[state]
        raise InputError(
            f"model.recorded: nothing dates the jumps into {name}, for no test has a result that only {name} can give. "
            f"Name a column of data.nodes that has their times, as in data.events={{onset: {name}}}."
        )
    rows, told = found
    member = visits.member[rows]
    time = visits.time[rows]
    last = np.full(count, -np.inf)
    opening = np.diff(member, prepend=-1) != 0
    last[member] = time
    new = told & (opening | ~np.roll(told, 1))
    assert visits.rows is not None
    return Jumps(member, time, np.full(len(rows), state), -visits.rows[rows]).among(new), opening[new], last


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


def _check_stays(jumps: Jumps, entry: Float[np.ndarray, " member"], population: Population, resolution: float) -> None:
    entry = entry[jumps.owners]
    listed, exit = population.presence[:, jumps.owners]
    early = (jumps.times < entry) & (jumps.times + resolution <= entry)
    remedy = (
        "Set an earlier data.start; or, for a node that starts in that state, empty the cell and use model.initial_by."
    )
    for wrong, limits, problem in (
        (jumps.times > exit, exit, "after its exit at {:.10g}. Correct one of the two."),
        (early & (listed == entry), entry, "before its entry at {:.10g}. Correct one of the two."),
        (early, entry, "before its group starts at {:.10g}. " + remedy),
    ):
        if wrong.any():
            _refuse(jumps, wrong, population, problem.format(limits[wrong.argmax()]))


def _first_states(declaration: Declaration, population: Population) -> Bool[np.ndarray, "member state"]:
    """Those that the initial law allows."""
    possible = np.ones((len(population), len(declaration.states)), bool)
    if declaration.initial:
        possible &= [value != 0 for value in declaration.initial]
    for name, law in declaration.initial_by:
        possible[population.covariates[name] == 1] = [value != 0 for value in law]
    return possible


def _later_results(
    jumps: Jumps, closes: np.ndarray, visits: Visits, movable: Bool[np.ndarray, " row"]
) -> dict[tuple[int, float], float]:
    """By member and date: the time of results that share their date with a jump to a state that can give them.

    They lie halfway through the window, so the jump may come before or after. A row that dates the jump follows it.
    """
    dates = jumps.owners + 1j * jumps.times
    count = len(visits.declaration.states)
    row, state = np.nonzero(~visits.fitting_states())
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
    rows = np.zeros(results.shape[:2], group.rows.dtype)
    swapped = np.searchsorted(times, [date, time])
    for moved, given in ((results, group.results), (rows, group.rows)):
        moved[np.searchsorted(times, group.visit_times)] = given
        moved[swapped, node] = moved[swapped[::-1], node]
    return replace(group, visit_times=times, results=results, rows=rows)

"""Each group's record of jumps: checked against the nodes' stays, and with ties put in an order."""

from dataclasses import replace

import numpy as np
from jaxtyping import Bool, Float, Int

from app.common.errors import InputError
from app.common.text import rows_named
from app.config.data import DataOptions
from app.model.declaration import Declaration
from app.model.record import Record
from app.model.study import Group
from datamodules.study.events import NO_JUMPS, Fits, Jumps, dated_by_results, fitting_states
from datamodules.study.groups import Visits
from datamodules.study.population import Population
from datamodules.study.ties import INSTANT, Reach, after_their_sources, in_order, result_first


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
    notes: list[str],
) -> list[Group]:
    """`listed` has the jumps into the states `in_columns`. Without `fits`, the jumps are yet to be drawn."""
    count, flat, sizes = len(population.node), np.concatenate(members), list(map(len, members))
    start, end, entry, position = np.empty(count), np.empty(count), np.empty(count), np.empty(count, np.int64)
    start[flat], end[flat] = (np.repeat([getattr(g, key) for g in groups], sizes) for key in ("start", "end"))
    entry[flat], position[flat] = np.concatenate([g.entry for g in groups]), np.concatenate(list(map(np.arange, sizes)))
    exit = np.full(count, np.inf) if population.presence is None else population.presence[1]
    _check_stays(listed, start, entry, exit, population, options)
    reach, until = Reach.of(declaration), np.full((count, len(declaration.states)), -np.inf)
    can_start = _first_states(declaration, population, visits, fits, entry)
    followed = np.minimum(exit, np.inf if options.recorded_until is None else options.recorded_until)
    jumps = listed
    for state in declaration.recorded:
        until[:, state] = followed
        if state not in in_columns and fits is not None:
            dated, opening, until[:, state] = dated_by_results(visits, declaration, fits, state, count)
            # A first row shows no change. It is a jump only if the node cannot have been there from its entry.
            jumps += dated.among(~opening | ((dated.times > entry[dated.owners]) & ~can_start[dated.owners, state]))
    until = np.minimum(until, population.censored)
    instant = INSTANT * max(np.abs([start, end]).max(), 1e-300)
    jumps, first = in_order(jumps, entry, can_start, reach, instant, notes)
    jumps = NO_JUMPS if fits is None else jumps
    clashes = {} if fits is None else _clashes(jumps, visits, fitting_states(visits, declaration, fits), notes)
    jumps = jumps.among(np.lexsort((jumps.times, jumps.owners, population.group[jumps.owners])))
    bounds, found, moved = np.searchsorted(population.group[jumps.owners], np.arange(len(groups) + 1)), [], False
    for index, (group, own) in enumerate(zip(groups, members, strict=True)):
        part = jumps.among(slice(*bounds[index : index + 2]))  # type: ignore[arg-type]
        record = Record(position[part.owners], part.times, part.states, part.rows, until[own], first[own])
        times = after_their_sources(group, record, declaration, reach, can_start[own], instant)
        moved = moved or bool((times != record.times).any())
        group = replace(group, record=replace(record, times=times), end=float(times.max(initial=group.end)))
        for member in set(own.tolist()) & clashes.keys():
            for time, fitting in clashes[member].items():
                group = result_first(group, int(position[member]), time, fitting, instant)
        found.append(group)
    if moved:
        notes.append(
            "Some jumps tie with a neighbour's, and can only have been caused by it. They are taken to follow at once."
        )
    return found


def _check_stays(
    jumps: Jumps, start: np.ndarray, entry: np.ndarray, exit: np.ndarray, population: Population, options: DataOptions
) -> None:
    if len(outside := np.flatnonzero((jumps.times < entry[jumps.owners]) | (jumps.times > exit[jumps.owners]))):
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


def _clashes(
    jumps: Jumps, visits: Visits, possible: Bool[np.ndarray, "row state"], notes: list[str]
) -> dict[int, dict[float, Bool[np.ndarray, " state"]]]:
    """By member and time: the states that fit the results that are dated with a jump, whose new state does not."""
    clock, ticks = np.unique(np.append(jumps.times, visits.time), return_inverse=True)
    keys = (np.append(jumps.owners, visits.member) * len(clock) + ticks) * possible.shape[1]
    row, state = np.nonzero(~possible)
    rows = row[np.isin(keys[len(jumps.times) + row] + state, keys[: len(jumps.times)] + jumps.states)]
    found: dict[int, dict[float, np.ndarray]] = {}
    for member, time, fitting in zip(visits.member[rows].tolist(), visits.time[rows], possible[rows], strict=True):
        found.setdefault(member, {})[time] = found.get(member, {}).get(time, True) & fitting
    if found and visits.rows is not None:
        notes.append(
            f"data.observations, {rows_named(visits.rows[rows].tolist())}: a result shares its time with a jump to a "
            "state that cannot give it. The result is taken to come first."
        )
    return found

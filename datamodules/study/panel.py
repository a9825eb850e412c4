"""A study from the user's tables: results, contacts and nodes."""

from collections.abc import Mapping
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from jaxtyping import Float

from app.common.errors import InputError
from app.common.text import DataWarning, canonical, counted, listing, rows_named, title_and_level
from app.config.data import DataOptions
from app.model.declaration import ALL_PAIRS, EVERYONE, Channel, Declaration, state_test
from app.model.study import Group, StudyData
from datamodules.study import unread
from datamodules.study.changing import effects_in, with_changes, with_dilution, with_rise
from datamodules.study.contacts import with_links
from datamodules.study.counts import read_counts
from datamodules.study.covariates import read_covariate_table, read_covariates, sources_of, time_itself
from datamodules.study.edges import EdgeRows, read_edges
from datamodules.study.events import (
    NO_JUMPS,
    EventColumn,
    Jumps,
    event_columns,
    last_followed,
    note_exact_times,
    of_members,
    read_events,
)
from datamodules.study.groups import make_groups
from datamodules.study.layers import read_layer
from datamodules.study.nodes import NodeRows, read_nodes
from datamodules.study.option_checks import check_options
from datamodules.study.plausibility import check_far_times
from datamodules.study.population import Population, populate
from datamodules.study.records import with_records
from datamodules.study.results import ResultRows, blank_rows, read_results
from datamodules.study.truth import read_truth
from datamodules.study.visits import Visits, draw_visits, fill_steps, read_presence, read_visits
from datamodules.tables.cells import moments_of, unit
from datamodules.tables.dates import parse
from datamodules.tables.memory import text_tables
from datamodules.tables.table import Reader


def read_panel(
    options: DataOptions,
    declaration: Declaration,
    every: float | None,
    *,
    for_simulation: bool = False,
    seed: int = 0,
    frames: Mapping[str, Any] | None = None,
) -> StudyData:
    """One group per connected component of each series, reported on at spacing `every` or at its visits.

    `frames` gives tables by their role, in place of the files of `options`: see `text_tables`.
    With `for_simulation` and no observations file, visits are drawn from `seed` and every present result is 0.
    """
    reader = _reader(options, frames or {})
    reader.notes += declaration.notes
    listed = event_columns(reader.options, declaration)
    dated = {each.state for each in listed}
    check_options(reader.options, declaration, dated, for_simulation)

    # Each table by itself.
    results = read_results(reader, declaration, for_simulation) if reader.options.observations else None
    nodes = read_nodes(reader) if reader.options.nodes else None
    events = NO_JUMPS
    censored = None
    units = []
    # A design to simulate need not have the columns of events yet.
    if nodes and (listed := [each for each in listed if not for_simulation or nodes.table.has(each.title)]):
        events, censored, own = read_events(nodes.table, listed, declaration, sets_origin=results is None)
        units.append(own)
    if results and set(declaration.recorded) - dated:
        units.append(unit(results.written_time.filled, results.time[~np.isnan(results.time)]))
    _place_window(reader)
    used = [channel.layer for channel in declaration.channels]
    edges = read_edges(reader, used) if reader.options.edges else None
    options = reader.options
    if options.resolution is None:
        options = replace(options, resolution=0.0 if for_simulation else min(units, default=0.0))
    if declaration.recorded:
        reader.summary["resolution of events"] = f"{options.resolution:g}" if options.resolution else "exact times"

    # The nodes, and what is known of each.
    other_contacts = bool(options.layers or {ALL_PAIRS, EVERYONE} & set(used))
    population = populate(results, nodes, edges, used, options.series if for_simulation else 1, other_contacts)
    _account_for_columns(reader, declaration, population, results, nodes, events, listed)
    sources = sources_of(population, nodes, results, dict(declaration.initial_by).keys() - effects_in(declaration))
    steps = {"time": time_itself(population)} if "time" in {*declaration.all_covariates} - {*options.held} else {}
    if options.covariates:
        wanted = [name for name in declaration.all_covariates if name not in steps]
        steps |= read_covariate_table(reader, wanted, population, sources)
    constant, in_results = read_covariates([name for name in declaration.covariates if name not in steps], sources)
    changing = {name: each for name, each in (steps | in_results).items() if name in declaration.covariates}
    if any(channel.kernel for channel in declaration.channels):
        for axis in changing.keys() & {"x", "y"}:
            raise InputError(f"{changing[axis].where}: coordinates cannot change with time. Give them in data.nodes.")

    # Their visits and stays.
    if results:
        visits = read_visits(results, population, declaration, sources, steps, for_simulation)
    elif dated and (not for_simulation or declaration.tests == (state_test(declaration.states),)):
        visits = Visits(declaration, np.empty(0, int), np.empty(0), blank_rows(0, declaration))
    else:
        visits = draw_visits(population, options, declaration, sources, steps, seed)
    fill_steps(visits, steps, population)
    presence = read_presence(population, nodes, visits, options)

    # Their contacts, which split them into groups.
    layers = {canonical(title): read_layer(title, sources, population.series) for title in options.layers}
    population = replace(population, covariates=constant, presence=presence)
    population = with_links(population, declaration.channels, layers, reader)
    latest = np.full(len(population.members), -np.inf)
    if nodes and dated:
        if nodes.series is None and len(population.series_labels) > 1 and not for_simulation:
            raise InputError(
                f"{nodes.table.name} has no column `series`, so each of its events would count in all "
                f"{len(population.series_labels):,} series. Add that column."
            )
        events = of_members(events, population, reader)
        if censored is not None and not for_simulation:
            population = replace(population, censored=censored[population.node_row])
        latest = last_followed(events, population, visits, options, checked=not for_simulation)
    start = options.start if results else options.start or 0.0
    truth = None
    if options.truth:
        order = nodes.node.values if nodes else population.node_labels.names
        truth = read_truth(options.truth, population, order, len(declaration.states))
    counts = read_counts(reader, declaration.potentials, population) if options.counts else None
    seen = counts.among(visits, population) if counts else visits
    groups = make_groups(population, seen, start, options.end, every, truth, latest)
    if counts:
        groups = [
            counts.given_to(g, population.series[own[0]]) for g, own in zip(groups, population.members, strict=True)
        ]

    # What happens within each group.
    if changing:
        groups = with_changes(groups, population, changing, declaration)
    _require_initial_laws(declaration, population)
    stepwise = list(groups[0].changing)
    if declaration.diluted_layers:
        groups = with_dilution(groups, declaration.diluted_layers)
    if declaration.recorded:
        groups = with_records(groups, population, events, dated, visits, options, for_simulation)
    for name in stepwise:
        count = sum(len(group.changing[name].times) for group in groups)
        reader.summary[f"changes of {name}"] = f"at {counted(count, 'time')}, summed over the groups"
        if changing[name].slope:
            groups = with_rise(groups, population, name, changing[name], declaration)
            reader.summary[f"changes of {name}"] = "it rises with time, between the rows too; data.held would hold it"
    if declaration.initial is None:
        _require_first_results(groups, population, visits, options)
        if not for_simulation:
            _warn_of_open_starts(visits, population, reader)
    if not for_simulation:
        note_exact_times(visits, reader)
    if frames is not None:
        # A study in memory may meet another model. If no contact was left out, it serves a term with no layer too.
        whole = (edges is None or edges.contacts.used.all()) and layers.keys() <= set(used)
        channels = (*declaration.channels, *[Channel(0, None, None, ())] * bool(whole))
        groups = [replace(group, channels=channels) for group in groups]
    _note_the_whole(reader, edges, population, groups)
    return _study(reader, groups, np.append(visits.time, events.times))


def _reader(options: DataOptions, frames: Mapping[str, Any]) -> Reader:
    tables, options = text_tables(frames, options)
    named: dict[str, Any] = {role: role for role in tables}  # in messages
    if options.origin is not None:
        named["origin"] = _date(options, "origin").isoformat()
    elif isinstance(options.start, str):
        named["origin"] = _date(options, "start").normalize().isoformat()
    return Reader(replace(options, **named), tables)


def _date(options: DataOptions, key: str) -> pd.Timestamp:
    text = pd.Series([str(getattr(options, key))])
    if pd.isna(moment := parse(text, "ISO8601").fillna(parse(text, options.date_format or "ISO8601"))[0]):
        raise InputError(f"data.{key}: `{text[0]}` is not a date. Write it as in 2021-03-04.")
    return moment


def _place_window(reader: Reader) -> None:
    """Put the keys that may be dates on the study's clock."""
    for key in ("start", "end", "recorded_until"):
        options = reader.options
        if (time := getattr(options, key)) is None:
            continue
        if not isinstance(time, int | float):
            moment = _date(options, key)
            if options.origin is None:
                raise InputError(f"data.{key} is a date, but the study's times are numbers. Set data.origin.")
            time = (moment - pd.Timestamp(options.origin)) / pd.Timedelta(days=1)
        reader.options = replace(options, **{key: float(time)})  # type: ignore[arg-type]
    start = reader.options.start
    end = reader.options.end
    if start is not None and end is not None and end < start:
        raise InputError(f"data.end ({end:g}) lies before data.start ({start:g}). Correct one of them.")


def _account_for_columns(
    reader: Reader,
    declaration: Declaration,
    population: Population,
    results: ResultRows | None,
    nodes: NodeRows | None,
    events: Jumps,
    listed: list[EventColumn],
) -> None:
    needed = [*declaration.all_covariates, *reader.options.layers]
    if "edges" in reader.tables and declaration.channels:
        unread.account_for(reader.tables["edges"], [], population, unread.among_edges)
    if nodes:
        rows = events.owners
        times = events.times
        if results:
            rows = np.append(rows, population.node_row[population.row_member])
            times = np.append(times, results.time)
        dated = {
            each.title: np.bincount(events.owners, events.states == each.state, len(nodes.table)) > 0
            for each in listed
            if not each.status
        }
        meaning = partial(unread.among_nodes, seen=(rows, times), dated=dated)
        unread.account_for(nodes.table, [*needed, "entry", "exit"], population, meaning)
    if results:
        meaning = partial(unread.among_results, results=results, declaration=declaration)
        unread.account_for(results.table, needed, population, meaning)


def _study(reader: Reader, groups: list[Group], times: Float[np.ndarray, " time"]) -> StudyData:
    """With the reader's account of the tables."""
    account = {}
    for role, table in reader.tables.items():
        read = listing([table.header[at] for at in sorted(table.read)], 20)
        left = listing([column.name for column in table.unread()], 40)
        account[f"data.{role}"] = f"{table.name}: {counted(len(table), 'row')}; columns read: {read}"
        account[f"data.{role}"] += f"; left out: {left}" * bool(left)
    options = reader.options
    if options.origin and len(dates := moments_of(times, options.origin).date):
        account["dates"] = f"{dates[0]} to {dates[-1]}; times are days since {options.origin[:10]}"
    said = dict.fromkeys(reader.notes)
    notes = [note for note in said if not isinstance(note, DataWarning)]
    warnings = [str(note) for note in said if isinstance(note, DataWarning)]
    return StudyData(
        groups, groups, dict(options.true_parameters), notes, warnings, account | reader.summary, options.origin
    )


def _note_the_whole(reader: Reader, edges: EdgeRows | None, population: Population, groups: list[Group]) -> None:
    start = min(group.start for group in groups)
    end = max(group.end for group in groups)
    span = f"the study's times, {start:g} to {end:g}"
    if population.pools:
        largest = max(np.bincount(pool[pool >= 0]).max() for pool in population.pools.values())
        reader.note(
            f"Sets of up to {largest:,} nodes (layer {listing([name.strip('()') for name in population.pools])}) are "
            "too large to follow pair by pair. Where they are sampled, their contacts are counted in short steps, "
            "which is close but not exact. data.largest_paired sets the limit."
        )
    if edges and (never := (edges.contacts.end <= start) | (edges.contacts.start > end)).any():
        timed = np.isfinite(edges.contacts[["start", "end"]]).any(axis=1)
        tell = reader.warn if 2 * never.sum() > timed.sum() else reader.note
        tell(
            f"{edges.table.name}: an edge never holds ({rows_named(edges.table.rows[never])}), as its start and end "
            f"lie outside {span}. Give them as the results give their times."
        )
    entry, exit = population.presence
    if len(absent := np.flatnonzero((entry > end) | (exit < start))):
        reader.note(
            f"The entry or exit of {counted(len(absent), 'node')} (first: {population.describe(absent[0])}) leaves no "
            f"stay within {span}. Such a node plays no part."
        )
    for column, days in reader.dates:
        check_far_times(days, column, span=(start, end))
    if not reader.options.events and (unseen := sum(not len(group.visit_times) for group in groups)):
        reader.note(
            f"There are no rows for {unseen:,} of {counted(len(groups), 'group')}; these follow the model alone."
        )


def _require_initial_laws(declaration: Declaration, population: Population) -> None:
    names = [name for name, _ in declaration.initial_by]
    if names and (lawless := np.sum([population.covariates[name] for name in names], axis=0) != 1).any():
        titles, levels = zip(*map(title_and_level, names), strict=True)
        raise InputError(
            f"model.initial has no law for {population.describe(int(lawless.argmax()))}, whose `{titles[0]}` is not "
            f"one of {listing(levels)}. Correct the value, or add a law for it."
        )


def _require_first_results(groups: list[Group], population: Population, visits: Visits, options: DataOptions) -> None:
    entry, _ = population.entries(groups)
    for member in np.flatnonzero(visits.first_results(len(population)) > entry):
        group = groups[population.group[member]]
        if entry[member] <= group.end and not (group.record and group.record.first[population.position[member]] >= 0):
            raise InputError(
                f"{options.observations}: model.initial is `observed`, but {population.describe(member)} has no "
                f"result at time {entry[member]:.15g}, where it enters or its group starts. Add it, change "
                "data.start, set data.staggered=true if it joins later, or give model.initial as probabilities."
            )


def _warn_of_open_starts(visits: Visits, population: Population, reader: Reader) -> None:
    """For `initial: observed`, which is only what it says if each first result leaves one state."""
    states = visits.declaration.states
    if any(test.results and not test.probabilities for test in visits.declaration.tests):
        return  # the test is a module, whose table the reader does not know
    first = visits.first_results(len(population))
    possible = visits.states_at(first)[np.isfinite(first)]
    if (unsure := possible.sum(1) > 1).any():
        example = listing(np.compress(possible[unsure.argmax()], states).tolist())
        law = ", ".join(f"{state}: {f'p_{at}' if at else 'rest'}" for at, state in enumerate(states[:8]))
        reader.warn(
            f"model.initial is `observed`, but the first results of {counted(unsure.sum(), 'node')} fit several "
            f"states, such as {example}. These are assumed equally likely beforehand, which can bias the rates. To "
            f"learn their shares, set model.initial to {{{law}}}."
        )

"""A study from the user's tables: results, contacts and nodes."""

import math
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from app.errors import InputError
from app.model.declaration import ALL_PAIRS, EVERYONE, Declaration, Test, state_test
from app.model.study import Group, Study, has_result
from datamodules import reading
from datamodules.blanks import no_results, result_type
from datamodules.changing import fill_results, note_changes, read_covariate_table, with_changes
from datamodules.contacts import with_links
from datamodules.covariates import covariates_of_results, read_covariates, sources_of
from datamodules.design import draw_visits
from datamodules.dilution import with_dilution
from datamodules.doubts import note_far_times, note_order, note_weights
from datamodules.edges import read_edges
from datamodules.events import NO_JUMPS, Fits, event_states, note_exact_times, read_events
from datamodules.files import Source
from datamodules.groups import Visits, make_groups
from datamodules.layers import read_layer
from datamodules.memory import text_tables
from datamodules.nodes import Nodes, read_nodes
from datamodules.option_checks import check_options
from datamodules.options import TABLES, DataOptions
from datamodules.population import Population, populate
from datamodules.presence import node_rows, read_presence, while_present
from datamodules.records import last_followed, of_members, with_records
from datamodules.repeats import with_repeats
from datamodules.results import Results, note_unread_results, read_results
from datamodules.steps import Steps
from datamodules.text import Doubt, counted, fold, label, listing, rows_named
from datamodules.truth import read_truth


def read_panel(
    options: DataOptions,
    declaration: Declaration,
    every: float | None,
    *,
    for_simulation: bool = False,
    seed: int = 0,
    frames: Mapping[str, Any] | None = None,
) -> Study:
    """One group per connected component of each series, reported on at spacing `every` or at its visits.

    `frames` gives tables by their role, in place of the files of `options`: see `text_tables`.
    With `for_simulation` and no observations file, visits are drawn from `seed` and every present result is 0.
    """
    layers = [channel.layer for channel in declaration.channels]
    tables, options = text_tables(frames or {}, options)
    options = replace(options, **{role: role for role in tables})  # type: ignore[arg-type]  # names them in messages
    sources: dict[str, Source] = {role: tables.get(role, getattr(options, role)) for role in TABLES}
    notes, columns, listed = list(declaration.notes), event_states(options, declaration), NO_JUMPS
    check_options(options, declaration, for_simulation)
    results = read_results(sources["observations"], declaration, options, notes) if options.observations else None
    options = options if results is None else replace(options, origin=results.origin or options.origin)
    nodes = read_nodes(sources["nodes"], options, notes) if options.nodes else None
    if nodes is not None and (
        dated := {t: s for t, s in columns.items() if not for_simulation or nodes.table.find(t) is not None}
    ):
        listed, origin = read_events(nodes, dated, results is None and options.origin is None, options, notes)
        options = replace(options, origin=origin or options.origin)
    edges = read_edges(sources["edges"], layers, options, notes) if options.edges else None
    others = (
        bool(options.layers)
        or ALL_PAIRS in layers
        or (EVERYONE in layers and edges is not None and EVERYONE not in edges.layer_names)
    )
    population = populate(results, nodes, edges, layers, options.series, others, notes)
    tables_read = [part.table for part in (results, nodes, edges) if part is not None]
    steps, levels = dict[str, Steps](), dict[str, str]()
    if options.covariates:
        own = [part.table for part in (results, nodes) if part is not None]
        read = read_covariate_table(sources["covariates"], declaration.all_covariates, population, own, options, notes)
        steps, levels, tables_read = read.steps, read.summary, [*tables_read, read.table]
    names = [name for name in declaration.covariates if name not in steps]
    constant, in_results, lines = read_covariates(names, population, nodes, results, options, notes)
    population, levels = replace(population, covariates=constant), levels | lines
    fits = None if for_simulation else [_fits(test) for test in declaration.tests]
    start = (options.start or 0.0) if results is None else options.start
    visits = _visits(results, nodes, population, declaration, steps, fits, options, seed, levels, notes)
    if (presence := read_presence(population, nodes, visits, options, notes)) is not None:
        visits = while_present(visits, presence, population, str(options.observations))
        population = replace(population, presence=presence)
    sets = {}
    for title in options.layers:
        found = read_layer(title, sources_of(population, nodes, results), population.series, notes)
        sets[fold(label(title))], levels[f"layer {title}"] = found
    steps = {name: each for name, each in (steps | in_results).items() if name in declaration.covariates}
    if any(channel.kernel for channel in declaration.channels):
        for axis in (axis for axis in "xy" if axis in steps):
            raise InputError(f"{steps[axis].where}: coordinates cannot change with time. Give them in data.nodes.")
    population = with_links(population, declaration.channels, sets, options, notes)
    truth = None
    if options.truth is not None:
        labels = population.node_labels
        order = labels.names if nodes is None else nodes.node.values
        truth = read_truth(options.truth, population.series_labels, labels, order, len(declaration.states))
    latest = np.full(population.group.max() + 1, -np.inf)
    if nodes is not None and columns:
        listed = of_members(listed, node_rows(population, nodes), options, notes)
        latest = last_followed(listed, population, visits, options, notes)
    groups, members = make_groups(population, visits, start, options.end, every, truth, latest)
    if steps:
        groups, population = with_changes(groups, members, population, steps, declaration)
        levels |= note_changes(groups)
    _require_initial_laws(declaration, population)
    if declaration.diluted_layers:
        groups = with_dilution(groups, declaration.diluted_layers)
    if declaration.recorded:
        groups = with_records(
            groups, members, population, declaration, listed, set(columns.values()), visits, fits, options, notes
        )
    if declaration.initial is None:
        _require_first_results(groups, options, several=len(population.series_labels) > 1)
        if fits:
            reading.note_open_starts(declaration, visits, fits, notes)
    if fits and results is not None:
        note_exact_times(visits, declaration, fits, notes)
    span = min(group.start for group in groups), max(group.end for group in groups)
    reading.note_pools(population, notes)
    if edges is not None:
        reading.note_windows(edges, *span, notes)
    if presence is not None:
        reading.note_late_entries(presence, population, span, notes)
    for part in (results, nodes):
        if part is not None:
            note_weights(part.table, notes)
    if not columns and (unseen := sum(not len(group.visit_times) for group in groups)):
        notes.append(
            f"There are no rows for {unseen:,} of {counted(len(groups), 'group')}; these follow the model alone."
        )
    warnings: list[str] = [str(note) for note in dict.fromkeys(notes) if isinstance(note, Doubt)]
    notes = [note for note in dict.fromkeys(notes) if not isinstance(note, Doubt)]
    origin = options.origin if results is None else results.origin
    account = reading.account(tables_read, origin, np.append(visits.time, listed.times))
    return Study(groups, groups, dict(options.true_parameters), notes, warnings, account | levels, origin)


def _visits(
    results: Results | None,
    nodes: Nodes | None,
    population: Population,
    declaration: Declaration,
    steps: dict[str, Steps],
    fits: Fits | None,
    options: DataOptions,
    seed: int,
    levels: dict[str, str],
    notes: list[str],
) -> Visits:
    """The results with their tests' covariates, of which `levels` gets a summary. With none, visits may be drawn."""
    if (
        results is None
        and options.events
        and (fits is not None or declaration.tests == (state_test(declaration.states),))
    ):
        blank = no_results((0, declaration.cells[-1].stop), result_type(declaration.tests))
        return Visits(np.empty(0, np.int64), np.empty(0), blank)
    if results is None:
        names = [name for test in declaration.tests for name in test.covariates if name not in steps]
        constant = read_covariates(names, population, nodes, None, options, notes)[0]
        visits = draw_visits(population, options, declaration, constant, seed)
    else:
        for test, cells in zip(declaration.tests, declaration.cells, strict=True):
            names = [name for name in test.covariates if name not in steps]
            if names and len(rows := np.flatnonzero(has_result(results.values[:, cells.start]))):
                found, lines = covariates_of_results(names, rows, population, nodes, results, options, notes)
                for name in names:
                    results.values[rows, cells.start + 2 + test.covariates.index(name)] = found[name]
                levels |= lines
        repeats = with_repeats(results, population.row_member, declaration.cells, fits or [], notes)
        visits = _within_window(repeats, population, options, notes)
        note_unread_results(results, declaration.tests, notes)
        reading.note_far_window(results, options, notes)
    fill_results(visits, declaration, steps, population)
    return visits


def _fits(test: Test) -> np.ndarray:
    """Which states can give each result, whatever the parameters. Empty if the test has no table of them."""
    if not test.probabilities:
        return np.empty((0, 0), dtype=bool)
    outcomes = np.array([[value != 0 for value in row] for row in test.probabilities]).T
    return np.vstack([outcomes, *(outcomes[list(covered)].any(0) for covered in test.censored)])


def _within_window(results: Results, population: Population, options: DataOptions, notes: list[str]) -> Visits:
    early = results.time < (-math.inf if options.start is None else options.start)
    late = results.time > (math.inf if options.end is None else options.end)
    kept = ~early & ~late & ~np.isnan(results.time)
    if not kept.any():
        raise InputError(
            f"{results.node.file}: its times run from {np.nanmin(results.time):g} to {np.nanmax(results.time):g}, "
            "and none lies between data.start and data.end. Widen them."
        )
    for outside, where in ((early, "before data.start"), (late, "after data.end")):
        if outside.any():
            share = f"{outside.sum():,} of {len(kept):,} {'cells' if results.is_wide else 'rows'}"
            rows = rows_named(results.node.rows[outside].tolist())
            notes.append(f"{results.node.file}: left out {share} for lying {where} ({rows}).")
    written, time = results.written_time.among(kept), results.time[kept]
    if results.is_wide:
        titles = np.isin(np.arange(len(time)), np.unique(written.codes, return_index=True)[1])
        note_far_times(time[titles], written.among(titles), notes)
    else:
        note_far_times(time, written, notes)
        note_order(population.row_member[kept] * (results.test.max() + 2) + results.test[kept], time, written, notes)
    return Visits(population.row_member[kept], results.time[kept], results.values[kept], results.node.rows[kept])


def _require_initial_laws(declaration: Declaration, population: Population) -> None:
    names = [name for name, _ in declaration.initial_by]
    if names and (lawless := np.sum([population.covariates[name] for name in names], axis=0) != 1).any():
        column, levels = names[0].partition("=")[0], [name.partition("=")[2] for name in names]
        raise InputError(
            f"model.initial has no law for {population.describe(int(lawless.argmax()))}, whose `{column}` is not one "
            f"of {listing(levels)}. Correct the value, or add a law for it."
        )


def _require_first_results(groups: list[Group], options: DataOptions, several: bool) -> None:
    for group in groups:
        seen = (group.at_entry & has_result(group.results).any(-1)).any(0) | (group.entry > group.end)
        seen |= group.record is not None and group.record.first >= 0
        if seen.all():
            continue
        node = group.nodes[seen.argmin()] + (f" of series {group.series}" if several else "")
        entry = float(group.entry[seen.argmin()])
        remedies = ["Add it"] + ["change data.start"] * (options.start is not None)
        if entry == group.start and not options.staggered:
            remedies.append("set data.staggered=true if it joins later")
        raise InputError(
            f"{options.observations}: model.initial is `observed`, but node {node} has no result at time "
            f"{entry:.15g}, where {'its group starts' if entry == group.start else 'it enters'}. "
            f"{', '.join(remedies)}, or give model.initial as probabilities."
        )

"""A study from the user's tables: results, contacts and nodes."""

import math
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from app.errors import InputError
from app.model.declaration import ALL_PAIRS, Declaration, Test
from app.model.study import Group, Study, has_result
from datamodules import reading
from datamodules.contacts import with_links
from datamodules.covariates import covariates_of_results, read_covariates
from datamodules.design import draw_visits
from datamodules.doubts import note_far_times, note_order, note_weights
from datamodules.edges import read_edges
from datamodules.files import Source
from datamodules.groups import Visits, make_groups
from datamodules.memory import text_tables
from datamodules.nodes import read_nodes
from datamodules.options import TABLES, DataOptions
from datamodules.population import Population, populate
from datamodules.presence import read_presence, while_present
from datamodules.repeats import with_repeats
from datamodules.results import Results, note_unread_results, read_results
from datamodules.text import Doubt, counted, listing, rows_named, suggestion
from datamodules.truth import read_truth

ROLES = (
    "node",
    "time",
    "series",
    "source",
    "target",
    "weight",
    "test",
    "result",
    "layer",
    "start",
    "end",
    "entry",
    "exit",
)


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
    _check_options(options, declaration, layers, for_simulation)
    notes = list(declaration.notes)
    results = read_results(sources["observations"], declaration, options, notes) if options.observations else None
    options = options if results is None else replace(options, origin=results.origin or options.origin)
    nodes = read_nodes(sources["nodes"], options, notes) if options.nodes else None
    edges = read_edges(sources["edges"], layers, options, notes) if options.edges else None
    population = populate(results, nodes, edges, layers, options.series, notes)
    covariates, levels = read_covariates(declaration.covariates, population, nodes, results, options, notes)
    population = with_links(replace(population, covariates=covariates), declaration.channels, options.radius, notes)
    _require_initial_laws(declaration, population)
    start, fits = options.start, [] if for_simulation else [_fits(test) for test in declaration.tests]
    if results is None:
        start = start or 0.0
        names = [name for test in declaration.tests for name in test.covariates]
        visits = draw_visits(
            population, options, declaration, read_covariates(names, population, nodes, None, options, notes)[0], seed
        )
    else:
        for test, cells in zip(declaration.tests, declaration.cells, strict=True):
            if test.covariates and len(rows := np.flatnonzero(has_result(results.values[:, cells.start]))):
                found, lines = covariates_of_results(test.covariates, rows, population, nodes, results, options, notes)
                results.values[rows, cells.start + 2 : cells.stop] = np.transpose([found[n] for n in test.covariates])
                levels |= lines
        visits = _within_window(
            with_repeats(results, population.row_member, declaration.cells, fits, notes), population, options, notes
        )
        note_unread_results(results, declaration.tests, notes)
        reading.note_far_window(results, options, notes)
    if (presence := read_presence(population, nodes, visits, options, notes)) is not None:
        visits = while_present(visits, presence, population, str(options.observations))
        population = replace(population, presence=presence)
    truth = None
    if options.truth is not None:
        labels = population.node_labels
        order = labels.names if nodes is None else nodes.node.values
        truth = read_truth(options.truth, population.series_labels, labels, order, len(declaration.states))
    groups = make_groups(population, visits, start, options.end, every, truth)
    if declaration.initial is None:
        _require_first_results(groups, options, several=len(population.series_labels) > 1)
        if fits:
            reading.note_open_starts(declaration, visits, fits, notes)
    span = min(group.start for group in groups), max(group.end for group in groups)
    if edges is not None:
        reading.note_windows(edges, *span, notes)
    if presence is not None:
        reading.note_late_entries(presence, population, span, notes)
    for part in (results, nodes):
        if part is not None:
            note_weights(part.table, notes)
    if unseen := sum(not len(group.visit_times) for group in groups):
        notes.append(
            f"There are no rows for {unseen:,} of {counted(len(groups), 'group')}; these follow the model alone."
        )
    warnings: list[str] = [str(note) for note in dict.fromkeys(notes) if isinstance(note, Doubt)]
    notes = [note for note in dict.fromkeys(notes) if not isinstance(note, Doubt)]
    account = reading.account([part.table for part in (results, nodes, edges) if part is not None], results, visits)
    return Study(groups, groups, dict(options.true_parameters), notes, warnings, account | levels)


def _fits(test: Test) -> np.ndarray:
    """Which states can give each result, whatever the parameters. Empty if the test has no table of them."""
    if not test.probabilities:
        return np.empty((0, 0), dtype=bool)
    outcomes = np.array([[value != 0 for value in row] for row in test.probabilities]).T
    return np.vstack([outcomes, *(outcomes[list(covered)].any(0) for covered in test.censored)])


def _check_options(
    options: DataOptions, declaration: Declaration, layers: list[str | None], for_simulation: bool
) -> None:
    if options.observations is None and not for_simulation:
        raise InputError("data.observations is not set. Name the table of results, or set data.kind=sirs to simulate.")
    if options.radius is not None and ALL_PAIRS not in layers:
        raise InputError(
            "data.radius limits a `kernel` that acts between all pairs, but the model has none. Remove it."
        )
    if set(layers) - {ALL_PAIRS} and options.edges is None:
        raise InputError("data.edges is not set, but a transition has a `contact`. Name the table of contacts.")
    if options.start is not None and options.end is not None and options.end < options.start:
        raise InputError(f"data.end ({options.end:g}) lies before data.start ({options.start:g}). Correct one of them.")
    roles = [*ROLES, *(test.column for test in declaration.tests)]
    roles += [name.partition("=")[0].strip() for name in declaration.all_covariates]
    for key, given, known in (
        ("columns", options.columns, roles),
        ("sheets", options.sheets, list(TABLES)),
        ("true_parameters", options.true_parameters, list(declaration.parameters)),
    ):
        for name in given:
            if name not in known:
                raise InputError(f"data.{key}.{name} is unknown.{suggestion(name, known)} Use {listing(known, 30)}.")
    for name, value in options.true_parameters.items():
        if not 0 < value < math.inf and name not in declaration.signed_names:
            raise InputError(f"data.true_parameters.{name} must be above 0, not {value}: errors are relative to it.")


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

"""A study from the user's tables: results, contacts and nodes."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from app.common.errors import InputError
from app.common.text import Doubt, counted, fold, label, listing
from app.config.data import DataOptions
from app.model.declaration import ALL_PAIRS, EVERYONE, Channel, Declaration
from app.model.study import Group, Study, has_result
from datamodules.study import reading
from datamodules.study.changing import note_changes, read_covariate_table, with_changes
from datamodules.study.contacts import with_links
from datamodules.study.covariates import read_covariates, sources_of
from datamodules.study.dilution import with_dilution
from datamodules.study.doubts import note_weights
from datamodules.study.events import note_exact_times
from datamodules.study.given import Given, read_given
from datamodules.study.groups import make_groups
from datamodules.study.layers import read_layer
from datamodules.study.population import Population, populate
from datamodules.study.presence import node_rows, read_presence, while_present
from datamodules.study.records import last_followed, of_members, with_records
from datamodules.study.steps import Steps
from datamodules.study.truth import Truth, read_truth
from datamodules.study.visits import fits_of, read_visits
from datamodules.tables.table import Table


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
    notes, summary = list(declaration.notes), dict[str, str]()
    given = read_given(options, declaration, frames or {}, for_simulation, notes)
    options, results, nodes, events = given.options, given.results, given.nodes, given.events
    tables = [part.table for part in (results, nodes, given.edges) if part is not None]
    population = _populate(given, declaration, options.series if for_simulation else 1, notes)
    population, steps, in_results = _with_covariates(given, population, declaration, tables, summary, notes)
    fits = None if for_simulation else [fits_of(test) for test in declaration.tests]
    visits = read_visits(given, population, declaration, steps, fits, seed, summary, notes)
    if (presence := read_presence(population, nodes, visits, options, notes)) is not None:
        visits = while_present(visits, presence, population, str(options.observations))
        population = replace(population, presence=presence)
    layers = {}
    for title in options.layers:
        found = read_layer(title, sources_of(population, nodes, results), population.series, notes)
        layers[fold(label(title))], summary[f"layer {title}"] = found
    population = with_links(population, declaration.channels, layers, options, notes)
    latest = np.full(population.group.max() + 1, -np.inf)
    if nodes is not None and given.dated:
        if nodes.series is None and len(population.series_labels) > 1 and not for_simulation:
            raise InputError(
                f"{nodes.table.name} has no column `series`, so each of its events would count in all "
                f"{len(population.series_labels):,} series. Add that column."
            )
        events = of_members(events, node_rows(population, nodes), options, notes)
        latest = last_followed(events, population, visits, options, notes)
    start, truth = (options.start or 0.0) if results is None else options.start, _truth(given, population, declaration)
    groups, members = make_groups(population, visits, start, options.end, every, truth, latest)
    if steps := {name: each for name, each in (steps | in_results).items() if name in declaration.covariates}:
        groups, population = with_changes(groups, members, population, steps, declaration)
        summary |= note_changes(groups)
    _require_initial_laws(declaration, population)
    if declaration.diluted_layers:
        groups = with_dilution(groups, declaration.diluted_layers)
    if declaration.recorded:
        groups = with_records(
            groups, members, population, declaration, events, given.dated, visits, fits, options, notes
        )
    if declaration.initial is None:
        _require_first_results(groups, options, several=len(population.series_labels) > 1)
        if fits:
            reading.note_open_starts(declaration, visits, fits, notes)
    if fits and results is not None:
        note_exact_times(visits, declaration, fits, notes)
    if frames is not None:  # a study in memory may meet another model
        channels = _served(given, declaration)
        groups = [replace(group, channels=channels) for group in groups]
    _note_the_whole(given, population, groups, notes)
    warnings: list[str] = [str(note) for note in dict.fromkeys(notes) if isinstance(note, Doubt)]
    notes = [note for note in dict.fromkeys(notes) if not isinstance(note, Doubt)]
    origin = options.origin if results is None else results.origin
    account = reading.account(tables, origin, np.append(visits.time, events.times))
    return Study(groups, groups, dict(options.true_parameters), notes, warnings, account | summary, origin)


def _populate(given: Given, declaration: Declaration, series: int, notes: list[str]) -> Population:
    layers, edges = [channel.layer for channel in declaration.channels], given.edges
    meets_all = ALL_PAIRS in layers or (EVERYONE in layers and (edges is None or EVERYONE not in edges.layer_names))
    others = meets_all or bool(given.options.layers)
    return populate(given.results, given.nodes, edges, layers, series, others, notes)


def _with_covariates(
    given: Given,
    population: Population,
    declaration: Declaration,
    tables: list[Table],
    summary: dict[str, str],
    notes: list[str],
) -> tuple[Population, dict[str, Steps], dict[str, Steps]]:
    """The population with the constant ones; those of data.covariates; and those that change in the results.

    `tables` and `summary` are added to.
    """
    options, steps = given.options, dict[str, Steps]()
    if options.covariates:
        others = [part.table for part in (given.results, given.nodes) if part is not None]
        names = declaration.all_covariates
        read = read_covariate_table(given.sources["covariates"], names, population, others, options, notes)
        steps = read.steps
        summary |= read.summary
        tables.append(read.table)
    names = [name for name in declaration.covariates if name not in steps]
    constant, in_results, lines = read_covariates(names, population, given.nodes, given.results, options, notes)
    summary |= lines
    if any(channel.kernel for channel in declaration.channels):
        for moving in (each for axis, each in (steps | in_results).items() if axis in ("x", "y")):
            raise InputError(f"{moving.where}: coordinates cannot change with time. Give them in data.nodes.")
    return replace(population, covariates=constant), steps, in_results


def _served(given: Given, declaration: Declaration) -> tuple[Channel, ...]:
    """The model's channels and, if no contact was left out for them, that of a term with no layer."""
    named, edges = {channel.layer for channel in declaration.channels}, given.edges
    whole = (edges is None or edges.used.all()) and all(fold(label(title)) in named for title in given.options.layers)
    return (*declaration.channels, *[Channel(0, None, None, ())] * bool(whole))


def _truth(given: Given, population: Population, declaration: Declaration) -> Truth | None:
    if given.options.truth is None:
        return None
    labels = population.node_labels
    order = labels.names if given.nodes is None else given.nodes.node.values
    return read_truth(given.options.truth, population.series_labels, labels, order, len(declaration.states))


def _note_the_whole(given: Given, population: Population, groups: list[Group], notes: list[str]) -> None:
    span = min(group.start for group in groups), max(group.end for group in groups)
    reading.note_pools(population, notes)
    if given.edges is not None:
        reading.note_windows(given.edges, *span, notes)
    if population.presence is not None:
        reading.note_late_entries(population.presence, population, span, notes)
    for part in (given.results, given.nodes):
        if part is not None:
            note_weights(part.table, notes)
    if not given.dated and (unseen := sum(not len(group.visit_times) for group in groups)):
        notes.append(
            f"There are no rows for {unseen:,} of {counted(len(groups), 'group')}; these follow the model alone."
        )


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
        opens = group.presence is None and len(group.visit_times) and group.visit_times[0] == group.start
        if opens and all(map(has_result, group.results[0, :, 0])):  # the usual case, at a fraction of the cost
            continue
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

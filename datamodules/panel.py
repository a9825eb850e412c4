"""A study from the user's tables: results, contacts and nodes."""

import math
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from app.errors import InputError
from app.model.declaration import ALL_PAIRS, Declaration
from app.model.study import Group, Study, has_result
from datamodules.attributes import read_covariates, read_presence, while_present
from datamodules.blanks import no_results, result_type
from datamodules.contacts import with_links
from datamodules.edges import read_edges
from datamodules.files import MOST_ROWS, Source
from datamodules.groups import Visits, make_groups
from datamodules.memory import text_tables
from datamodules.nodes import read_nodes
from datamodules.options import TABLES, DataOptions
from datamodules.population import Population, populate
from datamodules.results import Results, read_results, with_repeats
from datamodules.text import listing, suggestion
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
    notes: list[str] = []
    results = read_results(sources["observations"], declaration.tests, options, notes) if options.observations else None
    options = options if results is None else replace(options, origin=results.origin)
    nodes = read_nodes(sources["nodes"], options, notes) if options.nodes else None
    edges = read_edges(sources["edges"], layers, options, notes) if options.edges else None
    population = populate(results, nodes, edges, layers, options.series, notes)
    covariates = read_covariates(declaration.covariates, population, nodes, results, options)
    population = with_links(replace(population, covariates=covariates), declaration.channels, options.radius, notes)
    start = options.start
    if results is None:
        start = start or 0.0
        visits = _draw_visits(population, options, declaration, seed)
    else:
        visits = _within_window(with_repeats(results, population.row_member, notes), population, options, notes)
    if (presence := read_presence(population, nodes, visits, options)) is not None:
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
    if unseen := sum(not len(group.visit_times) for group in groups):
        notes.append(f"{unseen:,} of the {len(groups):,} connected groups have no rows; they follow the model alone.")
    return Study(groups, groups, dict(options.true_parameters), notes)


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
    roles += [name.partition("=")[0].strip() for name in declaration.covariates]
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
    kept = ~early & ~late
    if not kept.any():
        raise InputError(
            f"{results.node.file}: its times run from {results.time.min():g} to {results.time.max():g}, "
            "and none lies between data.start and data.end. Widen them."
        )
    for outside, where in ((early, "before data.start"), (late, "after data.end")):
        if outside.any():
            notes.append(f"{results.node.file}: left out {outside.sum():,} of {len(kept):,} rows, which lie {where}.")
    return Visits(population.row_member[kept], results.time[kept], results.values[kept], results.node.rows[kept])


def _draw_visits(population: Population, options: DataOptions, declaration: Declaration, seed: int) -> Visits:
    start, end, members = options.start or 0.0, options.end, len(population.node)
    if end is None or end <= start:
        raise InputError(f"With no data.observations, data.end says how long to simulate. Set it above {start:g}.")
    if declaration.initial is None:
        raise InputError(
            "model.initial is `observed`, but data.observations is not set. Set it, or give probabilities."
        )
    if members * options.visits > MOST_ROWS:
        raise InputError(
            f"data.series x nodes x data.visits comes to {members * options.visits:,} rows; "
            f"the most is {MOST_ROWS:,}. Lower data.series or data.visits."
        )
    random = np.random.default_rng(seed)
    times = random.uniform(start, end, (len(population.series_labels), options.visits))
    present = random.random((members * options.visits, len(declaration.tests))) >= options.missing
    values = no_results(present.shape, result_type(declaration.tests))
    values[present] = 0
    return Visits(np.arange(members).repeat(options.visits), times[population.series].ravel(), values)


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

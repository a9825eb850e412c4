"""Who was tested when, and with what result: as read, or drawn for a simulation. And who was there at the time."""

from dataclasses import replace

import numpy as np
import pandas as pd
from jaxtyping import Bool, Float, Int

from app.common.errors import InputError
from app.common.text import counted, rows_named
from app.config.data import DataOptions
from app.model.declaration import (
    Declaration,
)
from app.model.study import has_result
from datamodules.study.covariates import Source, StepFunction, covariates_of_results, read_covariates
from datamodules.study.events import Fits
from datamodules.study.groups import Visits
from datamodules.study.nodes import NodeRows
from datamodules.study.plausibility import check_far_times, note_order
from datamodules.study.population import Population, node_rows
from datamodules.study.results import ResultRows, blank_rows, no_results
from datamodules.tables.cells import open_times
from datamodules.tables.sheets import MOST_ROWS

MOST_REPEATS = 50


def read_visits(
    results: ResultRows,
    population: Population,
    declaration: Declaration,
    sources: list[Source],
    steps: dict[str, StepFunction],
    fits: Fits,
) -> Visits:
    """The results within the study's window, with those of their tests' covariates that are not among `steps`."""
    for test, cells in zip(declaration.tests, declaration.cells, strict=True):
        wanted = [name for name in test.covariates if name not in steps]
        if len(rows := np.flatnonzero(has_result(results.values[:, cells.start]))):
            for name, values in covariates_of_results(wanted, rows, population, sources).items():
                results.values[rows, cells.start + 2 + test.covariates.index(name)] = values
    return _within_window(_with_repeats(results, population.row_member, declaration.cells, fits), population)


def _within_window(results: ResultRows, population: Population, far: int = 20) -> Visits:
    """`far` is a distance from the results to data.start or data.end, in spans of the results, that gets a warning."""
    file, reader = results.table.name, results.table.reader
    first, last = np.nanmin(results.time), np.nanmax(results.time)
    kept = ~np.isnan(results.time)
    for key, side, sign in (("start", "before", -1), ("end", "after", 1)):
        if (limit := getattr(reader.options, key)) is None:
            continue
        if reader.options.origin and max(first - limit, limit - last) > far * max(last - first, 7):
            reader.warn(f"data.{key}={limit:g} counts days since {reader.options.origin[:10]}, far from every result.")
        if (outside := sign * (results.time - limit) > 0).any():
            share = f"{outside.sum():,} of {len(kept):,} {'cells' if results.is_wide else 'rows'}"
            rows = rows_named(results.node.rows[outside])
            reader.note(f"{file}: left out {share} for lying {side} data.{key} ({rows}).")
            kept &= ~outside
    if not kept.any():
        raise InputError(
            f"{file}: its times run from {first:g} to {last:g}, and none lies between data.start and data.end. "
            "Widen them."
        )
    written, time, member = results.written_time.among(kept), results.time[kept], population.row_member[kept]
    if results.is_wide:
        titles = np.unique(written.codes, return_index=True)[1]
        check_far_times(time[titles], written.among(titles))
    else:
        check_far_times(time, written)
        note_order(member * (results.test.max() + 2) + results.test[kept], time, written)
    return Visits(member, time, results.values[kept], results.node.rows[kept])


def _with_repeats(results: ResultRows, member: Int[np.ndarray, " row"], cells: list[slice], fits: Fits) -> ResultRows:
    """Further results of one test, for one node at one time, get further columns. A `member` is one node of one series.

    `fits` says, for each test, which states can give a result. It is empty if the results are only a design.
    """
    keys = pd.DataFrame({"member": member, "time": results.time, "test": results.test})
    if not keys.duplicated().any():
        return results
    firsts = np.array([span.start for span in cells])
    row, test = np.nonzero(has_result(results.values[:, firsts]))
    found = pd.DataFrame({"member": member[row], "time": results.time[row], "test": test})
    value = results.values[row, firsts[test]]
    # Numbered by value, so that the order of the rows leaves no trace.
    grouped = found.iloc[np.argsort(value, kind="stable")].groupby(["member", "time", "test"])
    repeat, visit = grouped.cumcount().sort_index().to_numpy(), grouped.ngroup().sort_index().to_numpy()
    if not repeat.any():
        return results
    hint = "" if results.series else " If they belong to different series, set data.columns.series."

    def where(chosen: Bool[np.ndarray, " found"]) -> str:
        numbers = list(dict.fromkeys(results.node.rows[row[chosen]].tolist()))[:2]
        rows = f"rows {numbers[0]} and {numbers[1]}" if len(numbers) > 1 else f"row {numbers[0]}"
        return f"{results.table.name}, {rows} ({results.describe(row[chosen][0])})"

    most, width = int(repeat.argmax()), results.values.shape[1]
    if repeat[most] >= MOST_REPEATS:
        raise InputError(
            f"{where(visit == visit[most])}: one test has {repeat[most] + 1:,} results; the most is {MOST_REPEATS}."
            f"{hint or ' Keep fewer.'}"
        )
    for index, possible in enumerate(fits):
        own = (test == index) & np.isin(visit, visit[repeat > 0])
        if len(possible) and own.any():
            explained = pd.DataFrame(possible[value[own].astype(int)]).groupby(visit[own]).all().any(axis=1)
            if not explained.all():
                clash = np.flatnonzero(visit == explained.idxmin())
                distinct = clash[np.unique(value[clash], return_index=True)[1]]
                raise InputError(
                    f"{where(np.isin(np.arange(len(row)), distinct))}: one test has several results at one time, and "
                    f"no state can give them all. Correct one, or allow test error in model.emissions.{hint}"
                )
    results.table.reader.note(
        f"{where(visit == visit[most])}: a test is repeated at one time. The table has "
        f"{counted((repeat > 0).sum(), 'such repeat')}. Each counts as an independent test; delete any that "
        f"are mere copies.{hint}"
    )
    values = no_results((len(results.time), width * (repeat[most] + 1)), value.dtype)
    for index, span in enumerate(cells):
        own = test == index
        values[row[own, None], repeat[own, None] * width + np.r_[span]] = results.values[row[own], span]
    return replace(results, values=values)


def draw_visits(
    population: Population,
    options: DataOptions,
    declaration: Declaration,
    sources: list[Source],
    steps: dict[str, StepFunction],
    seed: int,
) -> Visits:
    """At random times, for a simulation that has no table of results to copy. Every present result is 0."""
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
    member = np.arange(members).repeat(options.visits)
    values = blank_rows(len(member), declaration)
    for test, cells, rows in zip(declaration.tests, declaration.cells, present.T, strict=True):
        values[rows, cells] = 0
        for name, each in read_covariates([name for name in test.covariates if name not in steps], sources)[0].items():
            values[rows, cells.start + 2 + test.covariates.index(name)] = each[member[rows]]
    return Visits(member, times[population.series].ravel(), values)


def read_presence(
    population: Population, nodes: NodeRows | None, visits: Visits, staggered: bool
) -> Float[np.ndarray, "2 member"] | None:
    """Each member's entry and exit, infinite where there is none. None if there are none at all."""
    presence = np.repeat([[-np.inf], [np.inf]], len(population.node), axis=1)
    if nodes:
        listed = np.stack([open_times(nodes.table, "entry", -np.inf), open_times(nodes.table, "exit", np.inf)])
        nodes.node.refuse(listed[1] < listed[0], "has an exit that lies before its entry. Correct one.")
        presence = listed[:, node_rows(population, nodes)]
    if staggered:
        first = visits.first_results(len(population.node))
        presence[0] = np.where(np.isinf(presence[0]) & np.isfinite(first), first, presence[0])
    return presence if np.isfinite(presence).any() else None


def while_present(visits: Visits, presence: Float[np.ndarray, "2 member"], population: Population, file: str) -> Visits:
    """Refuse a result from before its node's entry or after its exit. A drawn design just goes without."""
    entry, exit = presence[:, visits.member]
    absent = ((visits.time < entry) | (visits.time > exit)) & has_result(visits.values).any(1)
    if absent.any() and visits.rows is not None:
        at = int(absent.argmax())
        when = (
            f"before its entry at {entry[at]:g}" if visits.time[at] < entry[at] else f"after its exit at {exit[at]:g}"
        )
        raise InputError(
            f"{file}, row {visits.rows[at]}: {population.describe(visits.member[at])} has a result at time "
            f"{visits.time[at]:g}, {when}. Correct the time here or in data.nodes."
        )
    values = np.where(absent[:, None], no_results((), visits.values.dtype), visits.values)
    return replace(visits, values=values)

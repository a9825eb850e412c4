"""Who was tested when, and with what result: as read, or drawn for a simulation. And who was there at the time."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
import pandas as pd
from jaxtyping import Bool, Float, Int, Real

from app.common.errors import InputError
from app.common.text import counted, rows_named
from app.config.data import DataOptions
from app.model.declaration import Declaration, Test
from app.model.study import has_result
from datamodules.study.covariates import Source, StepFunction, covariates_of_results
from datamodules.study.nodes import NodeRows
from datamodules.study.plausibility import check_far_times, note_order
from datamodules.study.population import Population
from datamodules.study.results import ResultRows, blank_rows, no_results
from datamodules.tables.cells import open_spans
from datamodules.tables.sheets import MOST_ROWS

MOST_REPEATS = 50


@dataclass(frozen=True)
class Visits:
    """Who was tested when, and with what result."""

    declaration: Declaration
    member: Int[np.ndarray, " row"]
    time: Float[np.ndarray, " row"]
    values: Real[np.ndarray, "row cell"]
    rows: Int[np.ndarray, " row"] | None = None  # in the user's table

    def results(self) -> Iterator[tuple[Test, int, Int[np.ndarray, " result"]]]:
        """Each test and each repeat of it, with its first cell and the rows that have a result there."""
        cells = self.declaration.cells
        for test, span in zip(self.declaration.tests, cells, strict=True):
            for cell in range(span.start, self.values.shape[1], cells[-1].stop):
                yield test, cell, np.flatnonzero(has_result(self.values[:, cell]))

    def first_results(self, count: int) -> Float[np.ndarray, " member"]:
        """When each of `count` members first has a result; infinite if never."""
        tested = has_result(self.values).any(1)
        first = np.full(count, np.inf)
        np.minimum.at(first, self.member[tested], self.time[tested])
        return first

    def fitting_states(self) -> Bool[np.ndarray, "row state"]:
        """Which states can give all the results of each row."""
        possible = np.ones((len(self.time), len(self.declaration.states)), bool)
        for test, cell, rows in self.results():
            if test.probabilities:
                possible[rows] &= fits_of(test)[self.values[rows, cell].astype(int)]
            elif test.laws:
                possible[rows] &= list(map(bool, test.laws))
        return possible

    def states_at(self, times: Float[np.ndarray, " member"]) -> Bool[np.ndarray, "member state"]:
        """Which states can give each member's results at its time."""
        rows = self.time == times[self.member]
        possible = np.ones((len(times), len(self.declaration.states)), bool)
        np.logical_and.at(possible, self.member[rows], self.fitting_states()[rows])
        return possible

    def telling_rows(self, state: int) -> tuple[Int[np.ndarray, " visit"], Bool[np.ndarray, " visit"]] | None:
        """By node and time: the rows of the tests that can single out a state, and whether each does, if any can."""
        told = np.zeros(len(self.time), bool)
        tested = []
        for test, cell, rows in self.results():
            if test.probabilities and (only := fits_of(test)[:, state] & (fits_of(test).sum(1) == 1)).any():
                tested.append(rows)
                told[rows] |= only[self.values[rows, cell].astype(int)]
        if not tested:
            return None
        rows = np.concatenate(tested)
        rows = rows[np.lexsort((rows, ~told[rows]))]
        rows = rows[np.unique(self.member[rows] + 1j * self.time[rows], return_index=True)[1]]
        return rows, told[rows]


def fits_of(test: Test) -> Bool[np.ndarray, "result state"]:
    """Which states can give each result of a test that has `probabilities`, whatever the parameters."""
    outcomes = np.array([[value != 0 for value in row] for row in test.probabilities]).T
    return np.vstack([outcomes, *(outcomes[list(covered)].any(0) for covered in test.censored)])


def read_visits(
    results: ResultRows,
    population: Population,
    declaration: Declaration,
    sources: list[Source],
    steps: dict[str, StepFunction],
    for_simulation: bool,
) -> Visits:
    """The results within the study's window, with those of their tests' covariates that are not among `steps`."""
    visits = Visits(declaration, population.row_member, results.time, results.values, results.node.rows)
    _fill_covariates(visits, sources, steps)
    values = _with_repeats(results, visits, for_simulation)
    kept = _within_window(results, visits.member)
    return Visits(declaration, visits.member[kept], visits.time[kept], values[kept], results.node.rows[kept])


def _fill_covariates(visits: Visits, sources: list[Source], steps: dict[str, StepFunction]) -> None:
    for test, cell, rows in visits.results():
        wanted = [name for name in test.covariates if name not in steps and len(rows)]
        for name, values in covariates_of_results(wanted, rows, visits.member[rows], sources).items():
            visits.values[rows, cell + 2 + test.covariates.index(name)] = values


def fill_steps(visits: Visits, steps: dict[str, StepFunction], population: Population) -> None:
    """Give each result those of its test's covariates that are among `steps`, as they are at its time."""
    for test, cell, rows in visits.results():
        for at, name in enumerate(test.covariates, cell + 2):
            if name in steps:
                visits.values[rows, at] = values = steps[name].at(visits.member[rows], visits.time[rows])
                for row in rows[np.isnan(values)]:
                    who = population.describe(visits.member[row])
                    raise steps[name].lacking(who, visits.time[row], "when it has a result")


def _within_window(results: ResultRows, member: Int[np.ndarray, " row"], far: int = 20) -> Bool[np.ndarray, " row"]:
    """`far` is a distance from the results to data.start or data.end, in spans of the results, that gets a warning."""
    file = results.table.name
    reader = results.table.reader
    first = np.nanmin(results.time)
    last = np.nanmax(results.time)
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
    written = results.written_time.among(kept)
    time = results.time[kept]
    if results.is_wide:
        titles = np.unique(written.codes, return_index=True)[1]
        check_far_times(time[titles], written.among(titles))
    else:
        check_far_times(time, written)
        note_order((member * (results.test.max() + 2) + results.test)[kept], time, written)
    return kept


def _with_repeats(results: ResultRows, visits: Visits, for_simulation: bool) -> Real[np.ndarray, "row cell"]:
    """The values, with further cells for further results of one test, for one member at one time."""
    values = visits.values
    width = visits.values.shape[1]
    hint = "" if results.series else " If they belong to different series, set data.columns.series."
    keys = visits.member + 1j * visits.time

    def where(rows: Int[np.ndarray, " row"]) -> str:
        first, last = sorted(results.node.rows[rows[[0, -1]]])
        return f"{results.table.name}, rows {first} and {last} ({results.describe(rows[0])})"

    for test, cell, rows in visits.results():
        if pd.Index(keys[rows]).is_unique:
            continue
        # Numbered by value, so that the order of the rows leaves no trace.
        rows = rows[np.argsort(values[rows, cell], kind="stable")]
        rows = rows[np.argsort(keys[rows], kind="stable")]
        first = np.searchsorted(keys[rows], keys[rows])
        repeat = np.arange(len(rows)) - first
        most = where(rows[first == first[repeat.argmax()]])
        if repeat.max() >= MOST_REPEATS:
            raise InputError(
                f"{most}: one test has {repeat.max() + 1:,} results; the most is {MOST_REPEATS}. Keep fewer.{hint}"
            )
        if test.probabilities and not for_simulation:
            fits = fits_of(test)[values[rows, cell].astype(int)]
            explained = pd.DataFrame(fits).groupby(first).transform("all").any(axis=1)
            for clash in first[~explained & (repeat > 0)]:
                raise InputError(
                    f"{where(rows[first == clash])}: one test has several results at one time, and no state can give "
                    f"them all. Correct one, or allow test error in model.emissions.{hint}"
                )
        results.table.reader.note(
            f"{most}: a test is repeated at one time. The table has {counted((repeat > 0).sum(), 'such repeat')}. "
            f"Each counts as an independent test; delete any that are mere copies.{hint}"
        )
        lacking = max(width * (repeat.max() + 1) - values.shape[1], 0)
        values = np.hstack([values, no_results((len(values), lacking), values.dtype)])
        rows = rows[:, None]
        cells = np.arange(cell, cell + test.width)
        values[rows, cells] = no_results((), values.dtype)
        values[rows, cells + width * repeat[:, None]] = visits.values[rows, cells]
    return values


def draw_visits(
    population: Population,
    options: DataOptions,
    declaration: Declaration,
    sources: list[Source],
    steps: dict[str, StepFunction],
    seed: int,
) -> Visits:
    """At random times, for a simulation that has no table of results to copy. Every present result is 0."""
    start = options.start or 0.0
    end = options.end
    members = len(population)
    if end is None or end <= start:
        raise InputError(f"With no data.observations, data.end says how long to simulate. Set it above {start:g}.")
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
    for cells, rows in zip(declaration.cells, present.T, strict=True):
        values[rows, cells] = 0
    visits = Visits(declaration, member, times[population.series].ravel(), values)
    _fill_covariates(visits, sources, steps)
    return visits


def read_presence(
    population: Population, nodes: NodeRows | None, visits: Visits, options: DataOptions
) -> Float[np.ndarray, "2 member"]:
    """Each member's entry and exit. A result from outside that stay is refused; a drawn design just goes without."""
    presence = population.presence
    if nodes:
        listed = open_spans(nodes.table, "entry", "exit")
        nodes.node.refuse(listed[1] < listed[0], "has an exit that lies before its entry. Correct one.")
        presence = listed[:, population.node_row]
    if options.staggered:
        first = visits.first_results(len(population))
        presence[0] = np.where(np.isinf(presence[0]) & np.isfinite(first), first, presence[0])
    entry, exit = presence[:, visits.member]
    absent = ((visits.time < entry) | (visits.time > exit)) & has_result(visits.values).any(1)
    if absent.any() and visits.rows is not None:
        at = absent.argmax()
        time = visits.time[at]
        when = f"before its entry at {entry[at]:g}" if time < entry[at] else f"after its exit at {exit[at]:g}"
        raise InputError(
            f"{options.observations}, row {visits.rows[at]}: {population.describe(visits.member[at])} has a result at "
            f"time {time:g}, {when}. Correct the time here or in data.nodes."
        )
    visits.values[absent] = no_results((), visits.values.dtype)
    return presence

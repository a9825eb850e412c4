"""Who was tested when, and with what result: as read, or drawn for a simulation."""

import math

import numpy as np

from app.common.errors import InputError
from app.common.text import rows_named
from app.config.data import DataOptions
from app.model.declaration import Declaration, Test, state_test
from app.model.study import has_result
from datamodules.study import reading
from datamodules.study.blanks import no_results, result_type
from datamodules.study.changing import fill_results
from datamodules.study.covariates import covariates_of_results, read_covariates
from datamodules.study.design import draw_visits
from datamodules.study.doubts import note_far_times, note_order
from datamodules.study.events import Fits
from datamodules.study.given import Given
from datamodules.study.groups import Visits
from datamodules.study.population import Population
from datamodules.study.repeats import with_repeats
from datamodules.study.results import Results, note_unread_results
from datamodules.study.steps import Steps


def read_visits(
    given: Given,
    population: Population,
    declaration: Declaration,
    steps: dict[str, Steps],
    fits: Fits | None,
    seed: int,
    levels: dict[str, str],
    notes: list[str],
) -> Visits:
    """The results with their tests' covariates, of which `levels` gets a summary. With none, visits may be drawn."""
    results, nodes, options = given.results, given.nodes, given.options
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


def fits_of(test: Test) -> np.ndarray:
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

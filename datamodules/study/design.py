"""Visits drawn at random, for a simulation that has no table of observations to copy."""

import numpy as np

from app.common.errors import InputError
from app.config.data import DataOptions
from app.model.declaration import Declaration
from datamodules.study.blanks import no_results, result_type
from datamodules.study.groups import Visits
from datamodules.study.population import Population
from datamodules.tables.sheets import MOST_ROWS


def draw_visits(
    population: Population, options: DataOptions, declaration: Declaration, covariates: dict[str, np.ndarray], seed: int
) -> Visits:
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
    values = no_results((len(member), declaration.cells[-1].stop), result_type(declaration.tests))
    for test, cells, rows in zip(declaration.tests, declaration.cells, present.T, strict=True):
        values[rows, cells] = 0
        for at, name in enumerate(test.covariates, cells.start + 2):
            values[rows, at] = covariates[name][member[rows]] if name in covariates else 0  # others are filled in later
    return Visits(member, times[population.series].ravel(), values)

"""Any layout, date style and format gives the plain table's likelihood, and no damaged cell spreads unseen."""

import itertools
import random
from datetime import timedelta

import numpy as np
import pytest
from scipy.linalg import expm

from app.common.errors import InputError
from app.config.data import DataOptions
from app.config.settings import config_with
from app.inference.exact.solver import exact_log_likelihood
from app.model.declared import DeclaredModel
from app.model.language.declare import declare
from datamodules.study.panel import read_panel
from tests.helpers.layouts import DAMAGE, DAY_0, EFFORT, FORMATS, STYLES, write
from tests.helpers.workbooks import MODEL, results_of

DECLARATION = declare(config_with(None, {"model": MODEL}))
LAYOUTS = ("usual", "long", "wide")


def draw_results(rng):
    days = [0, *sorted(rng.sample(range(1, 60), 3))]
    return {(f"n{node}", day): rng.randrange(2) for node in range(3) for day in days if not day or rng.random() < 0.8}


def laid_out(results, layout, style):
    def when(day):
        return str(day) if style == "days" else (DAY_0 + timedelta(day)).strftime(style)

    words = {key: ("neg", "pos")[value] for key, value in results.items()}
    if layout == "usual":
        return [["node", "time", "swab"], *([node, when(day), word] for (node, day), word in words.items())]
    if layout == "long":
        return [["node", "time", "test", "result"], *([n, when(day), "swab", word] for (n, day), word in words.items())]
    nodes, days = (sorted({key[part] for key in results}) for part in (0, 1))
    return [["node", *map(when, days)], *([node, *(words.get((node, day), "") for day in days)] for node in nodes)]


def save(rows, form, path, quoted=True):
    write(rows, form, path, quoted)
    return read_panel(DataOptions(observations=str(path)), DECLARATION, None)


def forward(results):
    """The log-likelihood of MODEL, by the forward algorithm."""
    rates, shows, total = np.array([[-0.03, 0.03], [0.08, -0.08]]), np.array([[0.95, 0.05], [0.2, 0.8]]), 0.0
    for _, rows in itertools.groupby(sorted(results.items()), key=lambda row: row[0][0]):
        weights, last = np.array([0.7, 0.3]), 0
        for (_, day), result in rows:
            weights, last = weights @ expm(rates * (day - last)) * shows[:, result], day
        total += np.log(weights.sum())
    return total


def cases(rng, count):
    """Stata and SPSS allow no date as a column's title."""
    every = [c for c in itertools.product(LAYOUTS, STYLES, FORMATS) if c[0] != "wide" or c[2] not in ("dta", "sav")]
    return rng.sample(every, count) if count <= len(every) else rng.choices(every, k=count)


def test_every_way_of_writing_a_table_gives_the_same_likelihood(tmp_path):
    rng, model = random.Random(0), DeclaredModel(DECLARATION)
    for layout, style, form in cases(rng, 40 * EFFORT):
        results = draw_results(rng)
        study = save(laid_out(results, layout, style), form, tmp_path / "table")
        assert results_of(study) == results and not study.warnings, (layout, style, form)
        assert exact_log_likelihood(model, study.train).sum().item() == pytest.approx(forward(results), abs=1e-8)


def test_a_damaged_cell_is_refused_or_noted_or_changes_its_own_results_alone(tmp_path):
    rng, outcomes = random.Random(1), set()
    for layout, style, form in cases(rng, 50 * EFFORT):
        results = draw_results(rng)
        rows = laid_out(results, layout, style)
        quoted = "," in style or rng.random() < 0.5
        row, column = rng.randrange(layout != "wide", len(rows)), rng.randrange(len(rows[0]))
        # In a wide table, a title or a node's name speaks for a column or a row of results.
        own = len(rows) - 1 if row == 0 else len(rows[0]) - 1 if layout == "wide" and column == 0 else 1
        rows[row][column] = rng.choice([each for each in DAMAGE if row or each not in rows[0]])
        try:
            study = save(rows, form, tmp_path / "table", quoted)
        except InputError:
            outcomes.add("refused")
            continue
        usual = save(laid_out(results, layout, style), form, tmp_path / "table", quoted).notes if study.notes else []
        if study.warnings or set(study.notes) - set(usual):
            outcomes.add("noted")
            continue
        found = results_of(study).items()
        assert max(len(found - results.items()), len(results.items() - found)) <= own, (rows, form)
        outcomes.add("alone")
    assert outcomes == {"refused", "noted", "alone"}

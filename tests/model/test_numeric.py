"""Numeric tests, against SciPy's distributions and a forward algorithm written here."""

import numpy as np
import pandas as pd
import pytest
import torch
from scipy import stats
from scipy.linalg import expm

import app
from app import api
from app.common.errors import InputError
from app.config.schema import Config, ModelOptions
from app.model.declared import DeclaredModel
from app.model.gillespie import simulate_group
from app.model.language.declare import declare
from app.model.paths import redraw_results
from tests.helpers.models import SIGMAS, generator

# A law of the state I, and SciPy's at a value x of its covariate.
LAWS = {
    "normal": ({"mean": 5, "sd": 2}, lambda x: stats.norm(5 + 0.3 * x, 2)),
    "lognormal": ({"meanlog": 1.5, "sdlog": 0.6}, lambda x: stats.lognorm(0.6, scale=np.exp(1.5 + 0.3 * x))),
    "poisson": ({"mean": 4}, lambda x: stats.poisson(4 * np.exp(0.3 * x))),
    "negative_binomial": ({"mean": 4, "size": 2.5}, lambda x: stats.nbinom(2.5, 2.5 / (2.5 + 4 * np.exp(0.3 * x)))),
}
SWAB = {"S": {"neg": 1}, "I": {"neg": 0.4, "pos": 0.6}}


def words(family="normal", **more):
    law = LAWS[family][0]
    levels = {"S": {family: law}, "I": {family: law | {"covariates": {"x": 0.3}}}}
    jumps = [{"jump": "S -> I", "rate": 0.4}, {"jump": "I -> S", "rate": 0.2}]
    return {
        "states": ["S", "I"],
        "initial": {"S": 0.5, "I": 0.5},
        "transitions": jumps,
        "emissions": {"y": levels},
    } | more


def quickly(model):
    """`app.declare` without the loading of a config."""
    return DeclaredModel(declare(Config(model=ModelOptions(**model))))


def read(model, **columns):
    return app.Study.from_frames(pd.DataFrame({"node": "a"} | columns), model=model)


@pytest.mark.filterwarnings("ignore:.*repeated at one time")
@pytest.mark.parametrize("family", LAWS)
def test_the_likelihood_with_limits_repeats_a_changing_covariate_and_a_labelled_test(family):
    declared = words(family)
    model = app.declare(**declared | {"emissions": declared["emissions"] | {"swab": SWAB}})
    times, xs, swabs = [0, 1, 1, 2, 3, 4, 6], [1, 2, -1, 0, 3, 1, 2], ["neg", "", "", "pos", "", "", ""]
    cells = ["3", "<4", "7", "", ">=6", "> 45", "\u22642"]
    counts = family in ("poisson", "negative_binomial")
    weights, last = np.array([0.5, 0.5]), 0
    for time, x, swab, cell in zip(times, xs, swabs, cells, strict=True):
        law = LAWS[family][1](np.array([0, x]))
        fits = {"": 1, "<4": law.cdf(4 - counts), ">=6": law.sf(6 - counts), "> 45": law.sf(45), "\u22642": law.cdf(2)}
        fit = fits[cell] if cell in fits else (law.pmf if counts else law.pdf)(int(cell))
        weights = weights @ expm(np.array([[-0.4, 0.4], [0.2, -0.2]]) * (time - last)) * fit
        weights, last = weights * {"": 1, "neg": [1, 0.4], "pos": [0, 0.6]}[swab], time
    found = app.Exact().posterior(model, read(model, time=times, y=cells, x=xs, swab=swabs))
    assert found.log_likelihood == pytest.approx(np.log(weights.sum()), abs=1e-6)


@pytest.mark.parametrize("family", LAWS)
def test_draws_follow_the_law_and_keep_the_designs_limits(family):
    model = quickly(words(family, initial={"I": 1}, transitions=[{"jump": "S -> I", "rate": 1}]))
    (group,) = read(model, time=range(4000), y=["1", "<=6"] * 2000, x=2).train
    batch, law = model.batch([group]), LAWS[family][1](2)
    dreamt = redraw_results(model, batch, torch.ones(batch.results.shape[:2]), generator()).results[0].numpy()
    for cells in (simulate_group(model, group, np.random.default_rng(0))[0].results[:, 0], dreamt):
        assert abs(cells[::2, 0].mean() - law.mean()) < SIGMAS * law.std() / np.sqrt(2000)
        assert cells[::2, 0].std() == pytest.approx(law.std(), rel=0.2)  # over 4 standard errors, even for lognormal
        assert abs((cells[1::2, 1] == -1).mean() - law.cdf(6)) < SIGMAS * 0.5 / np.sqrt(2000)
        assert (cells[1::2, 0] >= 6).all() and (cells[:, 2] == 2).all()


def test_the_sampler_agrees_with_the_exact_solver():
    jumps = [{"jump": "S -> I", "rate": 0.4, "contact": "I"}, {"jump": "I -> S", "rate": 0.2}]
    model = app.declare(**words("negative_binomial", transitions=jumps))
    table = pd.DataFrame({"node": list("aaabbb"), "time": [0, 1, 2] * 2, "y": [2, 9, ">20", 25, "<3", 4], "x": 4})
    study = app.Study.from_frames(table, pd.DataFrame({"source": ["a"], "target": ["b"]}), model=model)
    exact = app.Exact().posterior(model, study)
    sampled = app.SMC(twist=app.Guide(), particles=4096, step=0.01).posterior(model, study)
    # Monte Carlo error is about 0.01 at most, and so is the bias of the step.
    assert sampled.log_likelihood == pytest.approx(exact.log_likelihood, abs=0.05)
    np.testing.assert_allclose(sampled.marginals["I"], exact.marginals["I"], atol=0.05)


def test_a_state_with_no_entry_gives_no_result():
    model = app.declare(**words(emissions={"y": {"S": {"normal": {"mean": 0, "sd": 1}}}}))
    study = read(model, time=range(50), y=0.5)
    assert (app.Exact().posterior(model, study).marginals["S"] == 1).all()
    drawn, _ = simulate_group(model, study.train[0], np.random.default_rng(0))
    assert (np.isnan(drawn.results[:, 0, 0]) == (drawn.truth[:, 0] == 1)).all()


def test_a_fit_from_open_starts_is_least_squares_and_its_simulation_reads_back(tmp_path):
    rng = np.random.default_rng(0)
    table = pd.DataFrame({"node": np.arange(60) // 3, "time": np.arange(60) % 3, "year": rng.integers(1990, 2020, 60)})
    table["y"] = (5000 + 30 * (table.year - 2000) + rng.normal(0, 200, 60)).round()
    law = {"normal": {"mean": "level", "sd": "noise", "covariates": {"year": "trend"}}}
    model = words(emissions={"y": {"S": law, "I": law}})
    bare = {"output": {"samples": 0, "report": False}, "wandb": {"mode": "disabled"}}
    fit = api.fit(observations=table, model=model, inference={"method": "exact"}, **bare, out=tmp_path / "fit")
    line = stats.linregress(table.year, table.y)
    noise = np.std(table.y - line.intercept - line.slope * table.year)
    expected = {"level": line.intercept, "noise": noise, "trend": line.slope}
    assert fit.parameters.estimate.to_dict() == pytest.approx(expected, rel=1e-4) and not fit.warnings
    assert fit.parameters.upper["trend"] - line.slope == pytest.approx(1.96 * line.stderr * np.sqrt(58 / 60), rel=1e-3)
    design = table.assign(y=["<5000", "1"] * 30)
    drawn = api.simulate(observations=design, model=model | {"parameters": expected}, **bare, out=tmp_path / "drawn")
    again = api.infer(drawn.folder / "fit.yaml", inference={"method": "exact"}, out=tmp_path / "again")
    assert not again.warnings
    rows = drawn.table("observations")
    law, limited = stats.norm(line.intercept + line.slope * rows.year.astype(float), noise), rows.y == "<=5000"
    each = np.where(limited, law.logcdf(5000), law.logpdf(rows.y.str.lstrip("<=").astype(float)))
    assert limited.any() and again.metrics["log_likelihood"] == pytest.approx(each.sum(), abs=1e-4)


@pytest.mark.parametrize(
    ("family", "columns", "message"),
    [
        ("normal", {"y": [1, "high"]}, "row 2, column y: `high` is not a number"),
        ("lognormal", {"y": [1, 0]}, "row 2, column y: `0` is not above 0"),
        ("poisson", {"y": [1, 2.5]}, "row 2, column y: `2.5` is no count"),
        ("poisson", {"y": [1, "<0"]}, "row 2, column y: `<0` fits no count"),
        ("normal", {"time": [0, 1, 2], "y": 1, "x": [1, None, 2]}, "row 2 has no value of `x`"),
    ],
)
def test_bad_cells(family, columns, message):
    with pytest.raises(InputError, match=message):
        read(quickly(words(family)), **{"time": [0, 1], "x": 1} | columns)


@pytest.mark.parametrize(
    ("law", "message"),
    [
        ({"gaussian": {"mean": 0}}, "unknown family `gaussian`"),
        ({"lognormal": {"mean": 1, "sd": 1}}, "y.I.lognormal takes meanlog and sdlog"),
        ({"normal": {"mean": 0, "sd": 0}}, "sd is 0, but a spread must be finite and above 0"),
        ({"poisson": {"mean": 1}}, "mixes counts"),
        ({"normal": 3}, "y.I must be one family"),
    ],
)
def test_bad_laws(law, message):
    with pytest.raises(InputError, match=message):
        quickly(words(emissions={"y": {"S": {"normal": {"mean": 0, "sd": 1}}, "I": law}}))

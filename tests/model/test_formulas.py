"""Powers, functions, the clock and covariates in distributions, against closed forms."""

import math

import numpy as np
import pandas as pd
import pytest
from scipy.integrate import quad
from scipy.special import expit, logit

import app
from app import api
from app.common.errors import InputError
from app.model.arithmetic import PRESSURE, value_at
from app.model.language.formulas import Vocabulary, read_value
from tests.helpers import rules
from tests.helpers.api import EXACT


@pytest.mark.parametrize(
    ("text", "value"),
    [
        ("-n^2", -9), ("2^-n", 1 / 8), ("2^n^2", 512), ("n**2", 9), ("n-a", 1), ("a-exp(0)", 1), ("2*n-6", 0),
        ("min(n, a) + max(n, 2 * a)", 6), ("logistic(-40 * n)", math.exp(-120)), ("sqrt(n + 1) * log(exp(a))", 4),
        ("sin(pi / a) + cos(0)", 2), ("(n - 3)^0", 1), ("min(max(1, n), 2)", 2),
    ],
)  # fmt: skip
def test_arithmetic(text, value):
    read = read_value(text, "key", Vocabulary(), {"n": PRESSURE})
    assert value_at(read, {"a": 2.0, PRESSURE: 3.0}) == pytest.approx(value, rel=1e-12)


@pytest.mark.parametrize(
    ("term", "message"),
    [
        ({"response": "min(n)"}, "min takes two"),
        ({"response": "exp(n, 2)"}, "two arguments of min or max"),
        ({"response": "2 * half"}, "arithmetic in the pressure `n`"),
        ({"response": "log(n)"}, "no finite value at n = 0"),
        ({"response": "min(n", "3)": None}, "quotes"),
        ({"response": "n", "contact": None}, "has `response` but no `contact`"),
        ({"rate": 1, "network": "age"}, "must list"),
    ],
)
def test_a_faulty_term_is_refused_by_its_cause(term, message):
    with pytest.raises(InputError, match=message):
        app.declare(**rules.words("", "", transitions=[{"jump": "off -> on", "contact": "on"} | term]))


def test_a_name_within_exp_may_be_negative_unless_it_divides():
    values = {"top": 1, "a": -1, "b": -2, "width": 1, "power": 1}
    model = app.declare(**rules.words("top * exp(a + b * n / width)", "n^power", parameters=values))
    assert model.declaration.signed_names == ["a", "b"]


def test_time_and_pi_are_still_names_where_they_look_like_names():
    terms = [{"jump": "off -> on", "rate": "1 / time"}, {"jump": "on -> off", "rate": "2 * pi"}]
    words = rules.words("", "", transitions=terms, parameters={"time": 2, "pi": 0.3})
    assert app.declare(**words).names == ["time", "pi"]


def test_a_seasonal_rate_is_integrated_over_many_periods(tmp_path):
    rate = "0.01 * exp(swing * sin(2 * pi * time / 3 + 1))"
    model = {"states": ["S", "I"], "initial": {"S": 1}, "transitions": [{"jump": "S -> I", "rate": rate}]}
    rows = pd.DataFrame({"node": 0, "time": [0, 40.7, 41.5], "state": list("SSI")})
    found = api.infer(model=model | {"parameters": {"swing": -1.5}}, observations=rows, out=tmp_path, **EXACT)

    def hazard(*ends):
        return quad(lambda time: 0.01 * np.exp(-1.5 * np.sin(2 * np.pi * time / 3 + 1)), *ends, limit=500)[0]

    assert found.metrics["log_likelihood"] == pytest.approx(
        np.log(-np.expm1(-hazard(40.7, 41.5))) - hazard(0, 40.7), abs=2e-3
    )


ODDS = {
    "states": ["S", "I"],
    "initial": {"S": "rest", "I": "first", "covariates": {"forest": "wooded"}},
    "transitions": [{"jump": "S -> I", "rate": 0}],
    "emissions": {"y": {"S": {0: 1}, "I": {0: "rest", 1: "seen", 2: 0.1, "covariates": {"wind": "hidden"}}}},
    "parameters": {"first": 0.4, "wooded": 0.8, "seen": 0.45, "hidden": -0.7},
}


def surveys(count):
    rng = np.random.default_rng(0)
    nodes = pd.DataFrame({"node": range(count), "forest": rng.normal(size=count)})
    rows = pd.DataFrame(
        {"node": np.arange(count).repeat(3), "time": [0, 1, 2] * count, "wind": rng.normal(size=3 * count)}
    )
    return nodes, rows.assign(y=rng.choice(3, len(rows), p=[0.7, 0.2, 0.1]))


def test_covariates_act_on_the_odds_and_leave_fixed_numbers(tmp_path):
    nodes, rows = surveys(8)
    found = api.infer(model=ODDS, observations=rows, nodes=nodes, out=tmp_path, **EXACT)
    occupied = expit(logit(0.4) + 0.8 * nodes["forest"])
    seen = 0.9 * expit(-0.7 * rows["wind"])
    if_occupied = np.choose(rows["y"], [0.9 - seen, seen, 0.1]).reshape(-1, 3).prod(1)
    if_empty = (rows["y"] == 0).to_numpy().reshape(-1, 3).all(1)
    expected = np.log(occupied * if_occupied + (1 - occupied) * if_empty).sum()
    assert found.metrics["log_likelihood"] == pytest.approx(expected, abs=1e-5)


def test_such_effects_are_simulated_and_fitted_back(tmp_path):
    nodes, rows = surveys(1500)
    drawn = api.simulate(model=ODDS, observations=rows, nodes=nodes, out=tmp_path / "drawn", output={"report": False})
    run = api.fit(drawn.folder / "fit.yaml", out=tmp_path / "fit", wandb={"mode": "disabled"}, output={"samples": 0})
    found = run.parameters
    errors = (found["estimate"] - pd.Series(ODDS["parameters"])) / (found["upper"] - found["lower"])
    assert errors.abs().max() < 1 and (found["upper"] - found["lower"]).max() < 0.4 and not run.warnings
    assert "log odds ratio of y in I for wind" in (run.folder / "report.html").read_text("utf-8")

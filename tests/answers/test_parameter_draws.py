"""Bands and derived intervals after a plain fit, against closed forms and profiles worked out here."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats
from scipy.optimize import brentq, minimize_scalar

from app import api
from app.answers.parameter_draws import ParameterDraws

QUICK = {"wandb": {"mode": "disabled"}, "output": {"samples": 0, "report": False}}
ONSET = {"states": ["S", "I"], "initial": {"S": 1}, "transitions": [{"jump": "S -> I", "rate": "force"}]}


def arms(*counts, **columns):
    """For each arm, the ill and the tested at time 1. A column has a value for each arm."""
    ill, sizes = np.transpose(counts)
    states = np.concatenate([np.where(np.arange(size) < own, "I", "S") for own, size in zip(ill, sizes, strict=True)])
    covariates = {name: np.repeat(values, sizes) for name, values in columns.items()}
    return pd.DataFrame({"node": range(len(states)), "time": 1, "state": states, **covariates})


def binomial(rate, ill, size):
    return stats.binom.logpmf(ill, size, -np.expm1(-rate))


@pytest.fixture(scope="module")
def survey(tmp_path_factory):
    """Of 300 nodes 50 are tested, and 12 of those are ill."""
    given = {"observations": arms((12, 50)), "nodes": pd.DataFrame({"node": range(300)}), "model": ONSET}
    scenarios = {"half": {"parameters": {"force": "force / 2"}}, "less": {"parameters": {"force": "force - 0.2"}}}
    given |= {"data": {"start": 0, "end": 3}, "what_if": {"scenarios": scenarios}, "wandb": {"mode": "disabled"}}
    given["output"] = {"every": 1, "samples": 128}
    return given, api.fit(**given, out=tmp_path_factory.mktemp("survey"))


def predicted(exposure):
    """The ends of the predictive law of the ill, for the normal approximation to the log of the rate."""
    rate, rng = -np.log(38 / 50), np.random.default_rng(0)
    rates = rate * np.exp(np.sqrt(12 / 38 / 50) / rate * rng.standard_normal(10**5))
    ill = 12 + rng.binomial(38, -np.expm1(-rates * (exposure - 1))) + rng.binomial(250, -np.expm1(-rates * exposure))
    return np.quantile(ill, [0.025, 0.975])


def band(run, scenario):
    return run.table("scenarios").set_index(["scenario", "name", "time"]).loc[scenario, "I", 3.0][["lower", "upper"]]


def test_scenarios_counts_and_forecasts_carry_the_uncertainty_of_a_fit(survey):
    """At the estimate alone, the band would be about 155 to 187. An end's Monte Carlo error is about 2%."""
    run = survey[1]
    np.testing.assert_allclose(band(run, "unchanged"), predicted(3), rtol=0.07)
    np.testing.assert_allclose(band(run, "half"), predicted(2), rtol=0.07)
    np.testing.assert_allclose(run.derived.loc["jumps S -> I"][["lower", "upper"]], predicted(1), rtol=0.1)
    forecast = run.events.query("state == 'I'").groupby("sample").size()
    np.testing.assert_allclose(forecast.quantile([0.025, 0.975]), predicted(3), rtol=0.1)
    assert "held at their values" not in (run.folder / "report.html").read_text("utf-8")


def test_infer_takes_a_fits_draws_from_its_checkpoint_but_not_those_of_a_parameter_that_is_set(survey, tmp_path):
    given, fitted = survey
    given = given | QUICK | {"checkpoint": fitted.checkpoint, "what_if": {"scenarios": {"same": {}}}}
    again = api.infer(**given, out=tmp_path / "again")
    np.testing.assert_allclose(band(again, "unchanged"), predicted(3), rtol=0.07)
    np.testing.assert_allclose(again.derived.loc["mean stay in S"], fitted.derived.loc["mean stay in S"])
    held = api.infer(**given, parameters={"force": 0.3}, out=tmp_path / "held")
    assert np.ptp(band(held, "unchanged").to_numpy()) < 80 * np.sqrt(0.3)


def test_a_scenario_that_some_draws_take_below_0_has_no_jumps_in_those(survey):
    table = survey[1].table("scenarios").query("scenario == 'less' and name == 'jumps S -> I' and time == 3")
    assert table["lower"].item() == 0 < table["mean"].item()


def test_the_draws_for_histories_reach_the_tails_of_a_posterior():
    draws = np.random.default_rng(0).standard_normal(4000)
    chosen = [each["a"] for each in ParameterDraws({"a": 0.0}, {"a": draws}).some(400)]
    assert np.quantile(np.repeat(chosen, 3), [0.025, 0.975]) == pytest.approx([-1.96, 1.96], abs=0.25)


def test_a_rate_far_from_a_covariates_0_follows_the_profile_of_the_intercept(tmp_path):
    """The rate at dose 0 is hardly known, and those at the doses that were given are."""
    model = ONSET | {"centres": {"dose": 0}}
    model["transitions"] = [{"jump": "S -> I", "rate": "force", "covariates": {"dose": "effect"}}]
    settings = QUICK | {"data": {"start": 0, "end": 2}, "what_if": {"scenarios": {"same": {}}}}
    run = api.fit(observations=arms((40, 200), (120, 200), dose=[2000, 2100]), model=model, out=tmp_path, **settings)
    assert run.parameters.loc["force", "upper"] > 1e6 * run.parameters.loc["force", "lower"]
    rng = np.random.default_rng(0)
    cases = sum(rng.binomial(200 - ill, rng.beta(ill, 200 - ill, 10**5)) for ill in (40, 120))
    found = run.table("scenarios").query("scenario == 'same' and name == 'jumps S -> I' and time == 2")
    np.testing.assert_allclose(found[["lower", "upper"]].iloc[0], np.quantile(cases, [0.025, 0.975]), rtol=0.08)


def test_a_quantity_of_a_rate_on_its_boundary_has_its_own_profiles_ends(tmp_path):
    """No node is seen in B, and 15 of 60 in I."""
    model = ONSET | {"states": ["S", "I", "B"], "derived": {"odds": "force / other", "total": "force + other"}}
    model["transitions"] = [*ONSET["transitions"], {"jump": "S -> B", "rate": "other"}]
    found = api.fit(observations=arms((15, 60)), model=model, data={"start": 0}, out=tmp_path, **QUICK).derived
    # The likelihood is that of the total rate, times the share of I to the power 15.
    share = np.exp(-1.9207 / 15)
    assert found.loc["odds", "lower"] == pytest.approx(share / (1 - share), rel=0.15)
    assert found.loc["odds", "upper"] == np.inf
    assert found.loc["probability that the state after S is B", "lower"] == 0
    top = -minimize_scalar(lambda rate: -binomial(rate, 15, 60), bounds=(0.1, 1)).fun
    ends = [brentq(lambda rate: binomial(rate, 15, 60) - top + 1.9207, *span) for span in ((0.05, 0.28), (0.29, 1))]
    np.testing.assert_allclose(found.loc["total"][["lower", "upper"]], ends, rtol=0.08)


def test_rates_that_only_add_up_have_a_sum_that_is_known(tmp_path):
    model = ONSET | {"parameters": {"force": 0.2, "other": 0.1}}
    model["transitions"] = [*ONSET["transitions"], {"jump": "S -> I", "rate": "other"}]
    run = api.fit(observations=arms((60, 200)), model=model, data={"start": 0}, out=tmp_path, **QUICK)
    rate = -np.log(0.7)
    ends = np.exp(np.array([-1.96, 1.96]) * np.sqrt(0.3 / 0.7 / 200) / rate) / rate
    assert (run.parameters["lower"] == 0).all()
    np.testing.assert_allclose(run.parameters["upper"], 1 / ends[0], rtol=0.03)
    # Near a profile's end, its path and the scatter about it both move the sum, which can count its variance twice.
    _, lower, upper = run.derived.loc["mean stay in S"]
    assert 1 < np.log(upper / lower) / np.log(ends[1] / ends[0]) < np.sqrt(2) and lower < 1 / rate < upper

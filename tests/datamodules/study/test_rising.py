"""Covariates that rise with time, against the closed form of a Gompertz hazard."""

import numpy as np
import pandas as pd
import pytest

from app import api

BASE, AGEING = 0.002, 0.07
BARE = {"intervals": False, "samples": 0, "report": False}
AGES, YEARS, ILL = np.array([40.5, 62.25, 55.0]), np.array([6.0, 2.5, 9.0]), np.array([False, True, True])


def gompertz(covariate="age", **more):
    terms = [{"jump": "S -> I", "rate": BASE, "covariates": {covariate: AGEING}}]
    return {"states": ["S", "I"], "initial": {"S": 1}, "transitions": terms} | more


def hazard(first, last):
    return BASE / AGEING * (np.exp(AGEING * last) - np.exp(AGEING * first))


def of_panel(hazards):
    return np.where(ILL, np.log(-np.expm1(-hazards)), -hazards).sum()


def visits():
    first = pd.DataFrame({"node": range(3), "time": 0.0, "age": AGES, "state": "S"})
    return pd.concat([first, first.assign(time=YEARS, age=AGES + YEARS, state=np.where(ILL, "I", "S"))])


@pytest.fixture
def infer(tmp_path):
    def infer(model, method="exact", **given):
        return api.infer(model=model, inference={"method": method}, output=BARE, out=tmp_path / "run", **given).metrics

    return infer


def test_age_rises_between_visits(infer):
    middle = pd.DataFrame({"node": range(3), "time": 2.2, "age": AGES + 2.2, "state": "S"})
    expected = of_panel(hazard(AGES + 2.2, AGES + YEARS)) - hazard(AGES, AGES + 2.2).sum()
    assert infer(gompertz(), observations=pd.concat([visits(), middle]))["log_likelihood"] == pytest.approx(
        expected, abs=2e-4
    )


def test_age_in_years_rises_between_dates(infer):
    rows = visits()
    rows["time"] = pd.Timestamp("2001-05-06") + pd.to_timedelta((365.25 * rows["time"]).round(), "D")
    model = gompertz()
    model["transitions"][0]["rate"] = BASE / 365.25
    expected = of_panel(hazard(AGES, AGES + YEARS))
    assert infer(model, observations=rows)["log_likelihood"] == pytest.approx(expected, abs=2e-3)  # days are rounded


@pytest.mark.parametrize(
    ("last", "data"), [(AGES + YEARS, {"held": ["age"]}), (AGES + YEARS + np.array([0, 0, 0.5]), {})]
)
def test_one_that_is_listed_or_no_clock_is_held(infer, last, data):
    found = infer(gompertz(), observations=visits().assign(age=np.append(AGES, last)), data=data)
    assert found["log_likelihood"] == pytest.approx(of_panel(BASE * np.exp(AGEING * AGES) * YEARS), abs=1e-9)


def test_a_switch_at_time_one_is_no_clock(infer):
    table = pd.DataFrame({"time": [0, 1], "treated": [0, 1]})
    found = infer(gompertz("treated"), observations=visits().drop(columns="age"), covariates=table)
    assert found["log_likelihood"] == pytest.approx(of_panel(BASE * (1 + np.exp(AGEING) * (YEARS - 1))), abs=1e-9)


def test_time_needs_no_column_and_a_recorded_jump_has_the_rate_of_its_instant(infer):
    nodes = pd.DataFrame({"node": range(3), "onset": [3.3, 27.7, None]})
    found = infer(gompertz("time", recorded=["I"]), nodes=nodes, data={"events": {"onset": "I"}, "start": 0, "end": 40})
    expected = 2 * np.log(BASE) + AGEING * (3.3 + 27.7) - hazard(0, np.array([3.3, 27.7, 40])).sum()
    assert found["log_likelihood"] == pytest.approx(expected, abs=2e-4)


@pytest.mark.parametrize("method", ["exact", "guided"])
def test_the_age_of_a_source_rises_too(infer, method):
    """Each node has one contact, who is ill throughout."""
    sources = visits().assign(node=lambda rows: rows["node"] + 3, state="I")
    terms = [{"jump": "S -> I", "rate": BASE, "contact": "I", "contact_covariates": {"age": AGEING}}]
    model = gompertz(transitions=terms, initial="observed")
    edges = pd.DataFrame({"source": [3, 4, 5], "target": [0, 1, 2]})
    found = infer(model, method, observations=pd.concat([visits(), sources]), edges=edges)
    expected = of_panel(hazard(AGES, AGES + YEARS))
    assert found["log_likelihood"] == pytest.approx(expected, abs=2e-4 + 4 * found["log_likelihood_se"])


@pytest.mark.parametrize("covariate", ["age", "time"])
def test_a_simulated_study_reads_back_with_the_same_rise(covariate, tmp_path):
    drawn = api.simulate(observations=visits(), model=gompertz(covariate), output=BARE, out=tmp_path / "drawn")
    ill = drawn.table("observations").groupby("node")["state"].last().to_numpy() == "I"
    first = AGES * (covariate == "age")
    hazards = hazard(first, first + YEARS)
    found = api.infer(drawn.folder / "fit.yaml", output=BARE, out=tmp_path / "again").metrics["log_likelihood"]
    assert found == pytest.approx(np.where(ill, np.log(-np.expm1(-hazards)), -hazards).sum(), abs=2e-4)

"""A study with dates has dates in its tables."""

import numpy as np
import pandas as pd
import pytest
from matplotlib.dates import date2num

from app import api
from app.reports.clock import Clock
from app.reports.tables import with_dates

MODEL = {
    "states": ["S", "I"],
    "initial": {"S": 0.7, "I": 0.3},
    "transitions": [{"jump": "S -> I", "rate": "onset"}, {"jump": "I -> S", "rate": 0.2}],
    "parameters": {"onset": 0.1},
}
DAYS = ["2020-02-27", "2020-02-29", "2020-03-02"]
VISITS = pd.DataFrame({"node": np.repeat(["a", "b"], 3), "time": DAYS * 2, "state": list("SIISSI")})


def assert_dated(table):
    days = (pd.to_datetime(table["date"]) - pd.Timestamp(DAYS[0])) / pd.Timedelta(days=1)
    assert table.columns[-1] == "date" and np.abs(days - table["time"]).max() < 1 / 86400


def test_the_tables_of_a_run(tmp_path, monkeypatch):
    monkeypatch.setattr("app.inference.posterior.ROWS_AT_ONCE", 2)
    what_if = {"scenarios": {"slower": {"parameters": {"onset": 0.05}}}, "samples": 10}
    output = {"every": 1, "report": False}
    run = api.infer(observations=VISITS, model=MODEL, data={"end": 6}, what_if=what_if, output=output, out=tmp_path)
    for name in ("marginals", "events", "scenarios"):
        assert_dated(run.table(name))
    assert list(run.marginals) == ["series", "node", "time", "S", "I", "date"]
    assert run.marginals["date"][:4].tolist() == ["2020-02-27", "2020-02-28", "2020-02-29", "2020-03-01"]


def test_a_simulated_study_keeps_its_dates_through_a_fit(tmp_path):
    nodes = pd.DataFrame({"node": ["a", "b"], "exit": [None, "2020-03-02"]})
    drawn = api.simulate(observations=VISITS, nodes=nodes, model=MODEL, output={"report": False}, out=tmp_path / "a")
    assert_dated(drawn.events)
    assert drawn.table("observations")["date"].tolist() == DAYS * 2
    assert drawn.table("nodes")["exit_date"].fillna("").tolist() == ["", "2020-03-02"]
    again = api.infer(drawn.folder / "fit.yaml", output={"report": False, "samples": 0}, out=tmp_path / "b")
    assert_dated(again.marginals)
    assert not again.warnings


def test_a_state_named_date_keeps_its_column_and_numbers_get_no_dates():
    table = pd.DataFrame({"time": [0.5, 1.0], "date": [0.25, 0.75]})
    assert with_dates(table, None) is table
    dated = with_dates(table, "2021-12-31T00:00:00")
    assert dated["date"].tolist() == [0.25, 0.75]
    assert dated["date_of_time"].tolist() == ["2021-12-31 12:00:00", "2022-01-01 00:00:00"]


@pytest.mark.parametrize("span", [0.3, 5, 45, 400, 20_000])
def test_a_charts_ticks_stand_at_the_dates_that_they_name(span):
    times, labels = Clock("2021-03-04T00:00:00").ticks(3.2, 3.2 + span, 8)
    assert 2 <= len(times) <= 8
    if span > 1:
        assert times == pytest.approx(date2num(pd.to_datetime(labels)) - date2num(pd.Timestamp("2021-03-04")))


@pytest.mark.parametrize("span", [4, 9, 20, 45, 57])
def test_whole_dates_on_a_small_chart_leave_each_other_room(span):
    times, _ = Clock("2024-05-06T00:00:00").ticks(0, span, 3)
    assert len(times) and (np.diff(times) > 0.3 * span).all()

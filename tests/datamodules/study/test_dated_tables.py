"""Tables of events, layers and covariates that change: every way of writing them, bad ones, and the round trip."""

import random
from datetime import timedelta

import numpy as np
import pandas as pd
import pytest
from scipy import stats

from app import Exact, api
from app.common.errors import InputError
from app.config.data import DataOptions
from app.config.settings import config_with
from app.inference.exact.solver import exact_log_likelihood
from app.model.declared import DeclaredModel
from app.model.language.declare import declare
from datamodules.study.panel import read_panel
from tests.helpers import dated_study as dated
from tests.helpers.layouts import DAMAGE, DAY_0, EFFORT, FORMATS, STYLES, write
from tests.helpers.panels import declared

MODEL = {
    "states": ["S", "I", "R"],
    "initial": {"S": 1},
    "recorded": ["I", "R"],
    "transitions": [
        {"jump": "S -> I", "rate": 0.02, "covariates": {"heat": 0.3}},
        {"jump": "S -> I", "rate": 0.1, "contact": "I", "layer": "home", "dilution": 1},
        {"jump": "I -> R", "rate": 0.15},
    ],
}
DATA = {"events": {"onset": "I", "cured": "R"}, "layers": ["home"], "start": 0, "end": 60, "resolution": 0}


def read(folder, model=None, data=None, form=",", quoted=True, **tables):
    for name, rows in tables.items():
        write([row.split(",") for row in rows.split()] if isinstance(rows, str) else rows, form, folder / name, quoted)
    paths = {name: str(folder / name) for name in tables}
    return read_panel(DataOptions(**DATA | paths | (data or {})), declared(MODEL | (model or {})), None)


def draw_study(rng):
    people = {}
    for node in range(6):
        onset = rng.randrange(1, 40) if rng.random() < 0.8 else None
        cured = onset + rng.randrange(1, 20) if onset and rng.random() < 0.8 else None
        people[f"n{node}"] = rng.choice(["north", "south", "south", ""]), onset, cured
    people["n0"], people["n1"] = ("south", 5, 9), ("south", 7, None)  # the 25th settles the order of day and month
    return people, {0: 0.5, 5: -1.5, rng.randrange(6, 50): 2.0}


def laid_out(people, heat, style, form):
    def when(day):
        return "" if day is None else str(day) if style == "days" else (DAY_0 + timedelta(day)).strftime(style)

    nodes = [[node, home, when(onset), when(cured)] for node, (home, onset, cured) in people.items()]
    weather = [[when(day), str(value).replace(".", "," if form == ";" else ".")] for day, value in heat.items()]
    return {"nodes": [["node", "home", "onset", "cured"], *nodes], "covariates": [["time", "heat"], *weather]}


def day_by_day(people, heat):
    total = 0.0
    for node, (home, onset, cured) in people.items():
        others = [each for name, each in people.items() if name != node and home and each[0] == home]
        for day in range(onset or 60):
            ill = sum((began or 99) <= day < (ended or 99) for _, began, ended in others)
            rate = 0.02 * np.exp(0.3 * heat[max(each for each in heat if each <= day)]) + 0.1 * ill / max(
                len(others), 1
            )
            total += np.log(rate) * (day + 1 == onset) - rate
        total += np.log(0.15) * bool(cured) - 0.15 * ((cured or 60) - (onset or 60))
    return total


def understood(study):
    """One fact for each cell of the tables."""
    facts = set()
    for group in study.train:
        record, heat = group.record, group.changing["heat"]
        facts |= {(group.nodes[at], *jump) for at, *jump in zip(record.nodes, record.times, record.states, strict=True)}
        facts |= set(zip(group.nodes, group.layers["home"], strict=True))
        facts |= set(zip([0.0, *heat.times], heat.values[0], strict=True))
    return facts


def origin(style):
    return {} if style == "days" else {"origin": str(DAY_0)}


def test_every_way_of_writing_the_tables_gives_the_same_likelihood(tmp_path):
    rng, model = random.Random(0), DeclaredModel(declared(MODEL))
    for _ in range(25 * EFFORT):
        truth, style, form = draw_study(rng), rng.choice(STYLES), rng.choice(FORMATS)
        tables = {
            name: [rows[0], *rng.sample(rows[1:], len(rows) - 1)]
            for name, rows in laid_out(*truth, style, form).items()
        }
        study = read(tmp_path, None, origin(style), form, **tables)
        assert not study.warnings, (style, form)
        assert exact_log_likelihood(model, study.train).sum().item() == pytest.approx(day_by_day(*truth), abs=1e-7)


def test_a_damaged_cell_is_refused_or_noted_or_changes_its_own_fact_alone(tmp_path):
    rng, outcomes = random.Random(1), set()
    for _ in range(40 * EFFORT):
        style, form, name = rng.choice(STYLES), rng.choice(FORMATS), rng.choice(["nodes", "covariates"])
        truth, quoted = draw_study(rng), "," in style or rng.random() < 0.5
        tables = laid_out(*truth, style, form)
        row, column = rng.choice(tables[name][1:]), rng.randrange(len(tables[name][0]))
        row[column] = rng.choice(DAMAGE)
        try:
            study = read(tmp_path, None, origin(style), form, quoted, **tables)
        except InputError:
            outcomes.add("refused")
            continue
        usual = read(tmp_path, None, origin(style), form, quoted, **laid_out(*truth, style, form))
        if study.warnings or set(study.notes) - set(usual.notes):
            outcomes.add("noted")
            continue
        own, found, before = 3 if (name, column) == ("nodes", 0) else 1, understood(study), understood(usual)
        assert max(len(found - before), len(before - found)) <= own, (tables, form)  # a name speaks for its row
        outcomes.add("alone")
    assert outcomes == {"refused", "noted", "alone"}


PEOPLE, HEAT = "node,home,onset,cured a,x,2,5 b,x,,", "time,heat 0,1 9,2"


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        (
            {"nodes": "node,home,onset,cured,exit a,x,2,5,4 b,x,,,"},
            "row 2: node a has an event at time 5, after its exit",
        ),
        ({"nodes": "node,home,onset,cured,entry a,x,,, b,x,2,5,3"}, "row 3: node b .* before its entry at 3"),
        ({"nodes": "node,home,onset,cured a,x,-2,5 b,x,,"}, "row 2: .* before its group starts at 0"),
        ({"nodes": "node,home,onset,cured a,x,2,5 b,x,6,4"}, r"node b .* jumps to R at time 4 \(data.nodes, row 3\)"),
        ({"nodes": "node,home,onset,cured a,x,2,5 b,x,,4"}, "node b .* leave it in S"),
        ({"nodes": "node,home,onset,cured a,x,2,5 b,x,yes,4"}, "row 3, column onset: `yes` is no time"),
        ({"nodes": "node,home,onset a,x,2 b,x,"}, "has no column `cured`"),
        ({"nodes": "node,onset,cured a,2,5"}, "data.layers names `home`"),
        ({"covariates": "time,heat 1,1 9,2"}, "column heat: node a has no value yet at time 0"),
        ({"covariates": "time,heat 0,1 9,warm"}, "row 3, column heat: `warm` is not a number"),
        ({"covariates": "time,heat 0,1 9,2 9,3"}, "rows 3, 4 give two values for time 9"),
        ({"covariates": "time,node,heat 0,a,1 0,c,2"}, "row 3.*`c` is an unknown node"),
        ({"covariates": "time,node,heat 0,a,1"}, "node b has no value yet"),
        ({"covariates": "time,wind 0,1"}, "none of the model's covariates"),
        ({"covariates": "time,heat 2021-03-04,1"}, "is a date, but .* Set data.origin"),
        ({"observations": "node,time,state a,1,I b,1,S"}, "node a .* result at time 1 .* cannot follow"),
        ({"data": {"layers": ["hom"]}}, "unknown layer `home`. Did you mean `hom`"),
        ({"observations": "series,node,time,state x,a,0,S y,b,0,S"}, "would count in all 2 series"),
        ({"data": {"end": None}}, "needs data.start and data.end"),
        ({"data": {"events": {"onset": "I", "cured": "D"}}}, "data.events.cured: unknown state `D`"),
        ({"data": {"events": {"onset": "I"}}}, "lists R, but no column of data.events dates it"),
        ({"model": {"recorded": ["I"]}}, "data.events.cured .* model.recorded does not list"),
        ({"model": {"recorded": ["S", "I", "R"]}}, "model.recorded: no jump .* leads to S"),
        ({"model": {"stages": {"I": 2.5}}}, "model.stages.I must be a whole number"),
        ({"model": {"stages": {"R": 2}}}, "no jump leads out of R"),
        ({"model": {"stages": {"I": 90}}}, "24 at most"),
    ],
)
def test_bad_input_gets_one_message_that_names_the_row_or_key(tmp_path, changes, message):
    with pytest.raises(InputError, match=message):
        study = read(tmp_path, **{"nodes": PEOPLE, "covariates": HEAT} | changes)
        Exact().check(DeclaredModel(declared(MODEL)), study.train)


@pytest.mark.parametrize(
    ("changes", "words"),
    [
        ({"nodes": "node,home,onset,cured a,x,2,70 b,x,,"}, "left out 1 event for lying after data.end (row 2)"),
        ({"nodes": "node,home,onset,cured a,X,2,5 b,x,,"}, "`X` and `x` count as one"),
        ({"covariates": "time,heat,wind 0,1,1 9,,2"}, "leaves the value before it in force"),
    ],
)
def test_what_is_assumed_is_said(tmp_path, changes, words):
    study = read(tmp_path, **{"nodes": PEOPLE, "covariates": HEAT} | changes)
    assert any(words in note for note in study.notes + study.warnings)
    model = DeclaredModel(declared(MODEL))
    assert exact_log_likelihood(model, study.train).isfinite().all()


def test_a_node_is_followed_until_its_exit_though_its_results_end_sooner(tmp_path):
    nodes, seen = "node,home,onset,cured,exit a,,,,30", "node,time,state a,0,S a,1,S"
    study = read(tmp_path, None, {"end": None}, nodes=nodes, observations=seen, covariates="time,heat 0,0")
    model = DeclaredModel(declared(MODEL))
    assert exact_log_likelihood(model, study.train).item() == pytest.approx(-0.02 * 30)


def log_likelihood(folder, model=None, **given):
    study = read(folder, model, **{"nodes": PEOPLE, "covariates": "time,heat -99,0"} | given)
    return exact_log_likelihood(DeclaredModel(declared(MODEL | (model or {}))), study.train).sum().item()


ADMITTED = "node,home,onset,cured,entry a,x,2021-01-21,,2021-01-01 b,x,,,2021-01-01"


@pytest.mark.parametrize(
    ("given", "same"),
    [
        ({"data": {"series": 5}}, {}),
        ({"data": {"end": 4, "recorded_until": 20}}, {"data": {"end": 4}}),
        ({"nodes": ADMITTED}, {"nodes": "node,home,onset,cured a,x,20, b,x,,"}),
        ({"data": {"columns": {"exit": "cured"}}}, {"nodes": "node,home,onset,cured,exit a,x,2,5,5 b,x,,,"}),
    ],
)
def test_two_ways_to_say_one_study_agree(tmp_path, given, same):
    assert log_likelihood(tmp_path, **given) == pytest.approx(log_likelihood(tmp_path, **same), abs=1e-7)


def test_a_simulated_line_list_keeps_its_series_and_its_follow_up(tmp_path):
    nodes = pd.DataFrame({"series": "A", "node": ["a", "b"], "home": ["x", "y"], "onset": [7, None]})
    seen, model = (
        nodes[["series", "node"]].assign(time=1, state="S"),
        MODEL | {"transitions": [{"jump": "S -> I", "rate": 1e-9}, MODEL["transitions"][2]]},
    )
    settings = {"model": model, "data": DATA | {"end": None}, "output": {"report": False}, "out": tmp_path}
    config = config_with(api.simulate(observations=seen, nodes=nodes, **settings).folder / "fit.yaml", {})
    assert [(group.series, group.end) for group in read_panel(config.data, declare(config), None).train] == [
        ("A", 7),
        ("A", 1),
    ]


@pytest.mark.parametrize("dated_deaths", [False, True])
def test_deaths_off_the_pattern_of_visits_are_asked_about(tmp_path, dated_deaths):
    rng, rows = np.random.default_rng(0), [["node", "time", "state"]]
    for node, death in enumerate(rng.exponential(4, 60)):
        visits = rng.uniform() + np.arange(7) + rng.normal(0, 0.01, 7)
        alive = visits[visits - visits[0] < death]
        rows += [[node, time, "A"] for time in alive]
        rows += [[node, visits[0] + death if dated_deaths else visits[len(alive)], "D"]] if len(alive) < 7 else []
    write(rows, ",", tmp_path / "seen")
    model = {"states": ["A", "D"], "initial": "observed", "transitions": [{"jump": "A -> D", "rate": 0.25}]}
    config = config_with(None, {"model": model, "data": {"observations": str(tmp_path / "seen")}})
    assert (
        any("model.recorded=[D]" in note for note in read_panel(config.data, declare(config), None).notes)
        == dated_deaths
    )
    # As recorded jumps, the rows give the survival likelihood; and nothing is known after a node's last row.
    config = config_with(
        None, {"model": model | {"recorded": ["D"]}, "data": {"observations": str(tmp_path / "seen"), "end": 20}}
    )
    table, declaration = pd.DataFrame(rows[1:], columns=rows[0]), declare(config)
    expected = (table.state == "D").sum() * np.log(0.25) - 0.25 * table.groupby("node").time.agg(np.ptp).sum()
    found = exact_log_likelihood(DeclaredModel(declaration), read_panel(config.data, declaration, None).train)
    assert found.sum().item() == pytest.approx(expected)


def test_a_simulated_study_with_every_feature_gives_back_its_parameters(tmp_path):
    """The truth lies in the fit's joint 99.9% confidence region."""
    rng, count = np.random.default_rng(0), 150
    nodes = pd.DataFrame({"series": np.arange(count).repeat(3), "node": list("abc") * count})
    nodes = nodes.assign(index=["yes", "no", "no"] * count, household=np.where(rng.random(3 * count) < 0.7, "x", None))
    design = nodes[["series", "node"]].merge(pd.DataFrame({"time": [0, 1, 2, 4], "swab": 0, "titre": 0.0}), how="cross")
    design["masked"] = rng.integers(2, size=len(design))
    titre = {state: {"normal": {"mean": mean, "sd": 1}} for state, mean in zip("SIR", (0, "high", "high"), strict=True)}
    truth = dated.VALUES | {"high": 3.0, "home": 0.4, "town": 0.4, "seeded": 0.15, "damp": 1.0}
    weather = pd.DataFrame({"time": [0, 1, 2, 4], "humidity": [1, -1, 1, -1]})
    model = dated.MODEL | {"emissions": dated.MODEL["emissions"] | {"titre": titre}, "parameters": truth}
    settings = {"model": model, "output": {"report": False, "samples": 0}}
    drawn = api.simulate(
        observations=design, nodes=nodes, covariates=weather, data=dated.DATA, out=tmp_path / "data", **settings
    )
    assert not (drawn.folder / "edges.csv").exists() and 0 < drawn.table("nodes").removed.max() <= 5
    config, bare = drawn.folder / "fit.yaml", settings["output"] | {"intervals": False}
    starts = {"parameters": {name: 0.7 * value for name, value in truth.items()}}
    fit = api.fit(config, out=tmp_path / "fit", output=bare, model=starts, training={"starts": 1, "rounds": 1})
    gain = (
        fit.metrics["log_likelihood"] - api.infer(config, out=tmp_path / "true", output=bare).metrics["log_likelihood"]
    )
    assert 0 < 2 * gain < stats.chi2.ppf(0.999, len(truth))
    assert (fit.parameters.estimate / pd.Series(truth) - 1).abs().median() < 0.2

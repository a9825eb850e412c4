"""Learned responses, networks and modules, through the commands."""

import sys

import networkx as nx
import numpy as np
import pandas as pd
import pytest
import torch

from app import api
from app.common.errors import InputError
from app.config.checkpoints import load_checkpoint
from tests.helpers import rules
from tests.helpers.api import BARE

QUIET = {"wandb": {"mode": "disabled"}}
HOMES = nx.disjoint_union_all([nx.complete_graph(4)] * 30)


def model(*terms, **more):
    return rules.words("", "", transitions=[*terms, {"jump": "on -> off", "rate": 0.4}], **more)


def rule(response, **more):
    return {"jump": "off -> on", "contact": "on", "response": response} | more


@pytest.fixture(scope="module")
def homes(tmp_path_factory):
    """Fatigue: a second active neighbour does less than one alone."""
    design = {"start": 0, "end": 12, "visits": 12, "missing": 0, "series": 4}
    drawn = api.simulate(
        edges=HOMES, model=model(rule("0.1 + 2 * n * exp(-n^2)")), data=design, out=tmp_path_factory.mktemp("a")
    )
    return {"observations": drawn.table("observations"), "edges": HOMES}


@pytest.fixture(scope="module")
def learned(homes, tmp_path_factory):
    more = {
        "data": {"start": 0, "end": 14},
        "what_if": {"scenarios": {"none": {"parameters": {"scale": 0}}}, "samples": 4},
    }
    output = {"effort": 0.1}
    return api.fit(
        model=model(rule("learned", rate="scale")),
        out=tmp_path_factory.mktemp("b"),
        output=output,
        **more,
        **homes,
        **QUIET,
    )


def test_a_learned_curve_holds_the_truth_in_a_narrow_band(learned):
    curve = learned.table("responses")
    n = curve["n"]
    truth = 0.1 + 2 * n * np.exp(-(n**2))
    width = np.log(curve["upper"] / curve["lower"])
    assert list(curve) == ["term", "jump", "n", "rate", "lower", "upper"] and n.tolist() == [0, 1, 2, 3]
    assert (np.abs(np.log(curve["rate"] / truth)) < width).all() and width[1] < 0.5
    assert list(learned.parameters.index) == ["scale"]
    assert 1 < (learned.metrics["aic"] / 2 + learned.metrics["log_likelihood"]) < 4.2  # four pressures occur
    assert "Responses" in (learned.folder / "report.html").read_text("utf-8")


def test_sources_and_scenarios_follow_it(learned):
    shares = learned.sources.groupby(learned.sources["source"].isna())["probability"].sum()
    assert 0.1 < shares[True] / shares.sum() < 0.5  # what the curve has at 0 has no source
    rows = learned.table("scenarios").query("name == 'jumps off -> on'").groupby("scenario")["mean"].max()
    assert rows["none"] == 0 < rows["unchanged"]


def test_its_checkpoint_gives_the_same_curve_and_nothing_else_does(learned, tmp_path):
    again = api.infer(learned.folder / "config.yaml", checkpoint=learned.checkpoint, out=tmp_path / "a", **BARE)
    assert again.metrics["log_likelihood"] == pytest.approx(learned.metrics["log_likelihood"], abs=1e-6)
    pd.testing.assert_frame_equal(again.table("responses"), learned.table("responses"))
    with pytest.raises(InputError, match="no values yet"):
        api.infer(learned.folder / "config.yaml", parameters={"scale": 1}, out=tmp_path / "b")


def test_with_priors_a_curve_has_a_posterior_like_its_band(learned, homes, tmp_path):
    words = model(rule("learned", rate="scale"), priors={"scale": {"interval": [0.01, 10]}})
    run = api.fit(model=words, training={"draws": 100}, data={"start": 0}, out=tmp_path, **homes, **BARE)
    ours, theirs = (each.table("responses")[["rate", "lower", "upper"]][:2].to_numpy() for each in (run, learned))
    assert ours == pytest.approx(theirs, rel=0.15)


def test_a_network_finds_an_interaction_and_stops_by_itself(tmp_path):
    x, y = np.random.default_rng(0).uniform(-1.5, 1.5, (2, 700))
    nodes = pd.DataFrame({"node": range(len(x)), "age": 50 + 10 * x, "dose": y, "both": x * y})
    data = {"start": 0, "ignore": ["*"]}
    true = model({"jump": "off -> on", "rate": 0.2, "covariates": {"both": 1}})
    design = data | {"end": 8, "visits": 6, "missing": 0}
    rows = api.simulate(nodes=nodes, model=true, data=design, out=tmp_path / "a", **BARE).table("observations")
    given = {"observations": rows, "nodes": nodes, "data": data, **BARE}
    best = api.infer(model=true, out=tmp_path / "b", **given).metrics["log_likelihood"]
    flat = api.fit(model=model({"jump": "off -> on", "rate": "base"}), out=tmp_path / "c", **given).metrics[
        "log_likelihood"
    ]
    run = api.fit(
        model=model({"jump": "off -> on", "rate": "base", "network": ["age", "dose"]}), out=tmp_path / "d", **given
    )
    assert abs(run.metrics["log_likelihood"] - best) < 0.15 * (best - flat) and not run.warnings
    assert run.parameters["estimate"].to_dict() == pytest.approx({"base": 0.2}, rel=0.25)
    assert load_checkpoint(run.checkpoint)["counters"]["settled"]


SAGE = {
    "class_path": "torch_geometric.nn.GraphSAGE",
    "init_args": {"in_channels": 2, "hidden_channels": 8, "num_layers": 2, "out_channels": 2},
}
SMALL = {
    "data": {"num_nodes": 6, "degree": 2, "train_series": 5, "test_series": 1, "visits": 3, "end": 2},
    "inference": {"method": "guided", "effort": 0.001, "step": 0.5, "likelihood": False},
    "model.transitions": [],
    **QUIET,
}


def test_a_graph_network_from_a_config_resumes_exactly_and_is_never_imported_unasked(tmp_path):
    def fit(name, rounds, **more):
        training = {"rounds": rounds, "evaluate_every": 0, "wake": {"reuse": 2}}
        return api.fit("rules", training=training, out=tmp_path / name, **SMALL, **{"model.rates": SAGE}, **more)

    whole = fit("whole", 2, output={"samples": 2})
    fit("cut", 1, output=BARE["output"])
    resumed = fit("cut", 2, output=BARE["output"], resume=True)
    ours, theirs = (load_checkpoint(each.checkpoint)["state_dict"] for each in (whole, resumed))
    assert all(torch.equal(ours[name], theirs[name]) for name in ours)
    assert whole.events["sample"].nunique() == 2 and "wake/held_out_gain" in set(whole.table("history")["name"])
    with pytest.raises(InputError, match="imported only if your own config"):
        api.infer(checkpoint=whole.checkpoint, out=tmp_path / "unasked")
    with pytest.raises(InputError, match=r"model\.rates"):
        api.fit(out=whole.folder, resume=True)
    again = api.infer(
        whole.folder / "config.yaml", checkpoint=whole.checkpoint, out=tmp_path / "again", output=BARE["output"]
    )
    assert again.metrics["brier"] == whole.metrics["brier"] and "log_likelihood" not in again.metrics


@pytest.mark.parametrize(
    ("rates", "message"),
    [
        ({"class_path": "no_such.Thing"}, "cannot be built"),
        ({"class_path": "this.s"}, "no subclass"),
        ({"path": "x"}, "takes"),
    ],
)
def test_a_module_that_cannot_be_had_is_refused(rates, message, tmp_path, monkeypatch):
    monkeypatch.setitem(sys.modules, "this", type("Module", (), {"s": print}))
    with pytest.raises(InputError, match=message):
        api.fit("rules", out=tmp_path, **SMALL, **{"model.rates": rates})


def test_auto_fits_a_lookup_table_on_a_large_group_as_exact_does(tmp_path, monkeypatch):
    rows = pd.concat([rules.SEEN.assign(series=at, state=np.roll(rules.SEEN["state"], at)) for at in range(20)])
    words = {name: rules.words("", "")[name] for name in ("states", "initial", "emissions")}
    given = {
        "observations": rows,
        "edges": rules.EDGES,
        "model": words,
        "data": {"start": 0},
        "rates": rules.Table("threshold"),
    }
    exact = api.fit(out=tmp_path / "exact", **given, **BARE)
    monkeypatch.setattr("app.inference.auto.Auto.cheap_joint_states", 2)
    monkeypatch.setattr("app.inference.auto.Auto.spare_work", 0)
    sampled = api.fit(
        out=tmp_path / "sampled",
        inference={"effort": 0.02, "likelihood": False},
        **given,
        **QUIET,
        output=BARE["output"] | {"intervals": False},
    )
    width = exact.parameters["upper"] - exact.parameters["lower"]
    assert ((sampled.parameters["estimate"] - exact.parameters["estimate"]).abs() < width / 4).all()

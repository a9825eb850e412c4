"""The Python interface: frames, graphs and a rate module of one's own."""

import networkx as nx
import numpy as np
import pandas as pd
import pytest

from app import api, fit
from tests.helpers.api import BARE, EXACT, OWN, TESTED, Spread

MODEL = TESTED | {
    "transitions": [
        {"jump": "S -> I", "rate": 0.1},
        {"jump": "S -> I", "rate": "spread", "contact": "I"},
        {"jump": "I -> S", "rate": 0.4},
    ],
    "parameters": {"spread": 0.5, "sensitivity": 0.8},
}
GRAPH = nx.Graph([("007", "b", {"weight": 2.0})])


@pytest.fixture(scope="module")
def results(tmp_path_factory):
    design = {"series": 40, "visits": 4, "end": 3, "missing": 0.1}
    return api.simulate(edges=GRAPH, model=MODEL, data=design, out=tmp_path_factory.mktemp("a"), **BARE).table(
        "observations"
    )


@pytest.fixture(scope="module")
def declared(results, tmp_path_factory):
    return api.fit(observations=results, edges=GRAPH, model=MODEL, out=tmp_path_factory.mktemp("b"), **EXACT)


def test_frames_and_graphs_give_what_files_give(results, tmp_path):
    results.to_csv(tmp_path / "results.csv", index=False)
    (tmp_path / "edges.csv").write_text("source,target,weight\n007,b,2\n")
    files = api.infer(
        observations=tmp_path / "results.csv", edges=tmp_path / "edges.csv", model=MODEL, out=tmp_path / "a", **EXACT
    )
    typed = results.astype({"swab": float, "node": "category"}).set_index(["series", "node"])
    frames = api.infer(observations=typed, edges=GRAPH, model=MODEL, out=tmp_path / "b", **EXACT)
    assert frames.marginals.equals(files.marginals) and set(frames.marginals["node"]) == {"007", "b"}
    assert api.infer(frames.folder / "config.yaml", out=tmp_path / "c").marginals.equals(files.marginals)


def test_own_rates_give_the_declared_fit_and_intervals(results, declared, tmp_path, capsys):
    rates = Spread()
    run = api.fit(observations=results, edges=GRAPH, model=OWN, rates=rates, out=tmp_path / "own", **EXACT)
    np.testing.assert_allclose(np.exp(run.parameters.loc["log_spread"]), declared.parameters.loc["spread"], rtol=2e-3)
    np.testing.assert_allclose(run.parameters.loc["sensitivity"], declared.parameters.loc["sensitivity"], rtol=2e-3)
    assert run.rates.log_spread.item() == run.parameters.loc["log_spread", "estimate"] != rates.log_spread.item()
    assert fit.main(["--config", str(run.folder / "config.yaml"), f"out={tmp_path / 'again'}"]) == 2
    assert "model.transitions is empty" in capsys.readouterr().err


def test_own_rates_get_sampled_intervals(results, declared, tmp_path):
    sampled = {"inference": {"method": "guided", "step": 0.1}, "training": {"rounds": 2}, **BARE}
    run = api.fit(observations=results, edges=GRAPH, model=OWN, rates=Spread(), out=tmp_path, **sampled)
    _, lower, upper = run.parameters.loc["log_spread"]
    exact = np.log(declared.parameters.loc["spread"])
    assert upper - lower == pytest.approx(exact["upper"] - exact["lower"], rel=0.3)  # four of its Monte Carlo errors


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"observations": pd.DataFrame({"node": ["b"], "time": [0], "swab": ["maybe"]})}, "row 1 .*`maybe` for `swab`"),
        ({"observations": [1, 2]}, "Give a data frame"),
        ({"trainig": {"rounds": 1}}, "training"),
        ({"rates": Spread()}, "leave out model.transitions"),
        ({"rates": Spread(), "model": OWN | {"states": ["S", "I", "R"]}}, "has 2 states"),
    ],
)
def test_bad_input_is_explained_and_leaves_no_folder(results, arguments, message, tmp_path):
    with pytest.raises(api.InputError, match=message):
        api.fit(**{"observations": results, "edges": GRAPH, "model": MODEL, "out": tmp_path / "run"} | arguments)
    assert not (tmp_path / "run").exists()


def test_a_learned_twist_serves_a_study_with_recorded_jumps(tmp_path):
    jumps = [{"jump": "S -> I", "rate": 0.3}]
    model = {"states": ["S", "I"], "initial": {"S": 1}, "recorded": ["I"], "transitions": jumps}
    run = api.infer(
        nodes=pd.DataFrame({"node": ["a", "b"], "onset": [0.5, None]}),
        model=model,
        data={"events": {"onset": "I"}, "start": 0, "end": 2},
        inference={"method": "twistnet-kl", "effort": 0.01},
        training={"warmup": 1},
        output={"report": False, "samples": 0},
        wandb={"mode": "disabled"},
        out=tmp_path,
    )
    assert run.metrics["log_likelihood"] == pytest.approx(np.log(0.3) - 0.3 * 2.5)

import math

import numpy as np
import pandas as pd
import pytest

from app import api
from app.common.errors import InputError
from tests.helpers.models import SIGMAS

MODEL = {
    "states": ["S", "I"],
    "initial_by": "index",
    "initial": {"yes": {"I": 1}, "no": {"S": "rest", "I": "co_primary"}},
    "transitions": [{"jump": "S -> I", "rate": 0.2, "contact": "I"}],
    "parameters": {"co_primary": 0.2},
}
BARE = {"samples": 0, "report": False}
ESCAPE = math.exp(-0.2 * 2)


@pytest.fixture
def run(tmp_path):
    def run(command, pairs=40, values=("Yes", "no"), model=MODEL, **keys):
        """Pairs of an index case and a contact, of whom half are ill at time 2."""
        nodes = pd.DataFrame({"node": range(2 * pairs), "index": values * pairs})
        edges = pd.DataFrame({"source": nodes.node[::2].to_numpy(), "target": nodes.node[1::2].to_numpy()})
        seen = pd.DataFrame({"node": edges.target, "time": 2, "state": ["S", "I"] * (pairs // 2)})
        keys |= {"out": tmp_path / command.__name__, "output": BARE, "wandb": {"mode": "disabled"}}
        return command(observations=seen, edges=edges, nodes=nodes, model=model, data={"start": 0}, **keys)

    return run


def test_the_fit_and_the_sampler_reach_the_closed_form(run):
    fit = run(api.fit, inference={"method": "exact"})
    assert fit.parameters.estimate["co_primary"] == pytest.approx(1 - 0.5 / ESCAPE, rel=1e-4)
    sampled = run(api.infer, inference={"method": "guided"}).metrics
    expected = 20 * math.log(0.8 * ESCAPE * (1 - 0.8 * ESCAPE))
    assert sampled["log_likelihood"] == pytest.approx(expected, abs=SIGMAS * sampled["log_likelihood_se"] + 1e-3)
    assert sampled["log_likelihood_se"] < 0.2


def test_a_simulation_starts_each_node_by_its_level_and_reads_back(run, tmp_path):
    drawn = run(api.simulate, pairs=400)
    first = drawn.events.query("time == 0").set_index("node").state[list(map(str, range(800)))].to_numpy() == "I"
    assert first[::2].all() and abs(first[1::2].mean() - 0.2) < SIGMAS * np.sqrt(0.16 / 400)
    again = api.infer(drawn.folder / "fit.yaml", inference={"method": "exact"}, output=BARE, out=tmp_path / "again")
    well = (drawn.table("observations").state == "S").sum()
    expected = well * math.log(0.8 * ESCAPE) + (400 - well) * math.log(1 - 0.8 * ESCAPE)
    assert again.metrics["log_likelihood"] == pytest.approx(expected)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"initial": {"yes": {"I": 1}}, "parameters": {}}, "no law for node 1, whose `index` is not one of yes"),
        ({"initial": {"S": 1}}, "a law for each value"),
        ({"initial": {"yes": {"I": 0.5}, "no": {"S": 1}}, "parameters": {}}, "model.initial.yes: .* sum to 0.5"),
        ({"initial_by": None}, "Set model.initial_by"),
        ({"initial_by": "case"}, "needs each node's `case`"),
    ],
)
def test_refusals(run, changes, message):
    with pytest.raises(InputError, match=message):
        run(api.infer, model=MODEL | changes)

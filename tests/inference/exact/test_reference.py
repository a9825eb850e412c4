"""The exact solver against answers that were computed elsewhere."""

import json

import numpy as np
import pandas as pd
import pytest
import yaml

from app.config.load import load_config
from app.inference.exact.solver import exact_log_likelihood, exact_posterior
from app.model.declared import DeclaredModel
from app.model.language.declare import declare
from datamodules.study.panel import read_panel


def load(file, *overrides):
    config = load_config(file, list(overrides))
    model = declare(config)
    return DeclaredModel(model), read_panel(config.data, model, config.output.every).test


def test_six_node_epidemic(shared_data):
    folder = shared_data / "sirs" / "d6"
    files = [f"data.{name}={folder / name}.csv" for name in ("observations", "edges", "nodes")]
    model, groups = load(shared_data / "sirs" / "model.yaml", *files)
    expected, totals = np.load(folder / "truth.npz")["posterior"], np.zeros(10)
    for posterior in exact_posterior(model, groups):
        series, nodes = int(posterior.group.series), [int(node) for node in posterior.group.nodes]
        totals[series] += posterior.log_likelihood
        np.testing.assert_allclose(posterior.marginals, expected[series][:, nodes], atol=1e-4)
    np.testing.assert_allclose(totals, json.loads((folder / "answers.json").read_text())["log_likelihood"], atol=1e-3)


def test_cattle(shared_data):
    model, groups = load(shared_data / "cattle" / "model.yaml")
    assert exact_log_likelihood(model, groups).sum().item() == pytest.approx(-1680.152012, abs=1e-3)
    found = {
        (node, round(time)): probability
        for posterior in exact_posterior(model, groups)
        for time, row in zip(posterior.group.report_times, posterior.marginals[..., 1], strict=True)
        for node, probability in zip(posterior.group.nodes, row, strict=True)
    }
    expected = pd.read_csv(shared_data / "cattle" / "exact_marginals.csv", index_col=["node", "time"]).p_colonised
    np.testing.assert_allclose([found[key] for key in expected.index], expected, atol=1e-5)


@pytest.mark.parametrize(("name", "expected"), [("panel", 3986.087077), ("hidden", 3973.993125)])
def test_heart_transplants_agree_with_msm(shared_data, tmp_path, name, expected):
    estimates = pd.read_csv(shared_data / "cav" / "msm_estimates.csv").query("model == @name")
    transitions, emissions = [], {state: {state: "rest"} for state in "1234"}
    for kind, source, target, value in estimates[["kind", "from", "to", "estimate"]].itertuples(index=False):
        if kind == "rate":
            transitions.append({"jump": f"{source} -> {target}", "rate": value})
        else:
            emissions[str(source)][str(target)] = value
    config = {
        "data": {
            "kind": "panel",
            "observations": str(shared_data / "cav" / "cav.csv"),
            "columns": {"node": "PTNUM", "time": "years"},
        },
        "model": {
            "states": list("1234"),
            "initial": "observed" if name == "panel" else {"1": 1.0},
            "transitions": transitions,
            "emissions": {"state": emissions},
        },
    }
    (tmp_path / "cav.yaml").write_text(yaml.safe_dump(config))
    model, groups = load(tmp_path / "cav.yaml")
    assert len(groups) == 622
    assert -2 * exact_log_likelihood(model, groups).sum().item() == pytest.approx(expected, abs=1e-3)

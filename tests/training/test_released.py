"""Run folders that the first release wrote still load whole, give the same figures, and resume.

`tests/fixtures/make_format_1.py` made them. A figure here may change only because it was wrong.
"""

import json
import shutil
from copy import deepcopy
from dataclasses import replace
from pathlib import Path

import pandas as pd
import pytest
import torch
from app.training.adam import Adam

from app import api, fit
from app.config.checkpoints import load_checkpoint
from app.config.load import config_from_dict
from app.config.settings import config_with
from app.runs.folder import CHECKPOINT
from app.runs.plan import make_plan
from app.training.ranks import Ranks
from tests.helpers.api import EXACT, OWN, Spread
from tests.helpers.processes import stored

RELEASED = Path(__file__).parents[1] / "fixtures" / "format-1"
FIGURES = json.loads((RELEASED / "figures.json").read_text())
# Sums of float32 numbers, whose order may differ. One particle that took another step would move a figure far more.
CLOSE = {"rel": 1e-4, "abs": 1e-6, "nan_ok": True}


def reopened(name):
    """The module that would resume the run, and the checkpoint."""
    folder, checkpoint = RELEASED / name, load_checkpoint(RELEASED / name / CHECKPOINT)
    config = config_with(folder / "config.yaml", {"out": folder, "resume": True})
    rates = Spread() if name == "own" else None
    if rates is not None:  # config.yaml lacks the transitions that stood in for the module
        config = replace(config, model=config_from_dict(checkpoint["config"]).model)
    return make_plan(config, "fit", folder, checkpoint, Ranks(), rates).module, checkpoint


def assert_same_figures(found, expected):
    expected = {name: value for name, value in expected.items() if "second" not in name}
    assert len(expected) >= 2 and {name: found[name] for name in expected} == pytest.approx(expected, **CLOSE)


def assert_same_table(found, expected):
    pd.testing.assert_frame_equal(found[expected.columns], expected, rtol=CLOSE["rel"], atol=1e-5)


@pytest.mark.parametrize("name", FIGURES)
def test_every_stored_tensor_lands_and_optimizers_keep_their_weights(name):
    module, checkpoint = reopened(name)
    released, held = stored(RELEASED / name), module.state_dict()
    assert len(checkpoint["state_dict"]) == len(released["state_dict"])
    torch.testing.assert_close(
        {key: held[key] for key in checkpoint["state_dict"]}, checkpoint["state_dict"], rtol=0, atol=0
    )
    assert module.final_model.values() == pytest.approx(released["parameters"], rel=1e-12)
    if name == "own":  # such a run could never be resumed, so nothing reads its optimizer
        return
    module.make_optimizers(Adam)
    plain = module.adams
    module.make_optimizers(torch.optim.Adam)
    optimizers = module.adams
    assert optimizers.keys() == FIGURES[name]["optimized"].keys()
    renamed = dict(zip(released["state_dict"], checkpoint["state_dict"], strict=True))
    weights = dict(module.named_parameters(remove_duplicate=False))
    for phase, optimizer in optimizers.items():
        states = released["optimizers"].get(phase, {}).get("state", {})
        pairs = zip(optimizer.param_groups[0]["params"], FIGURES[name]["optimized"][phase], strict=True)
        for position, (weight, old_name) in enumerate(pairs):
            assert weight is weights[renamed[old_name]]
            torch.testing.assert_close(optimizer.state.get(weight, {}), states.get(position, {}), rtol=0, atol=0)
            assert plain[phase].weights[position] is weight
        torch.testing.assert_close(plain[phase].state, states, rtol=0, atol=0)


@pytest.mark.parametrize("name", [name for name in FIGURES if name != "own"])
def test_infer_with_a_released_checkpoint_gives_the_released_figures(name, tmp_path):
    released = api.Run(RELEASED / name)
    # A released fire run reported one run of SMC as its posterior.
    found = api.infer(released.folder / "config.yaml", checkpoint=released.checkpoint, out=tmp_path, fire={"runs": 1})
    assert_same_figures(found.metrics, FIGURES[name]["inferred"])
    assert_same_table(found.marginals, released.marginals)
    assert_same_table(found.parameters, released.parameters[["estimate"]])


def test_a_run_with_rates_of_ones_own_opens_and_its_weights_give_its_figures(tmp_path):
    released, rates = api.Run(RELEASED / "own"), deepcopy(reopened("own")[0].final_model.rates.own)
    estimates = released.parameters["estimate"]
    assert rates.log_spread.item() == pytest.approx(estimates["log_spread"]) and released.warnings == []
    tables = {role: released.folder / "inputs" / f"{role}.parquet" for role in ("observations", "edges")}
    model = OWN | {"parameters": {"sensitivity": estimates["sensitivity"]}}
    found = api.infer(model=model, rates=rates, out=tmp_path, **tables, **EXACT)
    assert_same_figures(found.metrics, FIGURES["own"]["inferred"])
    assert_same_table(found.marginals, released.marginals)


@pytest.mark.parametrize(("name", "start"), [("graph",) * 2, ("fire",) * 2, ("tables", None)])
def test_a_released_run_resumes_and_ends_where_the_unbroken_one_did(name, start, tmp_path):
    """The run on tables had ended, so it only has to pass the check of its data and stay where it is."""
    out = shutil.copytree(RELEASED / (f"{start}-stopped" if start else name), tmp_path / "run")
    assert start is None or 0 < stored(out)["counters"]["iteration"] < stored(RELEASED / name)["counters"]["iteration"]
    assert fit.main(["--config", str(out / "config.yaml"), f"out={out}", "resume=true", "fire.runs=1"]) == 0
    ours, theirs = (load_checkpoint(folder / CHECKPOINT) for folder in (out, RELEASED / name))
    assert ours["counters"]["iteration"] == theirs["counters"]["iteration"]
    state = {key: ours["state_dict"][key] for key in theirs["state_dict"]}
    torch.testing.assert_close(state, theirs["state_dict"], rtol=CLOSE["rel"], atol=1e-5)
    found, released = api.Run(out), api.Run(RELEASED / name)
    assert_same_figures(found.metrics, {key: released.metrics[key] for key in FIGURES[name]["inferred"]})
    assert_same_table(found.marginals, released.marginals)
    logged = (set(zip(*map(run.table("history").get, ("iteration", "name")), strict=True)) for run in (found, released))
    assert next(logged) >= next(logged)

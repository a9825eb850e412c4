"""Run folders of the released formats still load whole, give the same figures, and resume.

`tests/fixtures/make_format_1.py` and `make_format_2.py` made them. Weights must be exact, and whatever is sampled
must agree within its Monte Carlo error.
"""

import json
import shutil
from copy import deepcopy
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import torch
from lightning import Trainer

import app
from app import api, fit
from app.config.checkpoints import load_checkpoint
from app.config.schema import Config
from app.config.settings import config_with
from app.fire.baselines import BASELINES, SKILL_TASKS
from app.fire.training import load_model
from app.runs.folder import CHECKPOINT
from app.runs.plan import make_plan
from app.training.ranks import Ranks
from tests.helpers.api import EXACT, OWN, Spread
from tests.helpers.commands import TRAINING_ALONE
from tests.helpers.fires import random_week
from tests.helpers.library import BARE
from tests.helpers.models import SIGMAS
from tests.helpers.processes import stored

RELEASED = Path(__file__).parents[1] / "fixtures" / "format-1"
FIGURES = json.loads((RELEASED / "figures.json").read_text())
SECOND = RELEASED.with_name("format-2")
UNBROKEN = json.loads((SECOND / "figures.json").read_text())
STOPPED = [name for name in UNBROKEN if name != "trainer"]
CLOSE = {"rel": 1e-4, "abs": 1e-6, "nan_ok": True}  # sums of float32 numbers, whose order may differ


def reopened(folder):
    """The module that would resume the run, and the checkpoint."""
    checkpoint = load_checkpoint(folder / CHECKPOINT)
    config = config_with(folder / "config.yaml", {"out": folder, "resume": True})
    rates = Spread() if folder.name == "own" else None
    return make_plan(config, "fit", folder, checkpoint, Ranks(), rates).module, checkpoint


def assert_same_figures(found, expected):
    expected = {name: value for name, value in expected.items() if "second" not in name}
    assert len(expected) >= 2 and {name: found[name] for name in expected} == pytest.approx(expected, **CLOSE)


def is_like(value, draws):
    """Whether it could be one more of these, by its root-mean-square distance from their mean."""
    draws = np.nan_to_num(np.array(draws, float))
    distance = np.mean((np.nan_to_num(value) - draws.mean(0)) ** 2) ** 0.5
    return distance <= SIGMAS * draws.var(0, ddof=1).mean() ** 0.5 + CLOSE["rel"] * np.abs(draws).mean()


def assert_covers_the_way(stopped, resumed, unbroken):
    """The random numbers may differ from the release's, so only most of the way is asked for."""
    if unbroken.keys() & {"detection", "creep"}:  # the fire models' losses have changed, and so where they lead
        assert all(resumed[name] != stopped[name] for name in unbroken.keys() & {"detection", "creep"})
        return
    before, after = (sum(abs(each[name] - end) for name, end in unbroken.items()) for each in (stopped, resumed))
    assert after <= before / 2 + CLOSE["abs"]


def assert_same_table(found, expected):
    pd.testing.assert_frame_equal(found[expected.columns], expected, rtol=CLOSE["rel"], atol=1e-5)


@pytest.mark.parametrize(
    "folder",
    [*(RELEASED / name for name in FIGURES), *(SECOND / name for name in STOPPED if name != "fires")],
    ids=lambda path: path.name,
)
def test_every_stored_tensor_lands_and_optimizers_keep_their_weights(folder):
    module, checkpoint = reopened(folder)[0], load_checkpoint(folder / CHECKPOINT)
    kept = {name: each for name, each in stored(folder)["state_dict"].items() if ".hindsight." not in name}
    renamed = dict(zip(kept, checkpoint["state_dict"], strict=True))
    module.trainer, module.stage = Trainer(**BARE), "fit"  # as when it resumes
    module.on_load_checkpoint(checkpoint)
    module.load_state_dict(checkpoint["state_dict"])
    released, held = stored(folder), module.state_dict()
    landed = {old: held[new] for old, new in renamed.items()}
    torch.testing.assert_close(landed, kept, rtol=0, atol=0, equal_nan=True)
    assert module.final_model.values() == pytest.approx(released["parameters"], rel=1e-12)
    if folder.name == "own":  # such a run could never be resumed, so nothing reads its optimizer
        return
    weights = dict(module.named_parameters(remove_duplicate=False))
    phases = [phase for phase in ("sleep", "wake") if phase in released["optimizers"]]
    optimizers = module.configure_optimizers()[0] if phases else []
    for phase, optimizer, state in zip(phases, optimizers, checkpoint["optimizer_states"], strict=True):
        optimizer.load_state_dict(state)
        held = optimizer.param_groups[0]["params"]
        moments = {at: optimizer.state[weight] for at, weight in enumerate(held) if weight in optimizer.state}
        before = {at: each for at, each in released["optimizers"][phase]["state"].items() if at < len(held)}
        torch.testing.assert_close(moments, before, rtol=0, atol=0)
        if folder.parent == RELEASED:
            names = [name for name in FIGURES[folder.name]["optimized"][phase] if name in kept]
            assert list(map(id, held)) == [id(weights[renamed[name]]) for name in names]


@pytest.mark.parametrize("name", [name for name in FIGURES if name != "own"])
def test_infer_with_a_released_checkpoint_gives_the_released_figures(name, tmp_path):
    released = api.Run(RELEASED / name)
    # A released fire run reported one run of SMC as its posterior.
    given = {
        "checkpoint": released.checkpoint,
        "fire.runs": 1,
        "data.seed": 0,
        "inference.sweeps": 0,
        "output.report": False,
    }
    seeds = range(12 if name in ("graph", "nasx") else 3)  # these two are cheap, and the noisiest
    runs = [api.infer(released.folder / "config.yaml", out=tmp_path / str(n), seed=n, **given) for n in seeds]
    for figure, expected in FIGURES[name]["inferred"].items():
        if figure.startswith(SKILL_TASKS):  # these were the supervised filter's, and are now the particles'
            assert np.isfinite(runs[0].metrics[figure]), figure
            continue
        if figure.startswith(BASELINES):  # they use no weights, and their regressions stopped at about this error
            assert runs[0].metrics[figure] == pytest.approx(expected, rel=1e-3), figure
            continue
        assert "second" in figure or is_like(expected, [run.metrics[figure] for run in runs]), figure
    columns = released.marginals.select_dtypes(float).columns
    assert is_like(released.marginals[columns].to_numpy(), [run.marginals[columns] for run in runs])
    assert_same_table(runs[0].parameters, released.parameters[["estimate"]])


def test_a_run_with_rates_of_ones_own_opens_and_its_weights_give_its_figures(tmp_path):
    released, rates = api.Run(RELEASED / "own"), deepcopy(reopened(RELEASED / "own")[0].final_model.rates.own)
    estimates = released.parameters["estimate"]
    assert rates.log_spread.item() == pytest.approx(estimates["log_spread"]) and released.warnings == []
    tables = {role: released.folder / "inputs" / f"{role}.parquet" for role in ("observations", "edges")}
    model = OWN | {"parameters": {"sensitivity": estimates["sensitivity"]}}
    found = api.infer(model=model, rates=rates, out=tmp_path / "run", **tables, **EXACT)
    assert_same_figures(found.metrics, FIGURES["own"]["inferred"])
    assert_same_table(found.marginals, released.marginals)
    again = api.infer(checkpoint=released.checkpoint, rates=Spread(), out=tmp_path / "again", **tables, **EXACT)
    assert_same_table(again.marginals, released.marginals)


@pytest.mark.parametrize(("name", "start"), [("graph",) * 2, ("fire",) * 2, ("tables", None)])
def test_a_released_run_resumes_and_ends_where_the_unbroken_one_did(name, start, tmp_path):
    """The run on tables had ended, so it only has to pass the check of its data and stay where it is."""
    out = shutil.copytree(RELEASED / (f"{start}-stopped" if start else name), tmp_path / "run")
    assert start is None or 0 < stored(out)["counters"]["iteration"] < stored(RELEASED / name)["counters"]["iteration"]
    start = stored(out)["parameters"]
    assert fit.main(["--config", str(out / "config.yaml"), f"out={out}", "resume=true", "fire.runs=1"]) == 0
    ours, theirs = (load_checkpoint(folder / CHECKPOINT) for folder in (out, RELEASED / name))
    assert ours["counters"]["iteration"] == theirs["counters"]["iteration"]
    assert_covers_the_way(start, ours["parameters"], theirs["parameters"])
    found, released = api.Run(out), api.Run(RELEASED / name)
    logged = (set(zip(*map(run.table("history").get, ("iteration", "name")), strict=True)) for run in (found, released))
    assert next(logged) >= {row for row in next(logged) if not row[1].startswith("final/")}


@pytest.mark.parametrize("name", STOPPED)
def test_a_stopped_run_of_format_2_ends_near_the_unbroken_one(name, tmp_path):
    out = shutil.copytree(SECOND / name, tmp_path / "run")
    assert fit.main(["--config", str(out / "config.yaml"), f"out={out}", "resume=true", TRAINING_ALONE]) == 0
    found, unbroken = api.Run(out), UNBROKEN[name]["parameters"]["estimate"]
    assert_covers_the_way(stored(SECOND / name)["parameters"], found.parameters["estimate"], unbroken)
    history = pd.read_csv(SECOND / name / "history.csv")
    pd.testing.assert_frame_equal(found.table("history")[: len(history)], history, check_dtype=False)


def test_a_fit_on_hot_spots_of_format_2_keeps_its_parameters_chains_and_swept_ground(tmp_path):
    old = stored(SECOND / "fires")
    for name in ("model", "lagged", "final_model"):  # as if it had had two rasters
        numbers, ongoing = (old["state_dict"][f"{name}.{part}"] for part in ("numbers", "ongoing"))
        old["state_dict"] |= {f"{name}.numbers": torch.cat([numbers, numbers.new_tensor([0.5, -0.25])])}
        old["state_dict"] |= {f"{name}.ongoing": torch.cat([ongoing, ongoing[:2]])}
    old["extras"]["fire_scales"] = {"aspect_cos": [0.0, 1.0], "aspect_sin": [0.0, 1.0]}
    torch.save(old, tmp_path / "old.ckpt")
    new = load_checkpoint(tmp_path / "old.ckpt")
    model = load_model(Config(), new, new["extras"]["fire_scales"])
    assert model.values().items() >= (old["parameters"] | {"effect_aspect_sin": -0.25}).items()
    fire = replace(random_week().as_fire(True, "past"), covariates=[np.float32([[[1, 4]]])])
    assert np.log(model.fuelled(fire).fuel) == pytest.approx(0.5 - 1)
    assert model.swept[[*range(7), -3, -1]].tolist() == old["state_dict"]["final_model.swept"].tolist()
    for ours, theirs in zip(new["search"]["chains"], old["search"]["chains"], strict=True):
        torch.testing.assert_close({name: ours[name] for name in theirs}, theirs, rtol=0, atol=0)


def test_a_trainers_checkpoint_of_format_2_loads_and_resumes():
    def parts():
        model = app.declare("sirs")
        twist = app.TwistNet(model, data.study, width=2, layers=1)
        return {"model": model, "method": app.SMC(twist, step=0.25), "training": {"rounds": 2}}

    data = app.SirsDataModule(4, degree=2, train_series=5, test_series=2, visits=3, end=2)
    loaded = app.WakeSleep.load_from_checkpoint(SECOND / "trainer.ckpt", **parts())
    assert loaded.model.values() == pytest.approx(UNBROKEN["trainer"]["parameters"]["estimate"], rel=1e-12)
    module = app.WakeSleep(**parts())
    Trainer(max_epochs=2, **BARE).fit(module, data, ckpt_path=SECOND / "trainer.ckpt")
    assert module.counters["iteration"] == len(module.schedule) > loaded.counters["iteration"]


def test_the_draws_of_a_finished_run_of_format_2_serve_infer(tmp_path):
    quick = {"output.effort": 0.02, "inference.effort": 0.02}
    run = api.infer(SECOND / "priors/config.yaml", checkpoint=SECOND / "priors-finished.ckpt", out=tmp_path, **quick)
    pd.testing.assert_frame_equal(
        run.parameters[["estimate", "lower", "upper"]],
        pd.DataFrame(UNBROKEN["priors"]["parameters"]),
        check_names=False,
    )

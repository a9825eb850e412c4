"""The three commands, through their real entry points, at a tiny size."""

import json

import numpy as np
import pandas as pd
import pytest
import torch

from app import fit, infer, simulate
from app.config.inference import METHODS, InferenceOptions
from app.inference.smc.method import SMC
from app.twists.build import method_for
from tests.helpers.commands import TINY, TRAINING_ALONE
from tests.helpers.models import design, generator, observe, sirs

MODEL = """
data: {observations: observations.csv, edges: edges.csv}
model:
  states: [S, I, R]
  initial: {S: rest, I: start}
  transitions:
    - {jump: S -> I, rate: outside}
    - {jump: S -> I, rate: 0.8, contact: I}
    - {jump: I -> R, rate: recovery}
    - {jump: R -> S, rate: 0.1}
  emissions:
    swab: {S: {neg: 1}, I: {neg: rest, pos: sensitivity}, R: {neg: 1}}
  parameters: {outside: 0.2, recovery: 0.4, start: 0.3, sensitivity: 0.85}
wandb: {mode: disabled}
"""


def run(command, config, out, *settings):
    assert command.main(["--config", str(config), f"out={out}", *settings]) == 0
    return out


def metrics(out):
    return json.loads((out / "metrics.json").read_text())


def estimates(out):
    return pd.read_csv(out / "parameters.csv", index_col="name")["estimate"]


@pytest.fixture
def study(tmp_path):
    (tmp_path / "edges.csv").write_text("source,target\n007,b\nb,c\n")
    rows = ["007,0,pos", "b,0,neg", "c,0,", "007,1.5,neg", "b,1.5,pos", "c,3,pos", "alone,2,neg", "alone,4,pos"]
    (tmp_path / "observations.csv").write_text("\n".join(["node,time,swab", *rows]))
    (tmp_path / "model.yaml").write_text(MODEL)
    return tmp_path / "model.yaml"


@pytest.mark.parametrize("method", METHODS)
def test_every_method_fits_and_then_infers_from_its_checkpoint(method, tmp_path):
    fitted = run(fit, "sirs", tmp_path / "fit", *TINY, TRAINING_ALONE, f"inference.method={method}")
    found = metrics(fitted)
    assert {"log_likelihood", "ess", "seconds", "cross_entropy", "brier", "rpe"} <= found.keys()
    assert np.isfinite(list(found.values())).all() and 0 < found["ess"] <= 1
    assert ((estimates(fitted)[["alpha0", "beta"]] - 0.2).abs() > 1e-4).all()
    truth = pd.Series({"alpha0": 0.1, "alpha1": 1.0, "beta": 0.4, "gamma": 0.05})
    assert found["rpe"] == pytest.approx((estimates(fitted) / truth - 1).abs().sum())
    checkpoint = f"checkpoint={fitted / 'checkpoints/last.ckpt'}"
    inferred = run(infer, "sirs", tmp_path / "infer", *TINY, TRAINING_ALONE, f"inference.method={method}", checkpoint)
    assert metrics(inferred)["log_likelihood"] == pytest.approx(found["log_likelihood"], abs=1e-3)
    assert metrics(inferred)["training_seconds"] == 0


@pytest.mark.parametrize("method", ["twistnet-kl", "tag-dre", "nasx"])
@pytest.mark.parametrize(("command", "config"), [(infer, "paper/sirs_inference"), (fit, "paper/sirs_learning")])
def test_the_papers_configs_run(command, config, method, tmp_path):
    out = run(command, config, tmp_path / "run", *TINY, TRAINING_ALONE, f"inference.method={method}", "output.every=1")
    weights = torch.load(out / "checkpoints/last.ckpt", weights_only=True)["state_dict"]
    assert weights["method.twist.start_head.weight"].any() and metrics(out)["log_likelihood"] < 0


def test_the_stored_config_repeats_the_run_and_another_seed_does_not(tmp_path):
    first = run(fit, "sirs", tmp_path / "first", *TINY, TRAINING_ALONE)
    again = run(fit, first / "config.yaml", tmp_path / "again")
    other = run(fit, first / "config.yaml", tmp_path / "other", "seed=1", "data.seed=0")
    for name in ("parameters.csv", "marginals.csv"):
        assert (first / name).read_text() == (again / name).read_text() != (other / name).read_text()


def test_marginals_carry_the_users_labels_and_agree_with_the_exact_solver(study, tmp_path):
    tables = []
    for method in ("exact", "guided"):
        settings = f"inference.method={method}", "output.every=0.5", "inference.sweeps=1500", "inference.step=0.02"
        out = run(infer, study, tmp_path / method, *settings)
        tables.append(pd.read_csv(out / "marginals.csv", dtype={"node": str}))
    exact, guided = tables
    assert list(exact) == ["series", "node", "time", "S", "I", "R"]
    assert exact.groupby("node")["time"].agg(["min", "max"]).loc[["007", "alone"]].values.tolist() == [[0, 3], [2, 4]]
    assert exact.query("node == '007' and time == 0")["I"].item() == 1
    assert np.abs(exact[["S", "I", "R"]] - guided[["S", "I", "R"]]).max().max() < 0.03


def test_a_sampled_fit_of_simulated_files_ends_near_the_exact_maximum(study, tmp_path):
    design = "data.observations=null", "data.series=150", "data.end=4", "data.visits=6", "data.missing=0.1"
    drawn = run(simulate, study, tmp_path / "drawn", *design) / "fit.yaml"
    start = "model.parameters={outside: 1.0, recovery: 0.08, start: 0.7, sensitivity: 0.5}", TRAINING_ALONE
    best = run(fit, drawn, tmp_path / "exact", "inference.method=exact", "wandb.mode=disabled", *start)
    learned = run(
        fit, drawn, tmp_path / "learned", "inference={method: guided, effort: 0.1}", "wandb.mode=disabled", *start
    )
    assert len(pd.read_csv(learned / "marginals.csv")) == 150 * 3 * 7  # each series at its own visits, and the end
    checkpoint = f"checkpoint={learned / 'checkpoints/last.ckpt'}"
    reached = run(infer, drawn, tmp_path / "check", "inference.method=exact", checkpoint, TRAINING_ALONE)
    assert 0 <= metrics(best)["log_likelihood"] - metrics(reached)["log_likelihood"] < 0.5
    assert metrics(best)["rpe"] < 0.5 and metrics(learned)["brier"] == pytest.approx(metrics(best)["brier"], abs=0.005)


def test_gradient_steps_that_nobody_limited_are_finished_at_the_peak(study, tmp_path):
    design = "data.observations=null", "data.series=40", "data.end=4", "data.visits=4"
    drawn = run(simulate, study, tmp_path / "drawn", *design) / "fit.yaml"
    start = "model.parameters.recovery=3", "model.fixed=[outside, start, sensitivity]", "wandb.mode=disabled"
    start += ("output={report: false, samples: 0, effort: 0.1}",)
    slow = "training={warmup: 0, sleep: {batches: 0}, wake: {reuse: 1, learning_rate: 1e-6}}", "inference.step=0.5"
    best = run(fit, drawn, tmp_path / "exact", "inference.method=exact", *start)
    learned = run(fit, drawn, tmp_path / "learned", "inference={method: twistnet-kl, effort: 0.02}", *start, *slow)
    assert estimates(learned)["recovery"] == pytest.approx(estimates(best)["recovery"], rel=0.03)


def test_simulate_copies_a_studys_design_and_its_events_give_its_truth(study, tmp_path):
    out = run(simulate, study, tmp_path / "drawn")
    real, drawn = (pd.read_csv(folder / "observations.csv").dropna() for folder in (tmp_path, out))
    assert set(zip(real["node"], real["time"], strict=True)) == set(zip(drawn["node"], drawn["time"], strict=True))
    truth, events = np.load(out / "truth.npz"), pd.read_csv(out / "events.csv")
    for index, node in enumerate(truth["nodes"]):
        last = np.flatnonzero(truth["truth"][0, :, index] >= 0)[-1]
        assert "SIR"[truth["truth"][0, last, index]] == events[events["node"] == node]["state"].iloc[-1]
    assert "brier" in metrics(run(infer, out / "fit.yaml", tmp_path / "read", "inference.method=mean-field"))


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        (["inference.particle=3"], "inference.particles"),
        (["model.parameters.recovery=-1"], "recovery"),
        (["model.parameters.recovery=nan"], "recovery"),
        (["model.parameters.recovery=0"], "cannot move from 0"),
        (["model.emissions.swab.S={neg: 0.5, pos: 0.4}"], "model.emissions.swab.S"),
        (["model.initial={S: rest, X: start}"], "X"),
        (["data.edges=absent.csv"], "absent.csv"),
        (["trainer.acelerator=cpu"], "trainer.accelerator"),
        (["trainer.precision=7"], "trainer"),
        (["inference={step: 1e-7, method: mean-field}"], "inference.step"),
        (["resume=true"], "checkpoint"),
    ],
)
def test_bad_input_gets_one_message_and_leaves_nothing(settings, message, study, tmp_path, capsys):
    assert fit.main(["--config", str(study), f"out={tmp_path / 'run'}", *settings]) == 2
    error = capsys.readouterr().err
    assert message in error and "Traceback" not in error and not (tmp_path / "run").exists()


def test_a_component_too_large_for_exact_is_refused(tmp_path, capsys):
    assert fit.main(["--config", "sirs", f"out={tmp_path / 'run'}", "inference.method=exact"]) == 2
    assert "inference.method=guided" in capsys.readouterr().err and not (tmp_path / "run").exists()


def test_dead_particles_end_the_run_with_a_message_and_no_files(study, tmp_path, capsys):
    (tmp_path / "observations.csv").write_text("node,time,swab\n007,0,neg\nb,0,neg\nc,0,neg\nb,1,pos\n")
    rare = "model.parameters={outside: 1e-9, start: 1e-9}", "inference.method=bpf"
    assert infer.main(["--config", str(study), f"out={tmp_path / 'run'}", *rare]) == 2
    assert "at time 1, on the result of node b" in capsys.readouterr().err and not (tmp_path / "run").exists()


def test_a_folder_that_holds_a_run_is_never_overwritten(study, tmp_path, capsys):
    out = run(infer, study, tmp_path / "run", "inference.method=exact")
    before = (out / "metrics.json").read_text()
    for command in (fit, infer, simulate):
        assert command.main(["--config", str(study), f"out={out}"]) == 2
        assert "already holds a run" in capsys.readouterr().err
    assert (out / "metrics.json").read_text() == before


def test_a_small_memory_budget_cuts_the_work_into_chunks(monkeypatch):
    sizes, solve = [], SMC._solve
    monkeypatch.setattr(SMC, "_solve", lambda *given, **more: sizes.append(len(given[2])) or solve(*given, **more))
    model = sirs()
    groups = [observe(model, design(), seed) for seed in range(40)]
    for memory in (16, 0.0005):
        method_for(InferenceOptions(method="guided", sweeps=0, memory=memory)).solve(model, groups, generator())
    assert sizes[0] == sum(sizes[1:]) == 40 and max(sizes[1:]) < 10

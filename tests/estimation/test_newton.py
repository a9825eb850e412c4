"""Fits that stop by themselves, through the commands, against the exact solver and closed forms."""

from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest
import torch

import app
from app import api, infer, simulate
from app.config.checkpoints import load_checkpoint
from app.config.load import load_config
from app.estimation import newton
from app.estimation.objective import Objective, ScoreEstimate
from app.estimation.optimizers import OptimizerRun, exact_round
from app.inference.exact.solver import exact_log_likelihood
from app.runs.folder import CHECKPOINT
from app.runs.plan import build_problem
from benchmarks.held import timed_run
from benchmarks.random_studies import hold
from tests.helpers import models as helpers

BARE = {"output": {"report": False, "samples": 0}, "wandb": {"mode": "disabled"}}
GUIDED = {"inference": {"method": "guided"}, **BARE}
ROUGH = {"inference": {"method": "guided", "effort": 0.02}, **BARE}  # where no figure is looked at
HOUSEHOLD = {
    "states": ["S", "I"],
    "initial": {"S": 0.8, "I": 0.2},
    "transitions": [
        {"jump": "S -> I", "rate": "outside"},
        {"jump": "S -> I", "rate": "within", "contact": "I"},
        {"jump": "I -> S", "rate": "recovery"},
    ],
}
FORMAT_2 = Path(__file__).parents[1] / "fixtures" / "format-2"
FLIPS = [{"jump": "A -> B", "rate": "up"}, {"jump": "B -> A", "rate": "down"}]


def pairs(sizes):
    rows = [(f"{home}.{a}x", f"{home}.{b}x") for home, size in enumerate(sizes) for a in range(size) for b in range(a)]
    return pd.DataFrame(rows, columns=["source", "target"])


def simulated(folder, model, values, seed=0, **tables):
    data = tables.pop("data", {})
    drawn = api.simulate(model=model | {"parameters": values}, data=data, seed=seed, out=folder, **tables, **BARE)
    return drawn.table("observations")


@pytest.fixture(scope="module")
def homes(tmp_path_factory):
    edges, values = pairs([3] * 30), {"outside": 0.08, "within": 0.5, "recovery": 0.7}
    design = {"visits": 8, "end": 8, "missing": 0.1}
    seen = simulated(tmp_path_factory.mktemp("homes"), HOUSEHOLD, values, edges=edges, data=design)
    return {"observations": seen, "edges": edges, "model": HOUSEHOLD, "data": {"start": 0}}


@pytest.fixture(scope="module")
def exact(homes, tmp_path_factory):
    return api.fit(**homes, out=tmp_path_factory.mktemp("exact"), **BARE)


def panel(folder, model, values, count, times, **columns):
    nodes = pd.DataFrame({"node": range(count), **columns})
    design = nodes.merge(pd.DataFrame({"time": times}), how="cross").assign(
        **{next(iter(model.get("emissions", ["state"]))): "A"}
    )
    return {
        "observations": simulated(
            folder, model, values, observations=design[["node", "time", design.columns[-1]]], nodes=nodes
        ),
        "nodes": nodes,
    }


@pytest.mark.parametrize("seed", [2000, 2002])
def test_the_sampler_holds_on_a_small_random_study(seed, tmp_path):
    found = hold(seed, tmp_path, households=25, effort=0.3)
    assert found["holds"] and not found["warnings"], found


def test_auto_is_the_default_for_tables_and_says_what_it_chose(homes, exact, tmp_path, capsys):
    assert exact.metrics["log_likelihood_se"] == 0 and "method: auto" in (exact.folder / "config.yaml").read_text()
    joined = pd.concat([homes["edges"], pd.DataFrame({"source": [f"{at}.0x" for at in range(5)], "target": "5.1x"})])
    joined["weight"] = np.where(np.arange(len(joined)) < len(homes["edges"]), 1, 1e-7)
    mixed = api.fit(**homes | {"edges": joined}, out=tmp_path, inference={"effort": 0.3}, **BARE)
    said = capsys.readouterr().err
    assert "solves 24 connected groups of up to 3 nodes exactly, and samples 1 connected group of up to 18" in said
    np.testing.assert_allclose(mixed.parameters, exact.parameters, rtol=0.06)
    assert mixed.metrics["log_likelihood"] == pytest.approx(exact.metrics["log_likelihood"], abs=0.3)
    assert not mixed.warnings


def test_a_search_that_is_cut_short_says_so_and_resumes_exactly(homes, tmp_path):
    method = ROUGH | homes
    whole = api.fit(**method, out=tmp_path / "whole")
    cut = api.fit(**method, out=tmp_path / "cut", training={"rounds": 1})
    assert any("training.rounds" in each for each in cut.warnings)
    resumed = api.fit(out=tmp_path / "cut", resume="auto", training={"rounds": None})  # all else comes from the run
    assert resumed.parameters.equals(whole.parameters) and resumed.marginals.equals(whole.marginals)


def test_mean_field_says_that_its_error_is_unknown(homes, exact, tmp_path):
    run = api.infer(**homes, **BARE, checkpoint=exact.checkpoint, out=tmp_path, inference={"method": "mean-field"})
    assert "log_likelihood_se" not in run.metrics and any("are unknown" in each for each in run.warnings)
    model = helpers.sirs()
    groups = [helpers.observe(model, helpers.design(2))]
    assert np.isnan(app.MeanField().solve(model, groups, helpers.generator()).log_likelihood_error)


def test_resume_auto_starts_a_run_that_does_not_exist(homes, tmp_path):
    assert api.fit(**homes, out=tmp_path / "new", resume="auto", **BARE).metrics["log_likelihood"] < 0
    with pytest.raises(api.InputError, match="`auto` needs `out`"):
        api.fit(**homes, resume="auto", **BARE)


def test_gradient_steps_that_stop_short_blame_the_fit_and_not_the_data(homes, tmp_path):
    model = HOUSEHOLD | {"parameters": {"outside": 0.5, "within": 0.01, "recovery": 0.2}}
    run = api.fit(**homes | {"model": model}, out=tmp_path, training={"optimizer": "adam", "rounds": 1}, **ROUGH)
    assert any("Gradient steps crawl" in each for each in run.warnings)
    assert not any("cannot identify" in each or "one side only" in each for each in run.warnings)


def test_a_spent_budget_is_warned_of(homes, tmp_path, monkeypatch):
    monkeypatch.setattr(newton, "MULTI_START", newton.MultiStartSettings(most_work=1, most_sweeps=1))
    run = api.fit(**homes, out=tmp_path, **ROUGH)
    assert any("used up its budget" in each for each in run.warnings)


@pytest.mark.parametrize("method", ["auto", "guided"])
def test_a_symmetric_start_is_left(method, tmp_path):
    rows = {"A": {"A": "rest", "B": "pa"}, "B": {"A": "rest", "B": "pb"}}
    model = {"states": ["A", "B"], "initial": {"A": 0.5, "B": 0.5}, "transitions": FLIPS, "emissions": {"y": rows}}
    data = panel(tmp_path / "data", model, {"up": 0.1, "down": 0.1, "pa": 0.1, "pb": 0.9}, 40, np.arange(10))
    start = {"parameters": {"up": 0.3, "down": 0.3, "pa": 0.5, "pb": 0.5}}
    run = api.fit(
        **data, model=model | start, out=tmp_path / "run", inference={"method": method}, training={"starts": 1}, **BARE
    )
    assert sorted(run.parameters.loc[["pa", "pb"], "estimate"]) == pytest.approx([0.1, 0.9], abs=0.1)


def test_a_calendar_year_is_centred_and_its_checkpoint_remembers(tmp_path):
    model = {
        "states": ["A", "B"],
        "initial": {"A": 1},
        "transitions": [FLIPS[0] | {"covariates": {"year": "b"}}, FLIPS[1]],
    }
    years = np.tile([-2.0, -1, 0, 1, 2], 20)
    data = panel(tmp_path / "data", model, {"up": 0.2, "down": 0.3, "b": 0.6}, 100, np.arange(4), year=years)
    near = api.fit(**data, model=model, out=tmp_path / "near", **BARE)
    data["nodes"]["year"] += 2020
    far = api.fit(**data, model=model, out=tmp_path / "far", **BARE)
    np.testing.assert_allclose(far.parameters, near.parameters, rtol=1e-3)
    assert load_checkpoint(far.folder / CHECKPOINT)["config"]["model"]["centres"] == {"year": 2020}
    again = api.infer(**data, model=model, checkpoint=far.checkpoint, out=tmp_path / "again", **BARE)
    assert again.metrics["log_likelihood"] == pytest.approx(near.metrics["log_likelihood"], abs=1e-5)


def test_a_fast_subgroup_does_not_end_on_the_plateau_beyond_it(tmp_path):
    terms = [each | {"covariates": {"fast": "b"}} for each in FLIPS]
    model, fast = {"states": ["A", "B"], "initial": {"A": 1}, "transitions": terms}, np.arange(200) % 5 == 0
    times = [0, 0.4, 0.8, 1.2, 8, 16]
    data = panel(tmp_path / "data", model, {"up": 0.05, "down": 0.05, "b": 2.8}, 200, times, fast=fast * 1)
    run = api.fit(**data, model=model, out=tmp_path / "run", **GUIDED)
    assert run.parameters.loc["b", "estimate"] == pytest.approx(2.8, abs=0.7) and not run.warnings


def test_an_exact_fit_whose_rates_ran_off_climbs_from_other_starts(tmp_path):
    """Every subject changes state at every visit, which only endless rates come near to."""
    seen = pd.DataFrame([(node, time, "AB"[(node + time) % 2]) for node in range(4) for time in range(4)])
    model = {"states": ["A", "B"], "initial": {"A": 0.5, "B": 0.5}, "transitions": FLIPS}
    model["parameters"] = {"up": 40, "down": 40}
    run = api.fit(observations=seen.set_axis(["node", "time", "state"], axis=1), model=model, out=tmp_path, **BARE)
    assert len(load_checkpoint(run.checkpoint)["search"]["heights"]) >= newton.MULTI_START.agreeing


class Seasonal(app.Rates):
    def __init__(self, changes=()):
        super().__init__(2, [(0, 1)])
        self.changes = changes

    def forward(self, occupancy, batch, steps):
        late = batch.graph.to_nodes(batch.elapsed[:, steps]) >= 1
        rate = torch.where(late, 0.1, 2.0).to(occupancy)[..., None].expand(occupancy.shape[:3])
        return torch.stack([rate, 0 * rate], dim=-1)[..., None]


def test_exact_follows_rates_that_name_their_changes_and_refuses_others():
    test, seen = app.Categorical("AB", np.eye(2).tolist()), pd.DataFrame({"node": 1, "time": [0, 3], "y": "A"})
    named, unnamed = (app.Model([1, 0], Seasonal(changes), {"y": test}) for changes in ((1.0,), ()))
    study = app.Study.from_frames(seen, model=named)
    assert app.Exact().posterior(named, study).log_likelihood == pytest.approx(-2.2)
    with pytest.raises(app.InputError, match="they vary with time"):
        app.Exact().posterior(unnamed, study)


def test_a_parameter_set_beside_a_checkpoint_replaces_its_value(homes, exact, tmp_path, capsys):
    def values(run):
        stored = load_config(str(run.folder / "config.yaml")).model.parameters
        assert stored == pytest.approx(run.parameters["estimate"].to_dict())
        return run.parameters["estimate"].to_dict()

    config, fitted = exact.folder / "config.yaml", exact.parameters["estimate"].to_dict()
    start = api.infer(config, checkpoint=exact.checkpoint, model={"parameters": {"within": 9}}, out=tmp_path / "a")
    assert values(start) == pytest.approx(fitted) and "replace those that the config gives" in capsys.readouterr().err
    changed = api.infer(config, checkpoint=exact.checkpoint, parameters={"within": 9}, out=tmp_path / "b")
    assert values(changed) == pytest.approx(fitted | {"within": 9})
    arguments = ["--config", str(config), f"checkpoint={exact.checkpoint}", "model.parameters.within=9"]
    for command in (infer, simulate):
        assert command.main([*arguments, f"out={tmp_path / command.__name__}"]) == 0
        assert values(api.Run(tmp_path / command.__name__)) == pytest.approx(fitted | {"within": 9})
    assert api.infer(changed.folder / "config.yaml", out=tmp_path / "c").marginals.equals(changed.marginals)


def test_a_sampled_search_from_several_starts_ends_on_the_exact_peak(tmp_path):
    """Both states' results are learned, and the start has them alike."""
    rows = {"S": {"no": "rest", "yes": "false"}, "I": {"no": "rest", "yes": "true"}}
    model, edges = HOUSEHOLD | {"emissions": {"swab": rows}, "fixed": ["outside", "recovery"]}, pairs([2] * 40)
    values = {"outside": 0.05, "within": 0.5, "recovery": 0.3, "false": 0.05, "true": 0.85}
    seen = simulated(tmp_path / "data", model, values, edges=edges, data={"visits": 8, "end": 8, "missing": 0})
    given = {"observations": seen, "edges": edges, "data": {"start": 0}, **BARE}
    given["model"] = model | {"parameters": values | {"false": 0.5, "true": 0.5}}
    given["output"] = BARE["output"] | {"intervals": False}
    best = api.fit(**given, out=tmp_path / "exact")
    run = api.fit(**given, out=tmp_path / "run", inference={"method": "guided", "effort": 0.3})
    assert len(load_checkpoint(run.checkpoint)["search"]["heights"]) > 1
    at_estimate = api.infer(**given, checkpoint=run.checkpoint, out=tmp_path / "at", inference={"method": "exact"})
    assert at_estimate.metrics["log_likelihood"] > best.metrics["log_likelihood"] - 0.3


def test_a_rate_that_runs_off_to_infinity_is_not_chased(tmp_path):
    """Nobody is ever seen in B, so the faster it is left the better."""
    terms = [{"jump": "A -> B", "rate": 0.05}, {"jump": "B -> A", "rate": "down"}]
    seen = pd.DataFrame({"node": np.arange(10).repeat(3), "time": [0, 1, 2] * 10, "state": "A"})
    run = api.fit(
        observations=seen, model={"states": ["A", "B"], "initial": {"A": 1}, "transitions": terms}, out=tmp_path, **BARE
    )
    estimate, _, upper = run.parameters.loc["down"]
    assert estimate < 1e4 and upper == np.inf and run.metrics["log_likelihood"] > -0.01


def test_a_fit_goes_on_from_a_higher_point_of_a_profile(tmp_path):
    """A second route explains the four nodes with x = 1. It starts so low that the likelihood has no slope in it."""
    seen = pd.DataFrame({"node": range(100), "time": 1, "state": ["B"] * 40 + ["A"] * 60, "x": [1] * 4 + [0] * 96})
    terms = [{"jump": "A -> B", "rate": "usual"}, {"jump": "A -> B", "rate": "extra", "covariates": {"x": 30}}]
    model = {"states": ["A", "B"], "initial": {"A": 1}, "transitions": terms}
    model["parameters"] = {"usual": 0.5, "extra": 1e-20}
    given = {"observations": seen, "model": model, "data": {"start": 0}, "training": {"rescale_start": False}, **BARE}
    peak = 36 * np.log(36 / 96) + 60 * np.log(60 / 96)
    alone = api.fit(**given | {"output": BARE["output"] | {"intervals": False}}, out=tmp_path / "alone")
    assert alone.metrics["log_likelihood"] < peak - 3
    run = api.fit(**given, out=tmp_path / "run")
    assert run.parameters.loc["usual", "estimate"] == pytest.approx(-np.log(60 / 96), rel=1e-3)
    assert not any("not settled" in each for each in run.warnings)
    # Without the second route, the best fit lies 3.7 nats lower. At the lower end, the four lose 1.92 together.
    least = -np.log(1 - np.exp(-1.92 / 4)) + np.log(60 / 96)
    assert run.parameters.loc["extra", ["lower", "upper"]].tolist() == pytest.approx(
        [least / np.exp(30), np.inf], rel=0.1, abs=0
    )
    inferred = api.infer(**given, checkpoint=run.checkpoint, out=tmp_path / "infer")
    for each in (run, inferred, api.fit(out=run.folder, resume=True, **{"output.intervals": False})):
        assert each.metrics["log_likelihood"] == pytest.approx(peak, abs=0.02)


def test_a_small_study_with_learned_labels_gets_every_start(tmp_path):
    rows = {"A": {"A": "rest", "B": "pa"}, "B": {"A": "rest", "B": "pb"}}
    model = {"states": ["A", "B"], "initial": {"A": 1}, "transitions": FLIPS, "emissions": {"y": rows}}
    values = {"up": 0.2, "down": 0.2, "pa": 0.05, "pb": 0.95}
    data = panel(tmp_path / "data", model, values, 30, np.arange(5))
    run = api.fit(**data, model=model | {"parameters": values, "fixed": ["up", "down"]}, out=tmp_path / "run", **BARE)
    assert len(load_checkpoint(run.checkpoint)["search"]["heights"]) == newton.MULTI_START.exact_starts


def test_a_start_with_no_finite_slope_is_given_up(monkeypatch):
    model = helpers.sirs()
    objective = Objective(model, [helpers.observe(model, helpers.design(2))], [])
    found = newton.MaximumLikelihood(objective, 2, 1.0)
    state = found.init()
    while state.best is None:
        state = found.step(state.stored(), 0)[0]
    monkeypatch.setattr("app.estimation.objective.gradient", lambda *_: np.full(len(model.names), np.nan))
    for _ in range(3):
        if not state.settled:
            state = found.step(state.stored(), 1)[0]
    assert state.settled and np.isfinite(state.run.value)


def test_a_rate_that_one_on_a_boundary_can_replace_has_no_lower_end(tmp_path):
    """In this study I -> S, which is fitted as 0, explains the swabs as well as I -> R does."""
    assert hold(106, tmp_path, effort=0.3)["holds"]  # so the sampler follows that bent ridge too
    config, run = tmp_path / "model.yaml", api.Run(tmp_path / "exact")
    found = run.parameters
    assert found.loc["is_rate", "estimate"] < 1e-3 and found.loc["ir_rate", "estimate"] > 0.5
    swapped = {**found["estimate"], "ir_rate": 1e-9, "is_rate": found.loc["ir_rate", "estimate"]}
    settings = [f"model.parameters.{name}={value:.9e}" for name, value in swapped.items()]
    other = timed_run("infer", config, tmp_path / "other", "output.report=false", *settings)[0]
    assert run.metrics["log_likelihood"] - other.metrics["log_likelihood"] < 1
    assert found.loc["ir_rate", "lower"] == 0


def test_the_fitted_series_likelihood_counts_exact_and_sampled_groups(tmp_path, monkeypatch):
    monkeypatch.setattr(app.Auto, "cheap_joint_states", 9)
    monkeypatch.setattr(app.Auto, "spare_work", 0)
    data = {"num_nodes": 7, "degree": 2.0, "train_series": 6, "test_series": 1}
    settings = {"data": data, "wandb": {"mode": "disabled"}, "output": {"samples": 0, "report": False, "effort": 0.1}}
    run = api.fit("sirs", inference={"method": "auto", "effort": 0.1}, out=tmp_path, **settings)
    values = [f"model.parameters.{name}={value:.17e}" for name, value in run.parameters["estimate"].items()]
    problem = build_problem(load_config(str(tmp_path / "config.yaml"), values))
    exact = exact_log_likelihood(problem.model, problem.study.train).sum().item()
    assert all(app.Auto.divide(problem.model, problem.study.train))
    error = run.metrics["train_log_likelihood_se"]
    assert 0 < error < 0.5 and run.metrics["train_log_likelihood"] == pytest.approx(exact, abs=helpers.SIGMAS * error)


def test_a_state_stored_under_the_earlier_names_of_its_fields_opens():
    found = [load_checkpoint(path).get("search") or {} for path in FORMAT_2.glob("*/checkpoints/*.ckpt")]
    (stored, *_) = (each for each in found if "climb" in each)
    state = newton.MaximumLikelihoodState.restored(stored)
    assert np.array_equal(state.run.point, stored["climb"]["point"])
    assert (state.run.stencil is None) == (stored["climb"]["probes"] is None) and "run" in state.stored()


def test_a_run_ends_where_rounding_hides_the_slope(monkeypatch):
    """After a failed line search SciPy returns the first point, with the value of its last trial."""
    failed = SimpleNamespace(x=np.zeros(1), fun=-4e-6, jac=np.ones(1), nit=0)
    monkeypatch.setattr("app.estimation.optimizers.minimize", lambda *_, **__: failed)
    objective = SimpleNamespace(at=lambda point: ScoreEstimate(0.0, np.ones((1, 1))))
    exact_round(objective, run := OptimizerRun(np.zeros(1)))
    assert run.ended == "peak"

"""A twist that was trained once, on graphs and at rates that it never saw; and one that foresees counts."""

import time
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import networkx as nx
import numpy as np
import pandas as pd
import torch
from lightning import Trainer

import app
from app import api
from app.config.schema import NetworkOptions
from app.config.settings import config_with
from app.model.paths import redraw_results, sample_paths
from app.model.study import Group, StudyData
from app.runs.plan import build_problem
from app.runs.stored_twist import load_twist, with_stored_twist
from app.twists.graph_encoder import DataShape
from app.twists.learned import RECIPES, GraphTwist
from benchmarks.common import Figures, run_parts
from benchmarks.rules_studies import settings
from examples.own_potential import NoisyCount

UNSEEN = {"alpha0": 0.07, "alpha1": 1.3, "beta": 0.5, "gamma": 0.08}
ONE_SERIES = {"seed": 8, "data.train_series": 1, "data.test_series": 1, "output.every": 10}
STEP = 0.1


def runs(method: app.SMC, model: app.Model, groups: list[Group], count: int) -> tuple[np.ndarray, float]:
    """[run, group] log-likelihoods, and the CPU seconds of one run."""
    started = time.process_time()
    found = [method.solve(model, groups, torch.Generator().manual_seed(seed)) for seed in range(count)]
    return np.array([[each.log_likelihood for each in run] for run in found]), (time.process_time() - started) / count


def at_equal_time(twist: app.Twist, model: app.Model, groups: list[Group], count: int) -> dict[str, tuple]:
    """The twist with 100 particles, and the guide with as many as take that long."""
    smc = partial(app.SMC, sweeps=0, step=STEP)
    runs(smc(twist, particles=2), model, groups, 1)  # which loads the kernels
    learned = runs(smc(twist, particles=100), model, groups, count)
    few, many = (runs(smc(app.Guide(), particles=each), model, groups, 1)[1] for each in (2, 400))
    particles = round(400 * (learned[1] - few) / (many - few))
    return {"twist": learned, "guide": runs(smc(app.Guide(), particles=particles), model, groups, count)}


def against_sweeps(file: str, given: dict[str, Any], count: int = 4) -> Figures:
    """Log-likelihoods less that of the sweeps, with standard errors. Halving the step extrapolates it away."""
    config, checkpoint = with_stored_twist(config_with(file, given | ONE_SERIES))
    problem = build_problem(config)
    model, groups = problem.model, problem.study.test
    twist: Any = load_twist(problem.build_method(), checkpoint).twist
    found = at_equal_time(twist, model, groups, count)
    found["twist_at_half_the_step"] = runs(app.SMC(twist, sweeps=0, step=STEP / 2, particles=100), model, groups, count)
    found["brief_sweeps"] = runs(app.SMC(app.Guide(), effort=0.02), model, groups, 2)
    started = time.process_time()
    swept = app.SMC(app.Guide()).posterior(model, problem.study)
    figures: Figures = {"sweeps": {"error": swept.log_likelihood_error, "cpu_seconds": time.process_time() - started}}
    for name, (values, seconds) in found.items():
        gaps = values.sum(1) - swept.log_likelihood
        figures[name] = {"gap": gaps.mean(), "error": gaps.std(ddof=1) / len(gaps) ** 0.5, "cpu_seconds": seconds}
    return figures | {"extrapolated_gap": 2 * figures["twist_at_half_the_step"]["gap"] - figures["twist"]["gap"]}


def sirs(nodes: int, scratch: Path) -> Figures:
    given = {"data.num_nodes": nodes, "data.true_parameters": UNSEEN, "model.parameters": UNSEEN}
    return against_sweeps("sirs", given | {"inference.twist": "sirs"}, 4 if nodes < 5000 else 2)


def threshold(scratch: Path) -> Figures:
    config = config_with("rules", settings("threshold", 0))
    model = {name: vars(config.model)[name] for name in ("states", "initial", "transitions", "emissions")}
    data = {"regular": True, "degree": 6}
    run = api.fit("twist", model=model, data=data, training={"rounds": 6}, wandb={"mode": "disabled"}, out=scratch)
    given = settings("threshold", 0) | {"data.num_nodes": 1024, "inference.twist": run.checkpoint}
    return against_sweeps("rules", given)


def _counted(nodes: int, series: int, spread: float = 0.3) -> tuple[app.Model, StudyData]:
    """SIRS, seen only through five noisy counts of the infected."""
    model = app.declare("sirs", potentials={"ill": NoisyCount()}, parameters={"alpha0": 0.05, "alpha1": spread})
    first = pd.DataFrame({"series": range(series), "node": 0, "time": 0, "state": "S"})
    counts = first[["series"]].merge(pd.DataFrame({"time": [2, 4, 6, 8, 10], "ill": 0}), how="cross")
    study = app.Study.from_frames(first, nx.random_regular_graph(4, nodes, seed=0), counts=counts, model=model)
    batch = model.batch(study.train, STEP)
    generator = torch.Generator().manual_seed(1)
    drawn = redraw_results(model, batch, sample_paths(model, batch, 1, generator)[..., 0], generator).counts["ill"]
    values = (np.append(np.nan, own[~own.isnan()]) for own in drawn)
    groups = [replace(group, counts={"ill": own}) for group, own in zip(study.train, values, strict=True)]
    return model, StudyData(groups, groups)


def potential(nodes: int, batches: int, scratch: Path) -> Figures:
    torch.manual_seed(0)
    model, study = _counted(nodes, 16)
    sizes = NetworkOptions(table_width=4, pair_rank=0)  # a narrow table leaves time for more particles
    twist = GraphTwist(RECIPES["twistnet-kl"], app.Guide(), sizes, model, DataShape.of(model, study.train))
    method = app.SMC(twist, step=STEP)
    training = {"rounds": 1, "warmup": batches, "sleep": {"reuse": 2}, "wake": {"batches": 0}}
    trainer = Trainer(logger=False, enable_checkpointing=False, enable_progress_bar=False, accelerator="cpu")
    trainer.fit(app.WakeSleep(model, method, training), datamodule=app.StudyDataModule(study, validation=0))
    figures: Figures = {}
    # Counts that the model expects, and those of an epidemic that spreads twice as fast, as early in a fit.
    for case, counts in {"usual": study, "unusual": _counted(nodes, 16, 0.6)[1]}.items():
        for name, (values, seconds) in at_equal_time(twist, model, counts.test, 8).items():
            spread = {"variance": values.var(0, ddof=1).mean(), "cpu_seconds": seconds}
            figures[f"{case}/{name}"] = {"log_likelihood": values.sum(1).mean(), **spread}
        if nodes < 8:
            figures[f"{case}/exact"] = app.Exact().posterior(model, counts).log_likelihood
    return figures


PARTS: dict[str, Any] = {f"sirs_{nodes}": partial(sirs, nodes) for nodes in (256, 2048, 8192)}
PARTS |= {
    "threshold": threshold,
    "potential": partial(potential, 128, 400),
    "small_potential": partial(potential, 6, 60),
}

if __name__ == "__main__":
    run_parts("twist", __doc__, PARTS)

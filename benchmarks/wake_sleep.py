"""The fit of conf/sirs.yaml: its distance from the maximum likelihood, what sleep taught its twist, and its curves."""

from pathlib import Path
from typing import cast

import numpy as np
import pandas as pd
import torch
from matplotlib.figure import Figure

from app import api
from app.common.seeding import make_generator
from app.config.load import run_config
from app.estimation.newton import MaximumLikelihoodState
from app.inference.smc.method import SMC
from app.inference.smc.sleep import Simulation
from app.model.base import Model
from app.model.batch import Batch
from app.model.weights import get_point
from app.runs.plan import build_problem
from app.training.wake_sleep import WakeSleep
from benchmarks.common import Figures, measured_run, run_parts
from benchmarks.held import timed_run

PICTURE = Path(__file__).parents[1] / "docs" / "curves.png"
TITLES = {"cross_entropy": "Cross-entropy", "brier": "Brier score", "rpe": "Relative parameter error", "ess": "ESS"}


def sirs(scratch: Path) -> Figures:
    cost = measured_run("fit", "conf/sirs.yaml", scratch / "fit")
    run = api.Run(scratch / "fit")
    draw_curves(run.table("history"))
    trained = WakeSleep.load_from_checkpoint(run.checkpoint)
    problem = build_problem(run_config(run.folder))
    batch = trained.model.batch(problem.study.test, trained.method.step(trained.model, problem.study.test))
    twists = cast(list[SMC], [problem.build_method(), trained.method])
    variances = [likelihood_variances(each, trained.model, batch) for each in twists]
    log_ratios = np.log(variances[1] / variances[0])  # paired by series
    return cost | {
        "estimates": trained.model.values(),
        "nats_short": nats_short(trained.model, scratch),
        "sleep_loss": [sleep_loss(each, trained.model, batch) for each in twists],
        "variance": [each.mean() for each in variances],
        "log_variance_ratio": log_ratios.mean(),
        "log_variance_ratio_se": log_ratios.std(ddof=1) / len(log_ratios) ** 0.5,
    }


def nats_short(model: Model, scratch: Path) -> float:
    """Of the peak that Newton's method finds on the same data with no twist, by the curvature there."""
    quick = "output={likelihood_error: false, samples: 0, report: false, intervals: false}", "data.test_series=1"
    run = timed_run("fit", Path("conf/sirs.yaml"), scratch / "newton", "inference.method=guided", *quick)[0]
    peak = WakeSleep.load_from_checkpoint(run.checkpoint)
    information = MaximumLikelihoodState.restored(peak.estimator_state).run.information
    assert information is not None
    way = get_point(model) - get_point(peak.model)
    return float(way @ information.matrix @ way / 2)


def likelihood_variances(method: SMC, model: Model, batch: Batch, particles: int = 10, runs: int = 6) -> np.ndarray:
    """Of each series' log-likelihood, over runs of SMC."""
    found = [method.sample(model, batch, make_generator("cpu", seed), particles) for seed in range(runs)]
    return np.var([each.log_likelihood.numpy() for each in found], axis=0, ddof=1)


@torch.no_grad()
def sleep_loss(method: SMC, model: Model, batch: Batch) -> float:
    """Per node, on the same simulated paths for every twist."""
    simulation = Simulation(method, model, batch, make_generator("cpu", 0))
    return float(simulation.loss(slice(0, batch.num_steps), 1))


def draw_curves(history: pd.DataFrame) -> None:
    figure = Figure(figsize=(9, 2.2), layout="constrained")
    for axes, (name, title) in zip(figure.subplots(1, len(TITLES)), TITLES.items(), strict=True):
        axes.plot(history[history["name"] == f"evaluation/{name}"]["value"].to_numpy(), marker=".", color="#a50f15")
        axes.set(title=title, xlabel="round", xticks=range(0, 13, 4), ylim=(0, 1) if name == "ess" else None)
    figure.savefig(PICTURE, dpi=110)


if __name__ == "__main__":
    run_parts("wake_sleep", __doc__, {"sirs": sirs})

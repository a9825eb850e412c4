"""Holding a fit to the exact likelihood, for the benchmarks of hard and of random studies."""

import contextlib
import io
import time
from pathlib import Path

import numpy as np
import torch

from app import api
from app.config.load import load_config, run_config
from app.fit import fit
from app.infer import infer
from app.inference.exact.solver import exact_log_likelihood
from app.runs.plan import build_problem

QUIET = "wandb.mode=disabled", "trainer.enable_progress_bar=false"


def timed_run(command: str, config: Path, out: Path, *settings: str) -> tuple[api.Run, dict[str, float]]:
    """A command in this process, so without its imports. CPU seconds are summed over the cores."""
    wall, cpu = time.perf_counter(), time.process_time()
    with contextlib.redirect_stdout(io.StringIO()), contextlib.redirect_stderr(io.StringIO()):
        folder = (fit if command == "fit" else infer)(load_config(str(config), [f"out={out}", *QUIET, *settings]))
    return api.Run(folder), {"seconds": time.perf_counter() - wall, "cpu_seconds": time.process_time() - cpu}


@torch.no_grad()
def exact_at(config: Path, run: api.Run, *settings: str) -> float:
    """The exact log-likelihood at a run's estimates."""
    problem = build_problem(load_config(str(config), [*settings, *fitted(run)]))
    return float(exact_log_likelihood(problem.model, problem.study.train).sum())


def fitted(run: api.Run) -> list[str]:
    """The settings that give a model a run's estimates."""
    centres = run_config(run.folder).model.centres.items()
    values = [f"model.parameters.{name}={value:.17e}" for name, value in run.parameters["estimate"].items()]
    return values + [f"model.centres.{name}={value}" for name, value in centres]


def width(lower: float, upper: float, kind: str = "rate") -> float:
    """Of an interval: in logs for a rate, in logits for a probability, and as it is for an effect."""
    ends = np.array([lower, upper])
    with np.errstate(divide="ignore"):
        ends = np.log(ends) if kind == "rate" else np.log(ends / (1 - ends)) if kind == "probability" else ends
    return float(ends[1] - ends[0])

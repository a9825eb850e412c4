"""Large single series of SIRS. Needs a quiet machine and about 16 GB."""

import os
import sys
from itertools import product
from pathlib import Path

import numpy as np
import pandas as pd

from benchmarks.common import NO_EXTRAS, Figures, measured, measured_run, metrics_of, run_parts

TRUTH = "model.parameters={alpha0: 0.1, alpha1: 1.0, beta: 0.4, gamma: 0.05}"
START = "model.parameters={alpha0: 0.2, alpha1: 0.2, beta: 0.2, gamma: 0.2}"
ONE_SERIES = "data={train_series: 1, test_series: 1}"
SEEDS, PAIRS = 4, 3


def million(scratch: Path) -> Figures:
    """By the commands, with reading, writing and the report. Marginals are at 11 times."""
    _compile(scratch, "mean-field")
    rows = {"simulate": _simulated(scratch, 1_000_000, "output.every=1")}
    rows["mean-field"] = measured_run(
        "infer", scratch / "data/fit.yaml", scratch / "run", "inference.method=mean-field"
    )
    rows["mean-field"] |= {name: metrics_of(scratch / "run")[name] for name in ("seconds", "brier", "cross_entropy")}
    return rows


def million_sweeps(scratch: Path) -> Figures:
    """The same series by the default method."""
    _compile(scratch, "auto")
    _simulated(scratch, 1_000_000, "output.every=1")
    cost = measured_run("infer", scratch / "data/fit.yaml", scratch / "run")
    return cost | metrics_of(scratch / "run") | {"warnings": (scratch / "run/warnings.txt").read_text().splitlines()}


def fit(scratch: Path) -> Figures:
    """100,000 nodes by the default method, with every rate from 0.2, and marginals at 11 times."""
    _compile(scratch, "auto")
    _simulated(scratch, 100_000, "output.every=1")
    cost = measured_run("fit", scratch / "data/fit.yaml", scratch / "run", START, "wandb.mode=disabled")
    table = pd.read_csv(scratch / "run/parameters.csv", index_col="name").dropna(axis=1)
    warnings = (scratch / "run/warnings.txt").read_text().splitlines()
    return cost | metrics_of(scratch / "run") | {"parameters": table.to_dict("index"), "warnings": warnings}


def cores(scratch: Path) -> Figures:
    """`guided` on one series of 5,000 nodes, on one thread and on two in turn."""
    _compile(scratch, "guided")
    _simulated(scratch, 5000, "output.every=1")
    runs: dict[str, list[Figures]] = {"1": [], "2": []}
    for repeat, threads in product(range(PAIRS), runs):
        out = scratch / f"run-{repeat}-{threads}"
        settings = "--config", scratch / "data/fit.yaml", f"out={out}", "inference.method=guided"
        cost = measured(sys.executable, "-m", "app.infer", *settings, env=os.environ | {"OMP_NUM_THREADS": threads})
        runs[threads].append(cost | {name: metrics_of(out)[name] for name in ("seconds", "log_likelihood")})
    one, two = (np.median([run["process_seconds"] for run in own]) for own in runs.values())
    same = len({path.read_bytes() for path in scratch.glob("run-*/marginals.csv")}) == 1
    return {**runs, "speed_up": one / two, "same_marginals": same}


def _simulated(scratch: Path, nodes: int, *settings: str) -> Figures:
    return measured_run("simulate", "sirs", scratch / "data", TRUTH, ONE_SERIES, f"data.num_nodes={nodes}", *settings)


def _compile(scratch: Path, method: str) -> None:
    _simulated(scratch := scratch / "tiny", 20)
    settings = f"inference={{method: {method}, effort: 0.01}}", "output.effort=0.1"
    measured_run("infer", scratch / "data/fit.yaml", scratch / "run", *settings)


def spread(scratch: Path) -> Figures:
    """The log-likelihood of one series of 10,000 nodes by `guided`, over seeds."""
    from benchmarks.held import timed_run

    measured_run("simulate", "sirs", scratch / "data", TRUTH, ONE_SERIES, "data.num_nodes=10000", "output.every=10")
    runs = []
    for seed in range(SEEDS):
        settings = "inference.method=guided", f"seed={seed}"
        run, cost = timed_run("infer", scratch / "data/fit.yaml", scratch / str(seed), *settings)
        runs.append(cost | {name: run.metrics[name] for name in ("log_likelihood", "log_likelihood_se")})
        print(runs[-1], flush=True)
    return {"runs": runs, "sd": np.std([each["log_likelihood"] for each in runs], ddof=1)}


def linked(scratch: Path) -> Figures:
    """The same model on 2,500 households of four, chained into one group by edges of weight 1e-7, against `exact`."""
    from benchmarks.held import timed_run

    pairs = [(4 * home + a, 4 * home + b, 0.5) for home in range(2500) for a in range(4) for b in range(a)]
    for name, rows in (("edges", pairs), ("linked", pairs + [(4 * home, 4 * home + 4, 1e-7) for home in range(2499)])):
        pd.DataFrame(rows, columns=["source", "target", "weight"]).to_csv(scratch / f"{name}.csv", index=False)
    design = f"data={{kind: panel, end: 10, edges: {scratch / 'edges.csv'}}}", "output.every=10"
    measured_run("simulate", "sirs", scratch / "data", TRUTH, *design)
    config = scratch / "data/fit.yaml"
    exact = timed_run("infer", config, scratch / "exact", "inference.method=exact", NO_EXTRAS)[0].metrics
    run, cost = timed_run(
        "infer", config, scratch / "run", "inference.method=guided", f"data.edges={scratch / 'linked.csv'}"
    )
    error = run.metrics["log_likelihood"] - exact["log_likelihood"]
    return cost | {"log_likelihood_error": error, "log_likelihood_se": run.metrics["log_likelihood_se"]}


if __name__ == "__main__":
    run_parts("scale", __doc__, {part.__name__: part for part in (million, million_sweeps, fit, cores, spread, linked)})

"""Large single series of SIRS, and how cost grows. Needs a quiet machine and about 8 GB."""

import time
from pathlib import Path

import numpy as np
import pandas as pd

from benchmarks.common import NO_EXTRAS, Figures, apart, measured_run, metrics_of, peak_gigabytes, run_parts

TRUTH = "model.parameters={alpha0: 0.1, alpha1: 1.0, beta: 0.4, gamma: 0.05}"
START = "model.parameters={alpha0: 0.2, alpha1: 0.2, beta: 0.2, gamma: 0.2}"
ONE_SERIES = "data={train_series: 1, test_series: 1}"
TENFOLD = {  # settings for simulate, and for infer
    "base": ([], []),
    "nodes": (["data.num_nodes=40000"], []),
    "edges": (["data.degree=50", "model.parameters.alpha1=0.1"], []),
    "particles": ([], ["inference.particles=250"]),
    "series": (["data.train_series=10"], []),
    "steps": ([], ["inference.step=0.01"]),
}


def large(scratch: Path) -> Figures:
    """100,000 nodes, by the commands as a user runs them: all defaults, with reading, writing and the report."""
    rows = {"simulate": measured_run("simulate", "sirs", scratch / "data", TRUTH, ONE_SERIES, "data.num_nodes=100000")}
    for method in ("mean-field", "guided"):
        cost = measured_run("infer", scratch / "data/fit.yaml", scratch / method, f"inference.method={method}")
        kept = {name: metrics_of(scratch / method)[name] for name in ("seconds", "brier", "cross_entropy")}
        rows[method] = cost | kept | {"warnings": (scratch / method / "warnings.txt").read_text().splitlines()}
    return rows


def fit(scratch: Path) -> Figures:
    """The default fit on 10,000 nodes, every rate from 0.2."""
    measured_run("simulate", "sirs", scratch / "data", TRUTH, ONE_SERIES, "data.num_nodes=10000")
    cost = measured_run("fit", scratch / "data/fit.yaml", scratch / "run", START, "wandb.mode=offline")
    table = pd.read_csv(scratch / "run/parameters.csv", index_col="name").dropna(axis=1)
    return cost | {"rpe": metrics_of(scratch / "run")["rpe"], "parameters": table.to_dict("index")}


def spread(scratch: Path) -> Figures:
    """The log-likelihood of one series by `guided` with 25 particles, over 12 runs, or 5 at the largest size."""
    from app.config.load import load_config
    from app.reports.cautions import UNUSABLE, least_spread
    from app.runs.kinds import build_problem
    from app.seeding import make_generator

    rows = {}
    for nodes in (32, 256, 1000, 3000, 10_000, 100_000):
        settings = TRUTH, ONE_SERIES, f"data.num_nodes={nodes}", "inference={method: guided, sweeps: 0}"
        problem = build_problem(load_config("sirs", list(settings)))
        method, largest = problem.build_method(), max(problem.study.test, key=lambda group: len(group.nodes))
        seeds = range(12 if nodes < 100_000 else 5)
        runs = [method.solve(problem.model, [largest], make_generator("cpu", seed))[0] for seed in seeds]
        shown = np.array([least_spread(run, 25, problem.config.inference.resample_below) for run in runs])
        rows[str(nodes)] = {
            "sd": np.std([run.log_likelihood for run in runs], ddof=1),
            "least_spread": shown.mean(),
            "share_warned": (shown > UNUSABLE).mean(),
        }
    return rows


def growth(scratch: Path) -> Figures:
    """`guided` on 4,000 nodes, then with ten times each size. Reading and writing count; the libraries do not."""
    rows: Figures = {}
    for name, (drawn, solved) in TENFOLD.items():
        data = scratch / (name if drawn else "base")
        if not data.exists():
            measured_run("simulate", "sirs", data, TRUTH, ONE_SERIES, "data.num_nodes=4000", *drawn)
        row = rows[name] = apart(_infer, data, scratch / f"run_{name}", solved)
        row |= {f"{key}_growth": row[key] / rows["base"][key] for key in ("seconds", "gigabytes")}
    return rows


def _infer(data: Path, out: Path, settings: list[str]) -> Figures:
    from app.config.load import load_config
    from app.infer import infer
    from app.simulate import simulate

    def run(data: Path, out: Path) -> None:
        chosen = NO_EXTRAS, "inference={method: guided, step: 0.1}", *settings, f"out={out}"
        infer(load_config(str(data / "fit.yaml"), list(chosen)))

    run(simulate(load_config("sirs", [ONE_SERIES, "data.num_nodes=8", f"out={out / 'tiny'}"])), out / "warm")
    before, started = peak_gigabytes(), time.perf_counter()
    run(data, out / "run")
    return {"seconds": time.perf_counter() - started, "gigabytes": peak_gigabytes() - before}


if __name__ == "__main__":
    run_parts("scale", __doc__, {part.__name__: part for part in (large, fit, spread, growth)})

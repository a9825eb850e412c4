"""The engine against known answers. Each part stores its figures in benchmarks/results/engine.json."""

import json
from collections.abc import Callable
from pathlib import Path

import numpy as np
import pandas as pd

from app.config.load import load_config
from app.fit import fit
from app.infer import infer
from benchmarks.common import DATA, NO_EXTRAS, Figures, measured_run, metrics_of, run_parts, sirs_tables

ON_GRID = "inference={method: twistnet-kl, continuous: false}"  # for all but the main job
START = "model.parameters={alpha0: 0.2, alpha1: 0.2, beta: 0.2, gamma: 0.2}"


def main_job(scratch: Path) -> Figures:
    """conf/sirs.yaml as a whole process, with its kernels already compiled. Needs a quiet machine."""
    run = "later run"
    figures: Figures = {run: measured_run("fit", "conf/sirs.yaml", scratch / run, "wandb.mode=offline")}
    return figures | {name: metrics_of(scratch / run)[name] for name in ("rpe", "brier", "cross_entropy", "ess")}


def sweeps(scratch: Path) -> Figures:
    """`guided` with its defaults on sirs/d32, at the true rates."""
    run = _run(
        infer, str(DATA / "sirs/model.yaml"), scratch, *sirs_tables(32), "inference={method: guided, continuous: true}"
    )
    return {
        "brier_over_limit": metrics_of(run)["brier"] / json.loads((DATA / "sirs/d32/answers.json").read_text())["brier"]
    }


def exact(scratch: Path) -> Figures:
    """The exact solver's errors in the summed log-likelihood and, at worst, in a marginal."""
    pens = _run(infer, str(DATA / "cattle/model.yaml"), scratch / "cattle", "inference.method=exact")
    both = pd.read_csv(pens / "marginals.csv").merge(
        pd.read_csv(DATA / "cattle/exact_marginals.csv").astype({"time": float})
    )
    small = _run(infer, str(DATA / "sirs/model.yaml"), scratch / "d6", "inference.method=exact", *sirs_tables(6))
    marginals = pd.read_csv(small / "marginals.csv").sort_values(["series", "time", "node"])[["S", "I", "R"]]
    posterior = np.load(DATA / "sirs/d6/truth.npz")["posterior"].reshape(-1, 3)
    answers = json.loads((DATA / "sirs/d6/answers.json").read_text())
    return {
        "cattle/log_likelihood_error": abs(metrics_of(pens)["log_likelihood"] + 1680.152012),
        "cattle/marginal_error": float((both["C"] - both["p_colonised"]).abs().max()),
        "d6/log_likelihood_error": abs(metrics_of(small)["log_likelihood"] - sum(answers["log_likelihood"])),
        "d6/marginal_error": float(np.abs(marginals.to_numpy() - posterior).max()),
    }


def time_unit(scratch: Path, factor: float) -> Figures:
    """sirs/d32 with every time multiplied by `factor`, still from 0.2."""
    table = pd.read_csv(DATA / "sirs/d32/observations.csv")
    table.assign(time=table["time"] * factor).to_csv(scratch / "observations.csv", index=False)
    settings = (
        f"data.observations={scratch / 'observations.csv'}",
        f"data.end={10 * factor}",
        "output.every=null",
        START,
    )
    found = _estimates(_run(fit, str(DATA / "sirs/model.yaml"), scratch / "run", *settings)) * factor
    best = pd.Series(json.loads((DATA / "sirs/d32/answers.json").read_text())["maximum_likelihood"])
    return {"distance_to_mle": float((found / best - 1).abs().sum())}


def other_rates(scratch: Path, rates: str) -> Figures:
    """Graphs of 5 nodes, where the exact solver gives the maximum-likelihood estimate."""
    data = "data={num_nodes: 5, degree: 3, train_series: 300, test_series: 1}", f"data.true_parameters={rates}"
    found = _estimates(_run(fit, "conf/sirs.yaml", scratch / "run", *data))
    checked = "inference.method=exact", f"model.parameters={rates}"
    best = _estimates(_run(fit, "conf/sirs.yaml", scratch / "exact", *data, *checked))
    return {"distance_to_mle": float((found / best - 1).abs().sum())}


def large_graph(scratch: Path) -> Figures:
    """Other rates on 512 nodes. No maximum is known, so the error is against the truth, and holds the data's luck."""
    data = "data={num_nodes: 512, train_series: 8, test_series: 1}"
    rates = "data.true_parameters={alpha0: 0.15, alpha1: 0.4, beta: 0.6, gamma: 0.25}"
    return {"rpe": metrics_of(_run(fit, "conf/sirs.yaml", scratch / "run", data, rates))["rpe"]}


PARTS: dict[str, Callable[[Path], Figures]] = {
    "main_job": main_job,
    "sweeps": sweeps,
    "exact": exact,
    "times_100": lambda scratch: time_unit(scratch, 100),
    "times_0.01": lambda scratch: time_unit(scratch, 0.01),
    "slow_rates": lambda scratch: other_rates(scratch, "{alpha0: 0.02, alpha1: 0.3, beta: 0.1, gamma: 0.1}"),
    "fast_rates": lambda scratch: other_rates(scratch, "{alpha0: 0.3, alpha1: 2.0, beta: 1.0, gamma: 0.4}"),
    "large_graph": large_graph,
}


def _run(command: Callable[..., Path], config: str, out: Path, *settings: str) -> Path:
    return command(load_config(config, [ON_GRID, *settings, NO_EXTRAS, "wandb.mode=disabled", f"out={out}"]))


def _estimates(run: Path) -> pd.Series:
    return pd.read_csv(run / "parameters.csv", index_col="name")["estimate"]


if __name__ == "__main__":
    run_parts("engine", __doc__, PARTS)

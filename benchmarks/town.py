"""A simulated town: households of 1 to 6, a fifth of the people in schools of 500, and a seasonal rate for everyone.

Half the people are tested in each of seven rounds, two weeks apart.
"""

import math
from pathlib import Path

import numpy as np
import pandas as pd

from app import api
from benchmarks.common import Figures, measured_run, run_parts
from benchmarks.held import timed_run

CONFIG = Path(__file__).parent / "studies/town.yaml"
TRUTH = {"home": 0.04, "school": 0.12, "town": 0.11, "winter": 0.5, "recovery": 0.15}
BARE = "output={samples: 0, report: false}"
POOL_SEEDS, POOL_PEOPLE = range(4), 200


def simulate(scratch: Path, people: int, seed: int = 0, school: int = 500) -> Figures:
    rng, days = np.random.default_rng(seed), np.arange(0, 85, 7)
    nodes = pd.DataFrame(
        {"node": range(people), "household": np.arange(people).repeat(rng.integers(1, 7, people))[:people]}
    )
    pupils = rng.permutation(people)[: people // 5]
    nodes.loc[pupils, "school"] = 1 + np.arange(len(pupils)) // school
    design = nodes[["node"]].merge(pd.DataFrame({"time": days[::2], "state": "S"}), how="cross")
    tables = {
        "nodes": nodes,
        "observations": design[rng.random(len(design)) < 0.5],
        "covariates": pd.DataFrame({"time": days, "season": np.cos(2 * np.pi * (days - 28) / 140)}),
    }
    scratch.mkdir(exist_ok=True)
    for name, table in tables.items():
        table.to_csv(scratch / f"{name}.csv", index=False)
    settings = [f"data.{name}={scratch / name}.csv" for name in tables]
    settings += [f"model.parameters.{name}={value}" for name, value in TRUTH.items()]
    return measured_run("simulate", CONFIG, scratch / "data", f"seed={seed}", *settings)


def smooth(scratch: Path) -> Figures:
    """100,000 people: whole processes with default settings."""
    rows = {
        "simulate": simulate(scratch, 100_000),
        "infer": measured_run("infer", scratch / "data/fit.yaml", scratch / "run"),
    }
    run = api.Run(scratch / "run")
    truth = np.load(scratch / "data/truth.npz")["truth"][0]
    shares = run.marginals.groupby("time")[["S", "I", "R"]].mean().to_numpy()
    error = np.abs(shares - np.eye(3)[truth].mean(1)).max()
    return rows | {
        "metrics": run.metrics,
        "largest_error_of_a_share": error,
        "ever_infected": 1 - shares[-1, 0],
        "warnings": run.warnings,
    }


def fit(scratch: Path) -> Figures:
    """10,000 people, with the starts left open."""
    simulate(scratch, 10_000)
    tables = [f"data.{name}={scratch / 'data' / name}.csv" for name in ("nodes", "observations", "covariates")]
    run, cost = timed_run("fit", CONFIG, scratch / "run", BARE, *tables)
    table = run.parameters.assign(truth=pd.Series(TRUTH))
    holds = bool(((table.lower < table.truth) & (table.truth < table.upper)).all())
    return cost | {"parameters": table.to_dict("index"), "holds": holds, "warnings": run.warnings}


def pools(scratch: Path) -> Figures:
    """The error of pools, where it is largest: a town of 200 with a school of 40, held to the same with all pairs."""
    rows = {}
    for seed in POOL_SEEDS:
        simulate(folder := scratch / str(seed), POOL_PEOPLE, seed)
        paired, pooled = (
            timed_run("infer", folder / "data/fit.yaml", folder / str(size), BARE, f"data.largest_paired={size}")[0]
            for size in (POOL_PEOPLE, 6)
        )
        apart = (pooled.marginals[["S", "I", "R"]] - paired.marginals[["S", "I", "R"]]).abs().to_numpy()
        rows[str(seed)] = {
            "ever_infected": 1 - paired.marginals.groupby("time").S.mean().iloc[-1],
            "log_likelihood_difference": pooled.metrics["log_likelihood"] - paired.metrics["log_likelihood"],
            "its_error": math.hypot(*(run.metrics["log_likelihood_se"] for run in (paired, pooled))),
            "largest_difference_of_a_marginal": apart.max(),
            "mean_difference_of_a_marginal": apart.mean(),
        }
    return rows


if __name__ == "__main__":
    run_parts("town", __doc__, {part.__name__: part for part in (smooth, fit, pools)})

"""Simulation-based calibration of the parameters' posterior, by both routes. It goes on where it was stopped.

Each study draws its parameters from the priors and its data from the model. If the posterior is right, the rank of
the truth among nearly independent draws is uniform (Talts et al., 2018). The log-likelihood is ranked too, because a
sampler that ignored the data would pass on the parameters alone (Modrák et al., 2023).
"""

import time
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd
import torch
from scipy import special, stats

from app import SMC, Exact, Guide, Study, declare, sample_posterior
from app.inference.exact.solver import ExactLikelihood
from app.model.declared import DeclaredModel
from app.model.gillespie import simulate_group
from benchmarks.common import run_studies

MODEL = Path(__file__).with_name("studies") / "pens.yaml"
RATES = {"external": (0.004, 0.4), "within_pen": (0.05, 0.6), "clearance": (0.15, 0.9)}
PROBABILITIES = {"prevalence": (0.1, 0.5), "sensitivity": (0.6, 0.95)}
PENS, ANIMALS, VISITS = 10, 3, 4
EFFECTIVE, RANKED, BINS, LEVEL = 40, 19, 10, 0.05
ROUTES = {"exact": Exact(), "sampled": SMC(Guide())}


def simulated(seed: int) -> tuple[DeclaredModel, Study, np.ndarray]:
    """The model at its usual start, a study, and the true parameters."""
    rng = np.random.default_rng(seed)

    def normal(lower: float, upper: float) -> float:
        return rng.normal((lower + upper) / 2, (upper - lower) / (2 * special.ndtri(0.975)))

    truth = {name: float(np.exp(normal(*np.log(ends)))) for name, ends in RATES.items()}
    truth |= {name: float(special.expit(normal(*special.logit(ends)))) for name, ends in PROBABILITIES.items()}
    model = declare(MODEL, priors={name: {"interval": list(ends)} for name, ends in (RATES | PROBABILITIES).items()})
    true_model = declare(MODEL, parameters=truth)
    assert isinstance(model, DeclaredModel) and isinstance(true_model, DeclaredModel)
    visits = pd.MultiIndex.from_product([range(PENS), range(ANIMALS), range(VISITS)], names=["series", "node", "time"])
    edges = pd.DataFrame([(a, b) for a in range(ANIMALS) for b in range(a)], columns=["source", "target"])
    design = Study.from_frames(visits.to_frame(index=False).assign(swab=0), edges, model=model)
    groups = [simulate_group(true_model, group, rng)[0] for group in design.train]
    return model, replace(design, train=groups, test=groups), np.array([truth[name] for name in model.names])


def study(seed: int) -> pd.DataFrame:
    model, data, truth = simulated(seed)
    found, seconds = {}, {}
    for route, method in ROUTES.items():
        started = time.process_time()
        found[route] = sample_posterior(model, data, method, draws=EFFECTIVE, seed=seed)
        seconds[route] = time.process_time() - started
    likelihood, tables = ExactLikelihood(model, data.train), []

    @torch.no_grad()
    def with_likelihood(values: np.ndarray) -> np.ndarray:
        model.named.assign(values)
        return np.append(values, float(likelihood().sum()))

    for route in ROUTES:
        pooled = found[route].values.reshape(-1, len(truth))
        spaced = pooled[((np.arange(RANKED) + 0.5) * len(pooled) / RANKED).astype(int)]
        ranks = (np.array([with_likelihood(each) for each in spaced]) < with_likelihood(truth)).sum(0)
        columns = {"mean": np.log(pooled).mean(0), "deviation": np.log(pooled).std(0)}
        table = pd.DataFrame({name: np.append(each, np.nan) for name, each in columns.items()})
        names = [*model.names, "log_likelihood"]
        tables.append(table.assign(seed=seed, route=route, name=names, rank=ranks, cpu_seconds=seconds[route]))
    return pd.concat(tables)[["seed", "route", "name", "rank", "mean", "deviation", "cpu_seconds"]]


def summarise(rows: pd.DataFrame) -> dict[str, object]:
    """A chi-squared test of each quantity's ranks. A route fails if any falls below LEVEL over their number."""
    found: dict[str, object] = {"studies": rows["seed"].nunique()}
    for route, own in rows.groupby("route"):
        counts = {
            name: np.bincount(ranks * BINS // (RANKED + 1), minlength=BINS)
            for name, ranks in own.groupby("name", sort=False)["rank"]
        }
        p_values = {name: round(float(stats.chisquare(each).pvalue), 4) for name, each in counts.items()}
        found[route] = {
            "p_values": p_values,
            "passes": min(p_values.values()) > LEVEL / len(p_values),
            "share_within_central_90": round(own["rank"].between(1, RANKED - 1).mean(), 4),
            "counts": {name: " ".join(map(str, each)) for name, each in counts.items()},
            "median_cpu_seconds": round(own["cpu_seconds"].median(), 1),
        }
    # Both routes saw the same studies, so their difference shows a far smaller bias than the ranks can.
    exact, sampled = (rows[rows["route"] == route].dropna().set_index(["name", "seed"]) for route in ROUTES)
    paired = {
        "shift_of_mean_in_deviations": (sampled["mean"] - exact["mean"]) / exact["deviation"],
        "log_ratio_of_deviations": np.log(sampled["deviation"] / exact["deviation"]),
    }
    for name, values in paired.items():
        found[name] = values.groupby("name", sort=False).agg(["mean", "sem"]).round(4).to_dict("index")
    return found


if __name__ == "__main__":
    run_studies("calibration", __doc__, 200, study, summarise)

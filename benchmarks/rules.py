"""Nonlinear rules that are declared, learned or neural, on simulated data. `rules_studies` describes them."""

import time
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import torch
from matplotlib.figure import Figure

from app import api
from app.config.settings import config_with
from app.inference.gibbs.chains import Chains
from app.inference.posterior import GroupPosterior
from app.model.base import Model
from app.model.study import Group
from app.reports.scores import score_marginals
from app.runs.plan import build_problem
from benchmarks.common import Figures, run_parts
from benchmarks.rules_studies import JUMPS, PRESSURES, RULES, settings, terms, time_spent, true_rates

LEARNED = terms("learned", "learned")
BARE = {"samples": 0, "report": False, "likelihood_error": False}
SEEDS = (1, 2, 3)  # the curve's prior and the search were worked out on seed 0


def declared(rule: str, scratch: Path) -> Figures:
    """The default marginals against a long run's, and the cost of a sweep against that of the nearest linear rule."""
    given = settings(rule, 1, **{"data.test_series": 20})
    problem = build_problem(config_with("rules", given))
    brier = api.infer("rules", out=scratch, output=BARE, **given).metrics["brier"]
    groups = problem.study.test
    (chains := Chains(problem.model, groups, 1, reports=True)).start()
    marginals = (each[0] for each in chains.marginals(30, 600))
    limit = score_marginals([GroupPosterior(g, own, 0.0) for g, own in zip(groups, marginals, strict=True)])["brier"]
    lines = [
        np.polyfit(PRESSURES, *each[:1], 1, w=each[1] ** 0.5)
        for each in zip(true_rates(rule), time_spent(problem.study), strict=True)
    ]
    linear = []
    for jump, (slope, base) in zip(JUMPS, lines, strict=True):
        linear.append({"jump": jump, "rate": max(base + 6 * min(slope, 0), 0.02)})
        linear += [{"jump": jump, "rate": abs(slope), "contact": "active" if slope > 0 else "idle"}] * bool(
            abs(slope) > 1e-9
        )
    costs = [
        _sweep_cost(each.model, groups)
        for each in (problem, build_problem(config_with("rules", settings(rule, 1, linear))))
    ]
    return {
        "brier": brier,
        "brier_of_long_run": limit,
        "microseconds_a_node": costs[0],
        "of_linear": costs[0] / costs[1],
    }


def _sweep_cost(model: Model, groups: list[Group]) -> float:
    """With the score, as in a fit."""
    (chains := Chains(model, groups, 1)).start()
    seconds = []
    for _ in range(7):
        started = time.process_time()
        chains.sweep(0, 10)
        seconds.append(time.process_time() - started)
    return min(seconds) / 10 / len(chains.nodes) * 1e6


def learned(rule: str, seed: int, scratch: Path, **more: Any) -> Figures:
    """Both jumps get a learned curve. Points are visited if they hold a thousandth of the time."""
    given = settings(rule, seed, LEARNED, **{"data.test_series": 1} | more)
    started = time.perf_counter()
    begun = time.process_time()
    run = api.fit("rules", out=scratch / "run", **given)
    seconds = {"seconds": time.perf_counter() - started, "cpu_seconds": time.process_time() - begun}
    spent = time_spent(build_problem(config_with("rules", given), fitting=True).study)
    errors = _errors(run.table("responses"), true_rates(rule), spent)
    if (rule, seed) == ("threshold", SEEDS[0]):
        _draw(errors["curves"], true_rates(rule)[0])
    return errors | seconds | {"threads": torch.get_num_threads(), "warnings": run.warnings}


def _draw(curves: dict[str, list], truth: np.ndarray) -> None:
    """The README's picture."""
    figure = Figure(figsize=(5.5, 2.8), layout="constrained")
    axes = figure.subplots()
    axes.fill_between(PRESSURES, curves["lower"][0], curves["upper"][0], color="#fcbba1", label="95% band")
    axes.plot(PRESSURES, curves["rate"][0], color="#a50f15", label="learned")
    axes.plot(PRESSURES, truth, "o", color="black", markersize=4, label="truth")
    axes.set(xlabel="active neighbours", ylabel="rate of becoming active", ylim=0)
    axes.legend(frameon=False, loc="upper left")
    figure.savefig(Path(__file__).parents[1] / "docs" / "rule.png", dpi=110)


def _errors(table: pd.DataFrame, truth: np.ndarray, spent: np.ndarray) -> Figures:
    rate, lower, upper = (
        table.pivot(index="term", columns="n", values=name).reindex(columns=PRESSURES).ffill(axis=1).to_numpy()
        for name in ("rate", "lower", "upper")
    )
    visited = spent > 1e-3
    return {
        "error": (np.abs(rate - truth) * spent).sum() / (truth * spent).sum(),
        "visited": int(visited.sum()),
        "covered": int(((lower <= truth) & (truth <= upper))[visited].sum()),
        "curves": {"rate": rate.tolist(), "lower": lower.tolist(), "upper": upper.tolist()},
    }


def flipped(scratch: Path) -> Figures:
    """Every node is seen at forty visits, with 5% of the states flipped. One fit knows that, and one does not."""
    noisy = {"state": {"idle": {"idle": "rest", "active": 0.05}, "active": {"idle": 0.05, "active": "rest"}}}
    design = {"data.visits": 40, "data.missing": 0, "data.train_series": 5, "model.emissions": noisy}
    given = settings("threshold", 1, **design)
    drawn = api.simulate("rules", out=scratch / "drawn", output=BARE, **given)
    spent = time_spent(build_problem(config_with("rules", given)).study)
    exact = {"state": {"idle": {"idle": 1}, "active": {"active": 1}}}
    found = {}
    for name, emissions in (("with_error", noisy), ("as_exact", exact)):
        more: dict[str, Any] = {"model.transitions": LEARNED, "model.emissions": emissions, "wandb.mode": "disabled"}
        run = api.fit(drawn.folder / "fit.yaml", out=scratch / name, output=BARE, **more)
        found[name] = _errors(run.table("responses"), true_rates("threshold"), spent)
    return found


def interaction(scratch: Path, people: int = 1500) -> Figures:
    """Households of 12, in which the risk follows the product of two covariates. New households judge the fits."""
    base = {
        "states": ["S", "I"],
        "initial": {"S": 0.8, "I": 0.2},
        "emissions": {"test": {"S": {0: 0.98, 1: 0.02}, "I": {0: 0.1, 1: 0.9}}},
    }

    def model(term: dict[str, Any]) -> dict[str, Any]:
        others = [{"jump": "S -> I", "rate": "within", "contact": "I"}, {"jump": "I -> S", "rate": "recovery"}]
        return base | {"transitions": [{"jump": "S -> I", "rate": "outside"} | term, *others]}

    true = model({"covariates": {"product": 1.0}}) | {"parameters": {"outside": 0.1, "within": 0.02, "recovery": 0.4}}
    common: dict[str, Any] = {"output": BARE, "wandb.mode": "disabled"}
    studies = []
    for seed in (1, 2):
        x, y = np.random.default_rng(seed).uniform(-1.7, 1.7, (2, people))
        nodes = pd.DataFrame(
            {"node": range(people), "home": np.arange(people) // 12, "age": x, "dose": y, "product": x * y}
        )
        data = {"layers": ["home"], "ignore": ["*"], "start": 0}
        design = data | {"end": 20, "visits": 20, "missing": 0}
        drawn = api.simulate(nodes=nodes, model=true, data=design, seed=seed, out=scratch / f"drawn{seed}", **common)
        studies.append({"observations": drawn.table("observations"), "nodes": nodes, "data": data})
    values = {"truth": api.infer(model=true, out=scratch / "truth", **studies[1], **common).metrics}
    found: Figures = {}
    rivals: dict[str, dict] = {
        "log_linear": {"covariates": {"age": "a", "dose": "b"}},
        "network": {"network": ["age", "dose"]},
    }
    for name, term in rivals.items():
        started = time.process_time()
        run = api.fit(model=model(term), out=scratch / name, **studies[0], **common)
        found[f"{name}_cpu_seconds"] = time.process_time() - started
        new = api.infer(checkpoint=run.checkpoint, out=scratch / f"{name}_new", **studies[1], **common)
        values[name] = new.metrics
        problem = build_problem(config_with(new.folder / "config.yaml", {}))
        rates = problem.model.contact_rates
        assert rates is not None
        batch = problem.model.batch(problem.study.test)
        logs = rates.by_term(batch)[rates.strata(batch).row, 0, 0].log().detach()
        found[f"{name}_r_squared"] = np.corrcoef(logs, batch.covariates["age"] * batch.covariates["dose"])[0, 1] ** 2
    return found | {name: [each["log_likelihood"], each.get("log_likelihood_se")] for name, each in values.items()}


def graph_network(scratch: Path) -> Figures:
    """A GraphSAGE of two layers, named in the config, on the threshold rule with 32 nodes."""
    design = {"data.num_nodes": 32, "data.train_series": 40, "data.test_series": 10, "inference.likelihood": False}
    sizes = {"in_channels": 2, "hidden_channels": 16, "num_layers": 2, "out_channels": 2}
    rates = {"class_path": "torch_geometric.nn.GraphSAGE", "init_args": sizes}
    true = api.infer("rules", out=scratch / "true", output=BARE, **settings("threshold", 1, **design)).metrics
    started = time.process_time()
    given = settings("threshold", 1, [], **design, **{"model.rates": rates})
    run = api.fit("rules", out=scratch / "fitted", output=BARE, **given)
    return {"true": true, "fitted": run.metrics, "cpu_seconds": time.process_time() - started, "warnings": run.warnings}


PARTS: dict[str, Any] = {f"declared_{rule}": partial(declared, rule) for rule in list(RULES)[:3]}
PARTS |= {
    f"learned_{rule}_{seed}": partial(learned, rule, seed)
    for rule in RULES
    for seed in SEEDS[: 1 if rule == "linear" else 3]
}
PARTS |= {"flipped": flipped, "interaction": interaction, "graph_network": graph_network}

if __name__ == "__main__":
    run_parts("rules", __doc__, PARTS)

"""Derived quantities against msm, sources against known infectors, scenarios against closed forms, false alarms."""

import json
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from app import api
from benchmarks.common import DATA, Figures, run_parts
from benchmarks.peers.outbreaks import OUTSIDE, exact_sources, outbreak

QUIET: dict[str, Any] = {"wandb": {"mode": "disabled"}}
PATHS = 1500
# The marginals and the likelihood are not measured here, and the sources do not depend on their effort.
QUICK: dict[str, Any] = QUIET | {"inference": {"effort": 0.01}, "output": {"likelihood_error": False}}
BINS = [0, 0.02, 0.1, 0.3, 0.5, 0.7, 0.9, 1.001]
SWAB = {"swab": {"S": {0: 0.98, 1: 0.02}, "I": {0: 0.15, 1: 0.85}, "R": {0: 0.98, 1: 0.02}}}
POSITIVE = np.array([0.02, 0.85, 0.02])


def cav(scratch: Path) -> Figures:
    """The largest relative differences from msm."""
    known = json.loads((DATA / "msm/answers.json").read_text())["models"]["cav_death"]["derived"]
    found = api.fit("benchmarks/studies/cav_death.yaml", out=scratch, output={"horizons": [10]}, **QUIET).derived
    stays = (
        found.loc[[f"mean stay in {state}" for state in "123"]] / pd.DataFrame(known["sojourn"])[list(found)].to_numpy()
    )
    theirs = np.stack([np.ravel(known[f"pmatrix_10{part}"][:3]) for part in ("", "_lower", "_upper")], axis=1)
    chances = found.loc[[f"probability {source} -> {target} over 10" for source in "123" for target in "1234"]] / theirs
    return {name: (ratios - 1).abs().max().to_dict() for name, ratios in (("stays", stays), ("probabilities", chances))}


def _sir(*contacts: dict[str, Any], **values: float) -> dict[str, Any]:
    terms = [{"jump": "S -> I", "rate": "outside"}, *({"jump": "S -> I", "contact": "I"} | each for each in contacts)]
    terms.append({"jump": "I -> R", "rate": "recovery"})
    start = {"states": list("SIR"), "initial": {"S": 0.95, "I": 0.05}}
    return start | {"transitions": terms, "emissions": SWAB, "parameters": values}


def _swabs(times: np.ndarray, stays: np.ndarray, visits: np.ndarray, rng: np.random.Generator) -> pd.DataFrame:
    states = (visits[:, None] >= times).astype(int) + (visits[:, None] >= times + stays)
    swabs = (rng.random(states.shape) < POSITIVE[states]).astype(int)
    return pd.DataFrame(
        {"node": np.tile(range(len(times)), len(visits)), "time": visits.repeat(len(times)), "swab": swabs.ravel()}
    )


def _edges(weights: np.ndarray) -> pd.DataFrame:
    source, target = np.nonzero(weights)
    return pd.DataFrame({"source": source, "target": target, "weight": weights[source, target]})


def small_graph(scratch: Path) -> Figures:
    """Five nodes with weighted, directed contacts, by `infer` at its defaults."""
    errors, visits = [], np.arange(1.0, 5)
    for seed in range(5):
        rng = np.random.default_rng(seed)
        weights, stays = rng.random((5, 5)) * (1 - np.eye(5)), rng.exponential(1 / 0.4, 5)
        seen = _swabs(outbreak(weights[None], 0.15, stays, rng.random(5) < 0.05, rng)[0], stays, visits, rng)
        fits = np.where(seen["swab"].to_numpy().reshape(-1, 5, 1), POSITIVE, 1 - POSITIVE)
        exact = exact_sources(weights, 0.15, 0.4, np.array([0.95, 0.05, 0]), visits.tolist(), fits)
        model, data = _sir({"rate": "spread"}, outside=0.15, spread=1.0, recovery=0.4), {"start": 0, "directed": True}
        rows = api.infer(
            observations=seen, edges=_edges(weights), model=model, data=data, out=scratch / str(seed), **QUIET
        ).sources
        found = np.zeros_like(exact)
        found[rows["node"].astype(int), rows["source"].fillna(OUTSIDE).astype(int)] = rows["probability"]
        errors.append((found - exact)[exact > 1e-9])
    every = np.concatenate(errors)
    return {"routes": len(every), "largest_error": np.abs(every).max(), "root_mean_square": np.sqrt((every**2).mean())}


def _network(rng: np.random.Generator) -> tuple[dict[str, Any], np.ndarray, np.ndarray]:
    """40 people on a random graph, swabbed every other day."""
    weights = np.triu(rng.random((40, 40)) < 0.1, 1).astype(float)
    contacts, stays = 0.2 * (weights + weights.T)[None], rng.exponential(4, 40)
    times, *routes = outbreak(contacts, 0.01, stays, rng.random(40) < 0.05, rng)
    settings = {"observations": _swabs(times, stays, np.arange(0.0, 21, 2), rng), "edges": _edges(weights)}
    return settings | {"model": _sir({"rate": "near"}, outside=0.01, near=0.2, recovery=0.25)}, times, np.array(routes)


def _village(rng: np.random.Generator) -> tuple[dict[str, Any], np.ndarray, np.ndarray]:
    """60 people in households and one pool. Stays have two stages, and only their ends are dated."""
    home, others = np.arange(60) // 4, 1 - np.eye(60)
    contacts, stays = np.stack([0.6 / 3 * (home == home[:, None]) * others, 0.2 / 59 * others]), rng.gamma(2, 2, 60)
    times, *routes = outbreak(contacts, 0.004, stays, rng.random(60) < 0.05, rng)
    nodes = pd.DataFrame(
        {"node": range(60), "home": home, "well": np.where(times + stays <= 20, times + stays, np.nan)}
    )
    terms = ({"rate": rate, "layer": layer, "dilution": 1} for rate, layer in (("near", "home"), ("far", "everyone")))
    model = _sir(*terms, outside=0.004, near=0.6, far=0.2, recovery=0.25) | {"recorded": ["R"], "stages": {"I": 2}}
    data = {"layers": ["home"], "events": {"well": "R"}, "start": 0, "end": 20, "largest_paired": 10}
    return {"nodes": nodes, "model": model | {"emissions": {}}, "data": data}, times, np.array(routes)


def calibration(design: Any, outbreaks: int, scratch: Path) -> Figures:
    """How often a route of each stated probability is the true one. Errors are between outbreaks."""
    tables, covered, missed, alarms = [], 0, 0, 0
    for seed in range(outbreaks):
        settings, times, (layers, sources) = design(np.random.default_rng(seed))
        run = api.infer(**settings, out=scratch / str(seed), **QUICK)
        rows, cases = run.sources, (times > 0) & (times <= 20)
        node, terms = rows["node"].astype(int), np.array(["near", "far", "outside"])[layers]
        named = np.where(sources == OUTSIDE, "", sources.astype(str))
        true = cases[node] & (terms[node] == rows["term"]) & (named[node] == rows["source"].fillna(""))
        bins = pd.cut(rows["probability"], BINS, include_lowest=True).astype(str)
        tables.append(pd.DataFrame({"seed": seed, "bin": bins, "stated": rows["probability"], "true": true}))
        _, lower, upper = run.derived.loc["share of S -> I by near"]
        covered += lower - 1e-9 <= (terms[cases] == "near").sum() / max(cases.sum(), 1) <= upper + 1e-9
        missed, alarms = (
            missed + cases.sum() - true.sum(),
            alarms + any("by more than chance" in each for each in run.warnings),
        )
    table = pd.concat(tables)
    found = table.groupby("bin").agg(routes=("true", "size"), stated=("stated", "mean"), true=("true", "mean"))
    gaps = table.assign(gap=table["true"] - table["stated"]).groupby(["bin", "seed"])["gap"].sum()
    found["error"] = np.sqrt((gaps**2).groupby("bin").sum()) / found["routes"]
    totals = {"outbreaks": outbreaks, "infections": table["true"].sum() + missed, "routes_not_listed": missed}
    return totals | {"shares_covered": covered, "false_alarms": alarms, "bins": found.to_dict("index")}


def scenarios(scratch: Path) -> Figures:
    """The cattle, 30 days on. Gaps are in colonised animals, and errors come from the width of the band."""
    changes = {"same": {}, "apart": {"parameters": {"within_pen": 0}}}
    run = api.infer(
        DATA / "cattle/model.yaml",
        out=scratch,
        data={"end": 129},
        what_if={"scenarios": changes, "samples": PATHS},
        **QUIET,
    )
    table = run.table("scenarios").query("name == 'C'").set_index(["scenario", "time"])
    plain, values = run.marginals.groupby("time")["C"].sum()[99.0:], run.parameters["estimate"]
    turnover = values["external"] + values["clearance"]
    level = 160 * values["external"] / turnover
    closed = level + (plain.iloc[0] - level) * np.exp(-turnover * (plain.index.to_numpy() - 99))
    figures: Figures = {"same_equals_unchanged": table.loc["same"].equals(table.loc["unchanged"])}
    for name, exact in (("same", plain.to_numpy()), ("apart", closed)):
        own = table.loc[name]
        gaps, errors = (own["mean"] - exact).abs(), (own["upper"] - own["lower"]) / 3.92 / np.sqrt(PATHS)
        figures[name] = {"exact_at_end": exact[-1], "mean_at_end": own["mean"].iloc[-1], "largest_gap": gaps.max()}
        figures[name]["largest_in_errors"] = (gaps / errors).max()
    return figures


if __name__ == "__main__":
    outbreaks = {"network": partial(calibration, _network, 60), "village": partial(calibration, _village, 40)}
    run_parts("answers", __doc__, {"cav": cav, "small_graph": small_graph, **outbreaks, "scenarios": scenarios})

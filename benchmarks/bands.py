"""How often 95% scenario bands and derived intervals hold the truth, after a plain fit of a small study.

Each study has 80 households of three, of which 20 are tested. The outside rate is so low that it often needs a
profile. The epidemics come from code that shares nothing with the product. It goes on where it was stopped.
"""

import contextlib
import io
import tempfile
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from app import api
from benchmarks.common import run_studies

HOMES, TESTED, SIZE, LAST_VISIT, END = 80, 20, 3, 3, 6
PREVALENCE = 0.3
MODEL = {
    "states": ["S", "I"],
    "initial": {"S": 1 - PREVALENCE, "I": PREVALENCE},
    "transitions": [
        {"jump": "S -> I", "rate": "outside"},
        {"jump": "S -> I", "rate": "within", "contact": "I"},
        {"jump": "I -> S", "rate": "recovery"},
    ],
    "derived": {"ratio": "within / recovery", "force": "outside + within"},
}
RANGES = {"outside": (0.015, 0.15), "within": (0.15, 0.5), "recovery": (0.25, 0.6)}


def advance(ill: np.ndarray, time: float, rates: dict[str, float], rng: np.random.Generator) -> tuple[np.ndarray, int]:
    """The households' states after `time`, by Gillespie's method, and the number of infections."""
    ill, infections = ill.copy(), 0
    for home in ill:
        left = time
        while True:
            hazards = np.where(home, rates["recovery"], rates["outside"] + rates["within"] * home.sum())
            if (left := left - rng.exponential(1 / hazards.sum())) < 0:
                break
            who = rng.choice(SIZE, p=hazards / hazards.sum())
            home[who] = not home[who]
            infections += home[who]
    return ill, infections


def study(seed: int) -> pd.DataFrame:
    rng = np.random.default_rng(seed)
    rates = {name: float(np.exp(rng.uniform(*np.log(ends)))) for name, ends in RANGES.items()}
    states = [rng.random((HOMES, SIZE)) < PREVALENCE]
    for _ in range(LAST_VISIT):
        states.append(advance(states[-1], 1, rates, rng)[0])
    seen = pd.MultiIndex.from_product([range(LAST_VISIT + 1), range(TESTED * SIZE)], names=["time", "node"]).to_frame()
    seen["state"] = np.where(np.array(states)[:, :TESTED].ravel(), "I", "S")
    settings: dict[str, Any] = {
        "observations": seen.reset_index(drop=True),
        "nodes": pd.DataFrame({"node": range(HOMES * SIZE), "home": np.arange(HOMES).repeat(SIZE)}),
        "data": {"layers": ["home"], "start": 0, "end": END},
        "what_if": {"scenarios": {"masks": {"parameters": {"within": "within / 2"}}}},
        "output": {"report": False, "samples": 0},
        "wandb": {"mode": "disabled"},
    }
    with tempfile.TemporaryDirectory() as scratch, contextlib.redirect_stdout(io.StringIO()):
        run = api.fit(model=MODEL, seed=seed, out=Path(scratch) / "run", **settings)
        derived, outside = run.derived, run.parameters.loc["outside"]
        bands = run.table("scenarios").query(f"time == {END}").set_index(["scenario", "name"])
    truth = {
        "ratio": rates["within"] / rates["recovery"],
        "force": rates["outside"] + rates["within"],
        "mean stay in I": 1 / rates["recovery"],
    }
    rows = [("derived", name, value, *derived.loc[name, ["lower", "upper"]]) for name, value in truth.items()]
    for scenario, own in (("unchanged", rates), ("masks", rates | {"within": rates["within"] / 2})):
        ill, new = advance(states[-1], END - LAST_VISIT, own, rng)
        for name, value in (("I", ill.sum()), ("jumps S -> I", new)):
            rows.append(("band", f"{scenario}: {name}", value, *bands.loc[(scenario, name), ["lower", "upper"]]))
    table = pd.DataFrame(rows, columns=["kind", "name", "truth", "lower", "upper"])
    return table.assign(seed=seed, profiled=outside["upper"] > 50 * outside["lower"])


def summarise(rows: pd.DataFrame) -> dict[str, object]:
    held = rows["truth"].between(rows["lower"], rows["upper"])
    profiled = rows[rows["profiled"]]
    return {
        "studies": rows["seed"].nunique(),
        "by_kind": held.groupby(rows["kind"]).mean().round(3).to_dict(),
        "by_name": held.groupby(rows["name"], sort=False).mean().round(3).to_dict(),
        "studies_with_a_profile": profiled["seed"].nunique(),
        "with_a_profile": held[profiled.index].groupby(profiled["kind"]).mean().round(3).to_dict(),
    }


if __name__ == "__main__":
    run_studies("bands", __doc__, 200, study, summarise)

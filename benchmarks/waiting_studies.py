"""The simulated studies that `waiting` times."""

from pathlib import Path

import numpy as np
import pandas as pd
import yaml

CAV_RATES = np.array([[0, 0.13, 0, 0.05], [0.24, 0, 0.31, 0.08], [0, 0.15, 0, 0.33], [0, 0, 0, 0]])


def subjects(folder: Path, count: int) -> Path:
    """Like cav: 2 to 10 uneven visits, until death. Each subject has an age that scales two rates."""
    rng, everyone = np.random.default_rng(0), np.arange(count)
    age, visits = rng.normal(size=count).round(3), rng.integers(2, 11, count)
    rates = np.tile(CAV_RATES, (count, 1, 1))
    rates[:, 0] *= np.exp(0.3 * age)[:, None]
    state, time, rows = np.zeros(count, int), np.zeros(count), []
    for visit in range(visits.max()):
        rows.append(
            pd.DataFrame({"node": everyone, "time": time.round(4), "state": state + 1, "age": age})[visit < visits]
        )
        visits[state == 3] = 0
        left = rng.uniform(0.5, 2.5, count)
        time = time + left
        while (left > 0).any():
            with np.errstate(divide="ignore"):
                waits = rng.exponential(size=(count, 4)) / rates[everyone, state]
            left -= waits.min(1)
            state = np.where(left > 0, waits.argmin(1), state)
    pd.concat(rows).sort_values(["node", "time"]).to_csv(folder / "visits.csv", index=False)
    model = yaml.safe_load((Path(__file__).parent / "studies/cav_panel.yaml").read_text())["model"]
    for term in model["transitions"][:2]:
        term["covariates"], model["parameters"]["ageing"] = {"age": "ageing"}, 0.0
    return _config(folder, {"observations": "visits.csv"}, model)


def households(folder: Path, count: int = 1, size: int = 11, weeks: int = 26) -> Path:
    """Carriage in households whose members all meet, swabbed weekly. It is drawn in steps of a hundredth of a week."""
    rng, truth = np.random.default_rng(0), {"outside": 0.1, "within": 0.08, "clearance": 0.7, "sensitivity": 0.85}
    carries, rows = rng.random((count, size)) < 0.3, []
    names = np.arange(count * size).reshape(count, size)
    for week in range(weeks + 1):
        swabs = carries & (rng.random(carries.shape) < truth["sensitivity"])
        rows.append(pd.DataFrame({"node": names.ravel(), "time": week, "swab": np.where(swabs.ravel(), "pos", "neg")}))
        for _ in range(100):
            pressure = truth["outside"] + truth["within"] * carries.sum(1, keepdims=True)
            carries ^= rng.random(carries.shape) < np.where(carries, truth["clearance"], pressure) / 100
    pd.concat(rows).to_csv(folder / "swabs.csv", index=False)
    source, target = (names[:, each].ravel() for each in np.triu_indices(size, 1))
    pd.DataFrame({"source": source, "target": target}).to_csv(folder / "edges.csv", index=False)
    model = {
        "states": ["clear", "carrier"],
        "initial": {"clear": 0.7, "carrier": 0.3},
        "transitions": [
            {"jump": "clear -> carrier", "rate": "outside"},
            {"jump": "clear -> carrier", "rate": "within", "contact": "carrier"},
            {"jump": "carrier -> clear", "rate": "clearance"},
        ],
        "emissions": {"swab": {"clear": {"neg": 1}, "carrier": {"neg": "rest", "pos": "sensitivity"}}},
        "parameters": {"outside": 0.2, "within": 0.2, "clearance": 0.2, "sensitivity": 0.7},
    }
    return _config(folder, {"observations": "swabs.csv", "edges": "edges.csv"}, model)


def _config(folder: Path, data: dict, model: dict) -> Path:
    config = {"data": data, "model": model, "inference": {"method": "exact"}}
    (folder / "model.yaml").write_text(yaml.safe_dump(config, sort_keys=False))
    return folder / "model.yaml"

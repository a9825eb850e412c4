"""Draws the tables of households.yaml, outbreak.yaml and ward.yaml: python -m examples.make_studies"""

import tempfile
from itertools import pairwise
from pathlib import Path

import numpy as np
import pandas as pd

from app import api

FOLDER = Path(__file__).parent
TRUTH = {
    "households": {"community": 0.005, "home": 0.3, "child_effect": 0.5, "infectious_days": 6, "sensitivity": 0.85},
    "outbreak": {"dormitory": 0.06, "school": 0.25, "incubation_days": 4, "ill_days": 5},
    "ward": {"imported": 0.12, "transmission": 0.12, "cleaning_effect": -0.7, "sensitivity": 0.8},
}


def draw(name: str, table: str, **design: pd.DataFrame) -> pd.DataFrame:
    with tempfile.TemporaryDirectory() as scratch:
        settings = {"parameters": TRUTH[name], "output": {"report": False}, "out": Path(scratch) / "run"}
        return (
            api.simulate(FOLDER / f"{name}.yaml", **design, **settings)
            .table(table)
            .drop(columns="series", errors="ignore")
        )


def dates(days: pd.Series, origin: str) -> pd.Series:
    return (pd.Timestamp(origin) + pd.to_timedelta(days.astype(float).round(), unit="D")).dt.strftime("%Y-%m-%d")


def households(rng: np.random.Generator) -> dict[str, pd.DataFrame]:
    home = np.arange(1, 81).repeat(rng.integers(2, 6, 80))
    members = pd.DataFrame({"node": 1 + np.arange(len(home)), "household": home})
    members["index_case"] = np.where(members.household.duplicated(), "no", "yes")
    members["child"] = rng.choice(["yes", "no"], len(home), p=[0.4, 0.6])
    design = members[["node"]].merge(pd.DataFrame({"time": [0, 3, 6, 10, 14], "swab": "negative"}), how="cross")
    swabs = draw("households", "observations", nodes=members, observations=design)
    return {"household_members": members, "household_swabs": swabs}


def outbreak(rng: np.random.Generator) -> dict[str, pd.DataFrame]:
    pupils = pd.DataFrame({"node": 1 + np.arange(96), "dormitory": np.repeat(list("ABCDEFGHIJKL"), 8)})
    pupils["first_case"] = np.where(pupils.index.isin(rng.choice(96, 3, replace=False)), "yes", "no")
    drawn = draw("outbreak", "nodes", nodes=pupils).astype({"node": int}).set_index("node").loc[pupils.node]
    return {
        "outbreak": pupils.assign(**{key: dates(drawn[key], "2024-01-08").to_numpy() for key in ("onset", "recovered")})
    }


def ward(rng: np.random.Generator) -> dict[str, pd.DataFrame]:
    beds = np.pad((2 + rng.geometric(0.12, (14, 60))).cumsum(1), [(0, 0), (1, 0)])
    stays = sorted((entry, min(exit, 180)) for bed in beds for entry, exit in pairwise(bed) if entry < 178)
    patients = pd.DataFrame(stays, columns=["entry", "exit"]).rename_axis("node").reset_index()
    patients["node"] += 1
    days = patients.merge(pd.DataFrame({"time": range(181), "swab": "negative"}), how="cross")
    design = days.query("time == entry or (entry < time <= exit and time % 7 in (0, 3))")[["node", "time", "swab"]]
    cleaning = pd.DataFrame({"time": [0, 90], "extra_cleaning": [0, 1]})
    swabs = draw("ward", "observations", nodes=patients, observations=design, covariates=cleaning)
    return {"ward_patients": patients, "ward_swabs": swabs, "ward_cleaning": cleaning}


if __name__ == "__main__":
    for study in (households, outbreak, ward):
        for name, frame in study(np.random.default_rng(0)).items():
            frame.to_csv(FOLDER / "data" / f"{name}.csv", index=False)

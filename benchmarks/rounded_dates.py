"""Households dated to the day or the week, against the same households at their exact times.

Each part gives the mean ratio of the two estimates over seeds, and the time of one whole fit with default settings.
"""

from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
import yaml

from app import api
from benchmarks.common import Figures, measured_run, run_parts

ORIGIN = "2024-01-01"
DATA = {"events": {"onset": "I", "recovered": "R"}, "layers": ["household"], "start": 0, "end": 63}
MODEL = {
    "states": ["S", "I", "R"],
    "recorded": ["I", "R"],
    "initial": {"S": 1},
    "transitions": [
        {"jump": "S -> I", "rate": "outside"},
        {"jump": "S -> I", "rate": "home", "contact": "I", "layer": "household"},
        {"jump": "I -> R", "rate": "recovery"},
    ],
}
BARE = {"intervals": False, "samples": 0, "report": False}


def compare(stay: float, unit: int, scratch: Path, households: int = 600, size: int = 5, seeds: int = 5) -> Figures:
    """Stays of so many days, with dates rounded down to `unit` days. The reader finds that unit by itself."""
    truth = {"outside": 0.003, "home": 0.5 / stay, "recovery": 1 / stay}
    people = pd.DataFrame({"node": range(households * size), "household": np.arange(households).repeat(size)})
    dated, ratios = DATA | {"origin": ORIGIN}, []
    for seed in range(seeds):
        folder = scratch / str(seed)
        drawn = api.simulate(
            nodes=people, model=MODEL, data=DATA, parameters=truth, seed=seed, output=BARE, out=folder / "drawn"
        )
        exact = drawn.table("nodes").drop(columns="series", errors="ignore")
        rounded = exact.copy()
        for column in ("onset", "recovered"):
            days = pd.to_timedelta(exact[column].astype(float) // unit * unit, unit="D")
            rounded[column] = (pd.Timestamp(ORIGIN) + days).dt.strftime("%Y-%m-%d")
        fit = partial(api.fit, model=MODEL, output=BARE, wandb={"mode": "disabled"})
        ratios.append(
            fit(nodes=rounded, data=dated, out=folder / "rounded").parameters.estimate
            / fit(nodes=exact, data=DATA, out=folder / "exact").parameters.estimate
        )
    rounded.to_csv(scratch / "people.csv", index=False)
    (scratch / "fit.yaml").write_text(yaml.safe_dump({"data": dated | {"nodes": "people.csv"}, "model": MODEL}))
    table = pd.DataFrame(ratios)
    figures: Figures = {"mean_ratio": table.mean().to_dict(), "standard_error": table.sem().to_dict()}
    return figures | measured_run("fit", scratch / "fit.yaml", scratch / "whole", "wandb.mode=disabled")


if __name__ == "__main__":
    designs = {"one_day": (1, 1), "two_days": (2, 1), "five_days": (5, 1), "seven_days_by_week": (7, 7)}
    run_parts("rounded_dates", __doc__, {name: partial(compare, *each) for name, each in designs.items()})

"""Made-up studies that are easy to misread: what `fit` gives or says, beside the right values.

A study whose config is ambiguous must be refused, and is then fitted with the keys that settle it.
"""

from functools import partial
from pathlib import Path
from typing import Any

import pandas as pd

from app import api
from app.common.errors import InputError
from benchmarks.common import DATA, Figures, run_parts

FAULTS = DATA.parent / "faults"
QUIET: dict[str, Any] = {"wandb": {"mode": "disabled"}, "output": {"report": False, "samples": 0, "intervals": False}}
EXACT = {"resolution": 0}  # the right values take whole numbers as exact times
STATUSES = {
    "ill_time": {"state": "ill", "status": "ill_status"},
    "death_time": {"state": "dead", "status": "death_status"},
}

# By name: the right values, the keys of `data` that every run has, and those that answer a refusal.
STUDIES: dict[str, tuple[dict[str, float], dict[str, Any], dict[str, Any]]] = {
    "time_status": ({"onset": 0.0010342, "death": 0.0025536}, EXACT, {"events": STATUSES}),
    "start_stop": ({"up": 0.063758, "down": 0.16054}, {}, {"columns": {"stop": "Tstop"}}),
    "contact_diary": ({"spread": 0.3559}, {}, {}),
    "dated_contacts": ({"spread": 0.17591}, {}, {}),
    "covariates_id": ({"effect": -1.208, "force": 0.009791}, {}, {"columns": {"node": "id"}}),
    "undated_case": ({"force": 0.022412}, {}, {"undated": ["NA"]}),
    "unknown_date": ({"home": 0.061, "recovery": 0.149}, {}, {"undated": ["?"]}),
    "never_coded": ({"force": 0.023344}, EXACT, {"never": [0]}),
    "unknown_household": ({"home": 0.10}, {}, {"empty": {"household": ["unknown"]}}),
    "follow_up_end": ({"death": 0.01529}, {}, {"end": 60}),
    "non_detect": ({"force": 0.067143, "level": 25.576, "spread": 3.3518}, {}, {}),
    "date_as_start": ({"force": 0.05}, EXACT, {}),
    "unit_rates": ({"force": 0.038474, "b": 0.5138, "c": 1.6290}, {}, {}),
    "twice_on_a_day": ({}, {}, {}),
    "day_dated": ({"outside": 0.00289, "home": 0.2595, "recovery": 0.516}, {}, {}),
    "prevalent_stages": ({"stay": 9.46}, {}, {}),
}


def fitted(name: str, scratch: Path) -> Figures:
    """The refusal of the config as it stands, if there is one, and each estimate beside its right value."""
    right, always, settling = STUDIES[name]
    fit = partial(api.fit, FAULTS / name / "config.yaml", **QUIET)
    figures: Figures = {}
    try:
        run = fit(out=scratch / "plain", data=always | {"kind": "panel"})
    except InputError as error:
        figures["refusal"] = str(error).replace(str(FAULTS.resolve()), str(FAULTS))
        if not settling:
            return figures
        run = fit(out=scratch / "settled", data=always | settling)
    return figures | {key: {"got": run.parameters.estimate[key], "right": value} for key, value in right.items()}


def forecast_band(scratch: Path) -> Figures:
    """The 95% band of the count in I at time 3."""
    api.fit(FAULTS / "forecast_band" / "config.yaml", out=scratch, wandb=QUIET["wandb"])
    row = pd.read_csv(scratch / "scenarios.csv").query("name == 'I' and time == 3").iloc[0]
    return {"lower": {"got": row["lower"], "right": 430}, "upper": {"got": row["upper"], "right": 1175}}


if __name__ == "__main__":
    run_parts("faults", __doc__, {name: partial(fitted, name) for name in STUDIES} | {"forecast_band": forecast_band})

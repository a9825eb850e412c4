"""All that a fit learns, as plain numbers: in a checkpoint, or bundled with the package."""

import json
from collections.abc import Iterable
from dataclasses import asdict, dataclass, field
from itertools import islice
from pathlib import Path
from typing import Any

from app.fire.whole.parameters import AGES, Parameters

BUNDLED = Path(__file__).with_name("weights.json")
ALL_ALIKE = 1e6  # the `missed_shape` of weights that were fitted without one
INTERIOR = "(interior)"  # the covariate that ongoing fires have besides the rasters
PARTS = {
    "spread": [f"from_day_{age}" for age in AGES],
    "hours": ["afternoon", "evening", "night", "morning"],
    "stays": ["flaming", "smouldering"],
    "stays_sd": ["flaming", "smouldering"],
    "brightness": ["flaming_day", "flaming_night", "smouldering_day", "smouldering_night"],
}


@dataclass(frozen=True)
class Weights:
    parameters: Parameters
    swept: list[float]  # see swept.py
    detection: list[list[float]]  # by lead; see detection.py
    baseline: list[float]  # of the regression on earlier days alone, for scores
    scales: dict[str, list[float]] = field(default_factory=dict)  # each covariate's mean and deviation
    ongoing: "Weights | None" = None  # for the forecasts of fires that burned before their file began

    @classmethod
    def of(cls, plain: dict[str, Any]) -> "Weights":
        given: dict[str, Any] = {
            name: tuple(value) if isinstance(value, list) else value for name, value in plain["parameters"].items()
        }
        given.setdefault("missed_shape", ALL_ALIKE)
        ongoing = cls.of(plain["ongoing"]) if plain.get("ongoing") else None
        return cls(Parameters(**given), plain["swept"], plain["detection"], plain["baseline"], plain["scales"], ongoing)

    @classmethod
    def bundled(cls) -> "Weights":
        return cls.of(json.loads(BUNDLED.read_text(encoding="utf-8")))

    def as_json(self) -> str:
        return json.dumps(
            json.loads(json.dumps(asdict(self)), parse_float=lambda x: float(f"{float(x):.6g}")), indent=1
        )


def named(parameters: Parameters) -> dict[str, float]:
    """One name for each number."""
    values: dict[str, float] = {}
    for name, value in vars(parameters).items():
        if name == "effects":
            values |= {f"effect_{covariate}": effect for covariate, effect in value.items()}
        elif name in PARTS:
            values |= {f"{name}_{part}": each for part, each in zip(PARTS[name], value, strict=True)}
        else:
            values[name] = value
    return {name: float(value) for name, value in values.items()}


def with_numbers(parameters: Parameters, numbers: Iterable[float]) -> Parameters:
    """Parameters of the same form, with other numbers in the order of `named`."""
    left = map(float, numbers)
    values: dict[str, Any] = {}
    for name, value in vars(parameters).items():
        if name == "effects":
            values[name] = {covariate: next(left) for covariate in value}
        else:
            values[name] = tuple(islice(left, len(value))) if name in PARTS else next(left)
    return Parameters(**values)

"""The parameters of the model of whole fires, and its fitted weights. Rates are per day, and stays are in days."""

import json
from collections.abc import Iterable
from dataclasses import asdict, dataclass, field, replace
from itertools import islice
from pathlib import Path
from typing import Any

import numpy as np
from jaxtyping import Float

AGES = (0, 1, 2, 4, 8)  # the first days of the classes of age that have a mean spread of their own
USUAL_STAY = 0.25


@dataclass(frozen=True)
class FireParameters:
    """The defaults are where a fit starts."""

    # The median rate at which a flaming cell ignites one beside it, by the fire's age.
    spread: tuple[float, ...] = (2.0, 1.0, 1.0, 0.7, 0.5)
    hours: tuple[float, ...] = (1.0, 1.0, 1.0, 1.0)  # its multiples from 14:30, 20:30, 02:30 and 08:30, solar time
    gust_shape: float = 0.5  # of the gamma law of the hidden effect of each such quarter of a day
    creep: float = 0.05  # its multiple for a smouldering cell
    tempo: float = -0.5  # it goes with this power of the fire's mean stay in flames, over USUAL_STAY
    spread_sd: float = 0.5  # of the hidden daily effect on its logarithm
    spread_memory: float = 0.5  # the correlation of that effect from one day to the next
    wind_sd: float = 0.7  # of each component of the hidden daily wind
    wind_memory: float = 0.3
    spark: float = 1e-4  # the rate of ignition with no neighbour's help
    stays: tuple[float, ...] = (0.25, 1.5)  # flaming and smouldering: the median over fires of the mean stay
    stays_sd: tuple[float, ...] = (0.5, 0.7)  # between fires, of its logarithm
    # Mean hot spots from a cell in one pass: flaming by day and by night, then smouldering by day and by night.
    brightness: tuple[float, ...] = (0.6, 0.5, 0.01, 0.01)
    clutter: float = 1e-6  # and from any cell
    sky_shape: float = 3.0  # of the gamma law of the hidden daily effect on detection
    view_shape: float = 2.0  # and of each pass's own
    missed: float = 0.4  # the probability that a pass shows nothing, whatever burns: the mean over fires
    missed_shape: float = 6.0  # the sum of the two shapes of its beta law, as cloud and sources differ between fires
    effects: dict[str, float] = field(default_factory=dict)  # on the log rate of ignition, by covariate

    @property
    def missed_law(self) -> Float[np.ndarray, " 2"]:
        return self.missed_shape * np.array([self.missed, 1 - self.missed])


START = FireParameters()


def age_class(days: int) -> np.ndarray:
    """Of each of a fire's first days."""
    return np.searchsorted(AGES, np.arange(days), side="right") - 1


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
    """All that a fit learns, as plain numbers: in a checkpoint, or bundled with the package."""

    parameters: FireParameters
    swept: list[float]  # see swept.py
    detection: list[list[float]]  # by lead; see forecast.py
    baseline: list[float]  # of the regression on earlier days alone, for scores
    scales: dict[str, list[float]] = field(default_factory=dict)  # each covariate's mean and deviation
    ongoing: "Weights | None" = None  # for the forecasts of fires that burned before their file began

    @classmethod
    def of(cls, plain: dict[str, Any]) -> "Weights":
        """From the content of a weights.json."""
        given = plain["parameters"]
        parameters = FireParameters(**given | {name: tuple(given[name]) for name in PARTS})
        return replace(cls(**plain), parameters=parameters, ongoing=plain["ongoing"] and cls.of(plain["ongoing"]))

    @classmethod
    def bundled(cls) -> "Weights":
        """Fitted to VIIRS hot spots in North America in 2022."""
        return cls.of(json.loads(Path(__file__).with_name("weights.json").read_bytes()))

    def as_json(self) -> str:
        """To six digits."""
        rounded = json.loads(json.dumps(asdict(self)), parse_float=lambda text: float(f"{float(text):.6g}"))
        return json.dumps(rounded, indent=1)


def named(parameters: FireParameters) -> dict[str, float]:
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


def to_numbers(parameters: FireParameters) -> list[float]:
    """In the order of `named`, in which the covariates' effects come last."""
    return list(named(parameters).values())


def from_numbers(numbers: Iterable[float], covariates: Iterable[str]) -> FireParameters:
    """The inverse of `to_numbers`."""
    left = iter(numbers)
    values: dict[str, Any] = {
        name: tuple(islice(left, len(PARTS[name]))) if name in PARTS else next(left)
        for name in vars(START)
        if name != "effects"
    }
    return FireParameters(**values, effects=dict(zip(covariates, left, strict=True)))

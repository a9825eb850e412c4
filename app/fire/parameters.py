"""The parameters of the model of spread. Rates are per day, and stays are in days."""

from collections.abc import Iterable
from dataclasses import dataclass
from itertools import islice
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
    spark: float = 3e-5  # the rate of ignition with no neighbour's help
    stays: tuple[float, ...] = (0.25, 1.5)  # flaming and smouldering: the median over fires of the mean stay
    stays_sd: tuple[float, ...] = (0.5, 0.7)  # between fires, of its logarithm
    # Mean hot spots from a cell in one pass: flaming by day and by night, then smouldering by day and by night.
    brightness: tuple[float, ...] = (0.6, 0.5, 0.01, 0.01)
    clutter: float = 1e-6  # and from any cell
    sky_shape: float = 3.0  # of the gamma law of the hidden daily effect on detection
    view_shape: float = 2.0  # and of each pass's own
    missed: float = 0.4  # the probability that a pass shows nothing, whatever burns: the mean over fires
    missed_shape: float = 6.0  # the sum of the two shapes of its beta law, as cloud and sources differ between fires
    ongoing_spread: float = 0.7  # in place of `spread`, after the first day of a fire that is older than its record
    # A gamma variable divides a day's gusts, which gives them a heavy tail. Its shape on the first day, and later.
    surge_shape: tuple[float, ...] = (1.0, 4.0)
    embers: tuple[float, ...] = (0.01, 0.003)  # further sparks near the last days' hot spots, and far from them
    # Of the gamma laws of a fire's own multiples of creep, sparks, and its brightness in flames and when smouldering.
    trait_shape: tuple[float, ...] = (2.0, 2.0, 8.0, 1.0)

    @property
    def missed_law(self) -> Float[np.ndarray, " 2"]:
        return self.missed_shape * np.array([self.missed, 1 - self.missed])


START = FireParameters()


PARTS = {
    "spread": [f"from_day_{age}" for age in AGES],
    "hours": ["afternoon", "evening", "night", "morning"],
    "stays": ["flaming", "smouldering"],
    "stays_sd": ["flaming", "smouldering"],
    "brightness": ["flaming_day", "flaming_night", "smouldering_day", "smouldering_night"],
    "surge_shape": ["first_day", "later"],
    "embers": ["near", "far"],
    "trait_shape": ["creep", "sparks", "flaming", "smouldering"],
}


def age_class(days: int, ongoing: bool) -> np.ndarray:
    """Of each of a fire's first days. Ongoing fires have one of their own, after the others."""
    classes = np.searchsorted(AGES, np.arange(days), side="right") - 1
    return np.where(ongoing & (classes > 0), len(AGES), classes)


def named(parameters: FireParameters) -> dict[str, float]:
    """One name for each number."""
    values: dict[str, float] = {}
    for name, value in vars(parameters).items():
        names = [f"{name}_{part}" for part in PARTS[name]] if name in PARTS else [name]
        values |= zip(names, np.ravel(value).tolist(), strict=True)
    return values


def from_numbers(numbers: Iterable[float]) -> FireParameters:
    """From the values of `named`."""
    left = iter(numbers)
    values: list[Any] = [tuple(islice(left, len(PARTS[name]))) if name in PARTS else next(left) for name in vars(START)]
    return FireParameters(*values)

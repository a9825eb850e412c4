"""The labels, numbers and names that the `model` section is written in."""

import math
from typing import Any

from app.errors import InputError
from app.model.declaration import Value
from datamodules.text import label, listing, suggestion

LIMITS = {
    "rate": (0.0, math.inf, "finite and not negative"),
    "probability": (0.0, 1.0, "between 0 and 1"),
    "range": (math.ulp(0.0), math.inf, "finite and above 0"),
    "power": (-math.inf, math.inf, "finite"),
    "coefficient": (-math.inf, math.inf, "finite"),
}


def label_of(value: Any, key: str) -> str:
    if value is None or isinstance(value, dict | list) or not label(value):
        raise InputError(f"{key}: a label must be one word or number, not {value!r}.")
    return label(value)


def state_of(value: Any, states: tuple[str, ...], key: str) -> int:
    name = label_of(value, key)
    if name in states:
        return states.index(name)
    if isinstance(value, int | float):  # `contact: 1.50` arrives as 1.5
        equal = [index for index, state in enumerate(states) if number_of(state) == value]
        if len(equal) == 1:
            return equal[0]
    raise InputError(f"{key}: unknown state `{name}`.{suggestion(name, states)} model.states has {listing(states)}.")


def number_of(value: Any) -> float | None:
    try:
        return None if isinstance(value, bool) else float(value)
    except (TypeError, ValueError, OverflowError):
        return None


def value_of(value: Any, key: str, what: str) -> Value:
    number = number_of(value)
    if number is None:
        if not isinstance(value, str) or not value.strip():
            raise InputError(f"{key} must be a number or a parameter's name, not {value!r}.")
        return value.strip()
    least, most, limits = LIMITS[what]
    if not (math.isfinite(number) and least <= number <= most):
        raise InputError(f"{key} is {value}, but a {what} must be {limits}.")
    return number


def by_label(given: Any, key: str, example: str) -> dict[str, Any]:
    if not isinstance(given, dict) or not given:
        raise InputError(f"{key} must be a mapping, as in {example}.")
    labelled = {}
    for name, value in given.items():
        if label_of(name, key) in labelled:
            raise InputError(f"{key} lists `{label(name)}` twice. Keep one.")
        labelled[label(name)] = value
    return labelled

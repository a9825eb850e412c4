"""The labels and numbers that the `model` section is written in."""

from collections.abc import Mapping
from typing import Any

from app.common.errors import InputError
from app.common.text import label, listing, suggestion
from app.model.arithmetic import REST, Value
from app.model.language.formulas import Vocabulary, read_value
from app.model.ranges import LIMITS, within


def label_of(value: Any, key: str) -> str:
    """As text. Here and below, `key` is for the message."""
    if value is None or isinstance(value, dict | list) or not label(value):
        raise InputError(f"{key}: a label must be one word or number, not {value!r}.")
    return label(value)


def state_of(value: Any, states: tuple[str, ...], key: str) -> int:
    """Its position among the states."""
    name = label_of(value, key)
    if name in states:
        return states.index(name)
    if isinstance(value, int | float):  # `contact: 1.50` arrives as 1.5
        equal = [index for index, state in enumerate(states) if number_of(state) == value]
        if len(equal) == 1:
            return equal[0]
    raise InputError(f"{key}: unknown state `{name}`.{suggestion(name, states)} model.states has {listing(states)}.")


def number_of(value: Any) -> float | None:
    """None if it is no plain number."""
    try:
        return None if isinstance(value, bool) else float(value)
    except (TypeError, ValueError, OverflowError):
        return None


def constant_of(value: Any) -> float | None:
    """A number, which may be written as arithmetic without parameters."""
    if (number := number_of(value)) is not None or not isinstance(value, str) or not value.strip():
        return number
    try:
        read = read_value(value.strip(), "", Vocabulary())
    except InputError:
        return None
    return read if isinstance(read, float) else None


def value_of(
    given: Any, key: str, what: str, vocabulary: Vocabulary, meanings: Mapping[str, Any] | None = None
) -> Value:
    """A number within the range of `what`, a name, or arithmetic. Only a probability can be `rest`."""
    value: Value | None = number_of(given)
    if value is None:
        if not isinstance(given, str) or not given.strip():
            raise InputError(f"{key} must be a number or a parameter's name, not {given!r}.")
        value = read_value(given.strip(), key, vocabulary, meanings)
    if isinstance(value, float) and not within(value, what):
        raise InputError(f"{key} is {given}, but a {what} must be {LIMITS[what][2]}.")
    if value == REST and what != "probability":
        raise InputError(f"{key}: `rest` only completes probabilities. Give a number or another name.")
    return value


def by_label(given: Any, key: str, example: str, optional: bool = False) -> dict[str, Any]:
    """A mapping that is not empty, unless it is `optional`, with its keys as labels."""
    if optional and given in (None, {}):
        return {}
    if not isinstance(given, dict) or not given:
        raise InputError(f"{key} must be a mapping, as in {example}.")
    labelled = {}
    for name, value in given.items():
        if label_of(name, key) in labelled:
            raise InputError(f"{key} lists `{label(name)}` twice. Keep one.")
        labelled[label(name)] = value
    return labelled

"""Arithmetic on parameters, as data. It works alike on floats, arrays and tensors, which keep their gradients."""

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Any

REST = "rest"


@dataclass(frozen=True)
class Expression:
    """See `evaluate`."""

    steps: tuple[float | str | Callable, ...]  # in postfix order: numbers, names, and operators of two arguments
    text: str = field(compare=False)

    def __str__(self) -> str:
        return self.text


Value = float | str | Expression
"""A fixed number, the name of a parameter, or arithmetic on such names."""


def names_in(value: Value) -> list[str]:
    """The parameters that it depends on."""
    return list(dict.fromkeys(step for step in _steps(value) if isinstance(step, str)))


def evaluate(value: Value, parameters: Mapping[str, Any]) -> Any:
    """`rest` counts as 0."""
    stack: list[Any] = []
    for step in _steps(value):
        if callable(step):
            stack[-2:] = [step(*stack[-2:])]
        else:
            stack.append(parameters[step] if isinstance(step, str) else step)
    return stack[0]


def value_at(value: Value, parameters: Mapping[str, float]) -> float:
    """NaN for a division by 0."""
    try:
        return float(evaluate(value, parameters))
    except ZeroDivisionError:
        return math.nan


def _steps(value: Value) -> tuple:
    return value.steps if isinstance(value, Expression) else (0.0 if value == REST else value,)

"""Arithmetic on parameters, as data. It works alike on floats and on tensors, which keep their gradients."""

import math
import operator
from collections.abc import Mapping
from dataclasses import dataclass, field
from enum import Enum
from typing import Any


class Operator(Enum):
    ADD, SUBTRACT, MULTIPLY, DIVIDE = "+", "-", "*", "/"


_APPLY = {
    Operator.ADD: operator.add,
    Operator.SUBTRACT: operator.sub,
    Operator.MULTIPLY: operator.mul,
    Operator.DIVIDE: operator.truediv,
}


@dataclass(frozen=True)
class Expression:
    """Call it with the values of its names."""

    steps: tuple[float | str | Operator, ...]  # in postfix order: numbers, the names of parameters, and operators
    text: str = field(compare=False)
    # The other quantities that it rests on, each after its own. Written out in `steps`, they could double with each.
    definitions: tuple[tuple[str, "Expression"], ...] = ()

    def __str__(self) -> str:
        return self.text

    def __call__(self, values: Mapping[str, Any]) -> Any:
        if self.definitions:
            values = dict(values)
            for name, definition in self.definitions:
                values[name] = definition(values)
        stack: list[Any] = []
        for step in self.steps:
            if isinstance(step, Operator):
                stack[-2:] = [_APPLY[step](*stack[-2:])]
            else:
                stack.append(values[step] if isinstance(step, str) else step)
        return stack[0]


Value = float | str | Expression
"""A fixed number, the name of a parameter, or arithmetic on such names."""

REST = "rest"


def names_in(value: Value) -> list[str]:
    """The parameters that it depends on."""
    if not isinstance(value, Expression):
        return [value] if isinstance(value, str) and value != REST else []
    defined = dict(value.definitions)
    steps = (step for each in (*defined.values(), value) for step in each.steps)
    return list(dict.fromkeys(step for step in steps if isinstance(step, str) and step not in defined))


def value_at(value: Value, parameters: Mapping[str, float]) -> float:
    """NaN for a division by 0. `rest` counts as 0."""
    if isinstance(value, Expression):
        try:
            return float(value(parameters))
        except ZeroDivisionError:
            return math.nan
    return (0.0 if value == REST else parameters[value]) if isinstance(value, str) else value

"""Arithmetic on parameters, as data. It works alike on floats, arrays and tensors, which keep their gradients."""

import math
import operator
import sys
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, field
from typing import Any, NamedTuple

REST = "rest"
FUNCTIONS = ("exp", "log", "sqrt", "logistic", "tanh", "sin", "cos", "min", "max")


class Variable(NamedTuple):
    """What differs from node to node or from time to time. Where it is given no value it counts as 1."""

    name: str
    of_source: bool = False  # of a contact, and not of the node that it acts on


PRESSURE = Variable("(pressure)")
TIME = Variable("time")


@dataclass(frozen=True)
class Function:
    """One of `FUNCTIONS`, or `pow`."""

    name: str

    @property
    def arity(self) -> int:
        return 2 if self.name in ("pow", "min", "max") else 1

    def __call__(self, *arguments: Any) -> Any:
        found = self._of(arguments)
        return float(found) if all(isinstance(each, float | int) for each in arguments) else found  # not NumPy's

    def _of(self, arguments: tuple) -> Any:
        import numpy as np  # the commands' help needs no NumPy

        tensor = next((each for each in arguments if hasattr(each, "requires_grad")), None)
        library: Any = np if tensor is None else sys.modules["torch"]
        first, *others = (
            each if tensor is None or hasattr(each, "dim") else tensor.new_tensor(each) for each in arguments
        )
        if self.name in ("pow", "sqrt"):  # a root's slope at 0 is infinite, which would make every gradient NaN
            power = others[0] if others else 0.5
            at_zero = library.pow(library.zeros_like(first), power)
            return library.where(first == 0, at_zero, library.pow(first + (first == 0), power))
        if self.name == "logistic":
            return library.exp(-library.logaddexp(library.zeros_like(first), -first))
        return getattr(library, self.name + "imum" * bool(others))(first, *others)


@dataclass(frozen=True)
class Expression:
    """See `evaluate`."""

    steps: tuple[float | str | Variable | Callable, ...]  # in postfix order: numbers, names, variables and operators
    text: str = field(compare=False)

    def __str__(self) -> str:
        return self.text


Value = float | str | Expression
"""A fixed number, the name of a parameter, or arithmetic on such names."""


def names_in(value: Value | None) -> list[str]:
    """The parameters that it depends on."""
    return list(dict.fromkeys(step for step in _steps(value) if isinstance(step, str)))


def covariates_in(value: Value | None) -> list[str]:
    """The names of its variables, but for the pressure."""
    variables = (step for step in _steps(value) if isinstance(step, Variable) and step != PRESSURE)
    return list(dict.fromkeys(variable.name for variable in variables))


def bounded_in(value: Value) -> set[str]:
    """The names that share its range. In ``exp(a + b * n / c)`` only the divisor does: the others may be negative."""
    stack: list[tuple[set[str], set[str]]] = []  # of each argument: those names, and those which stay so within exp
    for step, arity in _with_arity(value):
        arguments = [stack.pop() for _ in range(arity)]
        bounded = {step} if isinstance(step, str) else set().union(*(each for each, _ in arguments))
        always = set().union(*(each for _, each in arguments))
        name = getattr(step, "name", "") if arity else ""
        if step is operator.truediv or name in ("pow", "log", "sqrt"):
            always |= arguments[0][0]
        stack.append((always if name in ("exp", "logistic", "tanh", "sin", "cos") else bounded, always))
    return stack[0][0]


def evaluate(value: Value, parameters: Mapping[Any, Any], waves: list | None = None) -> Any:
    """`parameters` may hold variables too. `rest` counts as 0. `waves` gains the argument of each sine and cosine."""
    import numpy as np

    stack: list[Any] = []
    with np.errstate(all="ignore"):
        for step, arity in _with_arity(value):
            if waves is not None and step in (Function("sin"), Function("cos")):
                waves.append(stack[-1])
            if arity:
                stack[-arity:] = [step(*stack[-arity:])]
            elif isinstance(step, Variable):
                stack.append(parameters.get(step, 1.0))
            else:
                stack.append(parameters[step] if isinstance(step, str) else step)
    return stack[0]


def value_at(value: Value, parameters: Mapping[Any, float]) -> float:
    """NaN for a division by 0."""
    try:
        return float(evaluate(value, parameters))
    except ZeroDivisionError:
        return math.nan


def _steps(value: Value | None) -> tuple:
    return value.steps if isinstance(value, Expression) else (0.0 if value == REST else value,)


def _with_arity(value: Value) -> Iterator[tuple[Any, int]]:
    return ((step, getattr(step, "arity", 2) if callable(step) else 0) for step in _steps(value))

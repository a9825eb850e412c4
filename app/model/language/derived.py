"""`model.derived`: the user's own functions of the parameters."""

import math
from collections.abc import Collection, Mapping, Sequence
from typing import Any

from app.common.errors import InputError
from app.common.text import listing, suggestion
from app.model.arithmetic import Expression, Value, names_in
from app.model.declaration import Declaration
from app.model.language.expressions import Vocabulary, read_value
from app.model.language.words import number_of


def derived_of(given: Mapping[str, Any], parameters: Collection[str]) -> dict[str, Value]:
    """Each may use those before it, which are then written out."""
    found: dict[str, Value] = {}
    for name, text in given.items():
        key = f"model.derived.{name}"
        if name in parameters:
            raise InputError(f"{key}: `{name}` is a parameter already. Give the quantity another name.")
        value = formula_of(text, key, [*parameters, *found])
        steps = [part for step in _steps(value) for part in _steps(found.get(step, step))]
        found[name] = Expression(tuple(steps), str(text).strip())
    return found


def check_horizons(horizons: Sequence[float], declaration: Declaration) -> None:
    if len(horizons) and declaration.channels:
        raise InputError(
            "output.horizons: with contacts, a node has no transition probabilities of its own. Remove it."
        )
    if not all(0 < time < math.inf for time in horizons):
        raise InputError("output.horizons must be times above 0.")


def formula_of(given: Any, key: str, names: Collection[str]) -> Value:
    """A number, or arithmetic on these names."""
    if (value := number_of(given)) is not None:
        return value
    if not isinstance(given, str) or not given.strip():
        raise InputError(f"{key} must be a number or arithmetic on the parameters, as in spread / recovery.")
    read = read_value(given.strip(), key, Vocabulary(names))
    for name in [read] if isinstance(read, str) else names_in(read):
        if name not in names:
            known = listing(list(names), 20) or "numbers"
            raise InputError(f"{key}: `{name}` is no parameter.{suggestion(name, names)} Use {known}.")
    return read


def _steps(value: Any) -> tuple:
    return value.steps if isinstance(value, Expression) else (value,)

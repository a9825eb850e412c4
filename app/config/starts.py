"""`model.parameters` and `model.fixed`: a checked value for every name, or a stand-in where a fit may choose."""

from dataclasses import replace
from typing import Any

from app.config.terms import uses
from app.config.words import number_of, value_of
from app.errors import InputError
from app.model.declaration import REST, Declaration, Distribution
from datamodules.text import suggestion

# Rates and ranges are settled once the data are read.
STAND_INS = {"rate": 1.0, "range": 1.0, "power": 2.0, "coefficient": 0.0}
OWN_RESULT, RARE = 0.8, 0.2  # shares of what a distribution's given values leave


def with_parameters(
    model: Declaration, given: dict[str, Any], defaults: dict[str, Any], fixed: list[str], open_starts: bool
) -> Declaration:
    used = _uses(model)
    values = {name: value for name, value in defaults.items() if name in used} | given
    for name in fixed:
        if name not in used:
            raise InputError(f"model.fixed: `{name}` is not used by the model.{suggestion(name, used)} Remove it.")
    unset = tuple(name for name in used if name not in values)
    for name in unset:
        if not open_starts or name in fixed:
            near = suggestion(name, [other for other in values if other not in used])
            raise InputError(
                f"{used[name][1]} uses `{name}`, which model.parameters lacks.{near} Add it there, with a value."
            )
    parameters = {}
    for name, value in values.items():
        key = f"model.parameters.{name}"
        if name not in used:
            raise InputError(f"{key} is not used by the model.{suggestion(name, used)} Use it or remove it.")
        if number_of(value) is None:
            raise InputError(f"{key} must be a number, such as 0.25, not {value!r}.")
        parameters[name] = float(value_of(value, key, used[name][0]))
    starts = _open_probabilities(model, parameters, unset)
    parameters |= {name: starts[name] if name in starts else STAND_INS[used[name][0]] for name in unset}
    return replace(model, parameters=parameters, fixed=tuple(fixed), unset=unset)


def keyed_rows(model: Declaration) -> dict[str, Distribution]:
    rows = {} if model.initial is None else {"model.initial": model.initial}
    for test in model.tests:
        keys = (f"model.emissions.{test.column}.{state}" for state in model.states)
        rows.update(zip(keys, test.probabilities, strict=True))
    return rows


def _uses(model: Declaration) -> dict[str, tuple[str, str]]:
    """What each name is, and a key that uses it."""
    found = [use for at, term in enumerate(model.terms) for use in uses(term, f"model.transitions.{at}")]
    found += [(value, "probability", key) for key, row in keyed_rows(model).items() for value in row]
    used: dict[str, tuple[str, str]] = {}
    for name, what, key in found:
        if isinstance(name, str) and name != REST and used.setdefault(name, (what, key))[0] != what:
            raise InputError(f"`{name}` is a {used[name][0]} in {used[name][1]} and a {what} in {key}. Use two names.")
    return used


def _open_probabilities(model: Declaration, given: dict[str, float], unset: tuple[str, ...]) -> dict[str, float]:
    """A state mostly shows the result of its own label. Other results start out even."""
    starts: dict[str, float] = {}

    def share_out(row: Distribution, shares: list[float]) -> None:
        room = 1 - sum(given.get(value, 0.0) if isinstance(value, str) else value for value in row)
        for value, share in zip(row, shares, strict=True):
            if isinstance(value, str) and value in unset:
                starts[value] = min(starts.get(value, 1.0), max(room, 0.0) * share)

    if model.initial is not None:
        share_out(model.initial, [RARE / len(model.initial)] * len(model.initial))
    for test in model.tests:
        labelled = test.results[: len(test.probabilities[0])] == model.states
        names = [next((value for value in row if value in unset), None) for row in test.probabilities]
        if not labelled and all(names):
            raise InputError(
                f"model.emissions.{test.column}: nothing says which result goes with which state. "
                f"Give `{names[0]}` a starting value in model.parameters."
            )
        for state, row in enumerate(test.probabilities):
            own = [OWN_RESULT if result == state else RARE / len(row) for result in range(len(row))]
            share_out(row, own if labelled else [1 / len(row)] * len(row))
    return starts

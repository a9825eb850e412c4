"""`model.parameters`, `fixed`, `priors` and `derived`: what a config says about the names that its model uses."""

import math
from collections.abc import Collection, Mapping, Sequence
from dataclasses import replace
from typing import Any, cast

from app.common.errors import InputError
from app.common.text import listing, suggestion
from app.model.arithmetic import REST, Expression, Value, bounded_in, covariates_in, names_in, value_at
from app.model.declaration import POSITIVE, Declaration, Derived, Distribution
from app.model.language.formulas import Vocabulary, read_value
from app.model.language.words import constant_of, number_of, value_of
from app.model.ranges import LIMITS, approach, out_of_range

# Rates, ranges and the laws of numeric tests are settled once the data are read.
STAND_INS = dict.fromkeys((*POSITIVE, "response"), 1.0) | {
    "power": 2.0,
    "coefficient": 0.0,
    "probability": 0.5,
    "location": 0.0,
}
COLUMNS = {"chain", "draw"}  # of draws.csv


def with_parameters(
    model: Declaration, given: dict[str, Any], defaults: dict[str, Any], fixed: list[str], open_starts: bool
) -> Declaration:
    """A checked value for every name, or with `open_starts` a stand-in where a fit may choose."""
    used = _kinds(model)
    values = {name: value for name, value in defaults.items() if name in used} | given
    for name in fixed:
        if name not in used:
            raise InputError(f"model.fixed: `{name}` is not used by the model.{suggestion(name, used)} Remove it.")
    unset = tuple(name for name in used if name not in values)
    for name in unset:
        if (not open_starts and name not in model.hidden) or name in fixed:
            near = suggestion(name, [other for other in values if other not in used])
            raise InputError(
                f"{used[name][1]} uses `{name}`, which model.parameters lacks.{near} Add it there, with a value."
            )
    parameters = {}
    for name, value in values.items():
        key = f"model.parameters.{name}"
        if name not in used:
            raise InputError(f"{key} is not used by the model.{suggestion(name, used)} Use it or remove it.")
        if (number := constant_of(value)) is None:
            raise InputError(f"{key} must be a number, such as 0.25, not {value!r}.")
        value_of(value, key, used[name][0], Vocabulary())
        parameters[name] = number
    shares = _open_probabilities(model, parameters, unset)
    for name in unset:
        parameters[name] = min((share for value, share in shares if value == name), default=STAND_INS[used[name][0]])
    model = _with_open_arithmetic(replace(model, parameters=parameters, fixed=tuple(fixed), unset=unset), shares)
    for fault in out_of_range(model, model.parameters):
        raise InputError(f"{fault} Correct it, or set other values in model.parameters.")
    return model


def _kinds(model: Declaration) -> dict[str, tuple[str, str]]:
    """What each name is, and a key that uses it. A name that stands alone is what it is there."""
    uses = list(model.uses())
    alone = dict[str, tuple[str, str]]()
    for value, what, key, _ in uses:
        for name in names_in(value) if isinstance(value, str) else ():
            if alone.setdefault(name, (what, key))[0] != what:
                raise InputError(
                    f"`{name}` is a {alone[name][0]} in {alone[name][1]} and a {what} in {key}. Use two names."
                )

    def narrowness(what: str) -> tuple[bool, bool]:
        return LIMITS[what][0] >= 0, LIMITS[what][1] <= 1

    kinds: dict[str, tuple[str, str]] = {}
    for value, whole, key, _ in uses:
        bounded = bounded_in(value)
        for name in names_in(value):
            what = whole if name in bounded else "coefficient"
            kind, where = kinds.setdefault(name, alone.get(name, (what, key)))
            if narrowness(what) > narrowness(kind):
                if name in alone:
                    raise InputError(
                        f"`{name}` is a {kind} in {where}, but inside the {what} in {key} it must be "
                        f"{LIMITS[what][2]}. Use two names."
                    )
                kinds[name] = what, key
    return kinds


def _open_probabilities(
    model: Declaration, given: dict[str, float], unset: tuple[str, ...], usual: float = 0.8, rare: float = 0.2
) -> list[tuple[Value, float]]:
    """A start for each probability with an open name. A state mostly shows the result of its own label.

    `usual` and `rare` are shares of what a distribution's given values leave.
    """
    starts: list[tuple[Value, float]] = []

    def open_names(value: Value) -> list[str]:
        return [name for name in names_in(value) if name in unset]

    def share_out(row: Distribution, shares: list[float]) -> None:
        room = max(0.0, 1 - sum(value_at(value, given) for value in row if not open_names(value)))
        # Without `rest`, an expression such as 1 - p plays its part.
        last = REST if REST in row else next((value for value in row if isinstance(value, Expression)), REST)
        pairs = zip(row, shares, strict=True)
        starts.extend((value, room * share) for value, share in pairs if open_names(value) and value != last)

    for row in model.initial_rows().values():
        share_out(row, [rare / len(row)] * len(row))
    for test in model.labelled_tests:
        labelled = test.outcomes == model.states
        names = [next((name for value in row for name in open_names(value)), None) for row in test.probabilities]
        if not labelled and all(names):
            raise InputError(
                f"model.emissions.{test.column}: nothing says which result goes with which state. "
                f"Give `{names[0]}` a starting value in model.parameters."
            )
        for state, row in enumerate(test.probabilities):
            own = [usual if result == state else rare / len(row) for result in range(len(row))]
            share_out(row, own if labelled else [1 / len(row)] * len(row))
    return starts


def _with_open_arithmetic(model: Declaration, shares: list[tuple[Value, float]]) -> Declaration:
    """Start the open names in expressions so that each expression starts about where a name in its place would."""
    values = dict(model.parameters)
    expressions = model.expressions
    names = [name for name in model.unset if any(name in names_in(value) for value in expressions)]
    for value in expressions:
        free = [name for name in names_in(value) if name in names and name in model.signed_names]
        for name in reversed(free[1:]):  # at a = b = 0, a * b has no slope
            if all(value_at(value, values | {other: values[other] + 1}) == value_at(value, values) for other in free):
                values[name] = 1.0
    targets = [(value, STAND_INS[what]) for value, what, *_ in model.uses() if what in POSITIVE]
    return approach(replace(model, parameters=values), names, targets + [each for each in shares if each[1] > 0])


def with_priors(model: Declaration, given: dict[str, Any]) -> Declaration:
    """A prior of null is none, so that the command line can take one back."""
    priors = {name: _interval(model, name, prior) for name, prior in given.items() if prior is not None}
    if priors and model.has_networks:
        raise InputError("model.priors: the weights of a network cannot be sampled. Leave out the priors, or it.")
    for name in COLUMNS & model.parameters.keys() if priors else ():
        raise InputError(f"model.priors: `{name}` is the name of a column of draws.csv. Rename the parameter.")
    idle = [name for name in priors if name in model.fixed]
    notes = [f"model.fixed holds {listing(idle)}, so model.priors has no effect there."] if idle else []
    return replace(model, priors=priors, notes=(*model.notes, *notes))


def _interval(model: Declaration, name: str, prior: Any) -> tuple[float, float]:
    key = f"model.priors.{name}"
    if name not in model.parameters:
        near = suggestion(str(name), model.parameters)
        raise InputError(f"{key}: the model has no such parameter.{near} It has {listing(list(model.parameters))}.")
    ends = prior.get("interval") if isinstance(prior, dict) and len(prior) == 1 else None
    numbers = [constant_of(end) for end in ends] if isinstance(ends, list | tuple) else []
    if len(numbers) != 2 or None in numbers:
        raise InputError(f"{key} must be a 95% interval of two numbers, as in {{interval: [0.1, 0.5]}}, not {prior!r}.")
    lower, upper = cast(list[float], numbers)
    if name in model.probability_names:
        least = 0.0
        most = 1.0
        rule = "a probability's prior is normal in its logit, so both ends lie between 0 and 1"
    elif name in model.signed_names:
        least = -math.inf
        most = math.inf
        rule = "both ends must be finite"
    else:
        least = 0.0
        most = math.inf
        rule = "a positive parameter's prior is normal in its log, so both ends lie above 0"
    if not (least < lower < most and least < upper < most):
        raise InputError(f"{key}.interval is [{lower:g}, {upper:g}], but {rule}. Move them inside.")
    if lower >= upper:
        remedy = "Put the lower end first." if lower > upper else "To hold the value, list it under model.fixed."
        raise InputError(f"{key}.interval is [{lower:g}, {upper:g}], which is empty. {remedy}")
    return lower, upper


def derived_of(given: Mapping[str, Any], parameters: Collection[str]) -> Derived:
    """Each may use those before it."""
    found: dict[str, Value] = {}
    for name, text in given.items():
        key = f"model.derived.{name}"
        if name in parameters:
            raise InputError(f"{key}: `{name}` is a parameter already. Give the quantity another name.")
        found[name] = formula_of(text, key, [*parameters, *found])
    return tuple(found.items())


def check_horizons(horizons: Sequence[float], declaration: Declaration) -> None:
    """Refuse times over which no transition probabilities can be given."""
    if len(horizons) and declaration.channels:
        raise InputError(
            "output.horizons: with contacts, a node has no transition probabilities of its own. Remove it."
        )
    if len(horizons) and any(term.network or covariates_in(term.rate) for term in declaration.terms):
        raise InputError("output.horizons: transition probabilities need rates with no `time` or network. Remove it.")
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

"""`model.priors`: a checked 95% interval for each name that has one."""

import math
from dataclasses import replace
from typing import Any

from app.common.errors import InputError
from app.common.text import listing, suggestion
from app.model.declaration import Declaration
from app.model.language.words import constant_of

COLUMNS = ("chain", "draw")  # of draws.csv


def with_priors(model: Declaration, given: dict[str, Any]) -> Declaration:
    """A prior of null is none, so that the command line can take one back."""
    priors = {name: _interval(model, name, prior) for name, prior in given.items() if prior is not None}
    for name in (name for name in COLUMNS if priors and name in model.parameters):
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
    if len(numbers) != 2 or numbers[0] is None or numbers[1] is None:
        raise InputError(f"{key} must be a 95% interval of two numbers, as in {{interval: [0.1, 0.5]}}, not {prior!r}.")
    lower, upper = numbers[0], numbers[1]
    if name in model.probability_names:
        least, most, rule = 0.0, 1.0, "a probability's prior is normal in its logit, so both ends lie between 0 and 1"
    elif name in model.signed_names:
        least, most, rule = -math.inf, math.inf, "both ends must be finite"
    else:
        least, most, rule = 0.0, math.inf, "a positive parameter's prior is normal in its log, so both ends lie above 0"
    if not (least < lower < most and least < upper < most):
        raise InputError(f"{key}.interval is [{lower:g}, {upper:g}], but {rule}. Move them inside.")
    if lower >= upper:
        remedy = "Put the lower end first." if lower > upper else "To hold the value, list it under model.fixed."
        raise InputError(f"{key}.interval is [{lower:g}, {upper:g}], which is empty. {remedy}")
    return lower, upper

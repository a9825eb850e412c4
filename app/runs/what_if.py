"""The `what_if` section of a config, checked against the model and the data."""

from typing import Any

import numpy as np
import pandas as pd

from app.answers.scenarios import UNCHANGED, Scenario, WhatIf
from app.common.errors import InputError
from app.common.text import fold, listing, suggestion
from app.config.schema import WhatIfOptions
from app.model.arithmetic import names_in
from app.model.base import Model
from app.model.declaration import ALL_OTHERS, ALL_PAIRS, EVERYONE, UNNAMED, Declaration
from app.model.language.parameters import formula_of
from app.model.language.words import label_of, number_of
from app.model.study import Group, StudyData, last_seen

KEYS = ("parameters", "close")
EXAMPLE = "{parameters: {spread: spread / 2}, close: [school]}"


def plan_what_if(
    options: WhatIfOptions,
    model: Model,
    study: StudyData,
    every: float | None,
    usual_times: int = 51,
    most_times: int = 2000,
) -> WhatIf | None:
    """None if there are no scenarios. They are compared at the spacing `every`, unless that gives too many times."""
    if not options.scenarios:
        return None
    if model.contact_rates is None:
        raise InputError("what_if needs declared transitions. Leave out either the scenarios or `rates`.")
    declaration = model.contact_rates.declaration
    groups = study.test
    scenarios = [_scenario(name, given, declaration, groups) for name, given in options.scenarios.items()]
    for each in scenarios:
        each.check(declaration, model.values())
    first = min(group.start for group in groups)
    end = max(group.end for group in groups)
    start = last_seen(groups) if options.start is None else _time(options.start, study.origin)
    if options.start is None and start >= end:
        also = " and data.recorded_until to where its records stop" * bool(declaration.recorded)
        raise InputError(
            f"what_if: the data run to the study's end, {end:g}, which leaves no time for a scenario. "
            f"Set a later data.end{also}, or an earlier what_if.start."
        )
    if not first <= start < end:
        raise InputError(
            f"what_if.start is time {start:g}, and the study runs from {first:g} to {end:g}. Move it, or data.end."
        )
    times = np.linspace(start, end, usual_times)
    if every is not None and (end - start) / every < most_times:
        times = start + every * np.arange(np.ceil((end - start) / every - 1e-9))
    inner = [float(f"{time:.12g}") for time in times[1:]]
    return WhatIf(np.unique(np.clip([start, *inner, end], start, end)), [Scenario(UNCHANGED), *scenarios])


def _time(given: Any, origin: str | None) -> float:
    if (time := number_of(given)) is not None:
        return time
    moment = pd.to_datetime(given, format="ISO8601", errors="coerce", utc=True) if isinstance(given, str) else pd.NaT
    if origin is None or pd.isna(moment):
        wanted = (
            "a number, as the data's times are" if origin is None else "a number of days, or a date as in 2021-03-04"
        )
        raise InputError(f"what_if.start must be {wanted}, not `{given}`.")
    return (moment - pd.to_datetime(origin, utc=True)) / pd.Timedelta(days=1)


def _scenario(name: str, given: Any, declaration: Declaration, groups: list[Group]) -> Scenario:
    key = f"what_if.scenarios.{name}"
    if name == UNCHANGED:
        raise InputError(f"{key}: that is the name of the scenario that all are compared with. Choose another.")
    if not isinstance(given, dict) or not isinstance(given.get("parameters") or {}, dict):
        raise InputError(f"{key} must be a mapping, as in {EXAMPLE}.")
    for other in given.keys() - set(KEYS):
        raise InputError(f"{key}: unknown key `{other}`.{suggestion(other, KEYS)} Write it as in {EXAMPLE}.")
    in_rates = {
        own for use in declaration.uses() if use.key.startswith("model.transitions") for own in names_in(use.value)
    }
    values = {}
    for own, value in (given.get("parameters") or {}).items():
        at = f"{key}.parameters.{own}"
        if own not in in_rates:
            known = listing(sorted(in_rates), 20) or "none: give a rate a name"
            raise InputError(f"{at}: no transition has this parameter.{suggestion(own, in_rates)} They have {known}.")
        values[own] = formula_of(value, at, declaration.parameters)
        if "%" in str(value) and not names_in(values[own]):
            raise InputError(f"{at}: `{value}` could be a value or a factor. Write a number, or `{own} * {value}`.")
    closed = given.get("close") or []
    layers = [_layer(each, f"{key}.close", groups) for each in (closed if isinstance(closed, list) else [closed])]
    return Scenario(name, values, tuple(sorted(layers)))


def _layer(given: Any, key: str, groups: list[Group]) -> str:
    own = [name for name in (groups[0].links.layers if groups[0].links else ()) if name not in (UNNAMED, ALL_PAIRS)]
    known = {EVERYONE if name == ALL_OTHERS else name: name for name in own}
    if (name := fold(label_of(given, key))) not in known:
        raise InputError(
            f"{key}: the model tells no layer `{name}` apart.{suggestion(name, known)} "
            + f"It has {listing(list(known))}. " * bool(known)
            + "Give the layer a term of its own, or set a rate to 0 under `parameters`."
        )
    return known[name]

"""Where the parameters of numeric tests start, and the scale that they step on."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np
from jaxtyping import Float
from torch import Tensor

from app.model.arithmetic import Value, names_in, value_at
from app.model.declaration import COUNTS, LOGNORMAL, NORMAL, Declaration, Law, Test
from app.model.parameters import Parameters
from app.model.study import Group


def with_numeric_starts(declaration: Declaration, groups: list[Group]) -> Declaration:
    """Open centres take evenly spaced quantiles of the results, in the order of the states."""
    values = dict(declaration.parameters)
    for test, law, results, _ in _laws(declaration, groups):
        centres = list(dict.fromkeys(each.centre for each in test.laws if each))
        share = (centres.index(law.centre) + 0.5) / len(centres)
        centre = float(np.quantile(results, share))
        if law.family in COUNTS:
            _aim(law.centre, centre + share, declaration.unset, values)  # above 0, and apart, however many are 0
        else:
            _aim(law.centre, centre + 1e-3 * share * results.std(), declaration.unset, values)
            _aim(law.spread, float(results.std()) or 1.0, declaration.unset, values)
    return replace(declaration, parameters=values)


def rescale_numeric(
    declaration: Declaration,
    named: Parameters,
    groups: list[Group],
    basis: Float[Tensor, "parameter parameter"],
    scales: Float[Tensor, " parameter"],
) -> None:
    """A unit step moves a centre by about the results' spread, and a step in an effect leaves the mean centre."""
    at = {name: index for index, name in enumerate(named.names)}
    for test, law, results, covariates in _laws(declaration, groups):
        unit = float(results.std()) or 1.0 if law.family == NORMAL else 1.0
        for name in names_in(law.centre):
            if name in at and named.is_signed[at[name]]:
                scales[at[name]] = unit
        for covariate, effect in law.covariates:
            values = covariates[:, test.covariates.index(covariate)]
            for name in names_in(effect):
                if name in at and named.is_signed[at[name]]:
                    scales[at[name]] = unit / (float(values.std()) or 1.0)
            shifts = law.centre in at and bool(named.is_signed[at[str(law.centre)]]) != (law.family in COUNTS)
            if shifts and effect in at and named.is_signed[at[str(effect)]] and effect != law.centre:
                basis[at[str(law.centre)], at[str(effect)]] = -float(values.mean())


def _aim(value: Value, target: float, unset: tuple[str, ...], values: dict[str, float]) -> None:
    """Settle the value's last open name, as if the value were linear in it, unless a name settled already."""
    if isinstance(value, str) and value in unset:
        values[value] = target
    elif names := [name for name in names_in(value) if name in unset]:
        name, now = names[-1], value_at(value, values)
        slope = value_at(value, values | {name: values[name] + 1}) - now
        moved = values[name] + (target - now) / slope if slope else np.nan
        if np.isfinite(moved) and (moved > 0 or values[name] == 0):  # only a signed name stands in at 0
            values[name] = moved


def _laws(declaration: Declaration, groups: list[Group]) -> Iterator[tuple[Test, Law, np.ndarray, np.ndarray]]:
    """Each law, with its test's results on the law's own scale, and their covariates."""
    width = sum(test.width for test in declaration.tests)
    for test, cells in zip(declaration.tests, declaration.cells, strict=True):
        if test.laws:
            found = np.concatenate([group.results.reshape(-1, width)[:, cells] for group in groups]).astype(float)
            found = found[~np.isnan(found[:, 0])]
            for law in filter(None, test.laws if len(found) else ()):
                yield test, law, np.log(found[:, 0]) if law.family == LOGNORMAL else found[:, 0], found[:, 2:]

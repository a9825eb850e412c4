"""Functions of the parameters, with 95% intervals."""

import math
from collections.abc import Collection, Iterator, Sequence
from itertools import pairwise
from typing import NamedTuple

import numpy as np
from jaxtyping import Float
from scipy.linalg import expm

from app.answers.parameter_draws import Columns, ParameterDraws
from app.estimation.mcmc.draws import ENDS
from app.model.arithmetic import Value, covariates_in, evaluate, names_in
from app.model.declaration import Declaration, Derived, Term


class Quantity(NamedTuple):
    """A row of ``derived.csv``. NaN stands for an end that is not known."""

    name: str
    estimate: float
    lower: float
    upper: float


class Formula(NamedTuple):
    """A function of the parameters, evaluated."""

    name: str
    values: Float[np.ndarray, " draw"]  # at each row of `ParameterDraws.columns`
    parts: Collection[Value]  # what it depends on


def _evaluate(value: Value, columns: Columns) -> Float[np.ndarray, " draw"]:
    return evaluate(value, columns) + np.zeros(len(next(iter(columns.values()), [0])))


def of_parameters(
    declaration: Declaration | None, parameters: ParameterDraws, own: Derived, horizons: Sequence[float], start: float
) -> list[Quantity]:
    """The user's `own` expressions, and what the terms imply. Transition probabilities run from `start`."""
    columns = parameters.columns()
    with np.errstate(all="ignore"):  # a rate may be 0, or infinite at the end of its interval
        formulas = _own(own, columns)
        if declaration is not None:
            formulas += [*_stays(declaration, columns), *_ratios(declaration, columns)]
            formulas += [each for time in horizons for each in _probabilities(declaration, columns, start, time)]
        return [_summary(formula, parameters) for formula in formulas]


def _own(own: Derived, columns: Columns) -> list[Formula]:
    """Each is a column for those that follow it."""
    found: dict[str, Formula] = {}
    for name, value in own:
        parts = {part for each in names_in(value) for part in (found[each].parts if each in found else [each])}
        found[name] = Formula(name, _evaluate(value, columns), parts)
        columns = {**columns, name: found[name].values}
    return list(found.values())


def _summary(formula: Formula, parameters: ParameterDraws, moving: float = 1.5) -> Quantity:
    """An end is open if it still changes by the factor `moving`, one step past where a profile has levelled off."""
    estimate = formula.values[0]
    ends = np.full(2, math.nan)
    drawn = formula.values[3:].reshape(1 + bool(parameters.further), -1)
    names = {name for part in formula.parts for name in names_in(part)} & parameters.draws.keys()
    if names and not np.isnan(drawn).any():
        ends, further = np.quantile(drawn, ENDS, axis=1, method="closest_observation").T[[0, -1]]
        ends = np.select([further / ends > moving, ends / further > moving], [ends * math.inf, 0.0], ends)
        if parameters.is_posterior:
            estimate = np.median(drawn)
        elif len(names) == 1:
            steps = np.diff(drawn[0][np.argsort(parameters.draws[min(names)])])
            if not ((steps > 0).any() and (steps < 0).any()):  # monotone, so the parameter's own interval is exact
                ends = np.sort(formula.values[1:3])
    return Quantity(formula.name, estimate, *ends)


def _reference(declaration: Declaration, terms: Sequence[Term]) -> str:
    """Where the covariates of these terms have no effect."""
    names = dict.fromkeys(name for term in terms for name, _ in term.covariates)
    places = (
        name.replace("=", " not ") if "=" in name else f"{name} = {declaration.centres.get(name, 0):g}"
        for name in names
    )
    return f" ({'; '.join(places)})" * bool(names)


def _stays(declaration: Declaration, columns: Columns) -> Iterator[Formula]:
    """For the states whose exits depend neither on contacts nor on the time."""
    for source, state in enumerate(declaration.states):
        terms = [term for term in declaration.terms if term.source == source]
        if not terms or any(term.channel or term.start > -math.inf or term.end < math.inf for term in terms):
            continue
        if any(term.network or covariates_in(term.rate) for term in terms):
            continue
        rates = np.array([_evaluate(term.rate, columns) for term in terms])
        where = _reference(declaration, terms)
        parts = [term.rate for term in terms]
        targets = np.array([term.target for term in terms])
        yield Formula(f"mean stay in {state}{where}", 1 / rates.sum(0), parts)
        for target in np.unique(targets) if len(set(targets)) > 1 else ():
            name = f"probability that the state after {state} is {declaration.states[target]}{where}"
            yield Formula(name, 1 / (1 + rates[targets != target].sum(0) / rates[targets == target].sum(0)), parts)


def _ratios(declaration: Declaration, columns: Columns) -> Iterator[Formula]:
    """One for each coefficient, with the terms that share it."""
    shared: dict[tuple[str, Value], list[str]] = {}
    for term, label in zip(declaration.terms, declaration.term_names, strict=True):
        for whose, effects in (("", term.covariates), ("the contact's ", term.contact_covariates)):
            for covariate, value in effects:
                shared.setdefault((whose + covariate, value), []).append(label)
    for (covariate, value), labels in shared.items():
        name = f"rate ratio of {' and '.join(labels)} for {covariate}"
        yield Formula(name, np.exp(_evaluate(value, columns)), [value])


def _probabilities(declaration: Declaration, columns: Columns, start: float, time: float) -> Iterator[Formula]:
    """``exp(time * Q)`` for a model without contacts, and a product of such where terms start or end."""
    terms = declaration.terms
    end = start + time
    cuts = np.unique(np.clip([(start, end), *((term.start, term.end) for term in terms)], start, end))
    rates = [_evaluate(term.rate, columns) for term in terms]
    law = np.eye(len(declaration.shown))
    for since, until in pairwise(cuts.tolist()):
        generator = np.zeros((len(rates[0]), *law.shape[-2:]))
        for term, rate in zip(terms, rates, strict=True):
            moves = declaration.moves(term) * (term.start <= since < term.end)
            for source, target in moves:
                generator[:, source, target] += len(moves) * rate
                generator[:, source, source] -= len(moves) * rate
        finite = np.isfinite(generator).all((1, 2), keepdims=True)
        law = law @ np.where(finite, expm(np.where(finite, generator, 0) * (until - since)), math.nan)
    reached = np.eye(len(declaration.states))
    law = law @ reached[declaration.shown]
    for term in terms * len(reached):
        reached[:, term.target] = np.maximum(reached[:, term.target], reached[:, term.source])
    for source, target in np.argwhere(reached * (reached.sum(1, keepdims=True) > 1)):
        name = f"probability {declaration.jump_name(source, target)} over {time:g}{_reference(declaration, terms)}"
        yield Formula(name, law[:, source, target].clip(0, 1), [term.rate for term in terms])

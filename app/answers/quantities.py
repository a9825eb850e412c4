"""Functions of the parameters, with 95% intervals."""

import math
from collections.abc import Iterator, Mapping, Sequence
from itertools import pairwise
from typing import Literal, NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Float
from scipy.linalg import expm

from app.answers.parameter_draws import Columns, ParameterDraws
from app.estimation.mcmc.draws import ENDS
from app.model.arithmetic import Expression, Value, names_in
from app.model.declaration import Declaration, Term

Kind = Literal["own", "stay", "next", "ratio", "probability", "count", "share"]
Cell = tuple[float, str, str]  # of a transition probability: the time, and the states at its start and end


class Quantity(NamedTuple):
    """NaN stands for an end that is not known."""

    name: str
    estimate: float
    lower: float
    upper: float
    kind: Kind
    cell: Cell | None = None


class Formula(NamedTuple):
    """A function of the parameters, evaluated."""

    name: str
    kind: Kind
    values: Float[np.ndarray, " draw"]  # at each row of `ParameterDraws.columns`
    parts: Sequence[Value]  # what it depends on
    cell: Cell | None = None


def quantity_table(quantities: Sequence[Quantity]) -> pd.DataFrame:
    """The table of ``derived.csv``."""
    return pd.DataFrame([each[:4] for each in quantities], columns=["name", "estimate", "lower", "upper"])


def term_names(declaration: Declaration) -> list[str]:
    """A term goes by its rate, unless that is a number or another term's too."""
    rates = [term.rate for term in declaration.terms]
    return [
        str(rate) if names_in(rate) and rates.count(rate) == 1 else f"transitions.{at}" for at, rate in enumerate(rates)
    ]


def jump_name(declaration: Declaration, source: int, target: int) -> str:
    """As in ``S -> I``."""
    return f"{declaration.states[source]} -> {declaration.states[target]}"


def _evaluate(value: Value, columns: Columns) -> Float[np.ndarray, " draw"]:
    found = value(columns) if isinstance(value, Expression) else columns[value] if isinstance(value, str) else value
    return found + np.zeros(len(next(iter(columns.values()), [0])))


def of_parameters(
    declaration: Declaration | None,
    parameters: ParameterDraws,
    own: Mapping[str, Value],
    horizons: Sequence[float],
    start: float,
) -> list[Quantity]:
    """The user's `own` expressions, and what the terms imply. Transition probabilities run from `start`."""
    columns = parameters.columns()
    with np.errstate(all="ignore"):  # a rate may be 0, or infinite at the end of its interval
        formulas = [Formula(name, "own", _evaluate(value, columns), [value]) for name, value in own.items()]
        if declaration is not None:
            formulas += [*_stays(declaration, columns), *_ratios(declaration, columns)]
            formulas += [each for time in horizons for each in _probabilities(declaration, columns, start, time)]
        return [_summary(formula, parameters) for formula in formulas]


def _summary(formula: Formula, parameters: ParameterDraws, moving: float = 1.5) -> Quantity:
    """An end is open if it still changes by the factor `moving`, one step past where a profile has levelled off."""
    estimate, ends = formula.values[0], np.full(2, math.nan)
    drawn = formula.values[3:].reshape(1 + bool(parameters.further), -1)
    names = {name for part in formula.parts for name in names_in(part)} & parameters.draws.keys()
    if names and not np.isnan(drawn).any():
        ends, further = np.quantile(drawn, ENDS, axis=1, method="closest_observation").T[[0, -1]]
        ends = np.select([further / ends > moving, ends / further > moving], [ends * math.inf, 0.0], ends)
        if parameters.is_posterior:
            estimate = np.median(drawn)
        elif len(names) == 1 and _is_monotone(parameters.draws[min(names)], drawn[0]):
            ends = np.sort(formula.values[1:3])  # exactly what the parameter's own interval says
    return Quantity(formula.name, float(estimate), float(ends[0]), float(ends[1]), formula.kind, formula.cell)


def _is_monotone(draws: np.ndarray, values: np.ndarray) -> bool:
    steps = np.diff(values[np.argsort(draws)])
    return not ((steps > 0).any() and (steps < 0).any())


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
        if not terms or any(
            term.contact is not None or term.start > -math.inf or term.end < math.inf for term in terms
        ):
            continue
        rates, where = np.array([_evaluate(term.rate, columns) for term in terms]), _reference(declaration, terms)
        parts, targets = [term.rate for term in terms], np.array([term.target for term in terms])
        yield Formula(f"mean stay in {state}{where}", "stay", 1 / rates.sum(0), parts)
        for target in np.unique(targets) if len(set(targets)) > 1 else ():
            name = f"probability that the state after {state} is {declaration.states[target]}{where}"
            yield Formula(
                name, "next", 1 / (1 + rates[targets != target].sum(0) / rates[targets == target].sum(0)), parts
            )


def _ratios(declaration: Declaration, columns: Columns) -> Iterator[Formula]:
    """One for each coefficient, with the terms that share it."""
    shared: dict[tuple[str, Value], list[str]] = {}
    for term, label in zip(declaration.terms, term_names(declaration), strict=True):
        for whose, effects in (("", term.covariates), ("the contact's ", term.contact_covariates)):
            for covariate, value in effects:
                shared.setdefault((whose + covariate, value), []).append(label)
    for (covariate, value), labels in shared.items():
        name = f"rate ratio of {' and '.join(labels)} for {covariate}"
        yield Formula(name, "ratio", np.exp(_evaluate(value, columns)), [value])


def _probabilities(declaration: Declaration, columns: Columns, start: float, time: float) -> Iterator[Formula]:
    """``exp(time * Q)`` for a model without contacts, and a product of such where terms start or end."""
    terms, states = declaration.terms, declaration.states
    cuts = np.unique(
        np.clip([start, start + time, *(at for t in terms for at in (t.start, t.end))], start, start + time)
    )
    rates = [_evaluate(term.rate, columns) for term in terms]
    shown, law, reached = declaration.shown, np.eye(len(declaration.shown)), np.eye(len(states))
    for since, until in pairwise(cuts.tolist()):
        generator = np.zeros((len(rates[0]), len(shown), len(shown)))
        for term, rate in zip(terms, rates, strict=True):
            stages = [at for at, state in enumerate(shown) if state == term.source]
            for source, target in pairwise([*stages, term.target] * (term.start <= since < term.end)):
                generator[:, source, target] += len(stages) * rate
                generator[:, source, source] -= len(stages) * rate
        finite = np.isfinite(generator).all((1, 2), keepdims=True)
        law = law @ np.where(finite, expm(np.where(finite, generator, 0) * (until - since)), math.nan)
    for term in terms * len(states):
        reached[:, term.target] = np.maximum(reached[:, term.target], reached[:, term.source])
    where, law = _reference(declaration, terms), law @ np.eye(len(states))[shown]
    for source, target in np.argwhere(reached * (reached.sum(1, keepdims=True) > 1)):
        name = f"probability {jump_name(declaration, source, target)} over {time:g}{where}"
        cell = time, states[source], states[target]
        yield Formula(name, "probability", law[:, source, target].clip(0, 1), [term.rate for term in terms], cell)

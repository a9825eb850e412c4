"""Stochastic EM: draw each fire's history, then find the parameters under which those draws are likeliest.

See Celeux & Diebolt (1985). Moving the effects' means into the rates is parameter expansion (Liu, Rubin & Wu 1998).
"""

from collections.abc import Iterable, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from jaxtyping import Bool, Float, Int
from numpy.random import Generator
from scipy import ndimage
from scipy.optimize import brentq, minimize, minimize_scalar
from scipy.special import betaln, digamma

from app.fire.whole.chain import FireChain, FireStatistics, close
from app.fire.whole.fire import Fire
from app.fire.whole.parameters import (
    AGES,
    INTERIOR,
    START,
    USUAL_STAY,
    FireParameters,
    Weights,
    age_class,
    from_numbers,
    to_numbers,
)

# Each estimate is drawn to its start as by this many observations, so that a file of few fires gives a usable model.
PRIOR_COUNT = 2.0

Chains = Sequence[FireChain]  # one for each fire
Statistics = Sequence[FireStatistics]


def em_step(parameters: FireParameters, chains: Chains, steps: int = 1) -> FireParameters:
    """Move the chains by so many steps under `parameters`. Returns those under which their histories are likeliest."""
    for chain in chains:
        chain.model.use(parameters)
    for _ in range(steps):
        statistics = [chain.step() for chain in chains]
    slopes, spread_sd, spread_memory = _daily_spread(chains)
    tempo, *weather = slopes[len(AGES) :]
    winds = [chain.effects.daily[:, [part]] for chain in chains for part in (1, 2)]
    _, wind_sd, wind_memory = _autoregression(winds, [], START.wind_sd)
    stays = np.log([chain.effects.stays for chain in chains])
    centre = (stays.sum(0) + PRIOR_COUNT * np.log(START.stays)) / (len(stays) + PRIOR_COUNT)
    variance = (np.square(stays - centre).sum(0) + PRIOR_COUNT * np.square(START.stays_sd)) / (len(stays) + PRIOR_COUNT)
    return FireParameters(
        tempo=tempo,
        spread_sd=spread_sd,
        spread_memory=spread_memory,
        wind_sd=wind_sd,
        wind_memory=wind_memory,
        stays=tuple(np.exp(centre)),
        stays_sd=tuple(np.sqrt(variance)),
        effects=dict(zip(parameters.effects, [*_terrain(chains, statistics), *weather], strict=True)),
        **_ignition(chains, statistics, np.exp(slopes[: len(AGES)])),
        **_detection(chains),
    )


def settled(estimates: Sequence[list[float]], covariates: Iterable[str]) -> FireParameters:
    """The mean of the last third of the rounds' estimates."""
    return from_numbers(np.mean(estimates[-max(1, len(estimates) // 3) :], 0), covariates)


def _ratio(count: Any, exposure: Any, start: Any) -> np.ndarray:
    return (count + PRIOR_COUNT) / (exposure + PRIOR_COUNT / start)


def _ignition(chains: Chains, statistics: Statistics, spread: Float[np.ndarray, " age"]) -> dict[str, Any]:
    crept = at_risk = sparks = cell_days = 0.0
    for chain, counts in zip(chains, statistics, strict=True):
        crept += counts.caused[..., 1].sum()  # by smouldering cells
        at_risk += (counts.risk[..., 1] * chain.effects.rates).sum()
        # A fire is in the data because it began, so its first spark says nothing about their rate.
        sparks += max(chain.lit.sum() - counts.caused.sum() - 1, 0)
        cell_days += np.minimum(chain.times[chain.cells, 0], chain.end).sum()
    gusts = np.concatenate([chain.effects.gusts[_unselected(chain)] for chain in chains])
    hours = _ratio(gusts.sum(0), len(gusts), np.array(START.hours))
    level = hours.mean()
    for chain in chains:  # the multiples' mean is 1 by definition, so its change goes to the daily rates
        chain.effects.daily[:, 0] += np.log(level)
        chain.effects.gusts[:] /= level
    return {
        "spread": tuple(spread * level),
        "hours": tuple(hours / level),
        "gust_shape": _gamma_shape(gusts / hours, START.gust_shape),
        "creep": _ratio(crept, at_risk, START.creep),
        "spark": _ratio(sparks, cell_days, START.spark),
    }


def _detection(chains: Chains) -> dict[str, Any]:
    seen, due = np.zeros((2, 2, 2))  # night, state
    false = looks = 0.0
    for chain in chains:
        passes = chain.fire.passes
        shares = chain.model.shares(chain.times)
        clear = chain.effects.clarity(passes) / passes.pixel**2
        np.add.at(seen, passes.night[chain.fire.spots.overpass], shares)
        np.add.at(due, passes.night, clear[:, None] * chain.active)
        false += len(shares) - shares.sum()
        looks += clear.sum() * len(chain.cells)
    brightness = _ratio(seen.T, due.T, np.reshape(START.brightness, (2, 2)))
    # The effects' means are 1 by definition. Fitting them too, and moving them to the brightness, speeds EM up.
    sky, view = (np.concatenate([getattr(chain.effects, name) for chain in chains]) for name in ("sky", "view"))
    night = np.concatenate([chain.fire.passes.night for chain in chains])
    missed = _beta_law(np.array([np.bincount(chain.effects.view > 0, minlength=2) for chain in chains]))
    night = night[view > 0]
    view = view[view > 0]
    level = _ratio(sky.sum(), len(sky), 1)
    levels = _ratio(np.bincount(night, view, 2), np.bincount(night, None, 2), 1)
    for chain in chains:
        chain.effects.sky[:] /= level
        chain.effects.view[:] /= levels[chain.fire.passes.night]
    return {
        "brightness": tuple((brightness * level * levels).ravel()),
        "clutter": _ratio(false, looks, START.clutter),
        "sky_shape": _gamma_shape(sky / level, START.sky_shape),
        "view_shape": _gamma_shape(view / levels[night], START.view_shape),
        "missed": missed[0] / missed.sum(),
        "missed_shape": missed.sum(),
    }


def _beta_law(counts: Int[np.ndarray, "fire 2"]) -> Float[np.ndarray, " 2"]:
    """The shapes of the law of the fires' probabilities, given how often each had either outcome."""
    start = np.log(START.missed_law)

    def loss(logs: np.ndarray) -> float:
        fit = betaln(*(np.exp(logs) + counts).T) - betaln(*np.exp(logs))
        return np.square(logs - start).sum() / 2 - fit.sum()

    return np.exp(minimize(loss, start, bounds=[(-3, 8)] * 2).x)


def _gamma_shape(values: Float[np.ndarray, "*draw"], start: float) -> float:
    """Of a gamma law with mean 1."""
    total = (values - np.log(np.maximum(values, 1e-300)) - 1).sum() + PRIOR_COUNT * (np.log(start) - digamma(start))
    return brentq(lambda shape: np.log(shape) - digamma(shape) - total / (values.size + PRIOR_COUNT), 1e-3, 1e6)


def _unselected(chain: FireChain) -> Bool[np.ndarray, " day"]:
    """A fire is in the data because it grew, so its days until then say little of the days of others."""
    return np.arange(len(chain.effects.daily)) > chain.fire.entry


def _daily_spread(chains: Chains) -> tuple[np.ndarray, float, float]:
    """The slopes are those of the classes of age, the tempo and the weather."""
    tables = []
    for chain in chains:
        days = len(chain.effects.daily)
        tempo = np.full(days, np.log(chain.effects.stays[0] / USUAL_STAY))
        weather = chain.model.day_covariates(days)
        tables.append(np.column_stack([np.eye(len(AGES))[age_class(days)], tempo, *weather, chain.effects.daily[:, 0]]))
    start = [*np.log(START.spread), START.tempo] + [0.0] * len(weather)
    return _autoregression(tables, start, START.spread_sd, np.concatenate(list(map(_unselected, chains))))


def _autoregression(
    tables: Sequence[np.ndarray], start: list[float], start_sd: float, used: Any = True
) -> tuple[np.ndarray, float, float]:
    """A regression whose errors are a stationary AR(1): its slopes, and their deviation and correlation.

    Each table is a series, with a row for each day and the outcome in its last column. It is fitted to each series'
    first day, and to the `used` days given the day before.
    """
    table = np.concatenate(tables)
    later = np.concatenate([np.arange(len(each)) > 0 for each in tables])[:, None]
    prior = np.column_stack([np.eye(len(start)), start])
    used = used | ~later[:, 0]
    count = used.sum() + PRIOR_COUNT

    def fit(memory: float) -> tuple[float, np.ndarray, float]:
        white = (table - later * memory * np.roll(table, 1, 0)) / np.sqrt(1 - later * memory**2)
        white = np.vstack([white[used], prior])
        inputs = white[:, :-1]
        slopes = np.linalg.solve(inputs.T @ inputs, inputs.T @ white[:, -1])
        variance = (np.square(white @ np.append(-slopes, 1)).sum() + PRIOR_COUNT * start_sd**2) / count
        return count * np.log(variance) + later[used].sum() * np.log(1 - memory**2), slopes, variance

    memory = minimize_scalar(lambda memory: fit(memory)[0], bounds=(0, 0.95)).x
    _, slopes, variance = fit(memory)
    return slopes, np.sqrt(variance), memory


def _terrain(chains: Chains, statistics: Statistics) -> np.ndarray:
    """One Newton step of the Poisson regression of ignitions on the cells' covariates."""
    effects = chains[0].model.terrain_effects
    slope, curvature = -effects, np.eye(len(effects))  # a standard normal prior
    for chain, counts in zip(chains, statistics, strict=True):
        covariates = chain.model.cell_covariates
        caused, due = counts.by_cell.T
        slope = slope + covariates @ (caused - due)
        curvature = curvature + (covariates * due) @ covariates.T
    return effects + np.clip(np.linalg.solve(curvature, slope), -0.5, 0.5)


# A fire that was burning when its file began has lasted, so it is apt to last, and it flares up on old fronts. It has
# the same model with parameters of its own, which are fitted to fires whose records were cut in mid-life.


def with_interior(fire: Fire, *, radius: int = 16, front: int = 2) -> Fire:
    """With one more covariate: the ground that the first day's hot spots enclose, most of which has burned.

    A disc of this `radius` cannot reach it, and it lies behind fronts that are `front` cells wide.
    """
    hot = fire.counts(fire.spots_on(fire.first_day)) > 0
    interior = close(hot, radius) & (ndimage.distance_transform_edt(~hot) > front)
    return replace(fire, terrain=[1.0 * interior, *fire.terrain])


def for_forecasts(fire: Fire, weights: Weights) -> tuple[Fire, Weights]:
    """The record and the weights by which a fire is forecast."""
    return (with_interior(fire), weights.ongoing) if fire.ongoing and weights.ongoing else (fire, weights)


def fit_ongoing(fires: Sequence[Fire], start: FireParameters, rounds: int, rng: Generator) -> FireParameters:
    """By stochastic EM on fires `with_interior`, from the parameters of new fires."""
    given = replace(start, effects={INTERIOR: 0.0, **start.effects})
    chains = [FireChain(fire, given, rng) for fire in fires]
    estimates = []
    for _ in range(rounds):
        given = em_step(given, chains)
        estimates.append(to_numbers(given))
    return settled(estimates, given.effects)

"""The parameters under which one posterior draw of each fire is likeliest: the M-step of stochastic EM.

See Celeux & Diebolt (1985). Moving the effects' means into the rates is parameter expansion (Liu, Rubin & Wu 1998).
"""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from jaxtyping import Bool, Float, Int
from numpy.random import Generator
from scipy import ndimage
from scipy.optimize import brentq, minimize, minimize_scalar
from scipy.special import betaln, digamma

from app.fire.whole.chain import FireChain, FireStatistics, close
from app.fire.whole.effects import direction_rates
from app.fire.whole.fire import Fire
from app.fire.whole.parameters import (
    AGES,
    INTERIOR,
    USUAL_STAY,
    FireParameters,
    Weights,
    age_class,
    named,
    with_numbers,
)

# Each estimate is drawn to its start as by this many observations, so that a file of few fires gives a usable model.
PRIOR_COUNT = 2.0
START = FireParameters()

Chains = Sequence[FireChain]  # one for each fire
Statistics = Sequence[FireStatistics]


def maximise(parameters: FireParameters, chains: Chains, statistics: Statistics) -> FireParameters:
    """The parameters under which the chains' present histories are likeliest."""
    slopes, spread_sd, spread_memory = _daily_spread(chains)
    winds = [chain.effects.daily[:, part] for chain in chains for part in (1, 2)]
    designs = [np.empty((len(wind), 0)) for wind in winds]
    used = np.ones(sum(map(len, winds)), bool)
    _, wind_sd, wind_memory = _autoregression(winds, designs, used, [], START.wind_sd)
    stays = np.log([chain.effects.stays for chain in chains])
    centre = (stays.sum(0) + PRIOR_COUNT * np.log(START.stays)) / (len(stays) + PRIOR_COUNT)
    variance = (np.square(stays - centre).sum(0) + PRIOR_COUNT * np.square(START.stays_sd)) / (len(stays) + PRIOR_COUNT)
    effects = [*_terrain(chains, statistics), *slopes[len(AGES) + 1 :]]
    parameters = replace(
        parameters,
        spread=tuple(np.exp(slopes[: len(AGES)]).tolist()),
        tempo=float(slopes[len(AGES)]),
        spread_sd=spread_sd,
        spread_memory=spread_memory,
        wind_sd=wind_sd,
        wind_memory=wind_memory,
        stays=tuple(np.exp(centre).tolist()),
        stays_sd=tuple(np.sqrt(variance).tolist()),
        effects=dict(zip(parameters.effects, map(float, effects), strict=True)),
    )
    return _detection(_ignition(parameters, chains, statistics), chains, statistics)


def _ratio(count: Any, exposure: Any, start: Any) -> np.ndarray:
    return (count + PRIOR_COUNT) / (exposure + PRIOR_COUNT / start)


def _ignition(parameters: FireParameters, chains: Chains, statistics: Statistics) -> FireParameters:
    caused, risk = np.zeros((2, 2))  # by state
    sparks = cell_days = 0.0
    for chain, counts in zip(chains, statistics, strict=True):
        caused += counts.caused.sum((0, 1, 2))
        risk += np.einsum("dhks,dh,dk->s", counts.risk, chain.effects.gusts, direction_rates(chain.effects.daily))
        ignitions = chain.times[chain.cells, 0]
        # A fire is in the data because it began, so its first spark says nothing about their rate.
        sparks += max((ignitions < np.inf).sum() - counts.caused.sum() - 1, 0)
        cell_days += np.minimum(ignitions, chain.end).sum()
    creep = _ratio(caused[1], risk[1], START.creep)
    spark = _ratio(sparks, cell_days, START.spark)
    gusts = np.concatenate([chain.effects.gusts[_unselected(chain)] for chain in chains])
    hours = _ratio(gusts.sum(0), len(gusts), np.array(START.hours))
    for chain in chains:  # the multiples' mean is 1 by definition, so its change goes to the daily rates
        chain.effects.daily[:, 0] += np.log(hours.mean())
        chain.effects.gusts[:] /= hours.mean()
    return replace(
        parameters,
        spread=tuple((np.array(parameters.spread) * hours.mean()).tolist()),
        hours=tuple((hours / hours.mean()).tolist()),
        gust_shape=_gamma_shape((gusts / hours).ravel(), START.gust_shape),
        creep=float(creep),
        spark=float(spark),
    )


def _detection(parameters: FireParameters, chains: Chains, statistics: Statistics) -> FireParameters:
    seen, due = np.zeros((2, 2, 2))  # night, state
    false = looks = 0.0
    for chain, counts in zip(chains, statistics, strict=True):
        passes = chain.fire.passes
        clear = chain.effects.clarity(passes) / passes.pixel**2
        np.add.at(seen, passes.night[chain.fire.spots.overpass], counts.shares)
        np.add.at(due, passes.night, clear[:, None] * counts.active)
        false += len(counts.shares) - counts.shares.sum()
        looks += clear.sum() * len(chain.cells)
    brightness = _ratio(seen, due, np.reshape(START.brightness, (2, 2)).T)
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
    return replace(
        parameters,
        brightness=tuple((brightness * level * levels[:, None]).T.ravel().tolist()),
        clutter=float(_ratio(false, looks, START.clutter)),
        sky_shape=_gamma_shape(sky / level, START.sky_shape),
        view_shape=_gamma_shape(view / levels[night], START.view_shape),
        missed=float(missed[0] / missed.sum()),
        missed_shape=float(missed.sum()),
    )


def _beta_law(counts: Int[np.ndarray, "fire 2"]) -> Float[np.ndarray, " 2"]:
    """The shapes of the law of the fires' probabilities, given how often each had either outcome."""
    start = np.log(START.missed_law)

    def loss(logs: np.ndarray) -> float:
        fit = betaln(*(np.exp(logs) + counts).T) - betaln(*np.exp(logs))
        return np.square(logs - start).sum() / 2 - fit.sum()

    return np.exp(minimize(loss, start, method="L-BFGS-B", bounds=[(-3, 8)] * 2).x)


def _gamma_shape(values: Float[np.ndarray, " draw"], start: float) -> float:
    """Of a gamma law with mean 1."""
    total = (values - np.log(np.maximum(values, 1e-300)) - 1).sum() + PRIOR_COUNT * (np.log(start) - digamma(start))
    return brentq(lambda shape: np.log(shape) - digamma(shape) - total / (len(values) + PRIOR_COUNT), 1e-3, 1e6)


def _unselected(chain: FireChain) -> Bool[np.ndarray, " day"]:
    """A fire is in the data because it grew, so its days until then say little of the days of others."""
    return np.arange(len(chain.effects.daily)) > chain.fire.entry


def _daily_spread(chains: Chains) -> tuple[np.ndarray, float, float]:
    """The slopes are those of the classes of age, the tempo and the weather."""
    series = [chain.effects.daily[:, 0] for chain in chains]
    designs = []
    for chain, days in zip(chains, map(len, series), strict=True):
        tempo = np.full(days, np.log(chain.effects.stays[0] / USUAL_STAY))
        designs.append(np.column_stack([np.eye(len(AGES))[age_class(days)], tempo, chain.model.day_covariates(days).T]))
    start = [*np.log(START.spread), START.tempo] + [0.0] * (designs[0].shape[1] - len(AGES) - 1)
    return _autoregression(series, designs, np.concatenate(list(map(_unselected, chains))), start, START.spread_sd)


def _autoregression(
    series: Sequence[np.ndarray], designs: Sequence[np.ndarray], used: np.ndarray, start: list[float], start_sd: float
) -> tuple[np.ndarray, float, float]:
    """A regression whose errors are a stationary AR(1): its slopes, and their deviation and correlation.

    It is fitted to each series' first day, and to the `used` days given the day before.
    """
    table = np.column_stack([np.concatenate(designs), np.concatenate(series)])
    later = np.concatenate([np.arange(len(each)) > 0 for each in series])[:, None]
    prior = np.column_stack([np.eye(len(start)), start])
    used = used | ~later[:, 0]
    count = used.sum() + PRIOR_COUNT

    def fit(memory: float) -> tuple[float, np.ndarray, float]:
        white = (table - later * memory * np.roll(table, 1, 0)) / np.sqrt(1 - later * memory**2)
        white = np.vstack([white[used], prior])
        slopes = np.linalg.solve(white[:, :-1].T @ white[:, :-1], white[:, :-1].T @ white[:, -1])
        variance = (np.square(white @ np.append(-slopes, 1)).sum() + PRIOR_COUNT * start_sd**2) / count
        return count * np.log(variance) + later[used].sum() * np.log(1 - memory**2), slopes, variance

    memory = float(minimize_scalar(lambda memory: fit(memory)[0], bounds=(0, 0.95), method="bounded").x)
    _, slopes, variance = fit(memory)
    return slopes, float(np.sqrt(variance)), memory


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
    interior = 1.0 * (close(hot, radius) & (ndimage.distance_transform_edt(~hot) > front))[None]
    return replace(fire, terrain=interior if fire.terrain is None else np.concatenate([interior, fire.terrain]))


def for_forecasts(fire: Fire, weights: Weights) -> tuple[Fire, Weights]:
    """The record and the weights by which a fire is forecast."""
    return (with_interior(fire), weights.ongoing) if fire.ongoing and weights.ongoing else (fire, weights)


def fit_ongoing(fires: Sequence[Fire], start: FireParameters, rounds: int, rng: Generator) -> FireParameters:
    """By stochastic EM on fires `with_interior`, from the parameters of new fires."""
    given = replace(start, effects={INTERIOR: 0.0, **start.effects})
    chains = [FireChain(fire, given, rng) for fire in fires]
    estimates = []
    for _ in range(rounds):
        given = maximise(given, chains, [chain.step() for chain in chains])
        estimates.append(list(named(given).values()))
        for chain in chains:
            chain.model.use(given)
    return with_numbers(given, np.mean(estimates[-max(1, rounds // 3) :], 0))

"""The M-step of stochastic EM (Celeux & Diebolt 1985): the parameters under which the drawn histories are likeliest.

Moving the hidden effects' means into the rates is parameter expansion (Liu, Rubin & Wu 1998), which speeds EM up.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int
from scipy.optimize import brentq, minimize, minimize_scalar
from scipy.special import betaln, digamma

from app.fire.chain import FireChain, FireStatistics
from app.fire.effects import Effects
from app.fire.parameters import AGES, START, USUAL_STAY, FireParameters, age_class

# Each estimate is drawn to its start as by this many observations, so that a file of few fires gives a usable model.
PRIOR_COUNT = 2.0


class Summary(NamedTuple):
    """All that the M-step needs of one fire. Pairs are a count, and its expected value at a rate of 1."""

    effects: Effects
    lulls: Float[np.ndarray, " day"]
    ages: Int[np.ndarray, " day"]
    telling: Bool[np.ndarray, " day"]
    night: Int[np.ndarray, " overpass"]
    crept: Float[np.ndarray, " 2"]
    sparks: Float[np.ndarray, "2 source"]
    spots: Float[np.ndarray, "2 night source"]


def summarise(chain: FireChain, drawn: FireStatistics) -> Summary:
    """After the step that gave `drawn`."""
    effects = chain.effects
    given = chain.model.parameters
    days = np.arange(len(effects.daily))
    # A fire is in the data because it grew, so its days until then say little. The sample of first days is broad.
    telling = np.where(days, days > chain.fire.entry, not chain.fire.ongoing)
    crept = drawn.caused[..., 1].sum(), effects.traits[0] * (drawn.risk[..., 1] * effects.rates).sum()
    sources = chain.model.spark_sources[:, days]
    shares = sources[:, chain.times[drawn.sparked, 0].astype(int), drawn.sparked].T * (given.spark, *given.embers)
    at_risk = np.clip(np.minimum(chain.times[:, 0], chain.end) - days[:, None], 0, 1).astype(np.float32)
    sparks = (
        (shares / (shares.sum(1, keepdims=True) + 1e-12)).sum(0),
        effects.traits[1] * np.tensordot(sources, at_risk),
    )
    spots = drawn.seen, drawn.due * (*effects.traits[2:], 1)
    ages = age_class(len(days), chain.fire.ongoing)
    return Summary(effects, drawn.lulls, ages, telling, chain.fire.passes.night, *map(np.array, (crept, sparks, spots)))


def maximise(fires: Sequence[Summary]) -> FireParameters:
    """It rescales the fires' hidden effects to suit, in place."""
    traits = np.array([fire.effects.traits for fire in fires])
    levels = _ratio(traits.sum(0), len(fires), 1)
    for fire in fires:
        fire.effects.traits[:] /= levels
    spark, *embers = levels[1] * _pooled([fire.sparks for fire in fires], (START.spark, *START.embers))
    winds = [fire.effects.daily[:, [part]] for fire in fires for part in (1, 2)]
    _, wind_sd, wind_memory = _autoregression(winds, [], START.wind_sd)
    stays = np.log([fire.effects.stays for fire in fires])
    centre = (stays.sum(0) + PRIOR_COUNT * np.log(START.stays)) / (len(stays) + PRIOR_COUNT)
    variance = (np.square(stays - centre).sum(0) + PRIOR_COUNT * np.square(START.stays_sd)) / (len(stays) + PRIOR_COUNT)
    return FireParameters(
        creep=levels[0] * _pooled([fire.crept for fire in fires], START.creep),
        spark=spark,
        embers=tuple(embers),
        trait_shape=tuple(map(_gamma_shape, (traits / levels).T, START.trait_shape)),
        wind_sd=wind_sd,
        wind_memory=wind_memory,
        stays=tuple(np.exp(centre)),
        stays_sd=tuple(np.sqrt(variance)),
        **_gusts(fires),
        **_daily_spread(fires),
        **_detection(fires, levels[2:]),
    )


def _ratio(count: Any, exposure: Any, start: Any) -> Any:
    return (count + PRIOR_COUNT) / (exposure + PRIOR_COUNT / np.asarray(start))


def _pooled(pairs: Sequence[np.ndarray], start: Any) -> Any:
    count, exposure = np.sum(pairs, 0)
    return _ratio(count, exposure, start)


def _gusts(fires: Sequence[Summary]) -> dict[str, Any]:
    lulls = np.concatenate([fire.lulls[fire.telling] for fire in fires])
    gusts = np.concatenate([fire.effects.gusts[fire.telling] for fire in fires]) * lulls[:, None]
    later = np.concatenate([fire.ages[fire.telling] > 0 for fire in fires])
    hours = _ratio(gusts.sum(0), len(gusts), START.hours)
    means = _ratio(np.bincount(later, lulls, 2), np.bincount(later, None, 2), 1)
    for fire in fires:  # the means of the multiples and of the lulls are 1 by definition
        level = hours.mean() / means[np.sign(fire.ages)]
        fire.effects.daily[:, 0] += np.log(level)
        fire.effects.gusts[:] /= level[:, None]
    return {
        "hours": tuple(hours / hours.mean()),
        "gust_shape": _gamma_shape(gusts / hours, START.gust_shape),
        "surge_shape": tuple(_gamma_shape(lulls[later == at] / means[at], START.surge_shape[at]) for at in (0, 1)),
    }


def _daily_spread(fires: Sequence[Summary]) -> dict[str, Any]:
    tables = []
    for fire in fires:
        tempo = np.full(len(fire.ages), np.log(fire.effects.stays[0] / USUAL_STAY))
        tables.append(np.column_stack([np.eye(len(AGES) + 1)[fire.ages], tempo, fire.effects.daily[:, 0]]))
    start = [*np.log([*START.spread, START.ongoing_spread]), START.tempo]
    used = np.concatenate([fire.telling for fire in fires])
    slopes, deviation, memory = _autoregression(tables, start, START.spread_sd, used)
    *spread, ongoing = np.exp(slopes[:-1])
    rates = {"spread": tuple(spread), "ongoing_spread": ongoing, "tempo": slopes[-1]}
    return rates | {"spread_sd": deviation, "spread_memory": memory}


def _detection(fires: Sequence[Summary], traits: Float[np.ndarray, " state"]) -> dict[str, Any]:
    seen, due = np.sum([fire.spots for fire in fires], 0)
    brightness = _ratio(seen.T[:2], due.T[:2], np.reshape(START.brightness, (2, 2))) * traits[:, None]
    sky, view = (np.concatenate([getattr(fire.effects, name) for fire in fires]) for name in ("sky", "view"))
    night = np.concatenate([fire.night for fire in fires])[view > 0]
    missed = _beta_law(np.array([np.bincount(fire.effects.view > 0, minlength=2) for fire in fires]))
    view = view[view > 0]
    level = _ratio(sky.sum(), len(sky), 1)
    levels = _ratio(np.bincount(night, view, 2), np.bincount(night, None, 2), 1)
    for fire in fires:
        fire.effects.sky[:] /= level
        fire.effects.view[:] /= levels[fire.night]
    return {
        "brightness": tuple((brightness * level * levels).ravel()),
        "clutter": _ratio(seen[:, 2].sum(), due[:, 2].sum(), START.clutter),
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


def _autoregression(
    tables: Sequence[np.ndarray], start: list[float], start_sd: float, used: Any = True
) -> tuple[np.ndarray, float, float]:
    """A regression whose errors are a stationary AR(1): its slopes, and their deviation and correlation.

    Each table is a series, with a row for each day and the outcome in its last column. It is fitted to the `used`
    days, each given the day before.
    """
    table = np.concatenate(tables)
    later = np.concatenate([np.arange(len(each)) > 0 for each in tables])[:, None]
    prior = np.column_stack([np.eye(len(start)), start])
    used = np.broadcast_to(used, len(table))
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

"""The hidden effects of a fire's days and passes: their prior, and Metropolis-Hastings updates given a history."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from jaxtyping import Float
from numba.extending import register_jitable
from numpy.random import Generator

from app.fire.fire import Passes
from app.fire.kernels import kernel
from app.fire.parameters import USUAL_STAY, FireParameters

# Rows and columns to the eight neighbours, in an order that the opposite directions reverse.
STEPS = np.array([(row, column) for row in (-1, 0, 1) for column in (-1, 0, 1) if row or column])
DISTANCES = np.hypot(*STEPS.T)
HEADINGS = STEPS / DISTANCES[:, None]
TRIES = 3  # proposals for each effect in one update; compiled in
CALM = 1e-6  # the least gust, which keeps the rates' integral increasing in floating point


@dataclass(frozen=True)
class Effects:
    """The arrays are updated in place."""

    daily: Float[np.ndarray, "day 3"]  # the log rate of spread, and the wind to the south and to the east
    gusts: Float[np.ndarray, "day slot"]  # multiply the rate of spread
    stays: Float[np.ndarray, " 2"]  # mean, flaming and smouldering
    sky: Float[np.ndarray, " day"]  # multiplies detection
    view: Float[np.ndarray, " overpass"]  # likewise; 0 if the pass missed the fire
    missed: Float[np.ndarray, " 1"]  # the probability of that
    traits: Float[np.ndarray, " 4"]  # multiply creep, sparks, and the brightness in flames and when smouldering

    @property
    def rates(self) -> Float[np.ndarray, "day slot direction"]:
        """At which a flaming cell ignites a neighbour whose fuel is 1."""
        return direction_rates(self.daily)[:, None] * self.gusts[..., None]

    def clarity(self, passes: Passes) -> Float[np.ndarray, " overpass"]:
        """What multiplies detection in each of the last passes."""
        return self.sky[passes.day] * self.view[len(self.view) - len(passes) :]


def daily_law(
    parameters: FireParameters, typical: Float[np.ndarray, " day"], flaming: float
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The means, deviations and day-to-day correlations of `Effects.daily`."""
    mean = np.column_stack([typical + parameters.tempo * np.log(flaming / USUAL_STAY), np.zeros((len(typical), 2))])
    deviation = np.array([parameters.spread_sd, parameters.wind_sd, parameters.wind_sd])
    return mean, deviation, np.array([parameters.spread_memory, parameters.wind_memory, parameters.wind_memory])


def flaming_law(
    parameters: FireParameters, typical: Float[np.ndarray, " day"], daily: Float[np.ndarray, "day 3"]
) -> tuple[float, float]:
    """The median and log deviation of a fire's mean stay in flames, given its daily rates of spread."""
    memory = parameters.spread_memory
    tempo = parameters.tempo
    excess = daily[:, 0] - typical + tempo * np.log(USUAL_STAY)
    weight = excess[0] + (excess[1:] - memory * excess[:-1]).sum() / (1 + memory)
    days = 1 + (len(excess) - 1) * (1 - memory) / (1 + memory)
    prior = parameters.stays_sd[0] ** -2
    each = parameters.spread_sd**-2
    precision = prior + each * tempo**2 * days
    return np.exp((prior * np.log(parameters.stays[0]) + each * tempo * weight) / precision), precision**-0.5


def draw_effects(
    parameters: FireParameters,
    typical: Float[np.ndarray, " day"],
    passes: int,
    rng: Generator,
    known: Effects | None = None,
) -> Effects:
    """From the prior, given those of the first days and passes."""
    if known is None:
        stays = np.array(parameters.stays) * np.exp(parameters.stays_sd * rng.standard_normal(2))
        none = np.empty(0)
        missed = np.array([rng.beta(*parameters.missed_law)])
        traits = rng.gamma(parameters.trait_shape) / parameters.trait_shape + CALM
        known = Effects(np.empty((0, 3)), np.empty((0, len(parameters.hours))), stays, none, none, missed, traits)
    mean, deviation, memory = daily_law(parameters, typical, known.stays[0])
    daily = mean + deviation * rng.standard_normal(mean.shape)
    first = len(known.daily)
    daily[:first] = known.daily
    for day in range(max(first, 1), len(daily)):
        fresh = np.sqrt(1 - memory**2) * (daily[day] - mean[day])
        daily[day] = mean[day] + memory * (daily[day - 1] - mean[day - 1]) + fresh
    sky = rng.gamma(parameters.sky_shape, 1 / parameters.sky_shape, len(daily) + 1 - len(known.sky))
    gusts = rng.gamma(parameters.gust_shape, 1 / parameters.gust_shape, (len(daily) - first, len(parameters.hours)))
    gusts /= draw_lulls(parameters, np.empty((len(daily), 0)), rng)[first:, None]
    gusts = np.vstack([known.gusts, gusts * parameters.hours + CALM])
    view = rng.gamma(parameters.view_shape, 1 / parameters.view_shape, passes - len(known.view))
    view *= rng.random(len(view)) >= known.missed
    sky = np.append(known.sky, sky)
    view = np.append(known.view, view)
    return Effects(daily, gusts, known.stays.copy(), sky, view, known.missed.copy(), known.traits.copy())


def draw_lulls(
    parameters: FireParameters, gusts: Float[np.ndarray, "day slot"], rng: Generator, least: float = 1e-3
) -> Float[np.ndarray, " day"]:
    """What divides each day's gusts, given those of its first slots."""
    shape = np.take(parameters.surge_shape, range(len(gusts)), mode="clip")
    slots = gusts.shape[1]
    rate = shape + parameters.gust_shape * (gusts / parameters.hours[:slots]).sum(1)
    return np.maximum(rng.gamma(shape + parameters.gust_shape * slots) / rate, least)


@kernel
def direction_rates(daily: np.ndarray) -> np.ndarray:
    """[day, direction]. The wind turns the spread, and leaves its mean over the directions alone."""
    rates = np.empty((len(daily), len(STEPS)))
    for day in range(len(daily)):
        total = 0.0
        for way in range(len(STEPS)):
            rates[day, way] = np.exp(daily[day, 1] * HEADINGS[way, 0] + daily[day, 2] * HEADINGS[way, 1])
            total += rates[day, way] / len(STEPS)
        for way in range(len(STEPS)):  # assigning a whole row would take seconds more to compile
            rates[day, way] *= np.exp(daily[day, 0]) / total / DISTANCES[way] ** 2
    return rates


@kernel
def _day_density(daily: np.ndarray, day: int, caused: np.ndarray, risk: np.ndarray, law: tuple) -> float:
    mean, deviation, memory, hours, shape = law
    rates = direction_rates(daily[day : day + 1])[0]
    total = 0.0
    for way in range(len(STEPS)):
        total += caused[day, :, way].sum() * np.log(rates[way])
    for slot, usual in enumerate(hours[day]):
        total -= (shape + caused[day, slot].sum()) * np.log(shape / usual + (risk[day, slot] * rates).sum())
    for later in range(day, min(day + 2, len(daily))):
        for part in range(3):
            kept = memory[part] if later else 0.0
            change = daily[later, part] - mean[later, part] - kept * (daily[later - 1, part] - mean[later - 1, part])
            total -= change**2 / (2 * deviation[part] ** 2 * (1 - kept**2))
    return total


@kernel
def update_daily(
    daily: np.ndarray, gusts: np.ndarray, caused: np.ndarray, risk: np.ndarray, law: tuple, rng: Generator
) -> None:
    """`caused` and `risk` are ignitions and weighted days at risk, by day, slot and direction.

    A day's effects move with its gusts summed out, and those are then drawn. `law` has their means by day and slot.
    """
    _, deviation, _, hours, shape = law
    for day in range(len(daily)):
        now = _day_density(daily, day, caused, risk, law)
        count = caused[day].sum()
        for _ in range(TRIES):
            for part in range(3):
                before = daily[day, part]
                precision = (count / 2 if part else 2 * shape) + 2 / deviation[part] ** 2
                daily[day, part] += 2 * rng.standard_normal() / np.sqrt(precision)
                then = _day_density(daily, day, caused, risk, law)
                if then - now > -rng.standard_exponential():
                    now = then
                else:
                    daily[day, part] = before
        rates = direction_rates(daily[day : day + 1])[0]
        for slot, usual in enumerate(hours[day]):
            due = shape / usual + (risk[day, slot] * rates).sum()
            gusts[day, slot] = rng.standard_gamma(shape + caused[day, slot].sum()) / due + CALM


@kernel
def updated_stay(stay: float, stages: float, total: float, median: float, deviation: float, rng: Generator) -> float:
    """A mean stay, given that so many `stages` took `total` times their share of it."""
    now = np.log(stay)
    for _ in range(TRIES):
        then = now + 2 * rng.standard_normal() / np.sqrt(stages + 1 / deviation**2)
        prior = ((now - np.log(median)) ** 2 - (then - np.log(median)) ** 2) / (2 * deviation**2)
        if prior + stages * (now - then) + total * (np.exp(-now) - np.exp(-then)) > -rng.standard_exponential():
            now = then
    return np.exp(now)


@register_jitable
def log_chance(seen: Any, due: Any, shape: float, missed: Any) -> Any:
    """Of a pass's hot spots with its view summed out, up to a constant. For numbers in a kernel, or for arrays."""
    viewed = seen * np.log(due) - (seen + shape) * np.log1p(due / shape) + np.log1p(-missed)
    return viewed + (seen == 0) * np.logaddexp(0, np.log(missed) - viewed)


@kernel
def update_detection(
    sky: np.ndarray, view: np.ndarray, days: np.ndarray, seen: np.ndarray, due: np.ndarray, law: tuple, rng: Generator
) -> None:
    """Each pass has `seen` hot spots, where `due` are expected."""
    sky_shape, shape, missed = law
    for day in range(len(sky)):
        passes = range(np.searchsorted(days, day), np.searchsorted(days, day + 1))
        for _ in range(TRIES):
            step = rng.standard_normal()
            now = sky[day]
            then = sky[day] * np.exp(step)
            gain = sky_shape * (step + now - then)
            for each in passes:
                gain += log_chance(seen[each], then * due[each], shape, missed)
                gain -= log_chance(seen[each], now * due[each], shape, missed)
            if gain > -rng.standard_exponential():
                sky[day] = then
        for each in passes:
            view[each] = rng.standard_gamma(shape + seen[each]) / (shape + sky[day] * due[each])
            if not seen[each] and rng.random() * np.exp(log_chance(0, sky[day] * due[each], shape, missed)) < missed:
                view[each] = 0.0

"""Scores of whole fires: the next day's map and counts, and the overlap with a mapped perimeter."""

from collections.abc import Sequence

import numpy as np
from jaxtyping import Bool
from numpy.random import Generator
from scipy.special import expit

from app.fire.whole.detection import detection_maps, earlier_days
from app.fire.whole.fire import Fire
from app.fire.whole.forecast import forecasts
from app.fire.whole.ongoing import for_forecasts
from app.fire.whole.weights import Weights

CLIP = 1e-4
BUSY = 5  # hot spots on the day before


def next_day_scores(fires: Sequence[Fire], weights: Weights, rng: Generator) -> dict[str, float]:
    """Pooled over the observed days on which a fire already counted as one. Errors are jackknifed over fires."""
    maps: dict[str, list[np.ndarray]] = {"detection": [], "simulations": [], "logistic": []}
    truth, days = [], []  # of each day: fire, cells, real count, mean count, its band, the count before
    names = [fire.name for fire in fires]  # records cut from one fire share its name
    for fire, own in (for_forecasts(fire, weights) for fire in fires):
        number = names.index(fire.name)
        for forecast in forecasts(fire, own.parameters, 0, rng):
            day = forecast.day
            if fire.scored(day):
                maps["detection"].append(detection_maps(fire, forecast, own.detection)[0].ravel())
                maps["simulations"].append(forecast.detection[0].ravel())
                maps["logistic"].append(expit(earlier_days(fire, day) @ own.baseline))
                truth.append(fire.touched(day).ravel())
                real, before = (len(fire.spots_on(each).place) for each in (day, day - 1))
                low, high = np.quantile(forecast.counts, (0.05, 0.95), method="inverted_cdf")
                days.append((number, len(truth[-1]), real, forecast.counts.mean(), low <= real <= high, before))
    if not any(each.any() for each in truth):
        return {}
    owner, cells, real, mean, covered, before = np.array(days, float).T
    touched, starts = np.concatenate(truth), (cells.cumsum() - cells).astype(int)
    chances = {name: np.concatenate(each) for name, each in maps.items()}
    chances["constant"] = np.full(len(touched), touched.mean())
    losses, scores = {}, {"counts/fires": float(len(set(owner))), "counts/days": float(len(days))}
    for name, chance in chances.items():
        clipped = chance.clip(CLIP, 1 - CLIP)
        losses[name] = np.add.reduceat(-np.log(np.where(touched, clipped, 1 - clipped)), starts)
        ranked = touched[np.argsort(-chance, kind="stable")]
        precision = (ranked.cumsum() / np.arange(1, len(ranked) + 1))[ranked].mean()
        scores[f"{name}/ap"] = float(touched.mean() if name == "constant" else precision)
        scores[f"{name}/total"] = float(chance.sum() / touched.sum())
    for name, loss in losses.items():
        scores |= _ratio(f"{name}/bce", loss, cells, owner)
        if name != "logistic":
            scores |= _ratio(f"{name}/bce_less_logistic", loss - losses["logistic"], cells, owner)
    scores |= _ratio("counts/simulated_to_real", mean, real, owner)
    scores |= _ratio("counts/covered", covered, np.ones(len(days)), owner)
    return scores | _ratio("counts/covered_when_busy", covered * (before >= BUSY), 1.0 * (before >= BUSY), owner)


def overlap(first: Bool[np.ndarray, "row column"], second: Bool[np.ndarray, "row column"]) -> float:
    return float((first & second).sum() / (first | second).sum())


def _ratio(name: str, top: np.ndarray, bottom: np.ndarray, owner: np.ndarray) -> dict[str, float]:
    group = np.unique(owner, return_inverse=True)[1]
    top, bottom = np.bincount(group, top), np.bincount(group, bottom)
    if (bottom > 0).sum() < 2:
        return {name: float(top.sum() / bottom.sum())} if bottom.any() else {}
    without = (top.sum() - top) / (bottom.sum() - bottom)
    return {name: float(top.sum() / bottom.sum()), f"{name}_se": float(without.std() * np.sqrt(len(top) - 1))}

"""The fires of a fit, and what it learns after the model of spread: the swept ground and the map of detections."""

import sys
from collections.abc import Sequence
from pathlib import Path

import numpy as np
from jaxtyping import Bool
from numpy.random import Generator
from scipy.special import expit
from tqdm import tqdm

from app.common.errors import InputError
from app.common.text import listing
from app.config.schema import Config
from app.fire.whole import swept
from app.fire.whole.fire import Fire
from app.fire.whole.forecast import LEADS, detection_maps, earlier_days, fit_detection, forecasts, training_rows
from app.fire.whole.ongoing import fit_ongoing, for_forecasts, with_interior
from app.fire.whole.parameters import FireParameters, Weights
from app.fire.whole.posterior import draw_ignitions
from datamodules.fire.perimeters import Perimeter, mapped_fire, read_perimeters
from datamodules.fire.rasters import Covariates
from datamodules.fire.selection import cut_fires, split
from datamodules.fire.whole import HotSpotFile

LEAST_DAYS = 100  # of fires, for a map of detections of one's own
LEAST_MAPPED = 5
CUT_ROUNDS = 150
MAPPED_EFFORT = 0.3  # a regression averages over cells and fires, so short chains do


class Fit:
    def __init__(self, config: Config, file: HotSpotFile, covariates: Covariates, threads: int) -> None:
        self.file = file
        self.threads = threads
        options = config.data.fire
        self.notes = file.notes
        self.perimeters = [] if options.perimeters is None else read_perimeters(Path(options.perimeters))
        seed = config.seed if config.data.seed is None else config.data.seed
        sides = split(file.events, self.perimeters, options, seed, self.notes)
        self.train, self.test = ([file.fire(event, options.train_days) for event in events] for events in sides)
        self.scales = covariates.measure(self.train)
        self.train, self.test = (
            [covariates.attach(each, self.scales) for each in side] for side in (self.train, self.test)
        )
        self.mapped = [
            (covariates.attach(fire, self.scales), perimeter) for fire, perimeter in self._match(self.perimeters)
        ]
        if not self.mapped:
            self.notes.append("The law of swept ground is the bundled one. To fit it, set data.fire.perimeters.")
        if (days := _scored_days(self.train)) < LEAST_DAYS:
            self.notes.append(f"The map of detections keeps its bundled slopes: {days} days of fires are too few.")
        self.cut = [with_interior(covariates.attach(fire, self.scales)) for fire in cut_fires(file, sides[0], seed)]
        if (days := _scored_days(self.cut)) < LEAST_DAYS:
            self.notes.append(f"Fires that burn before a file begins get no law of their own: {days} days are too few.")
            self.cut = []

    def completed(self, parameters: FireParameters, rng: Generator) -> Weights:
        slopes = self._swept(parameters, rng)
        maps = _detection(self.train, parameters, rng)
        ongoing = None
        if self.cut:
            own = fit_ongoing(self.cut, parameters, CUT_ROUNDS, rng)
            ongoing = Weights(own, [], *_detection(self.cut, own, rng))
        return Weights(parameters, slopes, *maps, self.scales, ongoing)

    def _match(self, perimeters: list[Perimeter]) -> list[tuple[Fire, Perimeter]]:
        found = [(mapped_fire(self.file, perimeter), perimeter) for perimeter in perimeters]
        if lost := [perimeter.name for fire, perimeter in found if fire is None]:
            self.notes.append(f"Perimeters that match no one fire, and are not used: {listing(lost)}.")
        if perimeters and len(found) - len(lost) < LEAST_MAPPED:
            raise InputError(
                f"data.fire.perimeters: {len(found) - len(lost)} of {len(found)} match a fire, and the swept ground "
                f"needs {LEAST_MAPPED}. Add perimeters, or leave the key out to keep the bundled law."
            )
        return [(fire, perimeter) for fire, perimeter in found if fire is not None]

    def _swept(self, parameters: FireParameters, rng: Generator) -> list[float]:
        if not self.mapped:
            return Weights.bundled().swept
        examples = []
        for fire, perimeter in tqdm(self.mapped, "mapped fires", file=sys.stderr, disable=None):
            end = min(fire.midnight(perimeter.day), fire.passes.time[-1] + 1)
            draws = draw_ignitions(fire, parameters, end, rng, MAPPED_EFFORT, self.threads)[::4]
            examples.append(swept.examples([(each, swept.enclosure(fire, each)) for each in draws], perimeter.on(fire)))
        return swept.fit_swept(examples)


def _scored_days(fires: list[Fire]) -> int:
    return sum(
        fire.observed(day) and fire.midnight(day - LEADS + 1) > fire.entry
        for fire in fires
        for day in range(fire.first_day + LEADS, fire.last_day + 1)
    )


def _detection(fires: list[Fire], parameters: FireParameters, rng: Generator) -> tuple[list[list[float]], list[float]]:
    if _scored_days(fires) < LEAST_DAYS:
        bundled = Weights.bundled()
        return bundled.detection, bundled.baseline
    rows = []
    for fire in tqdm(fires, "forecasts", file=sys.stderr, disable=None):
        rows += training_rows(fire, forecasts(fire, parameters, 0, rng, LEADS), rng)
    baseline = fit_detection(rows, 0, earlier_days(fires[0], fires[0].first_day + 1).shape[1])
    return [fit_detection(rows, lead) for lead in range(LEADS)], baseline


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
    touched = np.concatenate(truth)
    starts = (cells.cumsum() - cells).astype(int)
    chances = {name: np.concatenate(each) for name, each in maps.items()}
    chances["constant"] = np.full(len(touched), touched.mean())
    losses = {}
    scores = {"counts/fires": float(len(set(owner))), "counts/days": float(len(days))}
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
    top = np.bincount(group, top)
    bottom = np.bincount(group, bottom)
    if (bottom > 0).sum() < 2:
        return {name: float(top.sum() / bottom.sum())} if bottom.any() else {}
    without = (top.sum() - top) / (bottom.sum() - bottom)
    return {name: float(top.sum() / bottom.sum()), f"{name}_se": float(without.std() * np.sqrt(len(top) - 1))}

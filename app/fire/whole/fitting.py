"""The fires of a fit, and what it learns after the model of spread: the regressions, and their scores."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
from numpy.random import Generator
from scipy.special import expit
from tqdm import tqdm

from app.common.errors import InputError
from app.common.text import listing
from app.config.fire import FireDataOptions
from app.fire.scores import log_loss, pooled_ratio, score_cells
from app.fire.whole import swept
from app.fire.whole.chain import draw_ignitions
from app.fire.whole.fire import Fire
from app.fire.whole.forecast import LEADS, detection_maps, earlier_days, fit_detection, forecasts
from app.fire.whole.learning import fit_ongoing, for_forecasts, with_interior
from app.fire.whole.parameters import FireParameters, Weights
from datamodules.fire.perimeters import mapped_fire, read_perimeters
from datamodules.fire.rasters import Covariates
from datamodules.fire.selection import cut_fires, split
from datamodules.fire.whole import HotSpotFile


@dataclass(frozen=True)
class FitSettings:
    """How much a fit needs for each of its last parts, and how long it works on them."""

    least_days: int = 100  # of fires, for a map of detections of one's own
    least_mapped: int = 5  # fires with a perimeter
    mapped_effort: float = 0.3  # a regression averages over cells and fires, so short chains do
    cuts: int = 80  # records that are cut in mid-life, for the law of ongoing fires
    cut_rounds: int = 150


class Fit:
    """The `train` and `test` fires with their covariates, those that are `mapped`, and records `cut` in mid-life."""

    settings = FitSettings()

    def __init__(self, options: FireDataOptions, seed: int, file: HotSpotFile, covariates: Covariates) -> None:
        notes = file.notes
        perimeters = [] if options.perimeters is None else read_perimeters(Path(options.perimeters), notes)
        self.events, self.held_out = split(file.events, perimeters, options, seed, notes)
        train = [file.fire(event, options.train_days) for event in self.events]
        self.scales = covariates.measure(train)
        start = FireParameters(effects=dict.fromkeys(self.scales, 0.0))
        self.start = replace(Weights.bundled(), parameters=start, scales=self.scales, ongoing=None)
        attach = partial(covariates.attach, scales=self.scales)
        self.train = [attach(fire) for fire in train]
        self.test = [attach(file.fire(event, options.train_days)) for event in self.held_out]

        matches = [(mapped_fire(file, perimeter), perimeter) for perimeter in perimeters]
        self.mapped = [(attach(fire), perimeter) for fire, perimeter in matches if fire]
        if lost := [perimeter.name for fire, perimeter in matches if not fire]:
            notes.append(f"Perimeters that match no one fire, and are not used: {listing(lost)}.")
        if options.perimeters is None:
            notes.append("The law of swept ground is the bundled one. To fit it, set data.fire.perimeters.")
        elif len(self.mapped) < self.settings.least_mapped:
            raise InputError(
                f"data.fire.perimeters: {len(self.mapped)} of {len(matches)} match a fire, and the swept ground "
                f"needs {self.settings.least_mapped}. Add perimeters, or leave the key out to keep the bundled law."
            )
        if (days := _scored_days(self.train)) < self.settings.least_days:
            notes.append(f"The map of detections keeps its bundled slopes: {days} days of fires are too few.")
        self.cut = [with_interior(attach(fire)) for fire in cut_fires(file, self.events, self.settings.cuts, seed)]
        if (days := _scored_days(self.cut)) < self.settings.least_days:
            notes.append(f"Fires that burn before a file begins get no law of their own: {days} days are too few.")
            self.cut = []

    def completed(self, parameters: FireParameters, rng: Generator) -> Weights:
        """With the regressions, and the law of ongoing fires. What has too little data stays as it is bundled."""
        weights = replace(self.start, parameters=parameters)
        examples = []
        for fire, perimeter in tqdm(self.mapped, "mapped fires", disable=None):
            end = min(fire.midnight(perimeter.day), fire.passes.time[-1] + 1)
            draws = draw_ignitions(fire, parameters, end, rng, self.settings.mapped_effort)[::4]
            examples.append(swept.examples(fire, draws, perimeter.on(fire)))
        if examples:
            weights = replace(weights, swept=swept.fit_swept(examples))
        if _scored_days(self.train) >= self.settings.least_days:
            detection, baseline = fit_detection(tqdm(self.train, "forecasts", disable=None), parameters, rng)
            weights = replace(weights, detection=detection, baseline=baseline)
        if self.cut:
            own = fit_ongoing(self.cut, parameters, self.settings.cut_rounds, rng)
            weights = replace(weights, ongoing=Weights(own, [], *fit_detection(self.cut, own, rng)))
        return weights


def _scored_days(fires: list[Fire]) -> int:
    return sum(
        fire.observed(day) and fire.midnight(day - LEADS + 1) > fire.entry
        for fire in fires
        for day in range(fire.first_day + LEADS, fire.last_day + 1)
    )


def next_day_scores(fires: Sequence[Fire], weights: Weights, rng: Generator, *, busy: int = 5) -> dict[str, float]:
    """Pooled over the observed days on which a fire already counted as one. Errors are jackknifed over fires.

    A day is `busy` if the day before had so many hot spots.
    """
    days = []
    for fire, own in (for_forecasts(fire, weights) for fire in fires):
        for forecast in forecasts(fire, own.parameters, 0, rng):
            if fire.scored(forecast.day):
                real = len(fire.spots_on(forecast.day))
                low, high = np.quantile(forecast.counts, (0.05, 0.95), method="inverted_cdf")
                day = {
                    "fire": fire.name,  # records that are cut from one fire share it
                    "touched": fire.touched(forecast.day),
                    "detection": detection_maps(fire, forecast, own.detection),
                    "simulations": forecast.detection,
                    "logistic": expit(earlier_days(fire, forecast.day) @ own.baseline),
                    "real": real,
                    "simulated": forecast.counts.mean(),
                    "covered": low <= real <= high,
                    "busy": len(fire.spots_on(forecast.day - 1)) >= busy,
                }
                days.append(day)
    table = pd.DataFrame(days)
    if table.empty or not table["real"].any():
        return {}
    owner = pd.factorize(table["fire"])[0]
    scores = {"counts/fires": owner.max() + 1, "counts/days": len(table)}
    scores |= pooled_ratio("counts/simulated_to_real", owner, table["simulated"], table["real"])
    scores |= pooled_ratio("counts/covered", owner, table["covered"])
    scores |= pooled_ratio("counts/covered_when_busy", owner, table["covered"] & table["busy"], table["busy"])

    owner = owner.repeat(table["touched"].map(np.size))
    touched = np.concatenate(table["touched"], None)
    maps = {name: np.concatenate(table[name], None) for name in ("logistic", "detection", "simulations")}
    maps["constant"] = np.full(len(touched), touched.mean())
    for name, chance in maps.items():
        scores |= score_cells(name, owner, chance, touched)
        scores[f"{name}/total"] = chance.sum() / touched.sum()
        if name != "logistic":
            excess = log_loss(chance, touched) - log_loss(maps["logistic"], touched)
            scores |= pooled_ratio(f"{name}/bce_less_logistic", owner, excess)
    return {name: float(value) for name, value in scores.items()}

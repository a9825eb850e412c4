"""The fires of a fit, and what it learns after the model of spread: the swept ground and the map of detections."""

import sys
from pathlib import Path

from numpy.random import Generator
from tqdm import tqdm

from app.common.errors import InputError
from app.common.text import listing
from app.config.schema import Config
from app.fire.whole import swept
from app.fire.whole.detection import LEADS, earlier_days, fit_detection, training_rows
from app.fire.whole.fire import Fire
from app.fire.whole.forecast import forecasts
from app.fire.whole.ongoing import fit_ongoing, with_interior
from app.fire.whole.parameters import Parameters
from app.fire.whole.posterior import draw_ignitions
from app.fire.whole.weights import Weights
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
        self.file, self.threads = file, threads
        options, self.notes = config.data.fire, file.notes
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

    def completed(self, parameters: Parameters, rng: Generator) -> Weights:
        slopes, maps, ongoing = self._swept(parameters, rng), _detection(self.train, parameters, rng), None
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

    def _swept(self, parameters: Parameters, rng: Generator) -> list[float]:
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


def _detection(fires: list[Fire], parameters: Parameters, rng: Generator) -> tuple[list[list[float]], list[float]]:
    if _scored_days(fires) < LEAST_DAYS:
        bundled = Weights.bundled()
        return bundled.detection, bundled.baseline
    rows = []
    for fire in tqdm(fires, "forecasts", file=sys.stderr, disable=None):
        rows += training_rows(fire, forecasts(fire, parameters, 0, rng, LEADS), rng)
    baseline = fit_detection(rows, 0, earlier_days(fires[0], fires[0].first_day + 1).shape[1])
    return [fit_detection(rows, lead) for lead in range(LEADS)], baseline

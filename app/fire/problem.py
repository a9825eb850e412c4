"""Whole fires as a problem for `fit` and `infer`, from the hot spots to the files of a run."""

import json
import time
import zlib
from collections.abc import Iterable
from functools import partial
from pathlib import Path
from typing import cast

import numpy as np
import pandas as pd
from torch import Generator
from tqdm import tqdm

from app.common.errors import InputError
from app.common.files import write_atomically
from app.common.seeding import EVALUATION, stream_seed
from app.common.text import listing
from app.config.checkpoints import Checkpoint
from app.config.schema import Config, ModelOptions
from app.fire.fire import TICKS, Fire
from app.fire.forecast import next_day_scores, next_day_table
from app.fire.maps import fire_section, fire_warnings, follow, outlines, write_rasters
from app.fire.network import Scales
from app.fire.training import FireChains, FireModel, load_model, unused_settings
from app.inference.method import Method
from app.inference.sharing import Workers
from app.model.base import Model
from app.model.study import Group, StudyData
from app.reports.tables import write_csv
from app.training.problem import Outcome, Problem
from datamodules.fire.common import PLACE
from datamodules.fire.covariates import Covariates
from datamodules.fire.perimeters import mapped_fires, read_perimeters
from datamodules.fire.selection import sample, split, varied_fires
from datamodules.fire.week import NO_EDGES
from datamodules.fire.whole import Event, HotSpotFile

ROUNDS = 200
FEW_FIRES = 30


class HotSpotProblem(Problem):
    model: FireModel
    events: list[Event]  # to fit to, or to map
    tested: list[Event]
    least_mapped = 5  # fires with a perimeter, for a law of swept ground

    def __init__(self, config: Config, checkpoint: Checkpoint | None, fitting: bool = False) -> None:
        super().__init__(config)
        _check(config)
        if checkpoint is not None and "fire_scales" not in checkpoint.get("extras", {}):
            raise InputError(
                f"{config.checkpoint} holds no model of whole fires. Use that of a fit with --config fires, or none."
            )
        self.covariates = Covariates(config.data)
        self.file = HotSpotFile(Path(str(config.data.path)), config.data.fire, config.data.encoding)
        self.notes = self.file.notes + unused_settings(config)
        self.method = FireChains()
        self.scales = {} if checkpoint is None else checkpoint["extras"]["fire_scales"]
        self.measured = self.scales  # by these a resumed run notices other rasters
        seed = config.seed if config.data.seed is None else config.data.seed
        warnings = []
        if fitting:
            config.training.rounds = ROUNDS if config.training.rounds is None else config.training.rounds
            self._choose_fires(seed)
            if len(self.events) < FEW_FIRES:
                warnings.append(
                    f"A fit on only {len(self.events)} fires stays near its start in much, and has no intervals to "
                    "show it. Unless you need covariates, app.infer with the bundled weights is likely to do better."
                )
        else:
            if checkpoint is None:
                self.notes.append("The weights are the bundled ones, from VIIRS hot spots in North America in 2022.")
            self.covariates.check(self.scales)
            used = sample(self.file.events, config.data.fire, seed, self.notes)
            self.events = self.tested = sorted(used, key=lambda event: -len(event.spots))
        self.model = load_model(config, None if fitting else checkpoint, self.scales, bundled=not fitting)
        self.extras = {"fire_scales": self.scales}
        train, test = ([_group(event, self.measured) for event in side] for side in (self.events, self.tested))
        self.study = StudyData(train, test, warnings=warnings)

    def _choose_fires(self, seed: int) -> None:
        """Those to fit to, those to score on, and those that were mapped."""
        file = self.file
        options = self.config.data.fire
        perimeters = [] if options.perimeters is None else read_perimeters(Path(options.perimeters), self.notes)
        self.events, self.tested = split(file.events, perimeters, options, seed, self.notes)
        fires = [file.fire(event, options.train_days, room=False) for event in self.events]
        self.measured = self.covariates.measure(fires)
        self.scales = self.scales if self.config.resume and self.scales else self.measured
        if options.varied:
            unseen = [event.centre for event in self.tested] + [place for each in perimeters for place in each.corners]
            fires = varied_fires(file, self.events, unseen, seed)
        matches = [(mapped_fires(file, perimeter), perimeter) for perimeter in perimeters]
        if lost := [perimeter.name for found, perimeter in matches if not found]:
            self.notes.append(f"Perimeters that match no one fire, and are not used: {listing(lost)}.")
        if options.perimeters is None:
            self.notes.append("The law of swept ground is the bundled one. To fit it, set data.fire.perimeters.")
        elif len(matches) - len(lost) < self.least_mapped:
            raise InputError(
                f"data.fire.perimeters: {len(matches) - len(lost)} of {len(matches)} match a fire, and the swept "
                f"ground needs {self.least_mapped}. Add perimeters, or leave the key out to keep the bundled law."
            )
        attach = partial(self.covariates.attach, scales=self.scales, ahead=1)
        mapped = [
            (attach(fire), perimeter.on(fire), min(fire.midnight(perimeter.day), fire.passes.time[-1] + 1))
            for found, perimeter in matches
            for fire in found
        ]
        self.method = FireChains(list(map(attach, fires)), mapped)

    def build_method(self) -> Method:
        return self.method

    def fires(self, events: list[Event] | None = None, days: float = np.inf) -> Iterable[Fire]:
        """One at a time, for a file may hold thousands."""
        chosen = self.events if events is None else events
        return (self.covariates.attach(self.file.fire(event, days), self.scales) for event in chosen)

    def conclude(self, model: Model, method: Method, generator: Generator, folder: Path, workers: Workers) -> Outcome:
        started = time.perf_counter()
        outcome = Outcome({})
        model = cast(FireModel, model)
        if not self.method.fires:
            outcome.shows_parameters = False
            self._map(tqdm(self.fires(), "fires", len(self.events), disable=None), model, folder, outcome)
        else:
            days = self.config.data.fire.train_days
            write_atomically(folder / "weights.json", (model.as_json() + "\n").encode())
            rng = self._stream()
            tested = map(model.fuelled, self.fires(self.tested, days))
            outcome.metrics |= next_day_scores(row for fire in tested for row in next_day_table(fire, model.law, rng))
            largest = sorted(self.tested or self.events, key=lambda event: -len(event.spots))
            if shown := largest[: self.config.fire.pictures]:
                outcome.notes.append(
                    f"A fit maps only its {len(shown)} largest fires. app.infer with its checkpoint maps all."
                )
                self._map(self.fires(shown, days), model, folder, outcome)
        outcome.notes += self.covariates.notes()
        outcome.metrics["seconds"] = time.perf_counter() - started
        return outcome

    def _map(self, fires: Iterable[Fire], model: FireModel, folder: Path, outcome: Outcome) -> None:
        """The largest come first, and are drawn."""
        config = self.config
        features = []
        days = []
        diagnostics = []
        for rank, fire in enumerate(fires):
            rng = self._stream(zlib.crc32(fire.name.encode()))
            maps = follow(fire, model, config.fire.horizon, rng, config.output.effort)
            write_rasters(maps, folder / "maps")
            features += outlines(maps)
            days.append(maps.days)
            diagnostics.append(maps.diagnostics)
            if rank < config.fire.pictures:
                outcome.findings.sections.append(fire_section(maps, folder / "pictures" / f"{fire.name}.png"))
        collection = {"type": "FeatureCollection", "features": features}
        write_atomically(folder / "perimeters.geojson", json.dumps(collection, separators=(",", ":")).encode())
        write_csv(pd.concat(days), folder / "areas.csv")
        outcome.metrics |= {"fires": len(days), "disagreement": max(fire["disagreement"] for fire in diagnostics)}
        outcome.findings.warnings += fire_warnings(diagnostics)

    def _stream(self, *keys: int) -> np.random.Generator:
        return np.random.default_rng(stream_seed(EVALUATION, self.config.seed, *keys))


def _check(config: Config) -> None:
    if config.data.path is None or not Path(config.data.path).exists():
        found = "is not set" if config.data.path is None else f"names {config.data.path}, which does not exist"
        raise InputError(f"data.path {found}. Give a table of hot spots from FIRMS or HMS, or a folder of them.")
    if config.model != ModelOptions() or config.training.starts not in (None, 1):
        raise InputError("data.kind=fires has a model of its own, and one start. Remove `model` and training.starts.")


def _group(event: Event, scales: Scales) -> Group:
    """A fire as one node, whose results are its hot spots. A resumed run checks these, and the rasters' scales."""
    times = event.spots["tick"].to_numpy() / TICKS
    times -= int(times[0])
    places = event.spots[PLACE].to_numpy()
    means = {name: np.array(scale[:1]) for name, scale in scales.items()}
    return Group(event.name, ("fire",), *NO_EDGES, 0.0, times[-1], times, places[:, None], times, covariates=means)

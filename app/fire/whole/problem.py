"""Whole fires as a problem for `fit` and `infer`, from the hot spots to the files of a run."""

import json
import time
import zlib
from collections.abc import Iterable
from pathlib import Path
from typing import cast

import numpy as np
import pandas as pd
from torch import Generator
from tqdm import tqdm

from app.common.errors import InputError
from app.common.files import write_atomically
from app.common.seeding import EVALUATION, stream_seed
from app.config.checkpoints import Checkpoint, part_of
from app.config.inference import InferenceOptions
from app.config.schema import Config, ModelOptions
from app.fire.whole.fire import TICKS, Fire
from app.fire.whole.fitting import Fit, next_day_scores
from app.fire.whole.maps import fire_section, fire_warnings, follow, outlines, write_rasters
from app.fire.whole.parameters import Weights
from app.fire.whole.training import FireChains, FireWeights
from app.inference.method import Method
from app.inference.sharing import Workers
from app.model.base import Model
from app.model.study import Group, StudyData
from app.reports.tables import write_csv
from app.training.problem import Outcome, Problem
from datamodules.fire.common import PLACE
from datamodules.fire.rasters import Covariates
from datamodules.fire.selection import sample
from datamodules.fire.week import NO_EDGES
from datamodules.fire.whole import Event, HotSpotFile

ROUNDS = 300
FEW_FIRES = 30


class WholeFireProblem(Problem):
    model: FireWeights

    def __init__(self, config: Config, checkpoint: Checkpoint | None, fitting: bool = False) -> None:
        super().__init__(config)
        _check(config)
        if checkpoint is None:
            weights = Weights.bundled()
        elif "fire_scales" in checkpoint.get("extras", {}):
            weights = FireWeights.read(part_of(checkpoint, "final_model"), checkpoint["extras"]["fire_scales"])
        else:
            raise InputError(
                f"{config.checkpoint} holds no model of whole fires. Use that of a fit with --config fires, or none."
            )
        self.covariates = Covariates(config.data.fire)
        self.file = HotSpotFile(Path(str(config.data.path)), config.data.fire, config.data.encoding)
        self.notes = self.file.notes
        self.fit = None
        warnings = []
        seed = config.seed if config.data.seed is None else config.data.seed
        usual = Config(inference=InferenceOptions(method="auto"))
        if (config.inference, config.network, config.fire.model) != (usual.inference, usual.network, usual.fire.model):
            self.notes.append("`inference`, `network` and `fire.model` do not act on whole fires. See output.effort.")
        if fitting:
            self.fit = fit = Fit(config.data.fire, seed, self.file, self.covariates)
            config.training.rounds = ROUNDS if config.training.rounds is None else config.training.rounds
            weights = fit.start
            self.events = fit.events
            shown = fit.held_out
            if len(fit.train) < FEW_FIRES:
                warnings.append(
                    f"A fit on only {len(fit.train)} fires stays near its start in much, and has no intervals to show "
                    "it. Unless you need covariates, app.infer with the bundled weights is likely to do better."
                )
        else:
            if checkpoint is None:
                self.notes.append("The weights are the bundled ones, from VIIRS hot spots in North America in 2022.")
            self.covariates.check(weights.scales)
            events_used = sample(self.file.events, config.data.fire, seed, self.notes)
            self.events = shown = sorted(events_used, key=lambda event: -len(event.spots))
        self.model = FireWeights(weights, complete=not fitting)
        self.extras = {"fire_scales": weights.scales}
        train, test = ([_group(event, weights) for event in side] for side in (self.events, shown))
        self.study = StudyData(train, test, warnings=warnings)

    def build_method(self) -> Method:
        return FireChains(self.fit)

    def fires(self) -> Iterable[Fire]:
        """Those of `events`, one at a time, for a file may hold thousands."""
        return (self.covariates.attach(self.file.fire(event), self.model.weights.scales) for event in self.events)

    def conclude(self, model: Model, method: Method, generator: Generator, folder: Path, workers: Workers) -> Outcome:
        started = time.perf_counter()
        outcome = Outcome({})
        model = cast(FireWeights, model)
        weights = model.weights
        fit = self.fit
        if fit is None:
            outcome.shows_parameters = False
            self._map(tqdm(self.fires(), "fires", len(self.events), disable=None), weights, folder, outcome)
        else:
            if not model.complete:
                outcome.notes.append("The swept ground and the map of detections keep their bundled slopes.")
            write_atomically(folder / "weights.json", (weights.as_json() + "\n").encode())
            outcome.metrics |= next_day_scores(fit.test, weights, self._stream())
            largest = sorted(fit.test or fit.train, key=lambda fire: -len(fire.spots))
            if shown := largest[: self.config.fire.pictures]:
                outcome.notes.append(
                    f"A fit maps only its {len(shown)} largest fires. app.infer with its checkpoint maps all."
                )
                self._map(shown, weights, folder, outcome)
        outcome.notes += self.covariates.notes()
        outcome.metrics["seconds"] = time.perf_counter() - started
        return outcome

    def _map(self, fires: Iterable[Fire], weights: Weights, folder: Path, outcome: Outcome) -> None:
        """The largest come first, and are drawn."""
        config = self.config
        features = []
        days = []
        diagnostics = []
        for rank, fire in enumerate(fires):
            rng = self._stream(zlib.crc32(fire.name.encode()))
            maps = follow(fire, weights, config.fire.horizon, rng, config.output.effort)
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
        outcome.findings.warnings += fire_warnings(diagnostics, weights)

    def _stream(self, *keys: int) -> np.random.Generator:
        return np.random.default_rng(stream_seed(EVALUATION, self.config.seed, *keys))


def _check(config: Config) -> None:
    if config.data.path is None or not Path(config.data.path).exists():
        found = "is not set" if config.data.path is None else f"names {config.data.path}, which does not exist"
        raise InputError(f"data.path {found}. Give a table of hot spots from FIRMS or HMS, or a folder of them.")
    if config.model != ModelOptions() or config.training.starts not in (None, 1):
        raise InputError("data.kind=fires has a model of its own, and one start. Remove `model` and training.starts.")


def _group(event: Event, weights: Weights) -> Group:
    """A fire as one node, whose results are its hot spots. A resumed run checks these, and the rasters' scales."""
    times = event.spots["tick"].to_numpy() / TICKS
    times -= int(times[0])
    places = event.spots[PLACE].to_numpy()
    scales = {name: np.array(scale[:1]) for name, scale in weights.scales.items()}
    return Group(event.name, ("fire",), *NO_EDGES, 0.0, times[-1], times, places[:, None], times, covariates=scales)

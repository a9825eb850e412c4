"""`fit` and `infer` on whole fires, from the hot spots to the files of a run."""

import json
import time
import zlib
from collections.abc import Iterable, Sequence
from contextlib import closing
from pathlib import Path

import numpy as np
import pandas as pd
import torch
from tqdm import tqdm

from app.config.load import config_to_dict, load_config
from app.config.schema import Config
from app.config.terminal import tell
from app.errors import InputError
from app.files import write_atomically
from app.fire.whole.course import follow
from app.fire.whole.files import outlines, write_rasters
from app.fire.whole.fire import Fire
from app.fire.whole.fitting import Fit
from app.fire.whole.parameters import Parameters
from app.fire.whole.scoring import next_day_scores
from app.fire.whole.weights import Weights, named
from app.reports.page import Findings, write_report
from app.reports.tables import print_summary, write_csv, write_metrics, write_parameters
from app.seeding import EVALUATION, TRAINING, stream_seed
from app.training.checkpoints import FORMAT_VERSION, Checkpoint, load_checkpoint, save_checkpoint
from app.training.tracking import Tracker, new_run_id
from datamodules.fire.rasters import Covariates
from datamodules.fire.selection import sample
from datamodules.fire.whole import HotSpotFile
from datamodules.text import listing

MOST_DISAGREEMENT = 0.05
MOST_AT_EDGE = 0.25
FEW_FIRES = 30


class WholeFires:
    def __init__(self, config: Config, folder: Path) -> None:
        self.config, self.folder, self.started = config, folder, time.perf_counter()
        self.findings, self.metrics = Findings(), dict[str, float]()
        self.weights = None if config.checkpoint is None else _stored_weights(config.checkpoint)
        self.covariates = Covariates(config.data.fire)
        self.file = HotSpotFile(Path(str(config.data.path)), config.data.fire, config.data.encoding)
        self.notes, self.told = self.file.notes, 0
        usual = load_config("fires")
        if (config.inference, config.network, config.fire.model) != (usual.inference, usual.network, usual.fire.model):
            self.notes.append("`inference`, `network` and `fire.model` do not act on whole fires. See output.effort.")

    def infer(self) -> None:
        config, file = self.config, self.file
        if self.weights is None:
            self.notes.append("The weights are the bundled ones, fitted on VIIRS hot spots in North America in 2022.")
        weights = self.weights or Weights.bundled()
        self.covariates.check(weights.scales)
        events = sample(
            file.events, config.data.fire, config.seed if config.data.seed is None else config.data.seed, self.notes
        )
        events = sorted(events, key=lambda event: -len(event.spots))
        self._tell()
        self._map((self.covariates.attach(file.fire(event), weights.scales) for event in events), len(events), weights)
        self._conclude("infer", weights)

    def fit(self, checkpoint: Path) -> None:
        config, run_id = self.config, new_run_id()
        fit = Fit(config, self.file, self.covariates, self._stream(TRAINING), torch.get_num_threads())
        self._tell()
        if len(fit.train) < FEW_FIRES:
            self.findings.warnings.append(
                f"A fit on only {len(fit.train)} fires stays near its start in much, and has no intervals to show it. "
                "Unless you need covariates, app.infer with the bundled weights is likely to do better."
            )
        names = {"project": config.wandb.project, "entity": config.wandb.entity}
        plain = config_to_dict(config)
        tracker = Tracker(
            self.folder, config.wandb.mode, run_id, plain, name=config.wandb.name or self.folder.name, **names
        )
        with closing(tracker), tqdm(desc="rounds", total=fit.rounds, disable=None) as progress:

            def watch(number: int, parameters: Parameters) -> None:
                figures = {f"parameters/{name}": value for name, value in named(parameters).items()}
                tracker.log(figures | {"wake/batch": number}, number)
                progress.update()

            weights = fit.run(watch)
            self.metrics["training_seconds"] = seconds = time.perf_counter() - self.started
            stored: Checkpoint = {
                "format_version": FORMAT_VERSION,
                "config": plain,
                "parameters": named(weights.parameters),
                "state_dict": {},
                "optimizers": {},
                "counters": {"iteration": fit.rounds},
                "seconds": seconds,
                "wandb_id": run_id,
                "extras": {"whole_fires": json.loads(weights.as_json())},
            }
            save_checkpoint(stored, checkpoint)
            write_atomically(self.folder / "weights.json", (weights.as_json() + "\n").encode())
            self.metrics |= next_day_scores(fit.test, weights, self._stream(EVALUATION))
            tracker.log({f"final/{name}": value for name, value in self.metrics.items()}, fit.rounds)
        shown = sorted(fit.test or fit.train, key=lambda fire: -len(fire.spots.place))[: config.fire.pictures]
        if shown:
            self.notes.append(
                f"A fit maps only its {len(shown)} largest fires. app.infer with its checkpoint maps all."
            )
            self._map(shown, len(shown), weights)
        self._conclude("fit", weights)

    def _map(self, fires: Iterable[Fire], count: int, weights: Weights) -> None:
        """The largest come first, and are drawn."""
        config, features, days, unsettled, cramped = self.config, [], [], {}, []
        for rank, fire in enumerate(tqdm(fires, "fires", count, disable=None)):
            rng = self._stream(EVALUATION, zlib.crc32(fire.name.encode()))
            course = follow(fire, weights, config.fire.horizon, rng, config.output.effort, torch.get_num_threads())
            write_rasters(course, self.folder / "maps")
            features += outlines(course)
            days.append(course.days)
            unsettled[fire.name] = course.disagreement
            cramped += [fire.name] * (course.edge > MOST_AT_EDGE)
            if rank < config.fire.pictures:
                from app.fire.whole.report import fire_section  # matplotlib is slow to import

                self.findings.sections.append(fire_section(course, self.folder / "pictures" / f"{fire.name}.png"))
        collection = {"type": "FeatureCollection", "features": features}
        write_atomically(self.folder / "perimeters.geojson", json.dumps(collection, separators=(",", ":")).encode())
        write_csv(pd.concat(days), self.folder / "areas.csv")
        self.metrics |= {"fires": count, "disagreement": max(unsettled.values())}
        if doubtful := [f"{name} ({share:.0%})" for name, share in unsettled.items() if share > MOST_DISAGREEMENT]:
            self.findings.warnings.append(
                "Chains that began from different guesses still disagree on this share of the area of "
                f"{listing(doubtful, 5)}. The maps average them, so those probabilities are rough. A larger "
                "output.effort runs them for longer."
            )
        if cramped:
            self.findings.warnings.append(
                f"The maps may be cut short by the edge of the grid for {listing(cramped, 5)}. Raise data.fire.margin."
            )

    def _conclude(self, command: str, weights: Weights) -> None:
        folder, estimates, warnings = self.folder, named(weights.parameters), self.findings.warnings
        self.metrics["seconds"] = time.perf_counter() - self.started
        self.notes += self.covariates.notes()
        write_parameters(estimates, folder / "parameters.csv")
        (folder / "warnings.txt").write_text("".join(f"{line}\n" for line in warnings), "utf-8")
        shown = estimates if command == "fit" else {}
        if self.config.output.report:
            write_report(folder, command, shown, self.findings, self.metrics, notes=self.notes)
        write_metrics(self.metrics, folder / "metrics.json")  # last, so that it marks a finished run
        print_summary(shown, {}, self.metrics)
        self._tell(warnings)
        print(f"Results are in {folder}")

    def _stream(self, purpose: int, *keys: int) -> np.random.Generator:
        return np.random.default_rng(stream_seed(purpose, self.config.seed, *keys))

    def _tell(self, warnings: Sequence[str] = ()) -> None:
        tell(self.notes[self.told :], warnings)
        self.told = len(self.notes)


def _stored_weights(path: str) -> Weights:
    extras = load_checkpoint(Path(path))["extras"]
    if "whole_fires" not in extras:
        raise InputError(
            f"{path} holds no model of whole fires. Use that of a fit with --config fires, or leave it out."
        )
    return Weights.of(extras["whole_fires"])

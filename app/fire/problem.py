"""Wildfires as a problem for `fit` and `infer`."""

import time
from pathlib import Path
from typing import cast

import numpy as np
from torch import Generator

from app.common.errors import InputError
from app.config.checkpoints import Checkpoint, part_of
from app.config.load import config_from_dict
from app.config.schema import Config, ModelOptions
from app.fire.baselines import baseline_scores
from app.fire.grid import ACTIVE, BURNED, STATES, Grid
from app.fire.maps import animate_week, draw_week, write_maps
from app.fire.method import build_fire_method
from app.fire.model import FireModel
from app.fire.scores import TASKS, Maps, score_task
from app.fire.tasks import Forecaster, smooth
from app.inference.method import Method
from app.inference.posterior import Posterior
from app.inference.sharing import Workers
from app.model.base import Model
from app.reports.page import ReportContent
from app.reports.tables import write_marginals
from app.training.problem import Outcome, Problem
from datamodules.fire.load import load_weeks

PROGRESS_WEEKS = 8


class FireProblem(Problem):
    model: FireModel

    def __init__(self, config: Config, checkpoint: Checkpoint | None) -> None:
        super().__init__(config)
        if config.model != ModelOptions():
            raise InputError(f"model: data.kind={config.data.kind} takes its model from fire.model. Remove `model`.")
        if checkpoint is not None and "standardisation" not in checkpoint.get("extras", {}):
            raise InputError(f"{config.checkpoint} holds no wildfire model. Use the checkpoint of a fit on fires.")
        fitted = config if checkpoint is None else config_from_dict(checkpoint["config"])
        model = fitted.fire.model
        config.data.fire.bands = fitted.data.fire.bands
        scale = None if checkpoint is None else checkpoint["extras"]["standardisation"]
        self.data = load_weeks(config.data, config.seed, scale)
        self.study = self.data.study
        self.extras = {"standardisation": self.data.standardisation}
        self.model = FireModel(Grid.of(self.data.train[0], model), model)
        self.trained = checkpoint is not None
        if checkpoint is not None:
            self.model.load_state_dict(part_of(checkpoint, "final_model"))
            config.fire.model = model  # so that this run's own config and checkpoint describe what it used

    def build_method(self) -> Method:
        return build_fire_method(self.model, self.config.inference, self.config.network)

    def prepare_fit(self) -> list[str]:
        self.trained = self.config.training.rounds != 0
        return []

    def progress(self, model: Model, method: Method, generator: Generator) -> dict[str, float]:
        """On train weeks, so that watching the curves tunes nothing on the test weeks."""
        weeks = self.data.train[:PROGRESS_WEEKS]
        scores = Forecaster(cast(FireModel, model), method, self.config, generator).scores("prediction", weeks)
        return {f"train/{name}": value for name, value in scores.items() if not name.endswith("_se")}

    def conclude(self, model: Model, method: Method, generator: Generator, folder: Path, workers: Workers) -> Outcome:
        forecaster = Forecaster(cast(FireModel, model), method, self.config, generator, workers)
        started = time.perf_counter()
        data = self.data
        train, test = (np.stack([week.fire for week in weeks]) for weeks in (data.train, data.test))
        self._choose_temperature(forecaster)
        posteriors = forecaster.posteriors(data.test)
        maps = {"reconstruction": forecaster.detections(posteriors)}
        maps |= {task: forecaster.maps(task, data.test) for task in TASKS if task not in maps}
        metrics = {name: value for task in TASKS for name, value in score_task(task, maps[task], test).items()}
        metrics |= baseline_scores(train, test)
        effects = forecaster.band_effects(data.train[:PROGRESS_WEEKS])
        metrics |= {f"effect/band{band}": effect for band, effect in enumerate(effects)}
        smoothed = smooth(posteriors, lambda: forecaster.posteriors(data.test), self.config.fire.runs)
        posteriors = smoothed.posteriors
        metrics |= {
            "paths_per_run": smoothed.paths,
            "burned_unsettled": smoothed.unsettled,
            "log_likelihood": sum(posterior.log_likelihood for posterior in posteriors),
            "ess": float(np.mean([posterior.ess for posterior in posteriors])),
            "step": method.step(model, self.study.test),
            "temperature": forecaster.sampler.temperature,
            "simulated": float(data.simulated),
            "held_out": float(data.held_out),
            "seconds": time.perf_counter() - started,
        }
        states = np.stack([posterior.marginals for posterior in posteriors]).reshape(*test.shape, len(STATES))
        write_marginals(Posterior(posteriors, STATES), folder / "marginals.csv")
        notes = write_maps(maps | {STATES[state]: states[..., state] for state in (ACTIVE, BURNED)}, data.test, folder)
        if data.simulated:
            notes.append("These scores are on SIMULATED fires. Set data.kind and data.path for real ones.")
        if not self.trained:
            notes.append("The fire model is untrained. Run app.fit, and give its checkpoint to app.infer.")
        pictures = self._draw(forecaster, states, maps, folder / "pictures")
        return Outcome(metrics, notes, pictures, posteriors, ReportContent(warnings=smoothed.warnings))

    def _choose_temperature(self, forecaster: Forecaster, *, batches: int = 3) -> None:
        """Set the method's temperature to the candidate that reconstructs the first `batches` of train weeks best."""
        method = forecaster.sampler
        weeks = self.data.train[: batches * (self.config.training.wake.batch_size or 1)]

        def loss(temperature: float) -> float:
            method.temperature = temperature
            return forecaster.scores("reconstruction", weeks).get("reconstruction/bce", 0.0)

        method.temperature = min(self.config.fire.temperatures, key=loss, default=method.temperature)

    def _draw(self, forecaster: Forecaster, states: np.ndarray, maps: dict[str, Maps], folder: Path) -> dict[str, Path]:
        """Weeks spread over the larger half of the fires, whatever their scores."""
        weeks = self.data.test
        images = {}
        if not self.config.fire.pictures:
            return {}
        folder.mkdir(exist_ok=True)
        by_size = np.argsort([-(week.fire == 1).sum() for week in weeks], kind="stable")
        count = min(self.config.fire.pictures, len(weeks))
        for rank, index in enumerate(by_size[:: max(1, len(weeks) // (2 * count))][:count]):
            week = weeks[index]
            title = week.name + (" (SIMULATED)" if self.data.simulated else "")
            images[f"fire/week_{rank + 1}"] = path = folder / f"{week.name}.png"
            draw_week(week, states[index], {task: values[index] for task, values in maps.items()}, title, path)
            if rank == 0:
                images["fire/animation"] = path = folder / f"{week.name}.gif"
                animate_week(week, *forecaster.posterior_path(week), title, path)
        return images

"""Fire weeks as a problem for `fit` and `infer`: the data, the tasks' scores and the files, whatever the model."""

import time
from abc import abstractmethod
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from torch import Generator

from app.common.errors import InputError
from app.config.checkpoints import Checkpoint
from app.config.load import config_from_dict
from app.config.schema import Config, ModelOptions
from app.fire.baselines import baseline_scores
from app.fire.scores import TASKS, Maps, score_task
from app.fire.week_report import animate_week, draw_week, write_maps
from app.inference.method import Method
from app.inference.posterior import GroupPosterior, Posterior
from app.inference.sharing import Workers
from app.model.base import Model
from app.reports.page import ReportContent
from app.reports.tables import write_marginals
from app.training.problem import Outcome, Problem
from datamodules.fire.load import load_weeks
from datamodules.fire.week import STATES, FireWeek


class Answers(NamedTuple):
    """A model's, on the test weeks."""

    maps: dict[str, Maps]  # by task: the probability of a detection
    posteriors: list[GroupPosterior]
    effects: list[float]  # of each band on the log rate of ignition
    path: Callable[[FireWeek], tuple[np.ndarray, np.ndarray]]  # draws a week's states, at times that it gives too
    metrics: dict[str, float]
    warnings: list[str]


class WeekProblem(Problem):
    progress_weeks = 8

    def __init__(self, config: Config, checkpoint: Checkpoint | None, fitting: bool) -> None:
        super().__init__(config)
        if config.model != ModelOptions():
            raise InputError(f"model: data.kind={config.data.kind} takes its model from fire.model. Remove `model`.")
        if checkpoint is not None:
            fitted = config_from_dict(checkpoint["config"])
            if "standardisation" not in checkpoint.get("extras", {}):
                raise InputError(f"{config.checkpoint} holds no model of fire weeks. Use that of a fit on weeks.")
            if (fitted.inference.method == "auto") != (config.inference.method == "auto"):
                raise InputError(f"{config.checkpoint} holds the other fire model. Use that run's config.yaml.")
            config.data.fire.bands = fitted.data.fire.bands
            config.fire.model = fitted.fire.model  # so that this run's own config describes what it used
        scale = None if checkpoint is None else checkpoint["extras"]["standardisation"]
        self.data = load_weeks(config.data, config.seed, scale)
        self.study = self.data.study
        self.extras = {"standardisation": self.data.standardisation}
        self.trained = checkpoint is not None or (fitting and config.training.rounds != 0)

    @abstractmethod
    def predict(self, weeks: list[FireWeek], model: Any, method: Any, generator: Generator) -> Maps:
        """The task `prediction`, quickly."""

    @abstractmethod
    def answer(self, model: Any, method: Any, generator: Generator, workers: Workers) -> Answers: ...

    @abstractmethod
    def redraw(self, week: FireWeek, generator: Generator) -> tuple[np.ndarray, np.ndarray]:
        """New masks with the week's covariates and gaps, and the states at its passes."""

    def progress(self, model: Model, method: Method, generator: Generator) -> dict[str, float]:
        """On train weeks, so that watching the curves tunes nothing on the test weeks."""
        weeks = self.data.train[: self.progress_weeks]
        scores = score_task("prediction", self.predict(weeks, model, method, generator), _masks(weeks))
        return {f"train/{name}": value for name, value in scores.items() if not name.endswith("_se")}

    def conclude(self, model: Model, method: Method, generator: Generator, folder: Path, workers: Workers) -> Outcome:
        started = time.perf_counter()
        data = self.data
        test = _masks(data.test)
        found = self.answer(model, method, generator, workers)
        metrics = {name: value for task in TASKS for name, value in score_task(task, found.maps[task], test).items()}
        metrics |= baseline_scores(_masks(data.train), test) | found.metrics
        metrics |= {f"effect/band{band}": effect for band, effect in enumerate(found.effects)}
        metrics |= {"simulated": float(data.simulated), "held_out": float(data.held_out)}
        metrics["seconds"] = time.perf_counter() - started
        states = np.reshape([each.marginals for each in found.posteriors], (*test.shape, len(STATES)))
        write_marginals(Posterior(found.posteriors, STATES), folder / "marginals.csv")
        notes = write_maps(found.maps | {"active": states[..., 1], "burned": states[..., 2]}, data.test, folder)
        if data.simulated:
            notes.append("These scores are on SIMULATED fires. Set data.kind and data.path for real ones.")
        if not self.trained:
            notes.append("The fire model is untrained. Run app.fit, and give its checkpoint to app.infer.")
        pictures = self._draw(found, states, folder / "pictures")
        return Outcome(metrics, notes, pictures, found.posteriors, ReportContent(warnings=found.warnings))

    def _draw(self, found: Answers, states: np.ndarray, folder: Path) -> dict[str, Path]:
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
            draw_week(week, states[index], {task: values[index] for task, values in found.maps.items()}, title, path)
            if rank == 0:
                images["fire/animation"] = path = folder / f"{week.name}.gif"
                animate_week(week, *found.path(week), title, path)
        return images


def _masks(weeks: list[FireWeek]) -> np.ndarray:
    return np.stack([week.fire for week in weeks])

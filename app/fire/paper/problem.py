"""The paper's model on fire weeks."""

import numpy as np
from torch import Generator

from app.config.checkpoints import Checkpoint, part_of
from app.config.schema import Config
from app.fire.paper.grid import Grid, passes
from app.fire.paper.method import DEFAULT_STEP, build_fire_method
from app.fire.paper.model import PaperModel
from app.fire.paper.tasks import Forecaster, smooth
from app.fire.scores import TASKS, Maps
from app.fire.week_problem import Answers, WeekProblem
from app.inference.method import Method
from app.inference.sharing import Workers
from app.model.paths import redraw_results, sample_paths
from datamodules.fire.week import FireWeek


class PaperProblem(WeekProblem):
    model: PaperModel

    def __init__(self, config: Config, checkpoint: Checkpoint | None, fitting: bool = False) -> None:
        super().__init__(config, checkpoint, fitting)
        self.model = PaperModel(Grid.of(self.data.train[0], config.fire.model), config.fire.model)
        if checkpoint is not None:
            self.model.load_state_dict(part_of(checkpoint, "final_model"))

    def build_method(self) -> Method:
        return build_fire_method(self.model, self.config.inference, self.config.network)

    def predict(self, weeks: list[FireWeek], model: PaperModel, method: Method, generator: Generator) -> Maps:
        return Forecaster(model, method, self.config, generator).maps("prediction", weeks)

    def answer(self, model: PaperModel, method: Method, generator: Generator, workers: Workers) -> Answers:
        forecaster = Forecaster(model, method, self.config, generator, workers)
        weeks = self.data.test
        self._choose_temperature(forecaster)
        first = forecaster.posteriors(weeks)
        maps = {"reconstruction": forecaster.detections(first)}
        maps |= {task: forecaster.maps(task, weeks) for task in TASKS if task not in maps}
        effects = forecaster.band_effects(self.data.train[: self.progress_weeks])
        smoothed = smooth(first, lambda: forecaster.posteriors(weeks), self.config.fire.runs)
        metrics = {
            "paths_per_run": smoothed.paths,
            "burned_unsettled": smoothed.unsettled,
            "log_likelihood": sum(each.log_likelihood for each in first),
            "ess": float(np.mean([each.ess for each in first])),
            "step": method.step(model, self.study.test),
            "temperature": forecaster.sampler.temperature,
        }
        return Answers(maps, smoothed.posteriors, effects, forecaster.posterior_path, metrics, smoothed.warnings)

    def redraw(self, week: FireWeek, generator: Generator) -> tuple[np.ndarray, np.ndarray]:
        model = self.model
        design = model.batch([week.group()], self.config.inference.step or DEFAULT_STEP, reports=True)
        path = sample_paths(model, design, 1, generator)[..., 0]
        masks = model.grid.results(redraw_results(model, design, path, generator))
        return masks[:, 0].numpy(), model.grid.images(path[:, passes(design)])[:, 0].numpy()

    def _choose_temperature(self, forecaster: Forecaster, *, batches: int = 3) -> None:
        """Set the method's temperature to the candidate that reconstructs the first `batches` of train weeks best."""
        method = forecaster.sampler
        weeks = self.data.train[: batches * (self.config.training.wake.batch_size or 1)]

        def loss(temperature: float) -> float:
            method.temperature = temperature
            return forecaster.scores("reconstruction", weeks).get("reconstruction/bce", 0.0)

        method.temperature = min(self.config.fire.temperatures, key=loss, default=method.temperature)

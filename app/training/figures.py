"""The callbacks that log figures, through ``self.log`` and torchmetrics."""

import time
from collections import defaultdict
from collections.abc import Callable
from functools import partial
from typing import Any

import torch
from lightning import Callback, Trainer
from torchmetrics import MeanMetric

from app.reports.scores import score_rates
from app.training.metrics import PosteriorScores
from app.training.module import WakeSleepLoop
from app.training.schedule import Task


class AfterBatch(Callback):
    nodes: int  # in this rank's latest batch

    def on_train_batch_end(self, trainer: Trainer, module: Any, outputs: Any, batch: Any, index: int) -> None:
        self.nodes = outputs["nodes"]
        self.after(trainer, module, outputs["task"], outputs["figures"])

    def after(self, trainer: Trainer, module: WakeSleepLoop, task: Task, figures: dict[str, Any]) -> None:
        raise NotImplementedError


class Figures(AfterBatch):
    """Both losses, the ESS, the likelihood, and each parameter beside its truth, as means over the ranks.

    A Trainer's logger gets the latest of each, once an epoch. `sink` gets every batch's, with its iteration.
    """

    def __init__(self, sink: Callable[[dict[str, float], int], None] | None = None) -> None:
        self.sink, self.latest = sink, dict[str, float]()
        self.means: dict[str, MeanMetric] = defaultdict(partial(MeanMetric, nan_strategy="disable"))

    def on_train_batch_start(self, trainer: Trainer, module: Any, batch: Any, index: int) -> None:
        self.started = time.perf_counter()

    def after(self, trainer: Trainer, module: WakeSleepLoop, task: Task, figures: dict[str, Any]) -> None:
        phase = "sleep" if task.asleep else "wake"
        row = {f"{phase}/batch": float(task.position + 1), f"{phase}/skipped_steps": module.counters["skipped_steps"]}
        speed = torch.tensor(module.ranks.count * self.nodes / (time.perf_counter() - self.started))
        for name, value in (figures | {"nodes_per_second": speed}).items():
            mean = self.means[name].to(module.device)
            mean.update(value.to(module.device))
            row[f"{phase}/{name}"] = float(mean.compute())
            mean.reset()
        if not task.asleep:
            row |= {f"parameters/{name}": value for name, value in module.final_model.values().items()}
            row |= {f"truth/{name}": value for name, value in module.study.true_parameters.items()}
            row |= {f"wake/{name}": value for name, value in _rate_error(module).items()}
        self.latest |= row
        if self.sink is not None:
            self.sink(row, module.counters["iteration"])

    def on_train_epoch_end(self, trainer: Trainer, module: Any) -> None:
        module.log_dict({name: float(value) for name, value in self.latest.items()}, sync_dist=True)


class Scores(Callback):
    """After validation and testing: the log-likelihood, the ESS, and the errors against whatever truth is known."""

    def on_validation_epoch_start(self, trainer: Trainer, module: Any) -> None:
        self.scores = PosteriorScores().to(module.device)

    def on_validation_batch_end(
        self, trainer: Trainer, module: Any, outputs: Any, batch: Any, batch_idx: int, dataloader_idx: int = 0
    ) -> None:
        self.scores.update(outputs["posterior"])

    def on_validation_epoch_end(self, trainer: Trainer, module: Any) -> None:
        stage, figures = "test" if trainer.testing else "val", self.scores.compute() | _rate_error(module)
        module.log_dict({f"{stage}/{name}": value for name, value in figures.items()}, sync_dist=True)

    def on_test_epoch_start(self, *arguments: Any) -> None:
        self.on_validation_epoch_start(*arguments)

    def on_test_batch_end(self, *arguments: Any, **named: Any) -> None:
        self.on_validation_batch_end(*arguments, **named)

    def on_test_epoch_end(self, *arguments: Any) -> None:
        self.on_validation_epoch_end(*arguments)


def _rate_error(module: WakeSleepLoop) -> dict[str, float]:
    model = module.final_model
    return score_rates(model.values(), module.study.true_parameters, model.rate_names)

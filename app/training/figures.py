"""Lightning's callbacks: they call the hooks, and log figures through ``self.log`` and torchmetrics."""

from collections.abc import Callable
from typing import Any

from lightning import Callback, Trainer
from torch import Tensor
from torchmetrics import MeanMetric

from app.training.callbacks import Figures, rate_error
from app.training.loop import Hook
from app.training.metrics import PosteriorScores
from app.training.steps import Steps


class Hooked(Callback):
    def __init__(self, hook: Hook) -> None:
        self.hook = hook

    def on_train_start(self, trainer: Trainer, module: Any) -> None:
        self.hook.start(module)

    def on_train_batch_start(self, trainer: Trainer, module: Any, batch: Any, index: int) -> None:
        self.hook.before(module)

    def on_train_batch_end(self, trainer: Trainer, module: Any, outputs: Any, batch: Any, index: int) -> None:
        self.hook.after(module, outputs)

    def on_train_end(self, trainer: Trainer, module: Any) -> None:
        self.hook.end(module)

    def on_exception(self, trainer: Trainer, module: Any, exception: BaseException) -> None:
        self.hook.fail()


class _OverRanks(Figures):
    def mean(self, module: Steps, value: Tensor) -> float:
        mean = MeanMetric(nan_strategy="disable").to(module.model.device)
        mean.update(value.to(mean.device))
        return float(mean.compute())


class LoggedFigures(Hooked):
    """`Figures`, as means over the ranks. A Trainer's logger gets the latest of each, once an epoch."""

    hook: Figures

    def __init__(self, sink: Callable[[dict[str, float], int], None] | None = None) -> None:
        super().__init__(_OverRanks(sink))

    def on_train_epoch_end(self, trainer: Trainer, module: Any) -> None:
        module.log_dict({name: float(value) for name, value in self.hook.latest.items()}, sync_dist=True)


class Scores(Callback):
    """After validation and testing: the log-likelihood, the ESS, and the errors against whatever truth is known."""

    def on_validation_epoch_start(self, trainer: Trainer, module: Any) -> None:
        self.scores = PosteriorScores().to(module.device)

    def on_validation_batch_end(
        self, trainer: Trainer, module: Any, outputs: Any, batch: Any, batch_idx: int, dataloader_idx: int = 0
    ) -> None:
        self.scores.update(outputs["posterior"])

    def on_validation_epoch_end(self, trainer: Trainer, module: Any) -> None:
        stage, figures = "test" if trainer.testing else "val", self.scores.compute() | rate_error(module)
        module.log_dict({f"{stage}/{name}": value for name, value in figures.items()}, sync_dist=True)

    def on_test_epoch_start(self, *arguments: Any) -> None:
        self.on_validation_epoch_start(*arguments)

    def on_test_batch_end(self, *arguments: Any, **named: Any) -> None:
        self.on_validation_batch_end(*arguments, **named)

    def on_test_epoch_end(self, *arguments: Any) -> None:
        self.on_validation_epoch_end(*arguments)

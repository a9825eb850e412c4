"""The steps of wake-sleep, as a LightningModule."""

from typing import Any

import torch
from lightning import LightningModule
from torch import Tensor

from app.training.steps import Steps


class WakeSleepLoop(Steps, LightningModule):
    """Backward passes and optimizer steps go through the Trainer, which keeps the ranks in step."""

    def __init__(self, *arguments: Any) -> None:
        super().__init__(*arguments)
        self.automatic_optimization = False

    def configure_optimizers(self) -> list[torch.optim.Optimizer]:
        self.make_optimizers(torch.optim.Adam)
        return list(self.adams.values())

    def _optimizer(self, phase: str) -> Any:
        optimizers = self.optimizers()
        return optimizers[self.phases.index(phase)] if isinstance(optimizers, list) else optimizers

    def _backward(self, loss: Tensor) -> None:
        self.manual_backward(loss)

    def _end_round(self, state: dict[str, Any], settled: bool) -> None:
        super()._end_round(state, settled)
        self.trainer.should_stop |= settled
        self._optimizer("wake").step()  # with no gradients: it moves nothing, but ModelCheckpoint counts such steps

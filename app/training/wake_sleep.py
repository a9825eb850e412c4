"""Wake-sleep as a LightningModule for a Trainer of one's own."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import torch
from lightning import Callback
from torch import distributed

from app.config.settings import config_with
from app.errors import InputError
from app.inference.method import Method
from app.inference.posterior import Posterior
from app.model.base import Model
from app.model.start import precondition
from app.model.study import Group
from app.seeding import EVALUATION, make_generator
from app.training.figures import Figures, Scores
from app.training.module import WakeSleepLoop
from app.training.ranks import Ranks
from app.training.schedule import Schedule
from datamodules.base import StudyDataModule
from datamodules.request import Request

ENDLESS = 10**6  # rounds


class WakeSleep(WakeSleepLoop):
    """Learns a model's parameters and a twist's networks in turn (the paper's Algorithm 1). An epoch is one round.

    Training logs ``sleep/loss``, ``wake/loss``, ``wake/ess`` and ``parameters/NAME``. Validation and testing log
    ``log_likelihood`` and ``ess``, and where the truth is known ``cross_entropy``, ``brier`` and ``rpe``, under
    ``val/`` and ``test/``. They use `final_model` and `final_method`, the running averages of the weights. When a fit
    ends, `model` and `method` take those averages too.

    Args:
        model: Its weights that require a gradient are learned, in place.
        method: How the posterior is computed. `Exact` needs no sleep, and maximises the likelihood directly.
        training: Keys of a config's ``training`` section, as in ``{"wake": {"learning_rate": 0.01}}``. Without
            ``rounds``, the Trainer decides when to stop.
        seed: Of every batch and draw.
    """

    def __init__(self, model: Model, method: Method, training: Mapping[str, Any] | None = None, seed: int = 0) -> None:
        options = config_with(None, {"training": {"rounds": ENDLESS, **(training or {})}}).training
        schedule = Schedule.of(options, model, method, fitting=True)
        super().__init__(model, method, options, schedule, seed)
        if "wake" not in self.phases and schedule.sleep:  # only the twist learns
            self.schedule = replace(schedule, wake=0)

    def configure_callbacks(self) -> list[Callback]:
        return [Figures(), Scores()]

    def setup(self, stage: str) -> None:
        if not isinstance(data := getattr(self.trainer, "datamodule", None), StudyDataModule):
            raise InputError("WakeSleep takes its data as `datamodule=`: a StudyDataModule, or a subclass.")
        if stage == "fit" and not self.phases:
            raise InputError("WakeSleep: nothing to fit. Name a parameter of the model, or use a twist with weights.")
        self.study = data.study
        self.method.check(self.model, self.study.train if stage == "fit" else self.study.test)
        if stage == "fit" and not self.counters["iteration"]:
            precondition(self.model, self.study.train)
            self.final_model.load_state_dict(self.model.state_dict())

    def on_fit_start(self) -> None:
        super().on_fit_start()
        if self.trainer.world_size > 1:
            patient = distributed.new_group(backend="gloo")
            self.ranks = Ranks(self.global_rank, self.trainer.world_size, self.device, patient)

    def requests(self) -> list[Request]:
        return self.schedule.requests(self.options, self.counters["iteration"], one_round=True)

    def on_train_epoch_end(self) -> None:
        self.trainer.should_stop |= self.finished

    def on_fit_end(self) -> None:
        self.model.load_state_dict(self.final_model.state_dict())
        self.method.load_state_dict(self.final_method.state_dict())

    def validation_step(self, groups: list[Group], index: int) -> dict[str, Posterior]:
        # The guide differentiates the rates, which inference mode forbids. One seed makes epochs comparable.
        with torch.inference_mode(False), torch.no_grad():
            generator = make_generator(self.device, EVALUATION, self.seed, self.global_rank, index)
            found = self.final_method.solve(self.final_model, groups, generator) if groups else []
        return {"posterior": Posterior(found, self.model.states)}

    test_step = validation_step

    def on_save_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        checkpoint["counters"] = dict(self.counters)

    def on_load_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        self.counters |= checkpoint["counters"]

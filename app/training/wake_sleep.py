"""Wake-sleep as a LightningModule for a Trainer of one's own."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import torch
from lightning import Callback
from lightning.pytorch.strategies import DDPStrategy
from torch import distributed

from app.common.errors import InputError
from app.common.seeding import EVALUATION, make_generator
from app.config.settings import config_with
from app.inference.method import Method
from app.inference.posterior import Posterior
from app.model.base import Model
from app.model.start import precondition
from app.model.study import Group
from app.training.figures import LoggedFigures, Scores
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
    ``val/`` and ``test/``. During a fit they use running averages of the weights. `model` and `method` take those
    averages when the fit ends, and when a checkpoint is loaded for anything but resuming.

    Args:
        model: Its weights that require a gradient are learned, in place.
        method: How the posterior is computed. `Exact` needs no sleep, and maximises the likelihood directly.
        training: Keys of a config's ``training`` section, as in ``{"wake": {"learning_rate": 0.01}}``. Without
            ``rounds``, a search stops once it has converged, and gradient steps go on until the Trainer stops them.
        seed: Of every batch and draw.
    """

    stage: str | None = None  # what a Trainer last set it up for

    def __init__(self, model: Model, method: Method, training: Mapping[str, Any] | None = None, seed: int = 0) -> None:
        if not isinstance(model, Model) or not isinstance(method, Method):
            raise InputError("WakeSleep: give a Model, then an instance of a method, such as SMC(Guide()) or Exact().")
        options = config_with(None, {"training": training} if training else {}).training
        schedule = Schedule.of(options, model, method, fitting=True)
        if options.rounds is None:
            schedule = replace(schedule, rounds=ENDLESS)
        super().__init__(model, method, options, schedule, seed)
        if "wake" not in self.phases and schedule.sleep:  # only the twist learns
            self.schedule = replace(schedule, wake=0)

    def configure_callbacks(self) -> list[Callback]:
        return [LoggedFigures(), Scores()]

    def setup(self, stage: str) -> None:
        if not isinstance(data := getattr(self.trainer, "datamodule", None), StudyDataModule):
            raise InputError("WakeSleep takes its data as `datamodule=`: a StudyDataModule, or a subclass.")
        if stage == "fit" and not self.phases:
            raise InputError("WakeSleep: nothing to fit. Name a parameter of the model, or use a twist with weights.")
        if self.trainer.precision not in ("32-true", "bf16-mixed"):
            raise InputError(f"WakeSleep: precision is {self.trainer.precision}. Use 32-true or bf16-mixed.")
        if isinstance(strategy := self.trainer.strategy, DDPStrategy):
            # Each phase leaves the other's weights unused. Lightning has no public way for a module to say so.
            strategy._ddp_kwargs |= {"find_unused_parameters": True, "broadcast_buffers": False}
        self.study, self.stage = data.study, stage
        self.method.check(self.model, self.study.train if stage == "fit" else self.study.test)
        if stage == "fit" and not self.counters["iteration"]:
            precondition(self.model, self.study.train)
        # The user may have changed either since this module was built. A checkpoint is loaded after this.
        self.final_model.load_state_dict(self.model.state_dict())
        self.final_method.load_state_dict(self.method.state_dict())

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
        if self.ranks.patient is not None:  # or its threads would outlive Python, and could abort the process
            distributed.destroy_process_group(self.ranks.patient)
            self.ranks = Ranks()

    def validation_step(self, groups: list[Group], index: int) -> dict[str, Posterior]:
        # The guide differentiates the rates, which inference mode forbids. One seed makes epochs comparable.
        with torch.inference_mode(False), torch.no_grad():
            generator = make_generator(self.device, EVALUATION, self.seed, self.global_rank, index)
            found = self.final_method.solve(self.final_model, groups, generator) if groups else []
        return {"posterior": Posterior(found, self.model.states)}

    test_step = validation_step

    def on_save_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        checkpoint["counters"], checkpoint["search"] = dict(self.counters), self.search_state

    def on_load_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        self.counters |= checkpoint["counters"]
        self.search_state = checkpoint["search"]
        if self.stage != "fit":  # the averages are what the checkpoint's scores were of
            state = checkpoint["state_dict"]
            state.update({name.removeprefix("final_"): state[name] for name in state if name.startswith("final_")})

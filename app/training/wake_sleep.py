"""Wake-sleep with twisted SMC (Algorithms 1 and 2 of the paper), as the one LightningModule of every fit."""

from collections.abc import Iterator, Mapping
from copy import deepcopy
from functools import partial
from pathlib import Path
from typing import Any, Self, cast

import pandas as pd
import torch
from lightning import Callback, LightningModule
from lightning.pytorch.strategies import DDPStrategy
from torch import Generator, distributed
from torch.optim import Adam
from torch.optim.lr_scheduler import LambdaLR

from app.common.errors import InputError
from app.common.seeding import EVALUATION, TRAINING, make_generator, stream_seed
from app.config.checkpoints import load_checkpoint
from app.config.migration import FORMAT_VERSION, migrate_checkpoint
from app.config.settings import config_with
from app.config.training import TrainingOptions
from app.estimation.estimators import MCMC, GradientSteps
from app.inference.method import Method, WakeBatch
from app.inference.posterior import Posterior
from app.inference.smc.method import SMC
from app.inference.smc.sleep import Simulation, varied, with_fresh_masks
from app.model.base import Model
from app.model.own_steps import draw_steps
from app.model.study import Group, count_nodes
from app.model.weights import free_weights
from app.training.descent import descend, optimizers_of, step_schedulers
from app.training.ranks import Ranks
from app.training.rebuild import describe, rebuild
from app.training.schedule import Schedule, Task, choose_estimator
from app.training.scores import BatchFigures, Scores
from app.training.start import prepare_weights
from datamodules.base import StudyDataModule

# The same on every rank, so that the first rank's checkpoint serves them all.
COUNTERS = ("iteration", "settled", "skipped_steps", "sleep_skips_in_a_row", "wake_skips_in_a_row")


class WakeSleep(LightningModule):
    """Learns a model's parameters and a twist's networks in turn. An epoch is one round of sleep and wake.

    Each batch logs ``sleep/loss`` or ``wake/loss``, ``wake/ess`` and ``parameters/NAME``. Validation and testing log
    ``log_likelihood`` and ``ess``, and where the truth is known ``cross_entropy``, ``brier`` and ``rpe``, under
    ``val/`` and ``test/``. Prediction gives tables of marginals. During a fit these use running averages of the
    weights. `model` and `method` take those when the fit ends, and when a checkpoint is loaded for anything but
    resuming. A subclass may write ``configure_optimizers``, and then takes gradient steps with what that returns.

    Args:
        model: Its weights that require a gradient are learned, in place.
        method: How the posterior is computed.
        training: Keys of a config's ``training`` section, as in ``{"wake": {"learning_rate": 0.01}}``. Without
            ``rounds``, Newton's method stops once it has converged, and a network once held-out series gain no more.
            Otherwise Adam goes on until the Trainer stops it.
        seed: Of every batch and draw.
    """

    stage: str | None = None  # what a Trainer last set it up for
    checked = False  # whether the caller has checked the study, and chosen the weights' scale

    def __init__(
        self, model: Model, method: Method, training: Mapping[str, Any] | TrainingOptions | None = None, seed: int = 0
    ) -> None:
        super().__init__()
        if not isinstance(model, Model) or not isinstance(method, Method):
            raise InputError("WakeSleep: give a Model, then an instance of a method, such as SMC(Guide()) or Exact().")
        if not isinstance(training, TrainingOptions):
            training = config_with(None, {"training": training} if training else {}).training
        self.automatic_optimization = False
        self.model = model
        self.method = method
        self.options = training
        self.seed = seed
        self.lagged = deepcopy(model).requires_grad_(False)
        self.final_model = deepcopy(model).requires_grad_(False)
        self.final_method = deepcopy(method).requires_grad_(False)
        brings_optimizer = type(self).configure_optimizers is not WakeSleep.configure_optimizers
        self.estimator_type = choose_estimator(
            model, method, training.optimizer or ("adam" if brings_optimizer else None)
        )
        self.estimator_state: dict[str, Any] = {}
        self.plan_rounds(10**6 if training.rounds is None else training.rounds)
        self.counters = dict.fromkeys(COUNTERS, 0)
        self.ranks = Ranks()
        self.run_facts: dict[str, Any] = {}  # what a command adds to its checkpoints

    def plan_rounds(self, rounds: int) -> None:
        self.schedule = Schedule.of(self.options, self.model, self.method, self.estimator_type, rounds)

    @property
    def finished(self) -> bool:
        return bool(self.counters["settled"]) or self.counters["iteration"] >= len(self.schedule)

    def epoch_tasks(self) -> Iterator[tuple[Task, int | None]]:
        """For the data module: each batch of the next epoch, and its size in series if that is set."""
        for task in self.schedule.rest_of_round(self.counters["iteration"]):
            yield task, getattr(self.options, task.phase).batch_size

    def training_step(self, batch: tuple[Task, list[Group]]) -> dict[str, Any]:
        """One batch, with all the optimizer steps that reuse it. Its noise follows from its iteration alone."""
        task, groups = batch
        generator = make_generator(self.model.device, TRAINING, self.seed, self.ranks.rank, task.iteration)
        figures = (self.sleep if task.phase == "sleep" else self.wake)(task, groups, generator)
        self.counters["iteration"] = task.iteration + 1
        self.trainer.should_stop |= self.finished
        return {"figures": figures}

    def sleep(self, task: Task, groups: list[Group], generator: Generator) -> dict[str, Any]:
        """Train the twist on paths and results that the model draws, on the graphs and visits of `groups`."""
        model = self.model
        if self.options.sleep.fresh_masks:
            groups = with_fresh_masks(groups, generator)
        if self.options.sleep.vary:
            model, groups = varied(model, self.study, count_nodes(groups), self.options.sleep.vary, generator)
        design = model.batch(groups, self._time_step(task))
        simulation = Simulation(cast(SMC, self.method), model, design, generator)  # no other has networks
        draw = partial(draw_steps, design, self.options.sleep.times, own=self.options.own_times)
        figures = descend(self, task, count_nodes(groups), lambda: simulation.loss(*draw(generator)))
        due = task.round % (4 if self.method.guided else 1) == 0  # with the guide it costs as much as a batch
        if due and task.closes_phase and simulation.twist.looks_ahead:
            figures["reset_residual"] = simulation.reset_residual(generator)
        return figures

    def wake(self, task: Task, groups: list[Group], generator: Generator) -> dict[str, Any]:
        """Move the model's parameters by one step of the estimator, on the real data."""
        if task.opens_phase:
            self.lagged.load_state_dict(self.model.state_dict())
        step = torch.inf
        if isinstance(self.estimator, GradientSteps):
            self.estimator.descend = partial(descend, self, task, count_nodes(groups))
            step = self._time_step(task)
        lagged = self.model if task.opens_phase else self.lagged
        batch = WakeBatch(groups, step, lagged, self.options, generator, self._shared_seed(task))
        self.estimator_state, info = self.estimator.step(self.estimator_state, batch)
        self.counters["settled"] = int(info.converged)
        if not self.estimator.averaged:
            self.final_model.load_state_dict(self.model.state_dict())
        if not isinstance(self.estimator, GradientSteps):
            self.zero_grad()
            for optimizer in optimizers_of(self, self.model):
                optimizer.step()  # it moves nothing, but ModelCheckpoint saves only after such a step
        return info.figures

    def _shared_seed(self, task: Task) -> int:
        return stream_seed(TRAINING, self.seed, task.iteration)

    def _time_step(self, task: Task) -> float:
        if steps := getattr(self.options, task.phase).steps:
            return steps[self._shared_seed(task) % len(steps)]
        return self.method.quick().step(self.model, self.study.train)

    def validation_step(self, groups: list[Group], index: int) -> dict[str, Posterior]:
        method = self.final_method
        if isinstance(method, SMC) and not self.model.contact_rates and self.trainer.state.fn == "fit":
            method = method.without_sweeps()  # a module's would take far longer than the epoch
        # The guide differentiates the rates, which inference mode forbids. One seed makes epochs comparable.
        with torch.inference_mode(False), torch.no_grad():
            generator = make_generator(self.device, EVALUATION, self.seed, self.global_rank, index)
            found = method.solve(self.final_model, groups, generator) if groups else []
        return {"posterior": Posterior(found, self.model.states)}

    test_step = validation_step

    def predict_step(self, groups: list[Group], index: int) -> pd.DataFrame:
        return self.validation_step(groups, index)["posterior"].marginals if groups else pd.DataFrame()

    def configure_optimizers(self) -> Any:
        sleep = self.options.sleep
        wake = self.options.wake
        optimizers = []
        schedulers = []
        if weights := free_weights(self.method):
            optimizers.append(Adam(weights, sleep.learning_rate, fused=self.model.device.type in ("cpu", "cuda")))
        if weights := free_weights(self.model):
            rate, steps = wake.pace(self.estimator_type.trains_network)
            optimizers.append(Adam(weights, rate, (wake.betas[0], wake.betas[1])))
            decay = LambdaLR(optimizers[-1], lambda step: min(1.0, steps / (step + 1)) or 1.0)
            schedulers.append({"scheduler": decay, "interval": "step"})
        return optimizers, schedulers

    def configure_callbacks(self) -> list[Callback]:
        # Lightning refuses its clipping under manual optimization, in a check between this hook and `setup`.
        self.clipping = self.trainer.gradient_clip_val
        self.trainer.gradient_clip_val = None
        given = any(isinstance(each, BatchFigures) for each in self.trainer.callbacks)  # type: ignore[attr-defined]
        return [Scores()] if given else [BatchFigures(), Scores()]

    def setup(self, stage: str) -> None:
        self.trainer.gradient_clip_val = self.clipping
        if not isinstance(data := getattr(self.trainer, "datamodule", None), StudyDataModule):
            raise InputError("WakeSleep takes its data as `datamodule=`: a StudyDataModule, or a subclass.")
        if stage == "fit" and not free_weights(self):
            raise InputError("WakeSleep: nothing to fit. Name a parameter of the model, or use a twist with weights.")
        if self.trainer.precision not in ("32-true", "bf16-mixed"):
            raise InputError(f"WakeSleep: precision is {self.trainer.precision}. Use 32-true or bf16-mixed.")
        if isinstance(strategy := self.trainer.strategy, DDPStrategy):
            # Each phase leaves the other's weights unused. Lightning has no public way for a module to say so.
            strategy._ddp_kwargs |= {"find_unused_parameters": True, "broadcast_buffers": False}
        self.study = data.study
        self.stage = stage
        if not self.checked:
            self.method.check(self.model, self.study.train if stage == "fit" else self.study.test)
        if not self.checked and stage == "fit" and not self.counters["iteration"]:
            prepare_weights(self.model, self.study.train)
        # The user may have changed either since this module was built. A checkpoint is loaded after this.
        self.final_model.load_state_dict(self.model.state_dict())
        self.final_method.load_state_dict(self.method.state_dict())

    def on_fit_start(self) -> None:
        self.outer_ranks = self.ranks
        if self.trainer.world_size > self.ranks.count:
            self.ranks = Ranks.of_group(self.device)
        self.trainer.should_stop = self.finished
        if self.schedule.rounds and self.schedule.wake:
            self.estimator = self.estimator_type(self.model, self.method, self.study.train, self.options, self.ranks)
            self.estimator_state = self.estimator.init(self.estimator_state)

    def on_train_epoch_end(self) -> None:
        step_schedulers(self, "epoch", self.current_epoch + 1, self.trainer.optimizers)

    def on_fit_end(self) -> None:
        self.model.load_state_dict(self.final_model.state_dict())
        self.method.load_state_dict(self.final_method.state_dict())
        if self.ranks is not self.outer_ranks:  # or its threads would outlive Python, and could abort the process
            distributed.destroy_process_group(self.ranks.patient)
            self.ranks, self.estimator.workers = self.outer_ranks, self.outer_ranks

    def on_save_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        checkpoint |= describe(self.model, self.method, self.options, self.seed) | self.run_facts
        checkpoint |= {
            "format_version": FORMAT_VERSION,
            "parameters": self.final_model.values(),
            "counters": dict(self.counters),
            "search": self.estimator_state,
            "finished": self.finished,
        }

    def on_load_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        migrate_checkpoint(checkpoint)
        self.estimator_state = checkpoint["search"]
        self.counters = {name: checkpoint["counters"].get(name, 0) for name in COUNTERS}
        if self.estimator_type is MCMC and self.options.draws > self.estimator_state.get("wanted", 0):
            self.counters["settled"] = 0
        state = checkpoint["state_dict"]
        held = self.state_dict(keep_vars=True)
        given = {id(held[name]): value for name, value in state.items() if name in held}
        state |= {name: given[id(each)] for name, each in held.items() if id(each) in given}  # shared tensors
        # Lightning's record of its loops cannot resume inside an epoch. Our iteration can, and its counts follow.
        checkpoint.pop("loops", None)
        if self.stage == "fit":
            loop = self.trainer.fit_loop
            rounds = max(self.schedule.task(self.counters["iteration"]).round - 1, 0)
            loop.epoch_progress.increment_by(rounds - loop.epoch_progress.current.completed)
            loop.epoch_loop.manual_optimization.optim_step_progress.total.completed = checkpoint.get("global_step", 0)
        else:  # the averages are what the checkpoint's scores were of
            state |= {name.removeprefix("final_"): state[name] for name in state if name.startswith("final_")}

    @classmethod
    def load_from_checkpoint(cls, checkpoint_path: str | Path, **arguments: Any) -> Self:  # type: ignore[override]
        """Open the checkpoint of a Trainer or of a command, on the CPU.

        Args:
            checkpoint_path: The file.
            **arguments: Those of the class, for what a config cannot describe: a ``model`` that is not declared, or
                a ``method`` with a part of your own.
        """
        checkpoint = cast(dict[str, Any], load_checkpoint(Path(checkpoint_path), needs_config=False))
        for name in ("map_location", "weights_only", "strict"):  # Lightning's, which have one sound value here
            arguments.pop(name, None)
        module = cls(**rebuild(checkpoint, arguments))
        module.on_load_checkpoint(checkpoint)
        module.load_state_dict(checkpoint["state_dict"])
        return module

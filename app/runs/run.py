"""A run of `fit` or `infer`, from its folder to its results. Every rank takes these steps; only the first writes."""

import json
import sys
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING

import torch

from app.common.environment import is_launched
from app.common.errors import InputError, RunFailed
from app.common.files import remove
from app.config.checkpoints import Checkpoint, load_checkpoint
from app.config.load import config_to_dict
from app.config.schema import Config
from app.config.terminal import tell
from app.model.rates import Rates
from app.runs.device import default_device, describe, why_not_gpu
from app.runs.folder import CHECKPOINT, RESULTS, locked, resume_command, store_config, writing_run
from app.runs.plan import Plan, make_plan
from app.runs.results import conclude
from app.runs.training import train
from app.training.courier import Courier
from app.training.failures import explaining_failures
from app.training.faults import Diverged
from app.training.ranks import Ranks
from app.training.saver import Saver
from app.training.signals import Signals, Stopped
from app.training.tracking import Tracker, new_run_id

if TYPE_CHECKING:
    from lightning import Trainer

WORKER = [sys.executable, "-m", "app.runs.worker"]


def run(config: Config, command: str, folder: Path, rates: Rates | None = None, courier: Courier | None = None) -> Path:
    """Returns the folder, which has the next number if another run took this one meanwhile."""
    signals = Signals()
    with signals.installed(), _devices(config, command, folder) as (trainer, ranks):
        current = _Run(config, command, folder, trainer, ranks, signals)
        try:
            with explaining_failures():
                current.go(rates, courier)
        except (InputError, RunFailed, Stopped) as error:
            if ranks.first:
                current.explain(error)
            elif not isinstance(error, Stopped) and not isinstance(error.__cause__, RuntimeError | MemoryError):
                raise SystemExit(2 if isinstance(error, InputError) else 1) from error  # the first rank tells the user
            raise
    return current.folder


@contextmanager
def _devices(config: Config, command: str, folder: Path) -> Iterator[tuple["Trainer | None", Ranks]]:
    """Lightning takes seconds to import, so a lone process that asks nothing of it does without."""
    asked = {key: value for key, value in config.trainer.items() if key != "enable_progress_bar"}
    if not is_launched() and asked in ({}, {"accelerator": "cpu"}):
        yield None, Ranks(device=torch.device("cpu") if asked else default_device())
        return
    from app.training.launch import connected
    from app.training.trainer import make_trainer

    trainer = make_trainer(config.trainer)
    with connected(trainer, WORKER, json.dumps([config_to_dict(config), command, str(folder)])) as ranks:
        yield trainer, ranks


class _Run:
    def __init__(
        self, config: Config, command: str, folder: Path, trainer: "Trainer | None", ranks: Ranks, signals: Signals
    ) -> None:
        self.config, self.command, self.folder = config, command, folder
        self.trainer, self.ranks, self.signals = trainer, ranks, signals
        self.saver: Saver | None = None  # set once this run has a checkpoint
        self.tracker: Tracker | None = None

    def go(self, rates: Rates | None, courier: Courier | None) -> None:
        ranks = self.ranks
        with ExitStack() as stack:
            resumed = ranks.from_first(lambda: self._reopen(stack)) if self.config.resume else None
            given = self.config, self.command, self.folder, resumed, ranks, rates
            plan = ranks.together(lambda: make_plan(*given, for_trainer=self.trainer is not None))
            ranks.together(lambda: self._choose_device(plan))
            if ranks.first:
                tell(plan.notes, plan.problem.study.warnings)
            self.signals.deferring = True
            saver = self._begin(plan, resumed, stack)
            if ranks.first:
                self.tracker = tracker = self._track(plan, saver, courier)
                stack.push(lambda kind, error, traceback: tracker.wandb.close(failed=error is not None))
            self._train(plan, saver)
            if self.tracker is None:
                return ranks.follow()
            self.signals.deferring = False  # the checkpoint is up to date, so there is nothing to wait for
            if self.signals.received:
                raise Stopped(self.signals.received)
            with ranks.leading():
                conclude(plan, self.folder, self.tracker, saver.seconds)

    def explain(self, error: BaseException) -> None:
        """Add what was kept, and how to go on."""
        if self.saver is None or isinstance(error, InputError):
            return
        again = f"To go on from the last checkpoint:\n  {resume_command(self.command, self.folder)}"
        if isinstance(error, Stopped):
            print(f"Stopped by {error.name}. {again}", file=sys.stderr)
        elif isinstance(error, Diverged):
            error.args = (f"{error} The last good checkpoint is {self.saver.path}.",)
        else:
            error.args = (f"{error} {again}",)

    def _choose_device(self, plan: Plan) -> None:
        if self.ranks.device.type != "cpu" and (reason := why_not_gpu(plan)):
            plan.notes.append(f"The GPU is left unused, as {reason}. trainer.accelerator=gpu overrules this.")
            self.ranks.device = torch.device("cpu")
            if self.trainer is not None:
                from app.training.trainer import make_trainer

                self.trainer = make_trainer(self.config.trainer | {"accelerator": "cpu"})
        plan.facts["device"] = describe(self.ranks.device, self.ranks.count)

    def _reopen(self, stack: ExitStack) -> Checkpoint | None:
        stack.enter_context(locked(self.folder))
        return load_checkpoint(self.folder / CHECKPOINT) if (self.folder / CHECKPOINT).exists() else None

    def _begin(self, plan: Plan, resumed: Checkpoint | None, stack: ExitStack) -> Saver:
        """Store the config and a first checkpoint, so that the run can be resumed from its very start."""
        stored = replace(plan.config, resume=False, out=None)  # so that running the stored config repeats the run

        def worth_keeping() -> bool:
            return self.command == "fit" and self.saver is not None and self.saver.saved_iteration > 0

        def prepare_folder() -> Path:
            if not self.config.resume:
                numbered = None if self.config.out else self.command
                return stack.enter_context(writing_run(self.folder, stored, worth_keeping, numbered))
            store_config(stored, self.folder)
            for name in () if plan.module.finished else RESULTS:  # they would pass for those of the longer run
                remove(self.folder / name)
            return self.folder

        self.folder = self.ranks.from_first(prepare_folder)
        run_id, seconds = (new_run_id(), 0.0) if resumed is None else (resumed["wandb_id"], resumed["seconds"])
        path, extras = self.folder / CHECKPOINT, plan.problem.extras
        saver = Saver(path, config_to_dict(stored), run_id, extras, plan.facts, seconds)
        if resumed is None:
            saver.save(plan.module, {})
        self.saver = saver
        return saver

    def _track(self, plan: Plan, saver: Saver, courier: Courier | None) -> Tracker:
        wandb = plan.config.wandb
        mode = wandb.mode if len(plan.module.schedule) or wandb.mode != "auto" else "disabled"  # no curves to show
        names = {"project": wandb.project, "entity": wandb.entity, "name": wandb.name or self.folder.name}
        tracker = Tracker(self.folder, mode, saver.wandb_id, saver.config, courier, **names)
        tracker.history.rewind(plan.module.counters["iteration"])
        return tracker

    def _train(self, plan: Plan, saver: Saver) -> None:
        if not plan.module.finished:
            train(plan, self.trainer, self.tracker, saver, self.signals)
        plan.module.to(self.ranks.device)

"""A run of `fit` or `infer`, from its folder to its results. Every rank takes these steps; only the first writes."""

import sys
from contextlib import ExitStack
from dataclasses import dataclass, replace
from pathlib import Path

import torch
from lightning import Trainer

from app.common.errors import InputError, RunFailed
from app.common.files import remove
from app.common.seeding import EVALUATION, make_generator
from app.config.checkpoints import Checkpoint, load_checkpoint
from app.config.load import config_to_dict
from app.config.schema import Config
from app.config.terminal import tell
from app.model.rates import Rates
from app.runs.device import describe, why_not_gpu
from app.runs.folder import CHECKPOINT, RESULTS, locked, resume_command, store_config, writing_run
from app.runs.plan import Plan, make_plan
from app.runs.results import conclude
from app.training.callbacks import LastCheckpoint, RoundsBar
from app.training.descent import Diverged
from app.training.failures import explaining_failures
from app.training.history import HistoryLogger
from app.training.ranks import Ranks
from app.training.scores import BatchFigures, RoundScores
from app.training.signals import Signals, Stopped
from app.training.tracking import new_run_id, start_wandb
from app.training.trainer import connected, make_trainer
from datamodules.base import StudyDataModule


def run(config: Config, command: str, folder: Path, rates: Rates | None = None) -> Path:
    """Returns the folder, which has the next number if another run took this one meanwhile."""
    signals = Signals()
    trainer = make_trainer(config.trainer)
    with signals.installed(), connected(trainer) as ranks:
        current = _Run(config, command, folder, trainer, ranks, signals)
        try:
            with explaining_failures():
                current.go(rates)
        except (InputError, RunFailed, Stopped) as error:
            if ranks.first:
                current.explain(error)
            elif not isinstance(error.__cause__, RuntimeError | MemoryError):  # the first rank tells the user
                # Lightning's launcher would kill the first rank, as it ends, for a child that failed.
                raise SystemExit(0 if ranks.is_child else error.code) from error
            raise
    return current.folder


@dataclass
class _Run:
    config: Config
    command: str
    folder: Path
    trainer: Trainer
    ranks: Ranks
    signals: Signals
    saving: LastCheckpoint | None = None  # set once this run has a checkpoint

    def go(self, rates: Rates | None) -> None:
        ranks = self.ranks
        with ExitStack() as stack:
            resumed = ranks.from_first(lambda: self._reopen(stack)) if self.config.resume else None
            plan = ranks.together(lambda: make_plan(self.config, self.command, self.folder, resumed, ranks, rates))
            ranks.together(lambda: self._choose_device(plan))
            if ranks.first:
                tell(plan.notes, plan.problem.study.warnings)
            self.signals.deferring = True
            self._begin(plan, resumed, stack)
            if ranks.first:
                self._start_loggers(plan, stack)
            if not plan.module.finished:
                self._train(plan, resumed is not None)
            plan.module.to(ranks.device)
            if not ranks.first:
                return ranks.follow()
            self.signals.deferring = False  # the checkpoint is up to date, so there is nothing to wait for
            if self.signals.received:
                raise Stopped(self.signals.received)
            with ranks.leading():
                conclude(plan, self.folder, self.trainer)

    def explain(self, error: BaseException) -> None:
        """Add what was kept, and how to go on."""
        if self.saving is None or isinstance(error, InputError):
            return
        again = f"To go on from the last checkpoint:\n  {resume_command(self.command, self.folder)}"
        if isinstance(error, Stopped):
            print(f"Stopped by {error.name}. {again}", file=sys.stderr)
        elif isinstance(error, Diverged):
            error.args = (f"{error} The last good checkpoint is {self.saving.path}.",)
        else:
            error.args = (f"{error} {again}",)

    def _choose_device(self, plan: Plan) -> None:
        if self.ranks.device.type != "cpu" and (reason := why_not_gpu(plan)):
            plan.notes.append(f"The GPU is left unused, as {reason}. trainer.accelerator=gpu overrules this.")
            self.ranks.device = torch.device("cpu")
            self.trainer = make_trainer(self.config.trainer | {"accelerator": "cpu"})
        plan.facts["device"] = describe(self.ranks.device, self.ranks.count)

    def _reopen(self, stack: ExitStack) -> Checkpoint | None:
        stack.enter_context(locked(self.folder))
        return load_checkpoint(self.folder / CHECKPOINT) if (self.folder / CHECKPOINT).exists() else None

    def _begin(self, plan: Plan, resumed: Checkpoint | None, stack: ExitStack) -> None:
        """Store the config and a first checkpoint, so that the run can be resumed from its very start."""
        stored = replace(plan.config, resume=False, out=None)  # so that running the stored config repeats the run

        def worth_keeping(error: Exception) -> bool:
            trained = self.command == "fit" and self.saving is not None and self.saving.saved_iteration > 0
            return trained or not isinstance(error, InputError)

        def prepare_folder() -> Path:
            if not self.config.resume:
                numbered = None if self.config.out else self.command
                return stack.enter_context(writing_run(self.folder, stored, worth_keeping, numbered))
            store_config(stored, self.folder)
            for name in () if plan.module.finished else RESULTS:  # they would pass for those of the longer run
                remove(self.folder / name)
            return self.folder

        self.folder = self.ranks.from_first(prepare_folder)
        plan.module.run_facts = {
            "config": config_to_dict(stored),
            "run": plan.facts,
            "extras": plan.problem.extras,
            "wandb_id": resumed.get("wandb_id", new_run_id()) if resumed else new_run_id(),
            "seconds": resumed.get("seconds", 0.0) if resumed else 0.0,
        }
        if resumed is None:
            self.trainer.strategy.connect(plan.module)
            self.trainer.save_checkpoint(self.folder / CHECKPOINT, weights_only=False)
        self.saving = LastCheckpoint(self.folder / CHECKPOINT, self.signals)

    def _start_loggers(self, plan: Plan, stack: ExitStack) -> None:
        history = HistoryLogger(self.folder / "history.csv")
        history.rewind(plan.module.counters["iteration"])
        self.trainer.loggers = [history]
        wanted = len(plan.module.schedule) or plan.config.wandb.mode != "auto"  # else there are no curves to show
        if wanted and (wandb := start_wandb(plan.config, self.folder, plan.module.run_facts["wandb_id"])):
            self.trainer.loggers.append(wandb)
            stack.push(lambda kind, error, traceback: wandb.close(failed=error is not None))

    def _train(self, plan: Plan, resuming: bool) -> None:
        config = plan.config
        module = plan.module

        def score() -> dict[str, float]:
            generator = make_generator(module.model.device, EVALUATION, config.seed)
            return plan.problem.progress(module.final_model, module.final_method, generator)

        # Whatever belongs to a checkpoint's iteration is logged before that is written.
        bar = [RoundsBar()] if config.trainer.get("enable_progress_bar", True) else []
        callbacks = [BatchFigures(), RoundScores(score, config.training.evaluate_every), *bar, self.saving]
        self.trainer.callbacks += callbacks  # type: ignore[attr-defined]
        data = StudyDataModule(plan.problem.study, seed=config.seed)
        self.trainer.fit(module, datamodule=data, ckpt_path=self.folder / CHECKPOINT if resuming else None)
        if not module.finished:
            raise RunFailed("Training reached trainer.max_time, and was saved.")

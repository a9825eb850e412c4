"""The training of a run: under a Trainer if it has one, and else in a plain loop."""

from typing import TYPE_CHECKING, cast

from app.common.errors import RunFailed
from app.common.seeding import EVALUATION, make_generator
from app.runs.plan import Plan
from app.training.callbacks import Evaluation, Figures, Progress, Saving
from app.training.loop import Hook, run_steps
from app.training.saver import Saver
from app.training.signals import Signals
from app.training.steps import Steps
from app.training.tracking import Tracker
from datamodules.batches import Batches

if TYPE_CHECKING:
    from lightning import LightningModule, Trainer


def train(plan: Plan, trainer: "Trainer | None", tracker: Tracker | None, saver: Saver, signals: Signals) -> None:
    config, problem, module = plan.config, plan.problem, plan.module

    def progress(module: Steps) -> dict[str, float]:
        generator = make_generator(module.model.device, EVALUATION, config.seed)
        return problem.progress(module.final_model, module.final_method, generator)

    sink = tracker.log if tracker else None
    # Saving comes last: whatever belongs to a checkpoint's iteration is logged before it is written.
    hooks: list[Hook] = [
        Evaluation(tracker, config.training.evaluate_every, progress),
        *([Progress()] if config.trainer.get("enable_progress_bar", True) else []),
        Saving(saver, signals),
    ]
    if trainer is None:
        return run_steps(module, Batches(problem.study.train, config.seed), [Figures(sink), *hooks])
    from app.training.figures import Hooked, LoggedFigures
    from datamodules.base import StudyDataModule

    trainer.callbacks += [LoggedFigures(sink), *map(Hooked, hooks)]  # type: ignore[attr-defined]
    trainer.fit(cast("LightningModule", module), datamodule=StudyDataModule(problem.study, seed=config.seed))
    if not module.finished:
        raise RunFailed("Training reached trainer.max_time or trainer.limit_train_batches, and was saved.")

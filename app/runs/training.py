"""The part of a run that Lightning drives."""

from lightning import Callback, Trainer

from app.errors import RunFailed
from app.runs.plan import Plan
from app.seeding import EVALUATION, make_generator
from app.training.callbacks import Evaluation, Progress, Saving
from app.training.figures import Figures
from app.training.module import WakeSleepLoop
from app.training.saver import Saver
from app.training.signals import Signals
from app.training.tracking import Tracker
from datamodules.base import StudyDataModule


def train(plan: Plan, trainer: Trainer, tracker: Tracker | None, saver: Saver, signals: Signals) -> None:
    config, problem, module = plan.config, plan.problem, plan.module
    assert isinstance(module, WakeSleepLoop)  # it is wherever there is a schedule

    def progress(module: WakeSleepLoop) -> dict[str, float]:
        generator = make_generator(module.device, EVALUATION, config.seed)
        return problem.progress(module.final_model, module.final_method, generator)

    # Saving comes last: whatever belongs to a checkpoint's iteration is logged before it is written.
    callbacks: list[Callback] = [
        Figures(tracker.log if tracker else None),
        Evaluation(tracker, config.training.evaluate_every, progress),
        *([Progress()] if config.trainer.get("enable_progress_bar", True) else []),
        Saving(saver, signals),
    ]
    trainer.callbacks += callbacks  # type: ignore[attr-defined]
    trainer.fit(module, datamodule=StudyDataModule(problem.study, seed=config.seed))
    if not module.finished:
        raise RunFailed("Training reached trainer.max_time or trainer.limit_train_batches, and was saved.")

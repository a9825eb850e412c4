"""The part of a run that Lightning drives."""

from lightning import Callback, Trainer

from app.errors import RunFailed
from app.runs.plan import Plan
from app.seeding import EVALUATION, make_generator
from app.training.callbacks import Evaluation, Figures, Progress, Saving
from app.training.module import WakeSleep
from app.training.saver import Saver
from app.training.signals import Signals
from app.training.tracking import Tracker


def train(plan: Plan, trainer: Trainer, tracker: Tracker | None, saver: Saver, signals: Signals) -> None:
    config, problem, module = plan.config, plan.problem, plan.module
    assert isinstance(module, WakeSleep)  # it is wherever there is a schedule

    def progress(module: WakeSleep) -> dict[str, float]:
        generator = make_generator(module.device, EVALUATION, config.seed)
        return problem.progress(module.final_system, module.final_method, generator)

    # Saving comes last: whatever belongs to a checkpoint's iteration is logged before it is written.
    callbacks: list[Callback] = [
        Figures(tracker, problem.study.true_parameters, problem.rate_names),
        Evaluation(tracker, config.training.evaluate_every, progress),
        *([Progress()] if config.trainer.get("enable_progress_bar", True) else []),
        Saving(saver, signals),
    ]
    trainer.callbacks += callbacks  # type: ignore[attr-defined]
    data = problem.data_module()
    data.requests = module.schedule.requests(config.training, module.counters["iteration"])
    trainer.fit(module, datamodule=data)
    if not module.finished:
        raise RunFailed("Training reached trainer.max_time or trainer.limit_train_batches, and was saved.")

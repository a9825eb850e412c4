"""The runs of `fit` and `infer`: the same steps, with or without a wake phase."""

import secrets
import sys
from dataclasses import replace
from pathlib import Path

from lightning import Callback

from app.config.load import config_to_dict
from app.config.schema import Config
from app.inference.method import Method
from app.reports.tables import print_summary, write_metrics, write_parameters
from app.runs.folder import CHECKPOINT, writing_run
from app.runs.problem import Problem, build_problem
from app.runs.restore import check_resumable, restore_networks, restore_training, stored_networks
from app.seeding import EVALUATION, make_generator
from app.training.callbacks import Evaluation, Figures, Progress, Saver
from app.training.checkpoints import Checkpoint, load_checkpoint
from app.training.maximum_likelihood import MaximumLikelihood
from app.training.module import WakeSleep
from app.training.schedule import Schedule
from app.training.tracking import Tracker
from app.training.trainer import make_trainer


def run_fit(config: Config, folder: Path) -> None:
    resumed = load_checkpoint(folder / CHECKPOINT) if config.resume else None
    if resumed is not None:
        check_resumable(config, resumed, folder)
    problem = build_problem(config)
    method = _checked_method(problem)
    tell(problem.prepare_fit())
    schedule = Schedule.of(config.training, config.inference, fitting=True, sweeps=method.sweeps(problem.system) > 0)
    _run(config, folder, problem, method, schedule, resumed)


def run_infer(config: Config, folder: Path) -> None:
    checkpoint = None if config.checkpoint is None else load_checkpoint(Path(config.checkpoint))
    networks = None if checkpoint is None else stored_networks(config, checkpoint)
    config = config if networks is None else replace(config, network=networks)
    problem = build_problem(config, checkpoint)
    method = _checked_method(problem)
    schedule = Schedule.of(config.training, config.inference, fitting=False, sweeps=False)
    if checkpoint is not None and networks is not None:
        restore_networks(method, checkpoint, config)
        schedule = replace(schedule, warmup=0)
    elif checkpoint is not None and len(schedule):
        tell([f"The checkpoint has no networks for this method, so {config.inference.method}'s are trained first."])
    _run(config, folder, problem, method, schedule, None)


def tell(notes: list[str]) -> None:
    for note in notes:
        print(f"Note: {note}", file=sys.stderr)


def _checked_method(problem: Problem) -> Method:
    study, method = problem.data.study, problem.build_method()
    method.check(problem.system, study.train if study.test is study.train else study.train + study.test)
    tell(study.notes)
    return method


def _run(
    config: Config, folder: Path, problem: Problem, method: Method, schedule: Schedule, resumed: Checkpoint | None
) -> None:
    study, trainer = problem.data.study, make_trainer(config.trainer)
    kind = MaximumLikelihood if config.inference.method == "exact" else WakeSleep
    module = kind(problem.system, method, study.train, config.training, schedule, config.seed)
    if resumed is not None:
        restore_training(module, resumed, folder)
    problem.data.requests = schedule.requests(config.training, module.counters["iteration"])
    stored = replace(config, resume=False, out=None)  # so that running the stored config repeats the run
    run_id = secrets.token_hex(6) if resumed is None else resumed["wandb_id"]
    saver = Saver(
        folder / CHECKPOINT, config_to_dict(stored), run_id, problem.extras, resumed["seconds"] if resumed else 0
    )

    def progress(module: WakeSleep) -> dict[str, float]:
        generator = make_generator(module.device, EVALUATION, config.seed)
        return problem.progress(module.final_system, module.final_method, generator)

    with writing_run(folder, stored, keep_checkpoint=schedule.rounds > 0):
        wandb = config.wandb
        mode = wandb.mode if len(schedule) or wandb.mode != "auto" else "disabled"  # no training, so no curves
        names = {"project": wandb.project, "entity": wandb.entity, "name": wandb.name or folder.name}
        tracker = Tracker(folder, mode, run_id, saver.config, **names)
        try:
            if problem.data.requests:
                callbacks: list[Callback] = [
                    Figures(tracker, study.true_parameters, problem.rate_names),
                    saver,
                    Evaluation(tracker, config.training.evaluate_every, progress),
                ]
                if config.trainer.get("enable_progress_bar", True):
                    callbacks.append(Progress())
                trainer.callbacks += callbacks  # type: ignore[attr-defined]
                trainer.fit(module, datamodule=problem.data)
            else:
                saver.save(module, module.optimizer_states)
            module.to(trainer.strategy.root_device)
            generator = make_generator(module.device, EVALUATION, config.seed)
            outcome = problem.conclude(module.final_system, module.final_method, generator, folder)
            metrics, estimates = outcome.metrics, module.final_system.values()
            metrics |= {"inference_seconds": metrics["seconds"], "training_seconds": saver.seconds}
            metrics["seconds"] += saver.seconds
            write_parameters(estimates, folder / "parameters.csv")
            write_metrics(metrics, folder / "metrics.json")
            tracker.log({f"final/{name}": value for name, value in metrics.items()}, module.counters["iteration"])
            tracker.log_images(outcome.images)
        finally:
            tracker.close(failed=sys.exception() is not None)
    print_summary(estimates, study.true_parameters, metrics)
    tell(outcome.notes)
    print(f"Results are in {folder}")

"""What `fit` and `infer` are to do: the same steps, with or without a wake phase. Nothing is written yet."""

from dataclasses import dataclass, replace
from pathlib import Path

from app.common.errors import InputError
from app.config.checkpoints import Checkpoint, RunFacts, load_checkpoint
from app.config.schema import Config
from app.config.training import WakeOptions
from app.inference.method import Method
from app.model.rates import Rates
from app.runs.kinds import build_problem
from app.runs.restore import check_resumable, facts_of, restore_networks, restore_training, stored_networks
from app.training.problem import Problem
from app.training.ranks import Ranks
from app.training.schedule import Schedule
from app.training.steps import Steps


@dataclass
class Plan:
    config: Config
    problem: Problem
    module: Steps
    facts: RunFacts
    notes: list[str]


def make_plan(
    config: Config,
    command: str,
    folder: Path,
    resumed: Checkpoint | None,
    ranks: Ranks,
    rates: Rates | None = None,
    for_trainer: bool = False,
) -> Plan:
    problem, method, schedule, notes = (
        _for_fit(config, rates, resumed) if command == "fit" else _for_infer(config, rates)
    )
    config, study = problem.config, problem.study
    kind: type[Steps] = Steps
    if for_trainer:
        from app.training.module import WakeSleepLoop  # it imports Lightning

        kind = WakeSleepLoop
    module = kind(problem.model, method, config.training, schedule, config.seed)
    module.ranks, module.study = ranks, study
    facts = facts_of(config, command, study, ranks.count)
    if resumed is not None:
        notes += check_resumable(config, facts, resumed, folder)
        restore_training(module, resumed, folder)
    return Plan(config, problem, module, facts, [*study.notes, *problem.notes, *notes])


def _for_fit(
    config: Config, rates: Rates | None, resumed: Checkpoint | None
) -> tuple[Problem, Method, Schedule, list[str]]:
    problem = build_problem(config, fitting=True, rates=rates, names=resumed["parameters"] if resumed else ())
    method = _checked_method(problem)
    notes = problem.prepare_fit()
    searched = None if resumed is None else resumed["counters"].get("searches")
    schedule = Schedule.of(config.training, problem.model, method, True, None if searched is None else bool(searched))
    if schedule.searches and config.training.wake != WakeOptions():
        notes.append(f"training.wake has no effect: {config.inference.method} fits by a search, not by gradient steps.")
    if not schedule.searches and config.training.starts not in (None, 1):
        raise InputError(
            "training.starts: a fit by gradient steps has one start. Leave it out, or use inference.method=auto."
        )
    return problem, method, schedule, notes


def _for_infer(config: Config, rates: Rates | None) -> tuple[Problem, Method, Schedule, list[str]]:
    checkpoint = None if config.checkpoint is None else load_checkpoint(Path(config.checkpoint))
    networks = None if checkpoint is None else stored_networks(config, checkpoint)
    config = config if networks is None else replace(config, network=networks)
    problem = build_problem(config, checkpoint, rates=rates)
    method, notes = _checked_method(problem), []
    schedule = Schedule.of(config.training, problem.model, method, fitting=False)
    if checkpoint is not None and "run" in checkpoint and not checkpoint["run"]["finished"]:
        notes.append(f"{config.checkpoint} is from a run that had not finished training.")
    if checkpoint is not None and networks is not None:
        restore_networks(method, checkpoint, config)
        schedule = replace(schedule, warmup=0)
    elif checkpoint is not None and len(schedule):
        notes.append(f"The checkpoint has no networks for {config.inference.method}, so they are trained first.")
    return problem, method, schedule, notes


def _checked_method(problem: Problem) -> Method:
    study, method = problem.study, problem.build_method()
    method.check(problem.model, study.groups)
    return method

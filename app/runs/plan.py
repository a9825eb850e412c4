"""What `fit` and `infer` are to do: the same steps, with or without a wake phase. Nothing is written yet."""

import zlib
from collections.abc import Collection
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, cast

import numpy as np
import torch

from app.common.errors import InputError
from app.common.seeding import NETWORKS, stream_seed
from app.config.checkpoints import Checkpoint, RunFacts, load_checkpoint, part_of
from app.config.load import config_from_dict
from app.config.schema import Config
from app.config.training import WakeOptions
from app.estimation.estimators import MCMC, GradientSteps, Newton
from app.estimation.held_out import EarlyStopping
from app.inference.method import Method
from app.model.rates import Rates
from app.model.study import StudyData
from app.runs.graph import GraphProblem
from app.runs.resuming import check_same_config
from app.runs.stored_twist import load_twist, with_stored_twist
from app.training.problem import Problem
from app.training.ranks import Ranks
from app.training.wake_sleep import WakeSleep

# Without `training.rounds`. All but gradient steps stop sooner, once they have converged.
ROUNDS: dict[type, int] = {GradientSteps: 12, EarlyStopping: 60, Newton: 400, MCMC: 20_000}


@dataclass
class Plan:
    config: Config
    problem: Problem
    module: WakeSleep
    facts: RunFacts
    notes: list[str]


def build_problem(
    config: Config,
    checkpoint: Checkpoint | None = None,
    *,
    fitting: bool = False,
    rates: Rates | None = None,
    names: Collection[str] = (),
) -> Problem:
    """When `fitting`, the data give a start to the parameters that have no value. `rates` is a user's own module.

    `names` are the parameters of a run that is resumed.
    """
    torch.manual_seed(stream_seed(NETWORKS, config.seed))
    if config.data.kind == "fires":
        from app.fire.problem import HotSpotProblem  # graphs need none of its libraries

        return HotSpotProblem(config, checkpoint, fitting)
    if config.data.is_fire:
        from app.fire.paper.problem import PaperProblem
        from app.fire.weeks import SampledWeeks

        return (SampledWeeks if config.inference.method == "auto" else PaperProblem)(config, checkpoint, fitting)
    return GraphProblem(config, checkpoint, fitting, rates, names)


def make_plan(
    config: Config, command: str, folder: Path, resumed: Checkpoint | None, ranks: Ranks, rates: Rates | None = None
) -> Plan:
    problem, module, notes = _for_fit(config, rates, resumed) if command == "fit" else _for_infer(config, rates)
    module.ranks = ranks
    module.checked = True
    checksum = 0 if config.data.kind == "sirs" else _checksum(problem.study)  # simulated data follow from the config
    facts = RunFacts(command=command, ranks=ranks.count, data_checksum=checksum)
    plan = Plan(problem.config, problem, module, facts, [*problem.study.notes, *problem.notes, *notes])
    if resumed is not None:
        _resume(plan, resumed, folder)
    return plan


def _for_fit(config: Config, rates: Rates | None, resumed: Checkpoint | None) -> tuple[Problem, WakeSleep, list[str]]:
    config, twist = with_stored_twist(config)
    scaled = resumed if config.data.kind == "fires" else None  # its network goes with its covariates' scales
    problem = build_problem(config, scaled, fitting=True, rates=rates, names=resumed["parameters"] if resumed else ())
    method = load_twist(problem.build_method(), twist)
    training = config.training
    method.check(problem.model, problem.study.groups)
    notes = problem.prepare_fit()
    module = WakeSleep(problem.model, method, training, config.seed)
    module.plan_rounds(ROUNDS[module.estimator_type] if training.rounds is None else training.rounds)
    usual = WakeOptions(), WakeOptions(learning_rate=0.15, decay_after=25)  # older runs stored the second
    if module.estimator_type is Newton and training.wake not in usual:
        notes.append("training.wake has no effect on Newton's method. For gradient steps, set training.optimizer=adam.")
    if issubclass(module.estimator_type, GradientSteps) and training.starts not in (None, 1):
        raise InputError(
            "training.starts: gradient steps have one start. Leave it out, or set training.optimizer=newton."
        )
    return problem, module, notes


def _for_infer(config: Config, rates: Rates | None) -> tuple[Problem, WakeSleep, list[str]]:
    checkpoint = None if config.checkpoint is None else load_checkpoint(Path(config.checkpoint))
    config, twist = with_stored_twist(config)
    stored = config if checkpoint is None else config_from_dict(checkpoint["config"])
    wanted = config.inference
    same_method = (stored.inference.method, stored.inference.guided) == (wanted.method, wanted.guided)
    same_method &= twist is None
    config = replace(config, network=stored.network) if same_method else config
    problem = build_problem(config, checkpoint, rates=rates)
    method = load_twist(problem.build_method(), twist)
    notes = []
    training = replace(config.training, optimizer=None)
    method.check(problem.model, problem.study.groups)
    if checkpoint is not None and not checkpoint["finished"] and "run" in checkpoint:
        notes.append(f"{config.checkpoint} is from a run that had not finished training.")
    if checkpoint is not None and wanted.has_network and same_method:
        training = replace(training, warmup=0)
        restore_networks(method, checkpoint, config)
    elif checkpoint is not None and wanted.has_network and not twist and training.warmup != 0:
        notes.append(f"The checkpoint has no networks for {wanted.method}, so they are trained first.")
    module = WakeSleep(problem.model, method, training, config.seed)
    module.plan_rounds(0)
    return problem, module, notes


def restore_networks(method: Method, checkpoint: Checkpoint, config: Config) -> None:
    try:
        method.load_state_dict(part_of(checkpoint, "final_method"))
    except RuntimeError as error:
        raise InputError(
            f"{config.checkpoint}: its networks were trained for other states, tests or node features. "
            "Use the model in that run's config.yaml, or inference.method=guided, which needs none."
        ) from error


def _resume(plan: Plan, checkpoint: Checkpoint, folder: Path) -> None:
    """Refuse a checkpoint that does not fit the run, before anything is written. Otherwise take its state."""
    module = plan.module
    facts = plan.facts
    before = checkpoint.get("run", facts)
    if before["command"] != facts["command"]:
        raise InputError(f"resume: the run in {folder} was made by app.{before['command']}. Resume it with that.")
    if "wandb_id" in checkpoint:  # a user's own Trainer knows nothing of the data's keys
        check_same_config(config_from_dict(checkpoint["config"]), plan.config, folder)
    if before["data_checksum"] not in (None, facts["data_checksum"]):
        raise InputError(
            f"data: the results or contacts differ from those that the run in {folder} was trained on. "
            "Resume with the files it had, or start a new run in another `out`."
        )
    if checkpoint["counters"]["iteration"] > len(module.schedule):
        raise InputError(
            f"training.rounds: the run in {folder} is already past round {module.schedule.rounds}. Raise it."
        )
    if before["ranks"] != facts["ranks"]:
        plan.notes.append(
            f"The run had {before['ranks']} rank(s) and goes on with {facts['ranks']}, so its batches will differ."
        )
    module.on_load_checkpoint(cast(dict[str, Any], checkpoint))
    try:
        module.load_state_dict(checkpoint["state_dict"])
    except RuntimeError as error:
        raise InputError(f"The checkpoint in {folder} does not fit this model, method and data.") from error


def _checksum(study: StudyData) -> int:
    checksum = 0
    for group in study.train:
        arrays = [group.results, group.visit_times, group.edge_index, group.edge_weight, group.presence]
        if group.links is not None:
            arrays += [group.links.window, *group.links.layers.values()]
        if (record := group.record) is not None:
            arrays += [record.nodes, record.times, record.states, record.until, record.first]
        arrays += [*group.pools.values(), *(part for each in group.changing.values() for part in vars(each).values())]
        for values in (*arrays, *group.covariates.values()):
            if values is not None and values.size:
                checksum = zlib.crc32(np.ascontiguousarray(values, np.float32).data, checksum)
    return checksum

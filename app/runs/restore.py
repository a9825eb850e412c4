"""Fitting a checkpoint to the run that asks for it."""

import zlib
from pathlib import Path

import numpy as np

from app.common.errors import InputError
from app.config.checkpoints import Checkpoint, RunFacts, load_weights, part_of
from app.config.load import config_from_dict
from app.config.schema import Config, NetworkOptions
from app.inference.method import Method
from app.model.study import Study
from app.runs.checks import check_same_config
from app.training.learner import Learner


def facts_of(config: Config, command: str, study: Study, ranks: int) -> RunFacts:
    checksum = 0
    for group in () if config.data.kind == "sirs" else study.train:  # simulated data follows from the config
        arrays = [group.results, group.visit_times, group.edge_index, group.edge_weight, group.presence]
        if group.links is not None:
            arrays += [group.links.window, *group.links.layers.values()]
        if (record := group.record) is not None:
            arrays += [record.nodes, record.times, record.states, record.until, record.first]
        arrays += [*group.pools.values(), *(part for each in group.changing.values() for part in vars(each).values())]
        for values in (*arrays, *group.covariates.values()):
            if values is not None and values.size:
                checksum = zlib.crc32(np.ascontiguousarray(values, np.float32).data, checksum)
    return RunFacts(command=command, ranks=ranks, data_checksum=checksum, finished=False)


def check_resumable(config: Config, facts: RunFacts, checkpoint: Checkpoint, folder: Path) -> list[str]:
    """Returns notes for the user."""
    before = checkpoint.get("run", facts)
    if before["command"] != facts["command"]:
        raise InputError(f"resume: the run in {folder} was made by app.{before['command']}. Resume it with that.")
    check_same_config(config_from_dict(checkpoint["config"]), config, folder)
    if before["data_checksum"] != facts["data_checksum"]:
        raise InputError(
            f"data: the results or contacts differ from those that the run in {folder} was trained on. "
            "Resume with the files it had, or start a new run in another `out`."
        )
    if before["ranks"] == facts["ranks"]:
        return []
    return [f"The run had {before['ranks']} rank(s) and goes on with {facts['ranks']}, so its batches will differ."]


def restore_training(module: Learner, checkpoint: Checkpoint, folder: Path) -> None:
    if checkpoint["counters"]["iteration"] > len(module.schedule):
        raise InputError(
            f"training.rounds: the run in {folder} is already past round {module.schedule.rounds}. Raise it."
        )
    try:
        load_weights(module, checkpoint["state_dict"])
    except RuntimeError as error:
        raise InputError(f"The checkpoint in {folder} does not fit this data. Resume with the files it had.") from error
    module.counters |= checkpoint["counters"]
    module.optimizer_states, module.search_state = checkpoint["optimizers"], checkpoint.get("search", {})
    if module.schedule.samples and module.options.draws > module.search_state.get("wanted", 0):
        module.counters["settled"] = 0


def stored_networks(config: Config, checkpoint: Checkpoint) -> NetworkOptions | None:
    """The sizes of the checkpoint's networks, if it has some for the config's method."""
    stored, wanted = config_from_dict(checkpoint["config"]), config.inference
    same = (stored.inference.method, stored.inference.guided) == (wanted.method, wanted.guided)
    return stored.network if same and wanted.has_network else None


def restore_networks(method: Method, checkpoint: Checkpoint, config: Config) -> None:
    try:
        method.load_state_dict(part_of(checkpoint, "final_method"))
    except RuntimeError as error:
        raise InputError(
            f"{config.checkpoint}: its networks were trained for other states, tests or node features. "
            "Use the model in that run's config.yaml, or inference.method=guided, which needs none."
        ) from error

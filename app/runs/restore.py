"""Fitting a checkpoint to the run that asks for it."""

from collections.abc import Iterator
from pathlib import Path
from typing import Any

from app.config.load import config_from_dict, config_to_dict
from app.config.schema import Config
from app.errors import InputError
from app.inference.method import Method
from app.training.checkpoints import Checkpoint, part_of
from app.training.module import WakeSleep
from app.twists.options import NetworkOptions

# None of these changes the steps that a run has already taken.
FREE_ON_RESUME = ("out", "resume", "training.rounds", "training.evaluate_every", "output", "wandb", "trainer")


def check_resumable(config: Config, checkpoint: Checkpoint, folder: Path) -> None:
    stored = config_to_dict(config_from_dict(checkpoint["config"]))
    for key, before, now in _differences(stored, config_to_dict(config)):
        raise InputError(
            f"{key} is {now!r}, but the run in {folder} had {before!r}. Resume with --config {folder / 'config.yaml'}, "
            "or start a new run in another `out`."
        )


def restore_training(module: WakeSleep, checkpoint: Checkpoint, folder: Path) -> None:
    if checkpoint["counters"]["iteration"] > len(module.schedule):
        raise InputError(
            f"training.rounds: the run in {folder} is already past round {module.schedule.rounds}. Raise it."
        )
    try:
        module.load_state_dict(checkpoint["state_dict"])
    except RuntimeError as error:
        raise InputError(f"The checkpoint in {folder} does not fit this data. Resume with the files it had.") from error
    module.counters |= checkpoint["counters"]
    module.optimizer_states = checkpoint["optimizers"]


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


def _differences(before: Any, now: Any, key: str = "") -> Iterator[tuple[str, Any, Any]]:
    if key in FREE_ON_RESUME:
        return
    if isinstance(before, dict) and isinstance(now, dict):
        for name in before | now:
            yield from _differences(before.get(name), now.get(name), f"{key}.{name}" if key else name)
    elif before != now:
        yield key, before, now

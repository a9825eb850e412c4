"""The checkpoint file: plain containers and tensors only, so that it loads under ``weights_only=True``."""

import os
import pickle
from pathlib import Path
from typing import Any, TypedDict, cast

import torch

from app.errors import InputError

FORMAT_VERSION = 1


class Checkpoint(TypedDict):
    format_version: int
    config: dict[str, Any]
    parameters: dict[str, float]  # the estimates, by name
    state_dict: dict[str, torch.Tensor]  # of the WakeSleep module
    optimizers: dict[str, dict[str, Any]]  # by phase
    counters: dict[str, int]
    seconds: float  # of training so far
    wandb_id: str
    extras: dict[str, Any]  # what a kind of data needs to be read the same way again


def save_checkpoint(checkpoint: Checkpoint, path: Path) -> None:
    """Write beside the target, sync, then rename: a full disk or a kill leaves the last good file."""
    path.parent.mkdir(parents=True, exist_ok=True)
    partial = path.with_name(path.name + ".partial")
    try:
        with partial.open("wb") as file:
            torch.save(checkpoint, file)
            file.flush()
            os.fsync(file.fileno())
        partial.replace(path)
    finally:
        partial.unlink(missing_ok=True)


def load_checkpoint(path: Path) -> Checkpoint:
    if not path.is_file():
        raise InputError(f"{path}: no such checkpoint. A run keeps its own at checkpoints/last.ckpt.")
    try:
        content = torch.load(path, map_location="cpu", weights_only=True)
    except (pickle.UnpicklingError, RuntimeError, EOFError, OSError, ValueError, LookupError) as error:
        raise InputError(f"{path} is damaged, or is no checkpoint. Use a copy of it, or fit again.") from error
    if not isinstance(content, dict) or not isinstance(content.get("format_version"), int):
        raise InputError(f"{path} is not a latent-ips checkpoint. Use a run's checkpoints/last.ckpt.")
    if content["format_version"] > FORMAT_VERSION:
        raise InputError(
            f"{path} has checkpoint format {content['format_version']}, and this version reads up to "
            f"{FORMAT_VERSION}. Upgrade latent-ips."
        )
    return cast(Checkpoint, content)


def part_of(checkpoint: Checkpoint, name: str) -> dict[str, torch.Tensor]:
    """The state of one submodule, such as ``final_method``."""
    prefix = name + "."
    return {
        key.removeprefix(prefix): value for key, value in checkpoint["state_dict"].items() if key.startswith(prefix)
    }

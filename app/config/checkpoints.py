"""The checkpoint file: plain containers and tensors only, so that it loads under ``weights_only=True``."""

import io
import pickle
import zipfile
import zlib
from collections.abc import Mapping
from pathlib import Path
from typing import Any, NotRequired, TypedDict, cast

import torch
from torch.utils._pytree import tree_map_only

from app.common.errors import InputError
from app.common.files import write_atomically
from app.config.migration import FORMAT_VERSION, migrate_checkpoint


class RunFacts(TypedDict):
    """What a resumed run is checked against, beside the config."""

    command: str
    ranks: int
    data_checksum: int | None  # None where an earlier format computed it otherwise
    device: NotRequired[str]  # in words; any other may go on


class Checkpoint(TypedDict):
    """What we add to Lightning's own entries. Only a command writes those that are not required."""

    format_version: int
    config: dict[str, Any]
    parameters: dict[str, float]  # the estimates, by name
    state_dict: dict[str, torch.Tensor]  # of the WakeSleep module
    counters: dict[str, int]
    search: dict[str, Any]  # the estimator's state
    finished: bool  # whether training had reached its end
    run: NotRequired[RunFacts]
    parameter_draws: NotRequired[dict[str, Any]]  # the uncertainty of a fit without priors, once it has ended
    seconds: NotRequired[float]  # of training so far
    wandb_id: NotRequired[str]
    extras: NotRequired[dict[str, Any]]  # what a kind of data needs to be read the same way again


def save_checkpoint(checkpoint: Mapping[str, Any], path: Path) -> None:
    """With its tensors on the CPU, so that a plain `torch.load` opens it on any machine."""
    content = io.BytesIO()  # torch would report a full disk as an error of its own, without the cause
    torch.save(tree_map_only(torch.Tensor, torch.Tensor.cpu, checkpoint), content)
    write_atomically(path, content.getvalue())


def load_checkpoint(path: Path, needs_config: bool = True) -> Checkpoint:
    """In the present format, or with one message that says what is wrong with the file."""
    if not path.is_file():
        raise InputError(f"{path}: no such checkpoint. A run keeps its own at checkpoints/last.ckpt.")
    foreign = f"{path} is not a latent-ips checkpoint. Use a run's checkpoints/last.ckpt."
    try:
        data = path.read_bytes()
    except OSError as error:
        raise InputError(f"{path} cannot be read ({error.strerror}). Check its permissions.") from error
    try:
        with zipfile.ZipFile(io.BytesIO(data)) as archive:  # torch writes its checksums, but never reads them
            damage = archive.testzip() and "its content does not match its checksum"
    except (zipfile.BadZipFile, zlib.error, EOFError, ValueError, RuntimeError):
        damage = "it is cut short, or in another format" if data else "it is empty"
    if damage:
        raise InputError(f"{path} is damaged, or is no checkpoint: {damage}. Use a copy of it, or fit again.")
    try:
        content = torch.load(io.BytesIO(data), map_location="cpu", weights_only=True)
    except (pickle.UnpicklingError, RuntimeError, EOFError, ValueError, LookupError) as error:
        raise InputError(foreign) from error
    if not isinstance(content, dict) or "counters" not in content:
        raise InputError(foreign)
    if content.get("format_version", 0) > FORMAT_VERSION:
        raise InputError(
            f"{path} has checkpoint format {content['format_version']}, and this version reads up to "
            f"{FORMAT_VERSION}. Upgrade latent-ips."
        )
    if missing := sorted({"state_dict", *["config", "parameters"] * needs_config} - content.keys()):
        raise InputError(f"{path} lacks {', '.join(missing)}. Use a copy of it, or fit again.")
    migrate_checkpoint(content)
    return cast(Checkpoint, content)


def part_of(checkpoint: Checkpoint, name: str) -> dict[str, torch.Tensor]:
    """The state of one submodule, such as ``final_method``."""
    prefix = name + "."
    return {
        key.removeprefix(prefix): value for key, value in checkpoint["state_dict"].items() if key.startswith(prefix)
    }

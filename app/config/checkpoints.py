"""The checkpoint file: plain containers and tensors only, so that it loads under ``weights_only=True``."""

import io
import pickle
import zipfile
import zlib
from pathlib import Path
from typing import Any, NotRequired, TypedDict, cast

import torch

from app.common.errors import InputError
from app.common.files import write_atomically
from app.config.migration import migrated

FORMAT_VERSION = 2


class RunFacts(TypedDict):
    """What a resumed run is checked against, beside the config."""

    command: str
    ranks: int
    data_checksum: int
    finished: bool  # whether training had reached its end
    device: NotRequired[str]  # in words; any other may go on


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
    run: NotRequired[RunFacts]
    search: NotRequired[dict[str, Any]]  # a stored `SearchState`, or with priors a `DrawState`


def save_checkpoint(checkpoint: Checkpoint, path: Path) -> None:
    content = io.BytesIO()  # torch would report a full disk as an error of its own, without the cause
    torch.save(checkpoint, content)
    write_atomically(path, content.getvalue())


def load_checkpoint(path: Path) -> Checkpoint:
    if not path.is_file():
        raise InputError(f"{path}: no such checkpoint. A run keeps its own at checkpoints/last.ckpt.")
    foreign = f"{path} is not a latent-ips checkpoint. Use a run's checkpoints/last.ckpt."
    try:
        data = path.read_bytes()
    except OSError as error:
        raise InputError(f"{path} cannot be read ({error.strerror}). Check its permissions.") from error
    if damage := _damage(data):
        raise InputError(f"{path} is damaged, or is no checkpoint: {damage}. Use a copy of it, or fit again.")
    try:
        content = torch.load(io.BytesIO(data), map_location="cpu", weights_only=True)
    except (pickle.UnpicklingError, RuntimeError, EOFError, ValueError, LookupError) as error:
        raise InputError(foreign) from error
    if not isinstance(content, dict) or not isinstance(content.get("format_version"), int):
        raise InputError(foreign)
    if content["format_version"] > FORMAT_VERSION:
        raise InputError(
            f"{path} has checkpoint format {content['format_version']}, and this version reads up to "
            f"{FORMAT_VERSION}. Upgrade latent-ips."
        )
    if missing := sorted(Checkpoint.__required_keys__ - content.keys()):
        raise InputError(f"{path} is damaged: it lacks {', '.join(missing)}. Use a copy of it, or fit again.")
    return cast(Checkpoint, migrated(content))


def part_of(checkpoint: Checkpoint, name: str) -> dict[str, torch.Tensor]:
    """The state of one submodule, such as ``final_method``."""
    prefix = name + "."
    return {
        key.removeprefix(prefix): value for key, value in checkpoint["state_dict"].items() if key.startswith(prefix)
    }


def load_weights(module: torch.nn.Module, state: dict[str, torch.Tensor]) -> None:
    """`load_state_dict`, where a tensor that several submodules share need only be given once."""
    held = module.state_dict(keep_vars=True)
    given = {id(held[name]): value for name, value in state.items() if name in held}
    module.load_state_dict({name: given[id(each)] for name, each in held.items() if id(each) in given} | state)


def _damage(data: bytes) -> str | None:
    """The file is a zip archive, whose checksums torch writes but never reads."""
    if not data:
        return "it is empty"
    try:
        with zipfile.ZipFile(io.BytesIO(data)) as archive:
            return archive.testzip() and "its content does not match its checksum"
    except (zipfile.BadZipFile, zlib.error, EOFError, ValueError, RuntimeError):
        return "it is cut short, or in another format"

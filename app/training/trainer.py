"""Lightning's Trainer, set up for wake-sleep."""

import atexit
import logging
import os
import sys
import threading
import warnings
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from typing import Any

import torch
from lightning import Trainer
from lightning.pytorch.plugins.environments import ClusterEnvironment, LightningEnvironment, TorchElasticEnvironment
from lightning.pytorch.strategies import DDPStrategy
from lightning.pytorch.utilities.exceptions import MisconfigurationException
from lightning.pytorch.utilities.warnings import PossibleUserWarning
from torch import distributed

from app.common.errors import InputError
from app.config.terminal import tell
from app.config.trainer import APPLE, FIXED
from app.training.callbacks import SafeCheckpointIO
from app.training.failures import explaining_failures
from app.training.ranks import Ranks
from app.training.slurm import SrunEnvironment, unused_tasks

# Gloo's threads need the interpreter's lock to drop their last tensors, and are joined when their group is freed.
# As its last owner, DDP would join them under that lock. If they outlived Python, they could abort the process.
_GLOO_GROUPS: list[object] = []
atexit.register(_GLOO_GROUPS.clear)


@contextmanager
def connected(trainer: Trainer) -> Iterator[Ranks]:
    """Start and meet the ranks now, for they also share the work before and after training, and where there is none.

    Unless torchrun or srun has started them, Lightning's launcher does, by running the same program again.
    """
    strategy = trainer.strategy
    outermost = not distributed.is_initialized()
    if not isinstance(strategy, DDPStrategy) or strategy.launcher is None:
        yield Ranks(device=strategy.root_device)
        return
    with ExitStack() as stack, explaining_failures():
        if outermost:
            _GLOO_GROUPS.clear()
            stack.push(lambda kind, error, traceback: _disconnect(failed=error is not None))
        strategy.launcher.launch(strategy.setup_environment)
        ranks = Ranks.of_group(strategy.root_device)
        ranks.is_child = isinstance(strategy.cluster_environment, LightningEnvironment) and trainer.local_rank > 0
        _GLOO_GROUPS.extend([ranks.patient, distributed.group.WORLD if ranks.device.type == "cpu" else None])
        stack.callback(setattr, ranks, "patient", None)
        yield ranks


def _disconnect(failed: bool, seconds: float = 5) -> None:
    """Under NCCL an orderly end waits for the other ranks, which after an error are waiting for this one."""
    if distributed.is_initialized() and not failed:
        return distributed.destroy_process_group()

    def abort() -> None:
        with suppress(Exception):  # the error that led here is the one to show
            distributed.distributed_c10d._abort_process_group()

    aborting = threading.Thread(target=abort, daemon=True)
    aborting.start()
    aborting.join(seconds)


def make_trainer(options: dict[str, Any]) -> Trainer:
    """A trainer with no callbacks yet, on one device unless `options` or a launcher asks for more."""
    for name in ("pytorch", "pytorch.utilities.rank_zero", "fabric"):
        logging.getLogger(f"lightning.{name}").setLevel(logging.WARNING)
    warnings.filterwarnings("ignore", category=PossibleUserWarning)  # advice for whoever writes the Trainer
    warnings.filterwarnings("ignore", ".*LeafSpec")
    warnings.filterwarnings("ignore", "`broadcast_buffers` is deprecated")  # its successor still sends them once
    accelerator = _accelerator(options.get("accelerator", "auto"))
    try:
        cluster, launched = _cluster()
        settings: dict[str, Any] = {"devices": 1, **launched, **options, **FIXED}
        settings |= {"accelerator": accelerator, "enable_progress_bar": False}
        if isinstance(cluster, SrunEnvironment):
            settings |= cluster.settings(options, accelerator)
        several = settings["devices"] != 1 or settings.get("num_nodes", 1) != 1
        settings["strategy"] = "ddp" if several else "auto"
        trainer = Trainer(**settings, plugins=[cluster, SafeCheckpointIO()])
        for key, given in (("devices", trainer.num_devices), ("num_nodes", trainer.num_nodes)):
            if launched.get(key, given) != given:
                raise InputError(f"trainer.{key} is {given}, but the launcher started {launched[key]}. Leave it out.")
        if not several and (spare := unused_tasks()):
            tell([f"This is one process, in a SLURM job of {spare + 1} tasks. To use them all, put srun before it."])
        if isinstance(cluster, LightningEnvironment) and trainer.num_nodes > 1:
            _check_meeting_place()
    except (MisconfigurationException, ValueError, TypeError, RuntimeError) as error:
        raise InputError(f"trainer: {error}") from error
    # Lightning's handler talks to the other ranks in the middle of whatever they are doing, and can hang them.
    trainer._signal_connector.register_signal_handlers = lambda: None  # type: ignore[method-assign]
    return trainer


def _accelerator(asked: str) -> str:
    """Lightning would take `gpu` and `auto` to include Apple's."""
    if asked == "cpu" or (asked == "auto" and not torch.cuda.is_available()):
        return "cpu"
    if torch.cuda.is_available():
        return "cuda"
    if sys.platform == "darwin":
        raise InputError(f"trainer.accelerator is {asked}. {APPLE}")
    if torch.version.cuda is None and torch.version.hip is None:
        cause = f"this torch ({torch.__version__}) was built without CUDA. Install a CUDA build"
    else:
        cause = "torch sees no GPU. Check nvidia-smi and CUDA_VISIBLE_DEVICES, ask SLURM for one with --gpus-per-node"
    raise InputError(f"trainer.accelerator is {asked}, but {cause}, or set trainer.accelerator=cpu.")


def _cluster() -> tuple[ClusterEnvironment, dict[str, int]]:
    """Who started this process, and how many others it started."""
    variables = os.environ
    if TorchElasticEnvironment.detect():
        devices = int(variables.get("LOCAL_WORLD_SIZE", variables["WORLD_SIZE"]))
        return TorchElasticEnvironment(), {"devices": devices, "num_nodes": int(variables["WORLD_SIZE"]) // devices}
    if SrunEnvironment.detect():
        return SrunEnvironment.read(), {}
    return LightningEnvironment(), {}


def _check_meeting_place() -> None:
    if missing := [name for name in ("MASTER_ADDR", "MASTER_PORT", "NODE_RANK") if name not in os.environ]:
        raise InputError(
            f"trainer.num_nodes: start the run with torchrun or srun, or set {', '.join(missing)} on every machine."
        )

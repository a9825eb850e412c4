"""Lightning's Trainer, set up for wake-sleep."""

import logging
import os
import sys
import warnings
from typing import Any

import torch
from lightning import Trainer
from lightning.pytorch.plugins.environments import ClusterEnvironment, LightningEnvironment, TorchElasticEnvironment
from lightning.pytorch.strategies import DDPStrategy
from lightning.pytorch.utilities.exceptions import MisconfigurationException

from app.common.errors import InputError
from app.config.trainer import APPLE, FIXED
from app.training.slurm import SrunEnvironment, unused_tasks


class OwnEnvironment(LightningEnvironment):
    """No launcher. The ranks are started by `app.training.launch`, so Lightning must not start them again."""

    @property
    def creates_processes_externally(self) -> bool:
        return True


class AlreadyLaunched(DDPStrategy):
    """The ranks are running by now. Lightning's launcher would have nothing to do, but to refuse notebooks."""

    def _configure_launcher(self) -> None:
        self._launcher = None


def make_trainer(options: dict[str, Any]) -> Trainer:
    """A trainer with no callbacks yet, on one device unless `options` or a launcher asks for more."""
    logging.getLogger("lightning.pytorch").setLevel(logging.WARNING)
    logging.getLogger("lightning.pytorch.utilities.rank_zero").setLevel(logging.WARNING)
    warnings.filterwarnings("ignore", ".*does not have many workers")
    warnings.filterwarnings("ignore", ".*LeafSpec")
    warnings.filterwarnings("ignore", "`broadcast_buffers` is deprecated")  # its successor still sends them once
    warnings.filterwarnings("ignore", ".*have no `validation_step`")  # a command scores its run itself
    warnings.filterwarnings("ignore", ".*sync_dist=True")  # the figures are means over the ranks already
    warnings.filterwarnings("ignore", ".*`srun` command is available")
    warnings.filterwarnings("ignore", "GPU available but not used")  # by choice, or because it is Apple's
    accelerator = _accelerator(options.get("accelerator", "auto"))
    try:
        cluster, launched = _cluster()
        settings: dict[str, Any] = {"devices": 1, **launched, **options, **FIXED}
        settings |= {"accelerator": accelerator, "enable_progress_bar": False}
        if isinstance(cluster, SrunEnvironment):
            settings |= cluster.settings(options, accelerator)
        # Each phase uses only its own half of the weights, and no buffer ever changes.
        settings["strategy"] = AlreadyLaunched(find_unused_parameters=True, broadcast_buffers=False)
        trainer = Trainer(**settings, plugins=[cluster])
        for key, given in (("devices", trainer.num_devices), ("num_nodes", trainer.num_nodes)):
            if launched.get(key, given) != given:
                raise InputError(f"trainer.{key} is {given}, but the launcher started {launched[key]}. Leave it out.")
        if trainer.world_size == 1:
            settings["strategy"] = "auto"
            trainer = Trainer(**settings, plugins=[OwnEnvironment()])
            if spare := unused_tasks():
                print(
                    f"Note: this is one process, in a SLURM job of {spare + 1} tasks. To use them all, put srun "
                    "before the command.",
                    file=sys.stderr,
                )
        elif isinstance(cluster, OwnEnvironment) and trainer.num_nodes > 1:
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
    return OwnEnvironment(), {}


def _check_meeting_place() -> None:
    if missing := [name for name in ("MASTER_ADDR", "MASTER_PORT", "NODE_RANK") if name not in os.environ]:
        raise InputError(
            f"trainer.num_nodes: start the run with torchrun or srun, or set {', '.join(missing)} on every machine."
        )

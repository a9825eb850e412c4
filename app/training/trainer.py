"""Lightning's Trainer, set up for wake-sleep."""

import logging
import os
import warnings
from typing import Any

import torch
from lightning import Trainer
from lightning.pytorch.plugins.environments import (
    ClusterEnvironment,
    LightningEnvironment,
    SLURMEnvironment,
    TorchElasticEnvironment,
)
from lightning.pytorch.strategies import DDPStrategy
from lightning.pytorch.utilities.exceptions import MisconfigurationException

from app.errors import InputError
from app.training.trainer_keys import FIXED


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
    try:
        cluster, launched = _cluster(options)
        settings: dict[str, Any] = {"devices": 1, **launched, **options, **FIXED, "enable_progress_bar": False}
        if settings.get("accelerator", "auto") == "auto":
            settings["accelerator"] = "cuda" if torch.cuda.is_available() else "cpu"
        # Each phase uses only its own half of the weights, and no buffer ever changes.
        settings["strategy"] = AlreadyLaunched(find_unused_parameters=True, broadcast_buffers=False)
        trainer = Trainer(**settings, plugins=[cluster])
        for key, given in (("devices", trainer.num_devices), ("num_nodes", trainer.num_nodes)):
            if launched.get(key, given) != given:
                raise InputError(f"trainer.{key} is {given}, but the launcher started {launched[key]}. Leave it out.")
        if trainer.world_size == 1:
            settings["strategy"] = "auto"
            trainer = Trainer(**settings, plugins=[OwnEnvironment()])
        elif isinstance(cluster, OwnEnvironment) and trainer.num_nodes > 1:
            _check_meeting_place()
    except (MisconfigurationException, ValueError, TypeError, RuntimeError) as error:
        raise InputError(f"trainer: {error}") from error
    # Lightning's handler talks to the other ranks in the middle of whatever they are doing, and can hang them.
    trainer._signal_connector.register_signal_handlers = lambda: None  # type: ignore[method-assign]
    return trainer


def _cluster(options: dict[str, Any]) -> tuple[ClusterEnvironment, dict[str, int]]:
    """Who started this process, and how many others it started."""
    variables = os.environ
    if TorchElasticEnvironment.detect():
        devices = int(variables.get("LOCAL_WORLD_SIZE", variables["WORLD_SIZE"]))
        return TorchElasticEnvironment(), {"devices": devices, "num_nodes": int(variables["WORLD_SIZE"]) // devices}
    # A batch script has SLURM's variables too, but only srun starts the tasks that they count.
    asked = "SLURM_STEP_ID" in variables or "devices" in options or "num_nodes" in options
    if asked and SLURMEnvironment.detect() and (tasks := int(variables["SLURM_NTASKS"])) > 1:
        cluster = SLURMEnvironment(auto_requeue=False)
        devices = int(variables["SLURM_NTASKS_PER_NODE"])
        return cluster, {"devices": devices, "num_nodes": tasks // devices}
    return OwnEnvironment(), {}


def _check_meeting_place() -> None:
    if missing := [name for name in ("MASTER_ADDR", "MASTER_PORT", "NODE_RANK") if name not in os.environ]:
        raise InputError(
            f"trainer.num_nodes: start the run with torchrun or srun, or set {', '.join(missing)} on every machine."
        )

"""Lightning's Trainer, set up for wake-sleep."""

import difflib
import inspect
import logging
import warnings
from typing import Any

from lightning import Trainer
from lightning.pytorch.strategies import DDPStrategy
from lightning.pytorch.utilities.exceptions import MisconfigurationException

from app.errors import InputError

# The schedule, the logs and the checkpoints are ours, and the data module shards its own batches.
FIXED: dict[str, Any] = {
    "max_epochs": 1,
    "logger": False,
    "enable_checkpointing": False,
    "enable_model_summary": False,
    "enable_progress_bar": False,
    "use_distributed_sampler": False,
}


def make_trainer(options: dict[str, Any]) -> Trainer:
    """A trainer with no callbacks yet, on one device unless `options` asks for more."""
    known = [name for name in inspect.signature(Trainer).parameters if name not in (*FIXED, "callbacks")]
    for key in options:
        if key in (*FIXED, "callbacks", "max_steps", "gradient_clip_val", "accumulate_grad_batches"):
            if key == "enable_progress_bar":
                continue
            raise InputError(f"trainer.{key} does not apply to wake-sleep. See the training.* and wandb.* keys.")
        if key not in known:
            nearest = difflib.get_close_matches(key, known, 1, cutoff=0)[0]
            raise InputError(f"trainer.{key} is not a key of Lightning's Trainer. Did you mean trainer.{nearest}?")
    logging.getLogger("lightning.pytorch").setLevel(logging.WARNING)
    logging.getLogger("lightning.pytorch.utilities.rank_zero").setLevel(logging.WARNING)
    warnings.filterwarnings("ignore", ".*does not have many workers")
    warnings.filterwarnings("ignore", ".*LeafSpec")
    settings = {"devices": 1, **options, **FIXED}
    if (settings["devices"] != 1 or settings.get("num_nodes", 1) > 1) and settings.get("strategy", "ddp") == "ddp":
        # Each phase uses only its own half of the weights.
        settings["strategy"] = DDPStrategy(find_unused_parameters=True)
    try:
        return Trainer(**settings)
    except (MisconfigurationException, ValueError, TypeError) as error:
        raise InputError(f"trainer: {error}") from error

"""The `trainer` section of a config, checked without importing Lightning, which takes seconds."""

from typing import Any

from app.common.errors import InputError
from app.common.text import suggestion

PASSED = (
    "accelerator", "barebones", "benchmark", "check_val_every_n_epoch", "default_root_dir", "detect_anomaly",
    "deterministic", "devices", "enable_autolog_hparams", "enable_progress_bar", "gradient_clip_algorithm",
    "gradient_clip_val", "inference_mode",
    "limit_predict_batches", "limit_test_batches", "limit_train_batches", "log_every_n_steps",
    "max_time", "num_nodes", "num_sanity_val_steps", "precision", "profiler", "strategy", "sync_batchnorm",
    "val_check_interval",
)  # fmt: skip
# The schedule, the logs and the checkpoints are ours, and the data module shards its own batches.
FIXED: dict[str, Any] = {
    "max_epochs": -1,
    "limit_val_batches": 0,
    "logger": False,
    "enable_checkpointing": False,
    "enable_model_summary": False,
    "use_distributed_sampler": False,
}
# Rates and weights need float32's range, and the exact solver float64, which Apple's GPUs lack.
CHOICES = {
    "accelerator": ("auto", "cpu", "cuda", "gpu"),
    "precision": ("32-true", "32", "bf16-mixed"),
    "strategy": ("auto", "ddp"),
}
APPLE = "Apple's GPUs are not supported, as they lack float64. On a Mac, leave it out: the run uses the CPU."


def check_trainer_keys(options: dict[str, Any]) -> None:
    for key, value in options.items():
        if key not in PASSED:
            near = suggestion(f"trainer.{key}", [f"trainer.{each}" for each in PASSED])
            raise InputError(f"trainer.{key} does not apply to wake-sleep. See the training.* and wandb.* keys.{near}")
        if (key, value) == ("accelerator", "mps"):
            raise InputError(f"trainer.accelerator is mps. {APPLE}")
        if key in CHOICES and str(value) not in CHOICES[key]:
            raise InputError(f"trainer.{key} is {value}, which is not supported. Use one of {', '.join(CHOICES[key])}.")

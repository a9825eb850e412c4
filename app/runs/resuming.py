"""Whether a run can go on in a folder, with this config."""

from dataclasses import replace
from pathlib import Path
from typing import Any

from app.common.errors import InputError
from app.config.load import WRITTEN_IN, config_to_dict, run_config
from app.config.schema import Config
from app.config.syntax import read_yaml
from app.config.values import KEYS
from app.runs.folder import CHECKPOINT, RESULTS

# None of these changes the steps that a run has already taken. Files may move, as the data has a checksum.
FREE_ON_RESUME = (
    "resume", "training.rounds", "training.evaluate_every", "training.draws", "inference.batch_nodes",
    "inference.memory", "inference.likelihood",
    "output", "wandb", "trainer", "fire.pictures", "fire.runs", "data.fire.cache", "data.encoding",
    "model.derived", "what_if",
    *(key for key, field in KEYS.items() if field.metadata.get("path") and key != "checkpoint"),
)  # fmt: skip


def resumed_folder(config: Config) -> Path:
    if config.out is None:
        raise InputError("resume: set `out` to the folder of the run to go on with.")
    folder = Path(config.out)
    # A run that was killed before its first checkpoint has left only its config, and starts again.
    begun = (folder / "config.yaml").is_file()
    if not (folder / CHECKPOINT).is_file():
        # A config or a report of the user's own must not be written over.
        is_ours = begun and Path(str(read_yaml(folder / "config.yaml").get(WRITTEN_IN))).resolve() == folder.resolve()
        if not is_ours or any((folder / name).exists() for name in RESULTS):
            raise InputError(
                f"resume: {folder} holds no checkpoint. Check `out`, or give a new run a folder of its own."
            )
    if begun and not (
        config.checkpoint or config.inference.twist
    ):  # with one, the stored config has that checkpoint's networks
        check_same_config(run_config(folder), config, folder)
    return folder


def check_same_config(stored: Config, config: Config, folder: Path) -> None:
    if config.checkpoint is not None:  # the values come from there
        stored = replace(stored, model=replace(stored.model, parameters=config.model.parameters))

    def compare(before: Any, now: Any, key: str) -> None:
        if key in FREE_ON_RESUME:
            return
        if isinstance(before, dict) and isinstance(now, dict):
            for name in before | now:
                compare(before.get(name), now.get(name), f"{key}.{name}" if key else name)
        elif before != now:
            raise InputError(
                f"{key} is {now!r}, but the run in {folder} had {before!r}. Resume with --config "
                f"{folder / 'config.yaml'} as the run wrote it, or start a new run in another `out`."
            )

    compare(config_to_dict(stored), config_to_dict(config), "")

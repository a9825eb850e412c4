"""The start of `fit`, `infer` and `simulate`, with what they can refuse at once, before torch is imported."""

from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Any

from app.common.errors import InputError
from app.config.load import WRITTEN_IN, config_to_dict, run_config
from app.config.schema import Config
from app.config.syntax import read_yaml
from app.config.terminal import loading_libraries
from app.config.trainer import check_trainer_keys
from app.config.values import KEYS
from app.model.language.declare import declare
from app.runs.folder import CHECKPOINT, RESULTS, choose_folder

if TYPE_CHECKING:
    from app.model.rates import Rates

SIMULATED_FILES = (
    "observations.csv", "edges.csv", "nodes.csv", "events.csv", "truth.npz", "weeks.npz", "hot_spots.csv", "truth",
    "covariates.csv", "fit.yaml",
)  # fmt: skip
WHOLE_FIRE_FILES = ("perimeters.geojson", "areas.csv", "weights.json")
# None of these changes the steps that a run has already taken. Files may move, as the data has a checksum.
FREE_ON_RESUME = (
    "resume", "training.rounds", "training.evaluate_every", "training.draws", "inference.batch_nodes",
    "inference.memory", "output", "wandb", "trainer", "fire.pictures", "fire.runs", "data.fire.cache", "data.encoding",
    "model.derived", "what_if",
    *(key for key, field in KEYS.items() if field.metadata.get("path") and key != "checkpoint"),
)  # fmt: skip


def start(command: str, config: Config, rates: "Rates | None" = None) -> Path:
    """Run the command, and return the run's folder."""
    if command == "simulate":
        if config.resume:
            raise InputError("resume: only fit can be resumed. Leave it out.")
        folder = choose_folder(config, command, also=SIMULATED_FILES)
        with loading_libraries():
            from app.runs.simulation import run_simulate

        run_simulate(config, folder)
        return folder
    if command == "fit" and config.checkpoint is not None:
        raise InputError("checkpoint: only infer and simulate take one. To go on with a fit, set out and resume=true.")
    check_config(config, open_starts=command == "fit")
    also = WHOLE_FIRE_FILES if config.data.kind == "fires" else ()
    folder = _resumed_folder(config) if config.resume else choose_folder(config, command, also)
    with loading_libraries():
        from app.runs.run import run

    return run(config, command, folder, rates)


def check_config(config: Config, open_starts: bool) -> None:
    """With `open_starts`, parameters may lack a value."""
    check_trainer_keys(config.trainer)
    if config.data.is_fire and (config.what_if.scenarios or config.model.derived):
        raise InputError("what_if and model.derived are for studies on graphs, and not for fires. Remove them.")
    # A checkpoint may hold names that look like arithmetic, so with one the model is checked once it is read.
    if not config.data.is_fire and config.checkpoint is None and not config.resume:
        declare(config, open_starts=open_starts)
    if config.checkpoint is not None and not Path(config.checkpoint).is_file():
        raise InputError(f"{config.checkpoint}: no such checkpoint. A run keeps its own at {CHECKPOINT}.")


def _resumed_folder(config: Config) -> Path:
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
    if begun and config.checkpoint is None:  # with one, the stored config has that checkpoint's networks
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

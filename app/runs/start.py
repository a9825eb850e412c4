"""The start of `fit`, `infer` and `simulate`, with what they can refuse at once, before torch is imported."""

from pathlib import Path
from typing import TYPE_CHECKING

from app.common.errors import InputError
from app.config.schema import Config
from app.config.terminal import loading_libraries
from app.config.trainer import check_trainer_keys
from app.model.language.declare import declare
from app.runs.folder import CHECKPOINT, choose_folder
from app.runs.resuming import resumed_folder

if TYPE_CHECKING:
    from app.model.rates import Rates

SIMULATED_FILES = (
    "observations.csv", "edges.csv", "nodes.csv", "events.csv", "truth.npz", "weeks.npz", "hot_spots.csv", "truth",
    "covariates.csv", "fit.yaml",
)  # fmt: skip
WHOLE_FIRE_FILES = ("perimeters.geojson", "areas.csv", "weights.json")


def start(command: str, config: Config, rates: "Rates | None" = None) -> Path:
    """Run the command, and return the run's folder."""
    if command == "simulate":
        if config.resume:
            raise InputError("resume: only fit can be resumed. Leave it out.")
        if config.model.rates:
            raise InputError("model.rates: simulate needs declared transitions.")
        folder = choose_folder(config, command, also=SIMULATED_FILES)
        with loading_libraries():
            from app.runs.simulation import run_simulate

        run_simulate(config, folder)
        return folder
    if command == "fit" and config.checkpoint is not None:
        raise InputError("checkpoint: only infer and simulate take one. To go on with a fit, set out and resume=true.")
    check_config(config, open_starts=command == "fit", has_rates=rates is not None)
    also = WHOLE_FIRE_FILES if config.data.kind == "fires" else ()
    folder = resumed_folder(config) if config.resume else choose_folder(config, command, also)
    with loading_libraries():
        from app.runs.run import run

    return run(config, command, folder, rates)


def check_config(config: Config, open_starts: bool, has_rates: bool = False) -> None:
    """With `open_starts`, parameters may lack a value."""
    check_trainer_keys(config.trainer)
    if config.data.is_fire and (config.what_if.scenarios or config.model.derived):
        raise InputError("what_if and model.derived are for studies on graphs, and not for fires. Remove them.")
    # A checkpoint may hold names that look like arithmetic, so with one the model is checked once it is read.
    if not config.data.is_fire and config.checkpoint is None and not (config.resume or config.model.rates or has_rates):
        declare(config, open_starts=open_starts)
    if config.checkpoint is not None and not Path(config.checkpoint).is_file():
        raise InputError(f"{config.checkpoint}: no such checkpoint. A run keeps its own at {CHECKPOINT}.")

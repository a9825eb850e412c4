"""A run on whole fires, whose model has a sampler and a training loop of its own."""

from dataclasses import replace
from pathlib import Path

from app.config.schema import Config, ModelOptions
from app.errors import InputError
from app.files import write_failed
from app.runs.folder import CHECKPOINT, choose_folder, writing_run

FILES = ("maps", "perimeters.geojson", "areas.csv", "weights.json")


def run_whole_fires(config: Config, command: str) -> Path:
    """Returns the run's folder."""
    if config.data.path is None or not Path(config.data.path).exists():
        found = "is not set" if config.data.path is None else f"names {config.data.path}, which does not exist"
        raise InputError(f"data.path {found}. Give a table of hot spots from FIRMS or HMS, or a folder of them.")
    if config.resume:
        raise InputError("resume: a run on whole fires cannot be resumed. Start it again in another `out`.")
    if config.model != ModelOptions() or config.trainer:
        raise InputError("data.kind=fires has a model of its own, and runs on one CPU. Remove `model` and `trainer`.")
    folder = choose_folder(config, command, also=FILES)
    from app.fire.whole.command import WholeFires  # torch takes seconds to import, so the config is checked first

    with writing_run(folder, replace(config, out=None), numbered=None if config.out else command) as folder:
        try:
            run = WholeFires(config, folder)
            run.fit(folder / CHECKPOINT) if command == "fit" else run.infer()
        except OSError as error:
            raise write_failed(error, Path(error.filename or folder)) from error
    return folder

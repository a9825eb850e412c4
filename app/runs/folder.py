"""A run's folder."""

import itertools
import os
import shutil
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from app.config.load import dump_config
from app.config.schema import Config
from app.errors import InputError

CHECKPOINT = Path("checkpoints", "last.ckpt")
# What a run may write. A folder with any of these in it is taken.
RUN_FILES = (
    "config.yaml", "metrics.json", "parameters.csv", "marginals.csv", "history.csv", "report.html", "checkpoints",
)  # fmt: skip


def choose_folder(config: Config, command: str, also: tuple[str, ...] = ()) -> Path:
    """The folder for a new run, which is not yet made. `also` names further files that it will write."""
    if config.out is None:
        candidates = (Path("runs", f"{command}-{number}").absolute() for number in itertools.count(1))
        return next(folder for folder in candidates if not folder.exists())
    folder = Path(config.out)
    existing = next(path for path in (folder, *folder.parents) if path.exists())
    if not existing.is_dir() or not os.access(existing, os.W_OK):
        raise InputError(f"out: {existing} is not a folder that can be written to. Choose another `out`.")
    if taken := [name for name in (*RUN_FILES, *also) if (folder / name).exists()]:
        resume = ", or add resume=true to go on with it" if command == "fit" and (folder / CHECKPOINT).exists() else ""
        raise InputError(f"out: {folder} already holds a run ({taken[0]}). Choose another `out`{resume}.")
    return folder


@contextmanager
def writing_run(folder: Path, config: Config, keep_checkpoint: bool = False) -> Iterator[None]:
    """Make the folder and store the config. If the input then proves bad, take back what was written."""
    before = set(folder.iterdir()) if folder.exists() else None
    try:
        folder.mkdir(parents=True, exist_ok=True)
        (folder / "config.yaml").write_text(dump_config(config), encoding="utf-8")
    except OSError as error:
        raise InputError(f"out: cannot write to {folder} ({error.strerror}). Choose another `out`.") from error
    try:
        yield
    except InputError:
        if not (keep_checkpoint and (folder / CHECKPOINT).exists()):
            for path in {folder} if before is None else set(folder.iterdir()) - before:
                shutil.rmtree(path) if path.is_dir() else path.unlink()
        raise

"""A run's folder."""

import itertools
import os
import re
import shlex
import shutil
import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path

from app.common.errors import InputError, RunFailed
from app.common.files import write_atomically, write_failed
from app.config.load import CHECKPOINT, dump_config
from app.config.schema import Config

LOCK = ".lock"
RESULTS = (
    "metrics.json", "parameters.csv", "marginals.csv", "events.csv", "ess.csv", "warnings.txt", "report.html",
    "draws.csv", "diagnostics.csv", "derived.csv", "sources.csv", "scenarios.csv", "responses.csv",
)  # fmt: skip
# What a run may write. A folder with any of these in it is taken.
RUN_FILES = ("config.yaml", *RESULTS, "history.csv", "checkpoints", "pictures", "maps", "maps.npz")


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
        resumable = command != "simulate" and (folder / CHECKPOINT).exists()
        resume = ", or add resume=true to go on with it" if resumable else ""
        raise InputError(f"out: {folder} already holds a run ({taken[0]}). Choose another `out`{resume}.")
    return folder


@contextmanager
def writing_run(
    folder: Path, config: Config, keep: Callable[[Exception], bool] = lambda _: False, numbered: str | None = None
) -> Iterator[Path]:
    """Make and lock the folder, and store the config. After an error, take back what was written, or `keep` it.

    A `numbered` folder, named for that command, gives way to the next number if another run has made it meanwhile.
    """
    try:
        while not (made := _make(folder)) and numbered:
            folder = choose_folder(replace(config, out=None), numbered)
    except OSError as error:
        raise InputError(f"out: cannot write to {folder} ({error.strerror}). Choose another `out`.") from error
    before = set(folder.iterdir())
    taken_back = False
    try:
        with locked(folder):
            if (folder / "config.yaml").exists():
                raise InputError(f"out: {folder} already holds a run (config.yaml). Choose another `out`.")
            store_config(config, folder)
            try:
                yield folder
            except (InputError, RunFailed, OSError) as error:
                taken_back = not keep(error)
                for path in set(folder.iterdir()) - before - {folder / LOCK} if taken_back else ():
                    shutil.rmtree(path) if path.is_dir() else path.unlink()
                raise
    finally:
        if taken_back:
            (folder / LOCK).unlink(missing_ok=True)
            if made:
                shutil.rmtree(folder, ignore_errors=True)


@contextmanager
def staging(folder: Path) -> Iterator[Path]:
    """A folder for the results. They replace the run's earlier ones only once all are written."""
    staged = folder / ".results.partial"
    read_by_reports = ("config.yaml", "history.csv")
    shutil.rmtree(staged, ignore_errors=True)
    try:
        staged.mkdir()
        for name in read_by_reports:
            if (folder / name).exists():
                shutil.copyfile(folder / name, staged / name)
        yield staged
        files = [path for path in staged.rglob("*") if path.is_file() and path.name not in read_by_reports]
        for name in RESULTS:  # metrics.json, which marks a finished run, goes first and comes last
            (folder / name).unlink(missing_ok=True)
        for path in sorted(files, key=lambda path: path.name == "metrics.json"):
            (target := folder / path.relative_to(staged)).parent.mkdir(parents=True, exist_ok=True)
            path.replace(target)
    except OSError as error:
        raise write_failed(error, folder / Path(error.filename or "").name) from error
    finally:
        shutil.rmtree(staged, ignore_errors=True)


@contextmanager
def locked(folder: Path) -> Iterator[None]:
    """Keep other runs out. The system releases the lock when the process ends, however it ends."""
    from filelock import FileLock, Timeout  # slow to import, for a command that only checks its config

    try:
        held = FileLock(folder / LOCK).acquire(blocking=False)
    except Timeout:
        raise InputError(f"out: another run is writing to {folder}. Stop it first, or choose another `out`.") from None
    except OSError as error:
        raise InputError(f"out: cannot lock {folder} ({error.strerror}). Choose another `out`.") from error
    with held:
        yield


def store_config(config: Config, folder: Path) -> None:
    write_atomically(folder / "config.yaml", dump_config(config, folder).encode())


def resume_command(command: str, folder: Path) -> str:
    return command_line(command, "--config", str(folder / "config.yaml"), f"out={folder}", "resume=true")


def command_line(command: str, *arguments: str) -> str:
    """To paste into this system's shell. It names the console script if that was used, as `-m app` may be another."""
    by_script = os.path.basename(sys.argv[0]).removesuffix(".exe") == "latent-ips"
    words = [*(("latent-ips", command) if by_script else ("python", "-m", f"app.{command}")), *arguments]
    if sys.platform != "win32":
        return shlex.join(words)
    # cmd knows only double quotes, which suit PowerShell too. No path on Windows holds one.
    return " ".join(word if re.fullmatch(r"[\w=.:\\/-]+", word) else f'"{word}"' for word in words)


def _make(folder: Path) -> bool:
    try:
        folder.mkdir(parents=True)
    except FileExistsError:
        if not folder.exists():  # a link that leads nowhere
            raise
        return False
    return True

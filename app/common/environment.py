"""Fitting in with the machine: where compiled code may be kept, and what the terminal can print."""

import atexit
import io
import os
import shutil
import stat
import sys
import tempfile
from contextlib import suppress
from pathlib import Path

from platformdirs import user_cache_path

PACKAGE = Path(__file__).resolve().parents[1]


def prepare() -> None:
    _find_room_for_kernels()
    for stream in (sys.stdout, sys.stderr):
        # Output that Windows redirects is in cp1252 or the like, where one label could end a run that has succeeded.
        if isinstance(stream, io.TextIOWrapper) and not stream.encoding.lower().startswith("utf"):
            with suppress(ValueError):  # it is closed
                stream.reconfigure(errors="backslashreplace")


def find_room_for_wandb() -> None:
    """With no cache folder to write to, W&B's service prints its whole log."""
    if "WANDB_CACHE_DIR" not in os.environ and not _writable(user_cache_path() / "wandb"):
        os.environ["WANDB_CACHE_DIR"] = str(_private_folder())


def _find_room_for_kernels() -> None:
    """numba refuses to define a cached kernel if it can write nowhere, as in a container with a read-only home."""
    chosen = os.environ.get("NUMBA_CACHE_DIR")
    if any(map(_writable, [*([Path(chosen)] if chosen else []), PACKAGE / "__pycache__", user_cache_path() / "numba"])):
        return
    os.environ["NUMBA_CACHE_DIR"] = str(_private_folder())
    if numba_config := sys.modules.get("numba.core.config"):
        numba_config.reload_config()


def _writable(folder: Path) -> bool:
    if folder.parts[:1] == ("~",):  # this user has no home
        return False
    try:
        folder.mkdir(parents=True, exist_ok=True)
        tempfile.TemporaryFile(dir=folder).close()
    except OSError:
        return False
    return True


def _private_folder() -> Path:
    """The same one for each run, so that it compiles once. The cache is code, so nobody else may have written it."""
    if hasattr(os, "getuid"):
        folder = Path(tempfile.gettempdir(), f"latent-ips-{os.getuid()}")
        with suppress(OSError):
            folder.mkdir(mode=0o700, exist_ok=True)
            found = folder.lstat()
            if stat.S_ISDIR(found.st_mode) and found.st_uid == os.getuid() and not found.st_mode & 0o077:
                return folder
    folder = Path(tempfile.mkdtemp(prefix="latent-ips-"))
    atexit.register(shutil.rmtree, folder, ignore_errors=True)
    return folder

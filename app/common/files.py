"""Writing a file so that it is never seen half-written."""

import os
import sys
import time
from contextlib import suppress
from pathlib import Path

from app.common.errors import RunFailed


def write_atomically(path: Path, content: bytes) -> None:
    """Write beside the target, sync, then rename: a full disk or a kill leaves the last good file."""
    partial = path.with_name(path.name + ".partial")
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        with partial.open("wb") as file:
            file.write(content)
            file.flush()
            os.fsync(file.fileno())
        _replace(partial, path)
    except OSError as error:
        raise write_failed(error, path) from error
    finally:
        with suppress(OSError):
            partial.unlink()


def remove(path: Path) -> None:
    try:
        path.unlink(missing_ok=True)
    except OSError as error:
        raise write_failed(error, path) from error


def write_failed(error: OSError, path: Path) -> RunFailed:
    held = sys.platform == "win32" and isinstance(error, PermissionError)
    remedy = "Close it in Excel or whatever has it open" if held else "Free some space"
    return RunFailed(f"Cannot write {path} ({error.strerror or error}). {remedy}, or check the permissions.")


def _replace(source: Path, target: Path) -> None:
    """Windows refuses while anybody reads either file, as virus scanners and backups do for a moment."""
    for seconds in (0.05, 0.2, 0.5, 1, 2) if sys.platform == "win32" else ():
        with suppress(PermissionError):
            source.replace(target)
            return
        time.sleep(seconds)
    source.replace(target)

"""Writing a file so that it is never seen half-written."""

import os
from contextlib import suppress
from pathlib import Path

from app.errors import RunFailed


def write_atomically(path: Path, content: bytes) -> None:
    """Write beside the target, sync, then rename: a full disk or a kill leaves the last good file."""
    partial = path.with_name(path.name + ".partial")
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        with partial.open("wb") as file:
            file.write(content)
            file.flush()
            os.fsync(file.fileno())
        partial.replace(path)
    except OSError as error:
        raise write_failed(error, path) from error
    finally:
        with suppress(OSError):
            partial.unlink()


def write_failed(error: OSError, path: Path) -> RunFailed:
    return RunFailed(f"Cannot write {path} ({error.strerror or error}). Free some space, or check the permissions.")

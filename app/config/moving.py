"""A stored config whose project was copied or moved. Its paths are absolute, and it records where it was written."""

import os
from pathlib import Path
from typing import Any

WRITTEN_IN = "written_in"


def relocated(path: Any, written_in: str, folder: Path, key: str, notes: list[str]) -> Any:
    """What lies at the same place relative to the config's present `folder`, if anything does; else `path` itself."""
    if isinstance(path, list):
        return [relocated(each, written_in, folder, key, notes) for each in path]
    here = os.path.realpath(folder)
    if not os.path.isabs(path) or here == os.path.realpath(written_in):
        return path
    try:
        beside = os.path.normpath(os.path.join(here, os.path.relpath(path, written_in)))
    except ValueError:  # another drive
        return path
    if os.path.realpath(beside) == os.path.realpath(path):
        return path
    if os.path.exists(beside):
        notes.append(f"The config was written in {written_in} and has moved, so {key} is {beside}.")
        return beside
    if os.path.exists(path):
        notes.append(f"The config was written in {written_in} and has moved without {key}, which is still {path}.")
    return path

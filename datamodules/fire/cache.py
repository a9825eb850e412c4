"""Crops kept on disk, each named by a hash of its files' sizes and times and of the options that shape it."""

import hashlib
import json
import os
import tempfile
import zipfile
import zlib
from collections.abc import Callable
from pathlib import Path

import numpy as np

from app.config.fire import FireDataOptions
from datamodules.fire.images import Crop

VERSION = 2  # raise it whenever the image readers change what they return
ARRAYS = ("fire", "bands", "burning")


class CropCache:
    def __init__(self, data: Path, options: FireDataOptions, notes: list[str]) -> None:
        default = Path(os.environ.get("XDG_CACHE_HOME") or "~/.cache") / "latent-ips"
        self.folder = Path(options.cache_folder or default).expanduser().resolve()
        self.settings = [VERSION, options.crop, options.days, options.offset, options.filtered_area, options.bands]
        self.notes, self.enabled = notes, options.cache
        if self.enabled and self.folder.is_relative_to(data.resolve()):
            self._disable("it is inside the data folder")

    def get(self, files: list[Path], read: Callable[[], Crop]) -> Crop:
        if not self.enabled or not all(file.exists() for file in files):
            return read()
        stamps = [(str(file.absolute()), (stat := file.stat()).st_size, stat.st_mtime_ns) for file in files]
        entry = self.folder / f"{hashlib.sha256(json.dumps([self.settings, stamps]).encode()).hexdigest()}.npz"
        try:
            with entry.open("rb") as stream, np.load(stream, allow_pickle=False) as saved:
                return Crop(**{key: saved[key] for key in ARRAYS}, **json.loads(str(saved["rest"])))
        except (OSError, ValueError, KeyError, TypeError, EOFError, zipfile.BadZipFile, zlib.error):
            crop = read()  # an absent or damaged entry costs only the time to read the images again
        if not crop.problems:  # a fault may pass, as on a network drive, without the file's size or time changing
            self._save(entry, crop)
        return crop

    def _save(self, entry: Path, crop: Crop) -> None:
        rest = json.dumps({key: value for key, value in vars(crop).items() if key not in ARRAYS})
        try:
            self.folder.mkdir(parents=True, exist_ok=True)
            # Written aside and then renamed, so that another run never sees half an entry.
            with tempfile.TemporaryDirectory(dir=self.folder) as scratch:
                draft = Path(scratch) / entry.name
                np.savez_compressed(draft, fire=crop.fire, bands=crop.bands, burning=crop.burning, rest=rest)
                draft.replace(entry)
        except OSError as error:
            self._disable(error.strerror or "it cannot be written")

    def _disable(self, reason: str) -> None:
        self.enabled = False
        self.notes.append(f"Nothing is cached in {self.folder}: {reason}. Set data.fire.cache_folder.")

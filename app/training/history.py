"""A run's figures as a CSV file, with one row for each iteration and name."""

import csv
import sys
from collections.abc import Mapping
from contextlib import suppress
from pathlib import Path
from typing import Any

from lightning.pytorch.loggers import Logger

from app.common.files import write_atomically, write_failed


class HistoryLogger(Logger):
    """On Windows nobody can write a file that Excel has open. Meanwhile a full copy, `spare`, takes its place."""

    name = "history"
    version = 0

    def __init__(self, path: Path) -> None:
        super().__init__()
        self.path = path
        self.spare = path.with_stem(f"{path.stem}-continued")
        self.told = False

    def rewind(self, iteration: int) -> None:
        """Drop what a resumed run will log again: the rows after its checkpoint, and the final ones."""
        if not self.path.exists() and not self.spare.exists():
            return
        current = self._writable()
        lines = current.read_bytes().splitlines(keepends=True)
        whole = [line for line in lines if line.endswith(b"\n")]  # a kill can cut the last one short

        def kept(line: bytes) -> bool:
            first, _, rest = line.partition(b",")
            return first.isdigit() and 0 < iteration >= int(first) and not rest.startswith(b"final/")

        write_atomically(current, b"".join([*whole[:1], *filter(kept, whole[1:])]))

    def log_hyperparams(self, *arguments: Any, **named: Any) -> None:
        """config.yaml has them."""

    def log_metrics(self, metrics: Mapping[str, float], step: int | None = None) -> None:
        rows = [(step, name, f"{value:.8g}") for name, value in metrics.items()]
        current = self._writable()
        try:
            with current.open("a", newline="", encoding="utf-8") as file:
                csv.writer(file).writerows(rows if file.tell() else [("iteration", "name", "value"), *rows])
        except OSError as error:
            raise write_failed(error, current) from error

    def _writable(self) -> Path:
        """The file that holds the whole history and can be written now."""
        with suppress(OSError):
            self.spare.replace(self.path)
        try:
            if not self.spare.exists():
                try:
                    self.path.open("ab").close()
                    return self.path
                except PermissionError:
                    if not self.path.exists():
                        raise
                    write_atomically(self.spare, self.path.read_bytes())
        except OSError as error:
            raise write_failed(error, self.path) from error
        if not self.told:
            self.told = True
            print(
                f"Note: {self.path} cannot be written, as happens while Excel has it open. Until it is free, the "
                f"whole history is in {self.spare.name}.",
                file=sys.stderr,
            )
        return self.spare

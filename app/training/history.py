"""A run's figures as a CSV file, with one row for each iteration and name."""

import csv
from pathlib import Path

from app.files import write_atomically, write_failed


class HistoryFile:
    def __init__(self, path: Path) -> None:
        self.path = path

    def rewind(self, iteration: int) -> None:
        """Drop what a resumed run will log again: the rows after its checkpoint, and the final ones."""
        if not self.path.exists():
            return
        lines = self.path.read_bytes().splitlines(keepends=True)
        whole = [line for line in lines if line.endswith(b"\n")]  # a kill can cut the last one short

        def kept(line: bytes) -> bool:
            first, _, rest = line.partition(b",")
            return first.isdigit() and int(first) <= iteration and not rest.startswith(b"final/")

        write_atomically(self.path, b"".join([*whole[:1], *filter(kept, whole[1:])]))

    def add(self, figures: dict[str, float], iteration: int) -> None:
        rows = [(iteration, name, f"{value:.8g}") for name, value in figures.items()]
        try:
            with self.path.open("a", newline="", encoding="utf-8") as file:
                csv.writer(file).writerows(rows if file.tell() else [("iteration", "name", "value"), *rows])
        except OSError as error:
            raise write_failed(error, self.path) from error

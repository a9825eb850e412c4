"""What every file format is read into: a header, and rows of text."""

import faulthandler
import multiprocessing
import os
import resource
from collections.abc import Callable, Sequence
from concurrent.futures import BrokenExecutor, ProcessPoolExecutor
from contextlib import suppress
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import pandas as pd

HEADER_WITHIN = 100  # rows
MOST_BYTES = 2**30
MOST_ROWS = 20_000_000

Score = Callable[[Sequence[str]], int]
"""How many of the expected column names a row holds."""


@dataclass(frozen=True)
class Sheet:
    """A file's table before any cell is interpreted."""

    name: str  # for messages
    header: list[str]
    header_row: int
    body: pd.DataFrame  # text; columns by position, indexed by the row numbers that a spreadsheet shows
    separator: str = ""  # empty unless the file is text
    labels: dict[int, dict[str, str]] = field(default_factory=dict)  # Stata's and SPSS's words for a column's codes


def from_frame(frame: pd.DataFrame, name: str) -> Sheet:
    """Each cell as text, and empty where the frame has no value."""
    body = frame.astype("string").fillna("").astype(str)
    body.index, body.columns = range(1, len(body) + 1), range(body.shape[1])
    return Sheet(name, list(map(str, frame)), 0, body)


def best_row(rows: Sequence[Sequence[str]], score: Score) -> tuple[int, int]:
    """The score and position of the likeliest header: the first row with most names, else the first full row."""
    scores = list(map(score, rows))
    ranks = scores if any(scores) else [sum(bool(cell.strip()) for cell in row) for row in rows]
    return max(scores), ranks.index(max(ranks))


def contained(parse: Callable[..., Any], *arguments: Any) -> Any:
    """Call a compiled parser in a process of its own, since a damaged file can crash it or make it take all memory.

    Raises:
        ValueError: For whatever went wrong.
    """
    with ProcessPoolExecutor(1, multiprocessing.get_context("fork"), _confine) as process:
        try:
            return process.submit(parse, *arguments).result()
        except Exception as error:
            crashed = isinstance(error, BrokenExecutor | MemoryError)
            raise ValueError("it is damaged, or too large for the memory" if crashed else str(error)) from None


def _confine(memory: int = 4 * MOST_BYTES) -> None:
    os.dup2(os.open(os.devnull, os.O_WRONLY), 2)
    faulthandler.disable()
    with suppress(OSError, ValueError):  # only Linux tells, and enforces, the size of a process
        limit = int(Path("/proc/self/statm").read_text().split()[0]) * resource.getpagesize() + memory
        resource.setrlimit(resource.RLIMIT_AS, (limit, limit))

"""What every file format is read into: a header, and rows of text."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field

import pandas as pd

HEADER_WITHIN = 100  # rows
MOST_BYTES = 2**30
MOST_ROWS = 20_000_000

Score = Callable[[Sequence[str]], int]
"""How many of the expected column names a row holds."""


@dataclass(frozen=True)
class Sheet:
    name: str  # for messages
    header: list[str]
    header_row: int
    body: pd.DataFrame  # text; columns by position, indexed by the row numbers that a spreadsheet shows
    separator: str = ""  # empty unless the file is text
    labels: dict[int, dict[str, str]] = field(default_factory=dict)  # Stata's and SPSS's words for a column's codes


def from_frame(frame: pd.DataFrame, name: str) -> Sheet:
    columns = [frame.iloc[:, position] for position in range(frame.shape[1])]
    body = pd.DataFrame({at: cells.astype(str).where(cells.notna(), "") for at, cells in enumerate(columns)})
    body.index = pd.RangeIndex(1, len(body) + 1)
    return Sheet(name, [str(title) for title in frame.columns], 0, body)


def best_row(rows: Sequence[Sequence[str]], score: Score) -> tuple[int, int]:
    """The score and position of the likeliest header: the first row with most names, else the first full row."""
    scores = [score(row) for row in rows]
    if max(scores, default=0):
        return max(scores), scores.index(max(scores))
    filled = [sum(bool(cell.strip()) for cell in row) for row in rows]
    return 0, filled.index(max(filled)) if rows else 0

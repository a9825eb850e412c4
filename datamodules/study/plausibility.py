"""Cells that can be read, but perhaps not as they were meant. Each check names the rows."""

import numpy as np
import pandas as pd
from jaxtyping import Float, Int

from app.common.text import DataWarning, counted, rows_named
from datamodules.tables.cells import is_dated
from datamodules.tables.table import Column

UNKNOWN = (  # what people write where they do not know
    r"unk(?:n|nown)?\.?|n[./]?k\.?|dk|tb[cd]|don.?t know|missing|unsure|refused|declined|\?\?+|--+"
    r"|not[ _](?:known|recorded|stated|given|specified|reported|applicable|available)"
    r"|inconnue?|unbekannt|k\. ?a\.?|onbekend|desconocid[oa]|sin datos?|sconosciut[oa]|ignorad[oa]|n[./]d\.?"
)


def note_order(owner: Int[np.ndarray, " row"], time: Float[np.ndarray, " row"], column: Column) -> None:
    """An `owner`'s rows should run forwards or backwards in time, and not both ways."""
    step = pd.Series(time).groupby(owner).diff().to_numpy()
    if len(mixed := np.intersect1d(owner[step > 0], owner[step < 0])):
        back = rows_named(column.rows[(step < 0) & np.isin(owner, mixed)])
        column.table.reader.note(
            f"{column.place}: the rows of {counted(len(mixed), 'node')} are out of order ({back}), and were sorted. "
            "Check them for a mistyped time. If it holds the time since the previous visit, add those up."
        )


def check_far_times(
    time: Float[np.ndarray, " row"],
    column: Column,
    stray_share: float = 0.05,
    few: int = 20,
    span: tuple[float, ...] = (),
) -> None:
    """A mistyped year distorts a study, or drops an event or contact from it.

    At most `stray_share` of the rows can lie apart. In a table other than the results, that is from the study's
    `span` as well, and the rows of one date count once: a code such as 9999-12-31 may fill many.
    """
    if len(time) < (1 if span else 4):
        return
    strays = max(1, int(stray_share * len(time)))
    far, skipped = (2, strays) if len(time) >= few else (10, 0)  # a gap, in spans of the other times
    for sign, side in ((1, "after"), (-1, "before")):
        ordered = np.sort(sign * np.append(np.unique(time) if span else time, span * (strays + 1)))
        inner = ordered[-strays - 1 :]
        gaps = np.diff(inner)
        spans = inner[:-1] - ordered[skipped]
        # A study of a year or two needs no wider gap than most of a year.
        by_a_year = (gaps > 300) & (gaps > spans)
        by_a_year &= by_a_year.any() and is_dated(column)
        for at in np.flatnonzero((by_a_year | (gaps > far * spans) & (not span)) & (spans > 0))[:1]:
            marked = sign * time > inner[at]
            remark = (
                f"lies {gaps[at]:.6g} {side} the other times, which span {spans[at]:.6g}. Is it mistyped, or a code?"
            )
            if by_a_year[at]:
                column.doubt(marked, remark)
            column.note(marked, remark, DataWarning)

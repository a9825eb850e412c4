"""Cells that can be read, but perhaps not as they were meant. Each check names the rows."""

import re

import numpy as np
from jaxtyping import Float, Int

from app.common.text import DataWarning, counted, rows_named
from datamodules.tables.cells import is_dated
from datamodules.tables.table import Column

UNKNOWN = {"unknown", "unk", "not known", "nk", "n/k", "dk", "don't know", "missing", "not recorded", "??", "???"}
PLACEHOLDER = re.compile(r"-9+|9{2,}|-?9+8")


def note_order(owner: Int[np.ndarray, " row"], time: Float[np.ndarray, " row"], column: Column) -> None:
    """An `owner`'s rows should run forwards or backwards in time, and not both ways."""
    order = np.argsort(owner, kind="stable")
    step = np.where(np.diff(owner[order]) == 0, np.diff(time[order]), 0)
    forwards, backwards = (np.unique(owner[order][1:][moved]) for moved in (step > 0, step < 0))
    if not len(mixed := np.intersect1d(forwards, backwards)):
        return
    back = np.flatnonzero((step < 0) & np.isin(owner[order][1:], mixed))
    rows = np.unique(column.rows[order[np.r_[back, back + 1]]]).tolist()
    many = 3 * len(mixed) >= len(np.union1d(forwards, backwards)) and len(mixed) > 2
    advice = (
        "If it holds the time since the previous visit, add those up." if many else "Check them for a mistyped time."
    )
    column.table.reader.note(
        f"{column.place}: the rows of {counted(len(mixed), 'node')} are out of order ({rows_named(rows)}), and were "
        f"sorted. {advice}"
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
    `span` as well.
    """
    if len(time) < (1 if span else 4):
        return
    strays = max(1, int(stray_share * len(time)))
    far, skipped = (2, strays) if len(time) >= few else (10, 0)  # a gap, in spans of the other times
    for sign, side in ((1, "after"), (-1, "before")):
        ordered = np.sort(sign * np.append(time, span * (strays + 1)))
        inner = ordered[-strays - 1 :]
        gaps = np.diff(inner)
        spans = inner[:-1] - ordered[skipped]
        # A study of a year or two needs no wider gap than most of a year.
        by_a_year = (gaps > 300) & (gaps > spans) & is_dated(column)
        for at in np.flatnonzero((by_a_year | (gaps > far * spans) & (not span)) & (spans > 0))[:1]:
            marked = sign * time > inner[at]
            remark = f"lies {gaps[at]:.6g} {side} the other times, which span {spans[at]:.6g}. Is it mistyped?"
            if by_a_year[at]:
                column.doubt(marked, remark)
            column.note(marked, remark, DataWarning)


def refuse_placeholders(values: Float[np.ndarray, " row"], column: Column) -> None:
    """Surveys write -9 or 999 for no value."""
    distinct = np.unique(values)
    for value, others in ((distinct[0], distinct[1:]), (distinct[-1], distinct[:-1])) if len(distinct) > 2 else ():
        apart = np.abs(others - value).min() > 2 * np.ptp(others) or value < 0 <= others.min()
        if apart and PLACEHOLDER.fullmatch(f"{value:.15g}"):
            column.doubt(
                values == value, f"looks like a code for no value. If so, list it in data.empty.{column.name}."
            )

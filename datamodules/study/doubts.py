"""Tables that can be read, but perhaps not as they were meant. Each check names the rows."""

import re

import numpy as np
import pandas as pd
from jaxtyping import Float, Int

from app.common.text import Doubt, counted, fold, listing, rows_named
from datamodules.tables.table import MISSING, Column, Table

FAR, FAR_FROM_FEW, FEW = 2, 10, 20  # a gap, in spans of the other times; the latter for under FEW rows
STRAYS = 0.05  # the largest share of the rows that can lie apart from the others
_WEIGHTS = re.compile(r"(?:.* )?(?:weights?|wt|wgt|freq|frequency|counts?)|n")
_PLACEHOLDER = re.compile(r"-9+|9{2,}|-?9+8")


def check_names(column: Column, what: str, notes: list[str]) -> Column:
    """The column as names of nodes or of series, which is `what`."""
    column = column.ids()
    missing = np.array([value.lower() in MISSING for value in column.values], dtype=bool)
    if missing.any():
        others = [value for value, absent in zip(column.values, missing, strict=True) if not absent]
        if others and all(map(str.isdecimal, others)):
            column.refuse(missing, f"stands for no value, so it names no {what}. Fill it in, or delete the row.")
        notes.append(f"{column.cite(missing)} is taken for the name of a {what}. If it means no value, fill it in.")
    rounded = ["E+" in value and bool(re.fullmatch(r"[0-9][.,][0-9]+E\+[0-9]+", value)) for value in column.values]
    if any(rounded):
        notes.append(
            Doubt(
                f"{column.cite(rounded)} looks like a long name that a spreadsheet rounded, so that several may have "
                "become one. Export the column as text."
            )
        )
    return column


def note_order(
    owner: Int[np.ndarray, " row"], time: Float[np.ndarray, " row"], column: Column, notes: list[str]
) -> None:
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
    notes.append(
        f"{column.file}: the rows of {counted(len(mixed), 'node')} are out of order ({rows_named(rows)}), and were "
        f"sorted by the column `{column.name}`. {advice}"
    )


def note_far_times(time: Float[np.ndarray, " row"], column: Column, notes: list[str]) -> None:
    """One mistyped year stretches a study, and the work with it."""
    if len(time) < 4:
        return
    strays, far = max(1, int(STRAYS * len(time))), FAR if len(time) >= FEW else FAR_FROM_FEW
    for sign in (1, -1):
        ordered = np.sort(sign * time)
        inner = ordered[-strays - 1 :]
        gaps, spans = np.diff(inner), inner[:-1] - ordered[strays if len(time) >= FEW else 0]
        if (apart := (gaps > far * spans) & (spans > 0)).any():
            at, side = apart.argmax(), "after" if sign > 0 else "before"
            notes.append(
                Doubt(
                    f"{column.cite_rows(sign * time > inner[at])} lies {gaps[at]:.6g} {side}"
                    f" the other times, most of which span {spans[at]:.6g}. If it is mistyped, correct it: it "
                    "distorts the estimates and slows the run."
                )
            )


def note_placeholders(values: Float[np.ndarray, " row"], column: Column, notes: list[str]) -> None:
    """Surveys write -9 or 999 for no value."""
    distinct = np.unique(values)
    for value, others in ((distinct[0], distinct[1:]), (distinct[-1], distinct[:-1])) if len(distinct) > 2 else ():
        if _PLACEHOLDER.fullmatch(f"{value:.15g}") and (
            np.abs(others - value).min() > 2 * np.ptp(others) or value < 0 <= others.min()
        ):
            cited = column.cite_rows(values == value)
            notes.append(Doubt(f"{cited} is read as a number, but looks like a code for no value. If so, replace it."))


def note_weights(table: Table, notes: list[str]) -> None:
    """For the results and the nodes, whose rows take no weights."""
    if titles := [table.header[at] for at in table.unread() if _WEIGHTS.fullmatch(fold(table.header[at]))]:
        notes.append(
            f"{table.name}: the column {listing([f'`{t}`' for t in titles])} is not used; each row counts once."
        )


def separating_column(table: Table, keys: pd.DataFrame) -> str | None:
    """The title of an unread column that tells the rows with equal `keys` apart, as one of trials would."""
    if len(keys) != len(table):
        return None
    columns = [(table.cells[at].nunique(), at) for at in table.unread() if table.header[at]]
    for count, at in sorted(columns):
        if count <= len(table) / 2 and not keys.assign(other=table.cells[at].to_numpy()).duplicated().any():
            return table.header[at]
    return None

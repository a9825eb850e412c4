"""Survival data: statuses, and results that are spells with a start and a stop."""

from dataclasses import replace

import numpy as np
import pandas as pd
from jaxtyping import Bool

from app.common.errors import InputError
from app.common.text import canonical
from app.model.declaration import Declaration
from datamodules.study.nodes import names, series_names
from datamodules.study.plausibility import UNKNOWN
from datamodules.tables.cells import times
from datamodules.tables.table import Column, Table, stacked

YES = {"1", "true", "t", "yes", "y", "event", "dead", "died", "death", "deceased"}
NO = {"0", "false", "f", "no", "n", "censored", "alive"}
SPARED = "(?:is|right)?cens.*|alive|surviv.*|ltfu|lost"


def happened(column: Column, level: str = "") -> Bool[np.ndarray, " row"]:
    """The rows whose status is this `level` or, with none, says yes."""
    worded = column.labelled()
    if level:
        found = column.says([level]) | worded.says([level])
        if not found.any():
            raise InputError(f"{column.place}: no row has the status `{level}`. Correct it in data.events.")
        unknown = worded.matches(rf"{UNKNOWN}|\?|-?9+|<missing .*") | ~column.given & column.says(NO).any()
        column.doubt(unknown & ~found, "would count as no event. Fill it in, or leave the node out.")
        return found
    column = worded if worded.words <= YES | NO else column
    # Under such a title, a 1 may mark those who had no event.
    unclear = column.matches(r"[01].*|t|true|f|false|y|yes|no?") & column.titled(SPARED)
    column.refuse(
        unclear | ~column.says(YES | NO),
        "says neither that there was an event nor that there was none. Write 1 and 0 under the title `status` or, "
        f"in data.events, name the event's, as in `status: {column.name}=2` or `{column.name}=0`.",
    )
    return column.says(YES)


def spells_as_visits(table: Table, declaration: Declaration) -> Table:
    """A row at the start of each spell, and one at the stop of each node's last.

    A spell ends in the state of its column `to`, if it has one and its `status` does not deny it. Where no column
    says what state a spell is in, a node starts in the first, and goes on in the one that it reached.
    """
    test = declaration.tests[0]
    start = table.column("time")
    stop = table.column("stop")
    if not declaration.recorded:
        raise InputError("data.columns.stop: spells date the jumps between them. List those states in model.recorded.")
    to, status = (None if role == test.column else table.optional(role) for role in ("to", "status"))
    state = table.optional(test.column) if to else table.column(test.column)
    series = series_names(table)
    spells = pd.DataFrame({"series": series.codes if series else 0, "node": names(table, "node").codes})
    spells[["start", "stop"]] = times(stacked([start, stop], start.name), sets_origin=True).reshape(2, -1).T
    stop.refuse((spells.stop <= spells.start).to_numpy(), "is not after the spell's start. Correct one of the two.")
    spells["jumped"] = happened(status) if status else to.given if to else False
    # mstate gives a spell one row for each jump that could end it.
    spells = spells.sort_values(list(spells)).drop_duplicates(["series", "node", "start", "stop"], keep="last")
    order = spells.index.to_numpy()
    jumped = spells.jumped.to_numpy()
    goes_on = spells.duplicated(["series", "node"], keep="last").to_numpy()
    stop = stop.among(order)
    stop.refuse(
        goes_on & (spells.stop != spells.start.shift(-1)).to_numpy(),
        "is not where the node's next spell starts. Correct it or, after a gap, go on under a new name.",
    )
    reached = pd.Series(to.labelled().cells[order] if to else None, spells.index, object).where(jumped)
    if state:
        during = state.labelled().cells[order]
        ended = state.says(YES) & (canonical(state.name) in {"status", *YES})
        state.doubt(ended, "is read as the state during its spell. If it is the one at the stop, set data.columns.to.")
    else:
        owner = [spells.series, spells.node]
        during = reached.groupby(owner).shift().groupby(owner).ffill().fillna(test.results[0]).to_numpy()
    stop.refuse(jumped & ~goes_on & (to is None), "ends in a jump, but to which state? Set data.columns.to.")
    after = reached.fillna(pd.Series(during, spells.index))
    contradicted = goes_on & reached.notna() & (after.map(canonical) != list(map(canonical, np.roll(during, -1))))
    stop.refuse(contradicted.to_numpy(), "ends in another state than the next spell is in. Correct one of the two.")
    position = table.find(test.column) if state else len(table.header)
    opening = table.body.iloc[order].copy()
    closing = opening.copy()
    opening[position] = during
    closing[position] = after.to_numpy()
    closing[table.find("time")] = stop.cells
    header = table.header if state else [*table.header, test.column]
    return replace(table, header=header, body=pd.concat([opening, closing[~goes_on]]))

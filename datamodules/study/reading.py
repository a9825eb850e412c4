"""What a study's tables imply once they are put together, and the reader's account of them."""

import numpy as np
import pandas as pd
from jaxtyping import Bool, Float

from app.common.text import Doubt, counted, listing, rows_named
from app.config.data import DataOptions
from app.model.declaration import Declaration
from app.model.study import has_result
from datamodules.study.edges import EdgeRows
from datamodules.study.groups import Visits
from datamodules.study.population import Population
from datamodules.study.results import Results
from datamodules.tables.table import Table

FAR_WINDOW = 20  # spans of the data, from them to data.start or data.end


def note_windows(edges: EdgeRows, start: float, end: float, notes: list[str]) -> None:
    if edges.window is None:
        return
    never, limited = (edges.window[1] <= start) | (edges.window[0] > end), np.isfinite(edges.window).any(0)
    if never.any():
        kind = Doubt if 2 * never.sum() > limited.sum() else str
        notes.append(
            kind(
                f"{edges.table.name}: an edge never holds ({rows_named(edges.table.rows[never])}), as its start and "
                f"end lie outside the study's times, {start:g} to {end:g}. Give them as the results give their times."
            )
        )


def note_late_entries(
    presence: Float[np.ndarray, "2 member"], population: Population, span: tuple[float, float], notes: list[str]
) -> None:
    if len(absent := np.flatnonzero((presence[0] > span[1]) | (presence[1] < span[0]))):
        notes.append(
            f"The entry or exit of {counted(len(absent), 'node')} (first: {population.describe(absent[0])}) leaves no "
            f"stay within the study's times, {span[0]:g} to {span[1]:g}. Such a node plays no part."
        )


def note_pools(population: Population, notes: list[str]) -> None:
    if population.pools:
        largest = max(np.bincount(pool[pool >= 0]).max() for pool in population.pools.values())
        notes.append(
            f"Sets of up to {largest:,} nodes (layer {listing([name.strip('()') for name in population.pools])}) are "
            "too large to follow pair by pair. Where they are sampled, their contacts are counted in short steps, "
            "which is close but not exact. data.largest_paired sets the limit."
        )


def note_far_window(results: Results, options: DataOptions, notes: list[str]) -> None:
    """With dates in the table, one is apt to write a date, or a year, for data.start or data.end."""
    first, last = np.nanmin(results.time), np.nanmax(results.time)
    for key, time in (("start", options.start), ("end", options.end)):
        if results.origin and time is not None and max(first - time, time - last) > FAR_WINDOW * max(last - first, 7):
            notes.append(
                Doubt(f"data.{key}={time:g} counts days since {results.origin[:10]}, and lies far from every result.")
            )


def note_open_starts(
    declaration: Declaration, visits: Visits, fits: list[Bool[np.ndarray, "result state"]], notes: list[str]
) -> None:
    """For `initial: observed`, which is only what it says if each first result leaves one state."""
    if any(test.results and not test.probabilities for test in declaration.tests):
        return  # the test is a module, whose table the reader does not know
    tested = has_result(visits.values)
    first = np.full(visits.member.max() + 1, np.inf)
    np.minimum.at(first, visits.member[tested.any(1)], visits.time[tested.any(1)])
    possible = np.ones((len(first), len(declaration.states)), dtype=bool)
    for fit, span in zip(fits, declaration.cells, strict=True):
        for slot in range(span.start, tested.shape[1], declaration.cells[-1].stop) if len(fit) else ():
            rows = tested[:, slot] & (visits.time == first[visits.member])
            possible[visits.member[rows]] &= fit[visits.values[rows, slot].astype(int)]
    if (unsure := (possible.sum(1) > 1) & np.isfinite(first)).any():
        states = [state for state, fit in zip(declaration.states, possible[unsure.argmax()], strict=True) if fit]
        law = ", ".join(f"{state}: {f'p_{at}' if at else 'rest'}" for at, state in enumerate(declaration.states[:8]))
        notes.append(
            Doubt(
                f"model.initial is `observed`, but the first results of {counted(int(unsure.sum()), 'node')} fit "
                f"several states, such as {listing(states)}. These are assumed equally likely beforehand, which can "
                f"bias the rates. To learn their shares, set model.initial to {{{law}}}."
            )
        )


def account(tables: list[Table], dated_from: str | None, times: Float[np.ndarray, " time"]) -> dict[str, str]:
    lines = {}
    for table in tables:
        used = [table.header[at] for at in sorted(table.read)]
        unread = [table.header[at] or f"number {at + 1}" for at in table.unread()]
        lines[f"data.{table.role}"] = f"{table.name}: {counted(len(table), 'row')}; columns read: {listing(used, 20)}"
        lines[f"data.{table.role}"] += f"; left out: {listing(unread, 40)}" * bool(unread)
    if dated_from is not None and len(times):
        origin = pd.Timestamp(dated_from).as_unit("s")
        first, last = (origin + np.timedelta64(round(day * 86400), "s") for day in (times.min(), times.max()))
        lines["dates"] = f"{first.date()} to {last.date()}; times are days since {origin.date()}"
    return lines

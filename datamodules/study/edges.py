"""The edges file, and the rules for loops and repeats."""

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
from jaxtyping import Bool, Float, Int

from app.common.errors import InputError
from app.common.text import canonical, listing, rows_named, suggestion
from app.model.declaration import (
    ALL_PAIRS,
    EVERYONE,
    UNNAMED,
)
from datamodules.study.nodes import names, series_names
from datamodules.tables.cells import numbers, open_times, times, unit
from datamodules.tables.table import Column, Reader, Table

COLUMNS = ("source", "target", "weight", "series", "layer", "start", "end", "date")


@dataclass(frozen=True)
class EdgeRows:
    """The table of `data.edges`."""

    source: Column
    target: Column
    weight: Float[np.ndarray, " row"]
    series: Column | None
    window: Float[np.ndarray, "2 row"] | None
    layer: Int[np.ndarray, " row"] | None  # among the file's own layers
    layer_names: list[str]  # of each of those: its name if a term asks for it, else UNNAMED
    used: Bool[np.ndarray, " row"]  # whether any term acts along it
    table: Table


@dataclass(frozen=True)
class EdgeList:
    """Each direction in which a contact acts, sorted by series, source and target."""

    source: Int[np.ndarray, " edge"]
    target: Int[np.ndarray, " edge"]
    weight: Float[np.ndarray, " edge"]
    series: Int[np.ndarray, " edge"] | None  # None: they hold in every series
    window: Float[np.ndarray, "2 edge"] | None = None
    layer: Int[np.ndarray, " edge"] | None = None
    layer_names: tuple[str, ...] = ()

    def among(self, chosen: Int[np.ndarray, " chosen"]) -> "EdgeList":
        """These edges alone, in this order."""
        parts = {name: part[..., chosen] for name, part in vars(self).items() if isinstance(part, np.ndarray)}
        return replace(self, **parts)  # type: ignore[arg-type]


NO_EDGES = EdgeList(np.empty(0, dtype=np.int64), np.empty(0, dtype=np.int64), np.empty(0), None)


def read_edges(reader: Reader, layers: list[str | None]) -> EdgeRows:
    """`layers` are those that the terms act along; None stands for every edge."""
    table = reader.table("edges", COLUMNS)
    source, target, series = names(table, "source"), names(table, "target"), series_names(table)
    weight = np.ones(len(table))
    if column := table.optional("weight"):
        weight = numbers(column)
        column.refuse(weight < 0, "is a negative weight. Weights multiply rates, so give 0 or more.")
    layer, layer_names = _layers(table, layers)
    used = np.full(len(table), None in layers)
    if layer is not None:
        used |= np.array([name != UNNAMED for name in layer_names], bool)[layer]
    window = _windows(table)
    return EdgeRows(source, target, weight, series, window, layer, layer_names, used, table)


def _layers(table: Table, layers: list[str | None]) -> tuple[Int[np.ndarray, " row"] | None, list[str]]:
    column = table.optional("layer")
    worded = set(map(canonical, column.labelled().values)) if column else set()
    from_nodes = set(map(canonical, table.reader.options.layers))
    for name in worded & from_nodes:
        raise InputError(f"{table.name} has a layer `{name}`, and so does data.layers. Rename one of them.")
    wanted = [
        name for name in layers if name is not None and name not in (ALL_PAIRS, *from_nodes, *{EVERYONE} - worded)
    ]
    if not wanted and column is None:
        return None, []
    column = table.column("layer")
    if worded.issuperset(wanted):
        column = column.labelled()
    codes, own = pd.factorize(column.map(canonical, object), sort=True)
    for name in wanted:
        if name not in own:
            raise InputError(
                f"model.transitions: no edge in {table.name} has the layer `{name}`.{suggestion(name, own)} "
                f"Its layers are {listing([name for name in own if name]) or 'all empty'}. Correct one of the two."
            )
    if wanted and (others := [name for name in own if name and name not in wanted]):
        table.reader.note(
            f"{table.name}: no transition names the layer {listing(others)}; only terms with no layer use it."
        )
    return codes, [name if name in wanted else UNNAMED for name in own]


def _windows(table: Table) -> Float[np.ndarray, "2 row"] | None:
    window = np.stack([open_times(table, "start", -np.inf), open_times(table, "end", np.inf)])
    options = table.reader.options
    # A diary has one date for each contact, under either title.
    titled = [role for role in ("date", "time") if table.has(role) and "*" not in options.ignore]
    if (titled or "date" in options.columns) and not np.isfinite(window).any():
        column = table.column("date" if "date" in options.columns else titled[0])
        start = times(column)
        duration = options.resolution or unit(column, start)
        if not duration:
            raise InputError(f"{column.place} has exact times. Set data.resolution to how long a contact lasts.")
        table.reader.note(f"{column.place}: each contact lasts {duration:g}; data.resolution changes that.")
        window = np.stack([start, start + duration])
    for row in table.rows[window[1] <= window[0]]:
        raise InputError(
            f"{table.name}, row {row}: the edge's end is not after its start, so it never holds. "
            "A contact of one whole day ends on the next."
        )
    return window if np.isfinite(window).any() else None


def distinct_edges(
    rows: EdgeRows,
    source: Int[np.ndarray, " row"],
    target: Int[np.ndarray, " row"],
    series: Int[np.ndarray, " row"] | None,
) -> EdgeList:
    """Loops and edges of weight 0 go. A pair listed more than once, in one layer and window, counts once."""
    file, numbered, reader = rows.table.name, rows.table.rows, rows.table.reader

    def note(which: np.ndarray, what: str) -> None:
        if len(which):
            reader.note(f"{file}: {what} ({rows_named(np.sort(numbered[which]))}).")

    note(np.flatnonzero(source == target), "left out edges from a node to itself")
    note(np.flatnonzero(~rows.used), "left out the layers that no transition names")
    low, high = (
        (source, target) if reader.options.directed else (np.minimum(source, target), np.maximum(source, target))
    )
    within = np.zeros_like(source) if series is None else series
    keys = [*([] if rows.window is None else rows.window), *([] if rows.layer is None else [rows.layer])]
    keys += [high, low, within]
    order = np.lexsort((rows.weight, *keys))
    order = order[((source != target) & rows.used)[order]]
    earlier, later = order[:-1], order[1:]
    repeat = np.logical_and.reduce([key[earlier] == key[later] for key in keys])
    earlier, later = earlier[repeat], later[repeat]
    for at in np.flatnonzero(~np.isclose(rows.weight[earlier], rows.weight[later], rtol=1e-9, atol=0)):
        first, second = sorted((earlier[at], later[at]))
        ends = (column.cell(first) for column in (rows.source, rows.target))
        other = ", or set data.directed=true" if source[first] != source[second] else ""
        raise InputError(
            f"{file}, rows {numbered[first]} and {numbered[second]}: the edge between {' and '.join(ends)} has the "
            f"weights {rows.weight[first]} and {rows.weight[second]}. Keep one row per pair{other}."
        )
    note(later[source[earlier] == source[later]], "edges listed twice count once")
    note(later[source[earlier] != source[later]], "edges listed in both directions count once")
    kept = order[~np.isin(order, later)]
    note(kept[rows.weight[kept] == 0], "left out edges of weight 0")
    kept = kept[rows.weight[kept] > 0]
    source, target = low[kept], high[kept]
    if not reader.options.directed:
        source, target, kept = np.r_[source, target], np.r_[target, source], np.tile(kept, 2)
    edges = EdgeList(low, high, rows.weight, series, rows.window, rows.layer, tuple(rows.layer_names)).among(kept)
    return replace(edges, source=source, target=target).among(np.lexsort((target, source, within[kept])))

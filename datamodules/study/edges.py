"""The edges file, and the rules for loops and repeats."""

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
from jaxtyping import Bool, Float, Int

from app.common.errors import InputError
from app.common.text import fold, label, listing, rows_named, suggestion
from app.config.data import DataOptions
from app.model.declaration import ALL_PAIRS, EVERYONE, UNNAMED
from datamodules.study.doubts import check_names
from datamodules.tables.cells import numbers, open_times
from datamodules.tables.files import Source
from datamodules.tables.table import Column, Table, read_table

COLUMNS = ("source", "target", "weight", "series", "layer", "start", "end")


@dataclass(frozen=True)
class EdgeRows:
    source: Column
    target: Column
    weight: Float[np.ndarray, " row"]
    series: Column | None
    directed: bool
    window: Float[np.ndarray, "2 row"] | None
    layer: Int[np.ndarray, " row"] | None  # among the file's own layers
    layer_names: list[str]  # of each of those: its name if a term asks for it, else UNNAMED
    used: Bool[np.ndarray, " row"]  # whether any term acts along it
    table: Table


@dataclass(frozen=True)
class Edges:
    """Each direction in which a contact acts, sorted by series, source and target."""

    source: Int[np.ndarray, " edge"]
    target: Int[np.ndarray, " edge"]
    weight: Float[np.ndarray, " edge"]
    series: Int[np.ndarray, " edge"] | None  # None: they hold in every series
    window: Float[np.ndarray, "2 edge"] | None = None
    layer: Int[np.ndarray, " edge"] | None = None
    layer_names: tuple[str, ...] = ()

    def among(self, chosen: Int[np.ndarray, " chosen"]) -> "Edges":
        parts = {name: part[..., chosen] for name, part in vars(self).items() if isinstance(part, np.ndarray)}
        return replace(self, **parts)  # type: ignore[arg-type]


NO_EDGES = Edges(np.empty(0, dtype=np.int64), np.empty(0, dtype=np.int64), np.empty(0), None)


def read_edges(given: Source, layers: list[str | None], options: DataOptions, notes: list[str]) -> EdgeRows:
    """`layers` are those that the terms act along; None stands for every edge."""
    table = read_table(given, "edges", COLUMNS, options, notes)
    source, target = (check_names(table.column(end), "node", notes) for end in COLUMNS[:2])
    series = table.optional("series")
    series = series and check_names(series, "series", notes)
    column = table.column("weight") if "weight" in options.columns else table.optional("weight")
    weight = np.ones(len(table))
    if column is not None:
        weight = numbers(column, options)
        negative = np.bincount(column.codes, weight < 0, len(column.values)) > 0
        column.refuse(negative, "is a negative weight. Weights multiply rates, so give 0 or more.")
    at, columns = table.find("layer"), {fold(label(title)) for title in options.layers}
    own = set() if at is None else {fold(label(value)) for value in table.peek(at).labelled().values}
    for name in own & columns:
        raise InputError(f"{table.name} has a layer `{name}`, and so does data.layers. Rename one of them.")
    layer, names = _layers(
        table, [each for each in layers if each not in (None, ALL_PAIRS, *columns, *{EVERYONE} - own)], options, notes
    )
    used = np.full(len(table), None in layers)
    if layer is not None and None not in layers:
        used = np.array([name != UNNAMED for name in names], dtype=bool)[layer]
    window = _windows(table, options, notes)
    if unread := [f"`{table.header[at]}`" if table.header[at] else f"number {at + 1}" for at in table.unread()]:
        assumed = ["has weight 1"] * (column is None) + ["holds throughout"] * (window is None)
        effect = f", so every edge {' and '.join(assumed)}" if assumed else ""
        notes.append(
            f"{table.name}: the column {listing(unread)} is left out{effect}. "
            "To use one, set data.columns.weight, or likewise start, end, layer or series."
        )
    return EdgeRows(source, target, weight, series, options.directed, window, layer, names, used, table)


def _layers(
    table: Table, wanted: list, options: DataOptions, notes: list[str]
) -> tuple[Int[np.ndarray, " row"] | None, list[str]]:
    column = table.column("layer") if wanted or "layer" in options.columns else table.optional("layer")
    if column is None:
        return None, []
    if set(wanted) <= {fold(label(value)) for value in column.labelled().values}:
        column = column.labelled()
    codes, names = pd.factorize(np.array([fold(label(value)) for value in column.values], dtype=object), sort=True)
    for name in wanted:
        if name not in names:
            raise InputError(
                f"model.transitions: no edge in {table.name} has the layer `{name}`.{suggestion(name, names)} "
                f"Its layers are {listing([name for name in names if name]) or 'all empty'}. Correct one of the two."
            )
    if wanted and (others := [name for name in names if name and name not in wanted]):
        notes.append(f"{table.name}: no transition names the layer {listing(others)}; only terms with no layer use it.")
    return codes[column.codes], [name if name in wanted else UNNAMED for name in names]


def _windows(table: Table, options: DataOptions, notes: list[str]) -> Float[np.ndarray, "2 row"] | None:
    window = np.stack(
        [open_times(table, "start", -np.inf, options, notes), open_times(table, "end", np.inf, options, notes)]
    )
    if len(empty := np.flatnonzero(window[1] <= window[0])):
        raise InputError(
            f"{table.name}, row {table.rows[empty[0]]}: the edge's end is not after its start, so it never holds. "
            "A contact of one whole day ends on the next."
        )
    return window if np.isfinite(window).any() else None


def distinct_edges(
    rows: EdgeRows,
    source: Int[np.ndarray, " row"],
    target: Int[np.ndarray, " row"],
    series: Int[np.ndarray, " row"] | None,
    notes: list[str],
) -> Edges:
    """Loops and edges of weight 0 go. A pair listed more than once, in one layer and window, counts once."""
    file, numbered = rows.source.file, rows.source.rows

    def note(which: np.ndarray, what: str) -> None:
        if len(which):
            notes.append(f"{file}: {what} ({rows_named(np.sort(numbered[which]).tolist())}).")

    note(np.flatnonzero(source == target), "left out edges from a node to itself")
    note(np.flatnonzero(~rows.used), "left out the layers that no transition names")
    low, high = (source, target) if rows.directed else (np.minimum(source, target), np.maximum(source, target))
    within = np.zeros_like(source) if series is None else series
    keys = [*([] if rows.window is None else rows.window), *([] if rows.layer is None else [rows.layer])]
    keys += [high, low, within]
    order = np.lexsort((rows.weight, *keys))
    order = order[((source != target) & rows.used)[order]]
    earlier, later = order[:-1], order[1:]
    repeat = np.logical_and.reduce([key[earlier] == key[later] for key in keys])
    earlier, later = earlier[repeat], later[repeat]
    if len(conflicts := np.flatnonzero(~np.isclose(rows.weight[earlier], rows.weight[later], rtol=1e-9, atol=0))):
        first, second = sorted((earlier[conflicts[0]], later[conflicts[0]]))
        ends = (column.values[column.codes[first]] for column in (rows.source, rows.target))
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
    if not rows.directed:
        source, target, kept = np.r_[source, target], np.r_[target, source], np.tile(kept, 2)
    edges = Edges(low, high, rows.weight, series, rows.window, rows.layer, tuple(rows.layer_names)).among(kept)
    return replace(edges, source=source, target=target).among(np.lexsort((target, source, within[kept])))

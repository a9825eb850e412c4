"""The edges file, and the rules for loops and repeats."""

from dataclasses import dataclass

import numpy as np
from jaxtyping import Float, Int

from app.errors import InputError
from datamodules.cells import numbers
from datamodules.options import DataOptions
from datamodules.tables import Column, read_table
from datamodules.text import listing

COLUMNS = ("source", "target", "weight", "series")


@dataclass(frozen=True)
class EdgeRows:
    source: Column
    target: Column
    weight: Float[np.ndarray, " row"]
    series: Column | None


@dataclass(frozen=True)
class Edges:
    """Each contact in both directions, sorted by series, source and target."""

    source: Int[np.ndarray, " edge"]
    target: Int[np.ndarray, " edge"]
    weight: Float[np.ndarray, " edge"]
    series: Int[np.ndarray, " edge"] | None  # None: they hold in every series


NO_EDGES = Edges(np.empty(0, dtype=np.int64), np.empty(0, dtype=np.int64), np.empty(0), None)


def read_edges(path: str, options: DataOptions, notes: list[str]) -> EdgeRows:
    table = read_table(path, "edges", COLUMNS, options, notes)
    source, target, series = table.column("source").ids(), table.column("target").ids(), table.optional("series")
    column = table.column("weight") if "weight" in options.columns else table.optional("weight")
    weight = np.ones(len(table))
    if column is not None:
        weight = numbers(column, options)
        negative = np.bincount(column.codes, weight < 0, len(column.values)) > 0
        column.refuse(negative, "is a negative weight. Weights multiply rates, so give 0 or more.")
    used = {table.find(role) for role in COLUMNS}
    if column is None and (unused := [title for at, title in enumerate(table.header) if title and at not in used]):
        notes.append(f"{table.name}: every edge has weight 1. To use {listing(unused)}, set data.columns.weight.")
    return EdgeRows(source, target, weight, series and series.ids())


def undirected(
    rows: EdgeRows,
    source: Int[np.ndarray, " row"],
    target: Int[np.ndarray, " row"],
    series: Int[np.ndarray, " row"] | None,
    notes: list[str],
) -> Edges:
    """Loops and edges of weight 0 go. A pair listed more than once, either way round, counts once."""
    file, numbered = rows.source.file, rows.source.rows

    def note(which: np.ndarray, what: str) -> None:
        if len(which):
            notes.append(f"{file}: {what} (row {listing(np.sort(numbered[which]).tolist(), 3)}).")

    note(np.flatnonzero(source == target), "left out edges from a node to itself")
    low, high = np.minimum(source, target), np.maximum(source, target)
    within = np.zeros_like(source) if series is None else series
    order = np.lexsort((rows.weight, high, low, within))
    order = order[source[order] != target[order]]
    earlier, later = order[:-1], order[1:]
    repeat = (within[earlier] == within[later]) & (low[earlier] == low[later]) & (high[earlier] == high[later])
    earlier, later = earlier[repeat], later[repeat]
    if len(conflicts := np.flatnonzero(~np.isclose(rows.weight[earlier], rows.weight[later], rtol=1e-9, atol=0))):
        first, second = sorted((earlier[conflicts[0]], later[conflicts[0]]))
        ends = (column.values[column.codes[first]] for column in (rows.source, rows.target))
        raise InputError(
            f"{file}, rows {numbered[first]} and {numbered[second]}: the edge between {' and '.join(ends)} has the "
            f"weights {rows.weight[first]} and {rows.weight[second]}. Edges are undirected: keep one row per pair."
        )
    note(later[source[earlier] == source[later]], "edges listed twice count once")
    note(later[source[earlier] != source[later]], "edges listed in both directions count once")
    kept = np.setdiff1d(order, later, assume_unique=True)
    note(kept[rows.weight[kept] == 0], "left out edges of weight 0")
    kept = kept[rows.weight[kept] > 0]
    source, target, within = np.r_[low[kept], high[kept]], np.r_[high[kept], low[kept]], np.tile(within[kept], 2)
    order = np.lexsort((target, source, within))
    weight = np.tile(rows.weight[kept], 2)
    return Edges(source[order], target[order], weight[order], None if series is None else within[order])

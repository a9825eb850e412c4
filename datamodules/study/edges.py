"""The edges file, and the rules for loops and repeats."""

from dataclasses import dataclass

import numpy as np
import pandas as pd
from jaxtyping import Float, Int

from app.common.errors import InputError
from app.common.text import canonical, listing, rows_named, suggestion
from app.model.declaration import ALL_PAIRS, EVERYONE, UNNAMED
from datamodules.study.nodes import names, series_names
from datamodules.tables.cells import numbers, open_spans, times, unit
from datamodules.tables.table import Column, Reader, Table, is_listed

COLUMNS = ("source", "target", "weight", "series", "layer", "start", "end", "date")


@dataclass(frozen=True)
class EdgeRows:
    """The table of `data.edges`."""

    source: Column
    target: Column
    series: Column | None
    contacts: pd.DataFrame  # by row number: weight, layer, start, end, and whether it is `used` by any term
    table: Table


def read_edges(reader: Reader, layers: list[str | None]) -> EdgeRows:
    """`layers` are those that the terms act along; None stands for every edge."""
    table = reader.table("edges", COLUMNS)
    ends = names(table, "source"), names(table, "target")
    contacts = pd.DataFrame({"weight": 1.0, "layer": UNNAMED}, table.rows)
    if column := table.optional("weight"):
        contacts["weight"] = weight = numbers(column)
        column.refuse(weight < 0, "is a negative weight. Weights multiply rates, so give 0 or more.")
    if column := _layer_column(table, layers):
        contacts["layer"] = column.map(canonical, object)
    contacts["used"] = contacts.layer.isin(layers) | (None in layers)
    contacts["start"], contacts["end"] = _windows(table)
    return EdgeRows(*ends, series_names(table), contacts, table)


def _layer_column(table: Table, layers: list[str | None]) -> Column | None:
    """It must have each of the `layers` that no other table gives."""
    column = table.optional("layer")
    worded = column.labelled().words if column else set()
    from_nodes = set(map(canonical, table.reader.options.layers))
    for name in worded & from_nodes:
        raise InputError(f"{table.name} has a layer `{name}`, and so does data.layers. Rename one of them.")
    wanted = set(filter(None, layers)) - {ALL_PAIRS} - from_nodes - ({EVERYONE} - worded)
    if not wanted:
        return column
    column = table.column("layer")
    column = column.labelled() if wanted <= worded else column
    own = column.words - {""}
    for name in sorted(wanted - own):
        raise InputError(
            f"model.transitions: no edge in {table.name} has the layer `{name}`.{suggestion(name, own)} "
            f"Its layers are {listing(sorted(own)) or 'all empty'}. Correct one of the two."
        )
    if others := sorted(own - wanted):
        table.reader.note(
            f"{table.name}: no transition names the layer {listing(others)}; only terms with no layer use it."
        )
    return column


def _windows(table: Table) -> Float[np.ndarray, "2 row"]:
    window = open_spans(table, "start", "end")
    options = table.reader.options
    # A diary has one date for each contact, under either title.
    found = [role for role in ("date", "time") if table.has(role) and not is_listed(role, options.ignore)]
    titled = ["date"] if "date" in options.columns else found
    if titled and not np.isfinite(window).any():
        column = table.column(titled[0])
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
    return window


def distinct_edges(rows: EdgeRows, source: Int[np.ndarray, " row"], target: Int[np.ndarray, " row"]) -> pd.DataFrame:
    """The `contacts`, with a row for each direction in which one acts from its `source` to its `target`.

    Loops and edges of weight 0 go. A pair listed more than once, in one layer and window, counts once.
    """
    file = rows.table.name
    reader = rows.table.reader
    ends = np.stack([source, target])
    low, high = ends if reader.options.directed else np.sort(ends, axis=0)
    edges = rows.contacts.assign(source=source, target=target)
    edges["pair"] = edges.groupby(["layer", "end", "start", low, high]).ngroup()

    def without(marked: pd.Series, what: str) -> pd.DataFrame:
        if marked.any():
            reader.note(f"{file}: {what} ({rows_named(edges.index[marked])}).")
        return edges[~marked]

    edges = without(edges.source == edges.target, "left out edges from a node to itself")
    edges = without(~edges.used, "left out the layers that no transition names")
    first = edges.weight.groupby(edges.pair).transform("first")
    for row in edges.index[~np.isclose(edges.weight, first, rtol=1e-9, atol=0)]:
        raise InputError(
            f"{file}, rows {edges.pair.eq(edges.pair[row]).idxmax()} and {row}: one edge has the weights {first[row]} "
            f"and {edges.weight[row]}. Keep one row per pair or, if each is one direction, set data.directed=true."
        )
    edges = without(edges.duplicated(["pair", "source"]), "edges listed twice count once")
    edges = without(edges.pair.duplicated(), "edges listed in both directions count once")
    edges = without(edges.weight == 0, "left out edges of weight 0")
    if not reader.options.directed:
        edges = pd.concat([edges, edges.assign(source=edges.target, target=edges.source)])
    return edges.sort_values("pair")

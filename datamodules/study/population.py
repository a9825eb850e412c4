"""Which nodes each series holds, and how its edges split them into independent groups."""

from dataclasses import dataclass, field
from functools import cached_property

import numpy as np
import pandas as pd
from jaxtyping import Bool, Float, Int, Shaped
from scipy import sparse

from app.common.errors import InputError
from app.common.text import counted, listing
from app.model.declaration import ALL_PAIRS
from app.model.study import Group, Links
from datamodules.study.edges import EdgeRows, distinct_edges
from datamodules.study.nodes import Labels, NodeRows
from datamodules.study.results import ResultRows
from datamodules.tables.table import Column

MOST = {"nodes": 10_000_000, "edges": 100_000_000}  # over all series


@dataclass(frozen=True)
class Population:
    """A member is one node in one series. Members are sorted by series, then node; groups, by their first member."""

    series_labels: Labels
    node_labels: Labels
    series: Int[np.ndarray, " member"]
    node: Int[np.ndarray, " member"]
    node_row: Int[np.ndarray, " member"]  # its position in the table of nodes, if there is one
    row_member: Int[np.ndarray, " row"]  # whom each row of the results is about
    edges: pd.DataFrame  # as `distinct_edges` gives them, between members
    group: Int[np.ndarray, " member"]
    presence: Float[np.ndarray, "2 member"]  # entry and exit; infinite where there is none
    links: Links | None = None
    covariates: dict[str, Float[np.ndarray, " member"]] = field(default_factory=dict)
    censored: Float[np.ndarray, "member state"] | float = np.inf  # when a status ends the record of jumps into each
    layers: dict[str, Shaped[np.ndarray, " member"]] = field(default_factory=dict)
    pools: dict[str, Int[np.ndarray, " member"]] = field(default_factory=dict)

    def __len__(self) -> int:
        return len(self.node)

    @cached_property
    def members(self) -> list[Int[np.ndarray, " node"]]:
        """Those of each group."""
        return split_by(self.group)

    @cached_property
    def position(self) -> Int[np.ndarray, " member"]:
        """Each member's among those of its group."""
        return pd.Series(self.group).groupby(self.group).cumcount().to_numpy()

    def entries(self, groups: list[Group]) -> tuple[Float[np.ndarray, " member"], Bool[np.ndarray, " member"]]:
        """When the initial law holds for each member, and whether it is ever there within its group's span."""
        start, end = np.array([(group.start, group.end) for group in groups])[self.group].T
        entry = np.maximum(self.presence[0], start)
        return entry, entry <= np.minimum(self.presence[1], end)

    def describe(self, member: int | np.integer) -> str:
        """Its node and series, for messages."""
        series = f" of series {self.series_labels.names[self.series[member]]}" if len(self.series_labels) > 1 else ""
        return f"node {self.node_labels.names[self.node[member]]}{series}"


def populate(
    results: ResultRows | None,
    nodes: NodeRows | None,
    rows: EdgeRows | None,
    layers: list[str | None],
    count: int,
    others: bool,
) -> Population:
    """Without `results` there are `count` series, unless the other files name their own. Terms act along `layers`.

    With `others`, the edges are not the only contacts.
    """
    node_labels, unknown_node = _node_labels(results, nodes, rows)
    series_labels, unknown_series = _series_labels(results, nodes, rows, count)
    size = len(node_labels)

    def keys(node: Column, series: Column | None) -> Int[np.ndarray, " row"]:
        within = series_labels.positions(series, unknown_series) if series else 0
        return within * size + node_labels.positions(node, unknown_node)

    row_keys = keys(results.node, results.series) if results else np.empty(0, int)
    named = [(results.node, row_keys)] if results else []  # columns that put a node in a series
    edges = pd.DataFrame(columns=["source", "target", "weight", "layer", "start", "end"], dtype=int)
    if rows:
        source = keys(rows.source, rows.series)
        target = keys(rows.target, rows.series)
        if rows.series:
            named += [(rows.source, source), (rows.target, target)]
        if set(layers) - {ALL_PAIRS}:
            edges = distinct_edges(rows, source, target)
        else:
            cause = "a `kernel` without a `layer` acts between all pairs" if layers else "no transition has a `contact`"
            rows.table.reader.note(f"{rows.table.name}: the edges play no part, because {cause}.")
    shared = not (rows and rows.series)  # the edges hold in every series
    listed = keys(nodes.node, nodes.series) if nodes else np.empty(0, int)
    if nodes and nodes.series:
        members = np.sort(listed)
        for column, wanted in named:
            problem = f"is a node that {nodes.table.name} does not list in this row's series. Add it there."
            column.refuse(~np.isin(wanted, members), problem)
    elif nodes or not named:
        _refuse_size(len(series_labels) * size, "nodes")
        members = np.arange(len(series_labels) * size)
    else:
        members = np.unique(np.concatenate([wanted for _, wanted in named]))
        if shared:  # a series that has a row for a node also holds all that the edges connect to it
            component = components(size, ends_of(edges))
            series, touched = np.divmod(np.unique(members // size * size + component[members % size]), size)
            query, node = matches(touched, component, "nodes")
            members = np.sort(series[query] * size + node)
    series, node = np.divmod(members, size)
    source, target = ends_of(edges)
    if shared:
        member, edge = matches(node, source, "edges")
        edges = edges.iloc[edge]
        source = members[member]
        target = series[member] * size + target[edge]
    find = pd.Index(members).get_indexer
    edges = edges.assign(source=find(source), target=find(target))
    edges = edges[edges.target >= 0]  # the table of nodes may leave the other end out of this series
    if rows and set(layers) - {ALL_PAIRS} and not others:
        for labels, own, noun in ((node_labels, node, "node"), (series_labels, series, "series")):
            if len(alone := np.setdiff1d(own, own[ends_of(edges)])):
                rows.table.reader.note(
                    f"{rows.table.name}: no edge, and so no contact, reaches {counted(len(alone), noun)}: "
                    f"{listing([f'`{labels.names[at]}`' for at in alone], 5)}."
                )
    node_row = pd.Index(listed).get_indexer(members if nodes and nodes.series else node)
    group = np.arange(len(members))  # until they are linked
    return Population(
        series_labels, node_labels, series, node, node_row, find(row_keys), edges, group, always(len(node))
    )


def _node_labels(results: ResultRows | None, nodes: NodeRows | None, rows: EdgeRows | None) -> tuple[Labels, str]:
    """The known nodes, and what to say about any other."""
    if nodes:
        unknown = f"is an unknown node: {nodes.table.name} lacks it. Correct it, or add it there."
        return Labels(nodes.node.values), unknown
    if results:
        labels = Labels(results.node.values)
        labels.refuse_lookalikes(results.node)
        return labels, (
            f"is an unknown node: it has no row in {results.table.name}. "
            "Correct it or, if it was never tested, list all nodes in a data.nodes file."
        )
    if not rows or rows.contacts.empty:
        raise InputError("There are no nodes to simulate. Set data.nodes, data.edges or data.observations.")
    return Labels(rows.source.values + rows.target.values), ""


def _series_labels(
    results: ResultRows | None, nodes: NodeRows | None, rows: EdgeRows | None, count: int
) -> tuple[Labels, str]:
    columns = [part.series for part in (nodes, results, rows) if part and part.series]
    if not columns:
        _refuse_size(count, "nodes")
        return Labels(map(str, range(1 if results else count))), ""
    if results and not results.series:
        raise InputError(
            f"{columns[0].table.name} has the column `{columns[0].name}`, but {results.table.name} does not. "
            "Add it there, or remove it."
        )
    labels = Labels(columns[0].values)
    if not (nodes and nodes.series):
        labels.refuse_lookalikes(columns[0])
    return labels, f"is an unknown series: {columns[0].table.name} lacks it. Correct it, or add it there."


def _refuse_size(count: int, what: str) -> None:
    if count > MOST[what]:
        raise InputError(
            f"The series hold {count:,} {what} together; the most is {MOST[what]:,}. Use fewer series or, if each "
            "has its own nodes, give data.nodes and data.edges a `series` column."
        )


def components(size: int, edge_index: Int[np.ndarray, "2 edge"]) -> Int[np.ndarray, " node"]:
    """Each node's connected component, numbered in the order of their first nodes."""
    graph = sparse.coo_array((np.ones(edge_index.shape[1]), edge_index), shape=(size, size))
    return sparse.csgraph.connected_components(graph, directed=False)[1].astype(int)


def ends_of(edges: pd.DataFrame) -> Int[np.ndarray, "2 edge"]:
    """The sources and the targets."""
    return np.stack([edges.source, edges.target])


def always(count: int) -> Float[np.ndarray, "2 span"]:
    """So many spans of time, with no start and no end."""
    return np.repeat([[-np.inf], [np.inf]], count, axis=1)


def split_by(owner: Int[np.ndarray, " item"], count: int = 0) -> list[Int[np.ndarray, " own"]]:
    """The positions of the items of each owner, of which there are at least `count`."""
    return np.split(np.argsort(owner, kind="stable"), np.bincount(owner, minlength=count).cumsum()[:-1])


def ranges(
    first: Int[np.ndarray, " range"], counts: Int[np.ndarray, " range"]
) -> tuple[Int[np.ndarray, " item"], Int[np.ndarray, " item"]]:
    """Runs of consecutive numbers, end to end: the run that each belongs to, and the number."""
    run = np.arange(len(counts)).repeat(counts)
    return run, np.arange(len(run)) + (first - counts.cumsum() + counts)[run]


def matches(
    wanted: Int[np.ndarray, " query"], items: Int[np.ndarray, " item"], what: str
) -> tuple[Int[np.ndarray, " match"], Int[np.ndarray, " match"]]:
    """Every pair of a query and an item that are equal. They are nodes or edges, as `what` says."""
    order = np.argsort(items, kind="stable")
    first, last = np.searchsorted(items[order], [wanted, wanted + 1])
    _refuse_size(np.sum(last - first), what)
    query, place = ranges(first, last - first)
    return query, order[place]

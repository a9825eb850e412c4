"""Which nodes each series holds, and how its edges split them into independent groups."""

from dataclasses import dataclass, field

import numpy as np
from jaxtyping import Float, Int, Shaped
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components

from app.common.errors import InputError
from app.common.text import counted, listing
from app.model.declaration import ALL_PAIRS
from app.model.study import Links
from datamodules.study.edges import NO_EDGES, EdgeList, EdgeRows, distinct_edges
from datamodules.study.nodes import Labels, NodeRows
from datamodules.study.results import ResultRows
from datamodules.tables.table import Column

MOST_MEMBERS = 10_000_000
MOST_EDGES = 100_000_000


@dataclass(frozen=True)
class Population:
    """A member is one node in one series. Members are sorted by series, then node; groups, by their first member."""

    series_labels: Labels
    node_labels: Labels
    series: Int[np.ndarray, " member"]
    node: Int[np.ndarray, " member"]
    group: Int[np.ndarray, " member"]
    edge_index: Int[np.ndarray, "2 edge"]  # members
    edge_weight: Float[np.ndarray, " edge"]
    row_member: Int[np.ndarray, " row"]  # whom each row of the results is about
    edges: EdgeList  # as listed, for their layers and windows
    links: Links | None = None
    covariates: dict[str, Float[np.ndarray, " member"]] = field(default_factory=dict)
    presence: Float[np.ndarray, "2 member"] | None = None
    censored: Float[np.ndarray, "member state"] | float = np.inf  # when a status ends the record of jumps into each
    layers: dict[str, Shaped[np.ndarray, " member"]] = field(default_factory=dict)
    pools: dict[str, Int[np.ndarray, " member"]] = field(default_factory=dict)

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
    contact = any(layer != ALL_PAIRS for layer in layers)
    node_labels, unknown_node = _node_labels(results, nodes, rows)
    series_labels, unknown_series = _series_labels(results, nodes, rows, count)
    size = len(node_labels)

    def keys(node: Column, series: Column | None) -> Int[np.ndarray, " row"]:
        within = 0 if series is None else series_labels.positions(series, unknown_series)
        return within * size + node_labels.positions(node, unknown_node)

    row_keys = np.empty(0, dtype=np.int64) if results is None else keys(results.node, results.series)
    named = [] if results is None else [(results.node, row_keys)]  # columns that put a node in a series
    edges = NO_EDGES
    if rows is not None:
        source, target = keys(rows.source, rows.series), keys(rows.target, rows.series)
        if rows.series is not None:
            named += [(rows.source, source), (rows.target, target)]
        if contact:
            within = None if rows.series is None else source // size
            edges = distinct_edges(rows, source % size, target % size, within)
        else:
            cause = "a `kernel` without a `layer` acts between all pairs" if layers else "no transition has a `contact`"
            rows.table.reader.note(f"{rows.table.name}: the edges play no part, because {cause}.")
    if nodes is not None and nodes.series is not None:
        members = np.unique(keys(nodes.node, nodes.series))
        for column, wanted in named:
            problem = f"is a node that {nodes.table.name} does not list in this row's series. Add it there."
            column.refuse(~np.isin(wanted, members), problem)
    elif nodes is not None or (results is None and not named):
        _refuse_size(len(series_labels) * size, MOST_MEMBERS, "nodes")
        members = np.arange(len(series_labels) * size)
    else:
        members = np.unique(np.concatenate([wanted for _, wanted in named]))
        if edges.series is None:
            members = _with_components(members, edges, size)
    edge_index, edges = _between_members(members, edges, size)
    if contact and rows is not None and not others:
        alone = np.setdiff1d(members % size, members[edge_index.ravel()] % size)
        if len(alone):
            names = listing([f"`{node_labels.names[node]}`" for node in alone], 5)
            rows.table.reader.note(
                f"{rows.table.name}: no edge, and so no contact, reaches {counted(len(alone), 'node')}: {names}."
            )
        if rows.series is not None and len(bare := np.setdiff1d(members // size, source // size)):
            names = listing([f"`{series_labels.names[series]}`" for series in bare], 5)
            rows.table.reader.note(f"{rows.table.name}: there is no edge in {counted(len(bare), 'series')}: {names}.")
    group = components(len(members), edge_index)
    row_member = np.searchsorted(members, row_keys)
    return Population(
        series_labels, node_labels, members // size, members % size, group, edge_index, edges.weight, row_member, edges
    )


def _node_labels(results: ResultRows | None, nodes: NodeRows | None, rows: EdgeRows | None) -> tuple[Labels, str]:
    """The known nodes, and what to say about any other."""
    if nodes is not None:
        return Labels(
            nodes.node.values
        ), f"is an unknown node: {nodes.table.name} lacks it. Correct it, or add it there."
    if results is not None:
        labels = Labels(results.node.values)
        labels.refuse_lookalikes(results.node, "list both in a data.nodes file")
        return labels, (
            f"is an unknown node: it has no row in {results.table.name}. "
            "Correct it or, if it was never tested, list all nodes in a data.nodes file."
        )
    if rows is None or not len(rows.weight):
        raise InputError("There are no nodes to simulate. Set data.nodes, data.edges or data.observations.")
    return Labels(rows.source.values + rows.target.values), ""


def _series_labels(
    results: ResultRows | None, nodes: NodeRows | None, rows: EdgeRows | None, count: int
) -> tuple[Labels, str]:
    columns = [part.series for part in (nodes, results, rows) if part is not None and part.series is not None]
    if not columns:
        _refuse_size(count if results is None else 1, MOST_MEMBERS, "nodes")
        return Labels(map(str, range(count if results is None else 1))), ""
    if results is not None and results.series is None:
        raise InputError(
            f"{columns[0].table.name} has the column `{columns[0].name}`, but {results.table.name} does not. "
            "Add it there, or remove it."
        )
    labels = Labels(columns[0].values)
    if nodes is None or nodes.series is None:
        labels.refuse_lookalikes(columns[0], "list both in the series column of a data.nodes file")
    return labels, f"is an unknown series: {columns[0].table.name} lacks it. Correct it, or add it there."


def _refuse_size(count: int, most: int, what: str) -> None:
    if count > most:
        raise InputError(
            f"The series hold {count:,} {what} together; the most is {most:,}. Use fewer series or, if each "
            "has its own nodes, give data.nodes and data.edges a `series` column."
        )


def components(size: int, edge_index: Int[np.ndarray, "2 edge"]) -> Int[np.ndarray, " node"]:
    """Each node's connected component, numbered in the order of their first nodes."""
    graph = coo_array((np.ones(edge_index.shape[1], dtype=bool), tuple(edge_index)), shape=(size, size))
    component = connected_components(graph, directed=False)[1]
    first = np.unique(component, return_index=True)[1]
    return np.argsort(np.argsort(first))[component]


def ranges(
    first: Int[np.ndarray, " range"], counts: Int[np.ndarray, " range"]
) -> tuple[Int[np.ndarray, " item"], Int[np.ndarray, " item"]]:
    """Runs of consecutive numbers, end to end: the run that each belongs to, and the number."""
    run = np.arange(len(counts)).repeat(counts)
    return run, np.arange(len(run)) + (first - counts.cumsum() + counts)[run]


def _matches(
    ordered: Int[np.ndarray, " item"], wanted: Int[np.ndarray, " query"], most: int, what: str
) -> tuple[Int[np.ndarray, " match"], Int[np.ndarray, " match"]]:
    """Every pair of a query and an item that are equal."""
    first = np.searchsorted(ordered, wanted)
    counts = np.searchsorted(ordered, wanted, side="right") - first
    _refuse_size(int(counts.sum()), most, what)
    return ranges(first, counts)


def _with_components(members: Int[np.ndarray, " seen"], edges: EdgeList, size: int) -> Int[np.ndarray, " member"]:
    """A series that has a row for a node also holds all that the shared edges connect to it."""
    component = components(size, np.stack([edges.source, edges.target]))
    series, touched = np.divmod(np.unique(members // size * size + component[members % size]), size)
    order = np.argsort(component, kind="stable")
    query, item = _matches(component[order], touched, MOST_MEMBERS, "nodes")
    return np.sort(series[query] * size + order[item])


def _between_members(
    members: Int[np.ndarray, " member"], edges: EdgeList, size: int
) -> tuple[Int[np.ndarray, "2 edge"], EdgeList]:
    if edges.series is not None:
        return np.searchsorted(members, edges.series * size + np.stack([edges.source, edges.target])), edges
    source, edge = _matches(edges.source, members % size, MOST_EDGES, "edges")
    wanted = members[source] // size * size + edges.target[edge]
    target = np.searchsorted(members, wanted).clip(max=len(members) - 1)
    present = members[target] == wanted  # the nodes file may leave the other end out of this series
    return np.stack([source[present], target[present]]), edges.among(edge[present])


def node_rows(population: Population, nodes: NodeRows) -> Int[np.ndarray, " member"]:
    """Each member's position in the table of nodes."""
    listed, wanted = population.node_labels.positions(nodes.node), population.node
    if nodes.series is not None:
        size = len(population.node_labels)
        listed = population.series_labels.positions(nodes.series) * size + listed
        wanted = population.series * size + wanted
    order = np.argsort(listed)
    return order[np.searchsorted(listed[order], wanted)]

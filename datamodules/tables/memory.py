"""Data frames and graphs as tables of text, so that they get every check that files get."""

import os
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from app.common.errors import InputError
from app.common.text import listing, suggestion
from app.config.data import TABLES, DataOptions


def text_tables(given: Mapping[str, Any], options: DataOptions) -> tuple[dict[str, pd.DataFrame], DataOptions]:
    """The frames among `given`, by role, and `options` with the paths among them and a graph's direction.

    `edges` may be a networkx graph or a torch_geometric `Data`, which also lists the nodes unless a table does.
    """
    for role in given:
        if role not in TABLES:
            raise InputError(f"`{role}` is not a table of a study.{suggestion(role, TABLES)} Use {listing(TABLES)}.")
    paths: dict[str, Any] = {role: os.fspath(at) for role, at in given.items() if isinstance(at, str | os.PathLike)}
    frames = {role: data for role, data in given.items() if data is not None and role not in paths}
    options = replace(options, **paths)
    if (graph := _graph_tables(frames.get("edges"))) is not None:
        frames["edges"], nodes, directed = graph
        options = replace(options, directed=directed)
        if options.nodes is None:
            frames.setdefault("nodes", nodes)
    return {role: _as_text(frame, role) for role, frame in frames.items()}, options


def _graph_tables(graph: Any) -> tuple[pd.DataFrame, pd.DataFrame, bool] | None:
    """The edges, the nodes, and whether the edges are directed. None if this is no graph."""
    if hasattr(graph, "adjacency"):  # networkx's
        from networkx import to_pandas_edgelist

        edges = to_pandas_edgelist(graph, dtype=object)
        if "weight" in edges:
            edges["weight"] = edges["weight"].fillna(1)  # as in networkx
        rows = [{**more, "node": node} for node, more in graph.nodes(data=True)]
        return edges, pd.DataFrame(rows, dtype=object), graph.is_directed()
    if not hasattr(graph, "num_nodes"):  # torch_geometric's
        return None
    if graph.edge_index is None or graph.edge_index.ndim != 2 or len(graph.edge_index) != 2:
        raise InputError("edges: the graph needs an `edge_index` of shape [2, edges].")
    edges = pd.DataFrame(graph.edge_index.cpu().numpy().T, columns=["source", "target"])
    if graph.edge_weight is not None:
        if graph.edge_weight.numel() != len(edges):
            raise InputError(
                f"edges: `edge_weight` has {graph.edge_weight.numel()} values for {len(edges)} edges. Give one each."
            )
        edges["weight"] = graph.edge_weight.detach().cpu().double().numpy().ravel()
    return edges, pd.DataFrame({"node": np.arange(graph.num_nodes)}), True


def _as_text(frame: Any, role: str) -> pd.DataFrame:
    if not isinstance(frame, pd.DataFrame):
        kinds = "a data frame, a networkx or torch_geometric graph," if role == "edges" else "a data frame"
        raise InputError(f"{role} is a {type(frame).__name__}. Give {kinds} or a path.")
    if frame.columns.has_duplicates:
        raise InputError(f"{role} has two columns named `{frame.columns[frame.columns.duplicated()][0]}`. Rename one.")
    frame = frame.reset_index([name for name in frame.index.names if name is not None and name not in frame])
    return frame.astype(object).map(str).where(frame.notna(), "").rename(columns=str).reset_index(drop=True)

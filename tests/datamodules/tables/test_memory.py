"""Tables given as frames and graphs, and columns of numbers."""

import io
from dataclasses import replace

import networkx as nx
import numpy as np
import pandas as pd
import pytest

from app.__main__ import main
from app.common.errors import InputError
from app.config.data import DataOptions
from app.model import declaration
from datamodules.study.panel import read_panel
from tests.helpers.panels import ALONE, MODEL, RESULTS, plain

TITRES = replace(ALONE, tests=(MODEL.tests[1], declaration.Test("titre", (), ())))


def frame(text):
    return pd.read_csv(io.StringIO(text.replace(" ", "\n")))


def read(model=MODEL, options=None, **frames):
    return read_panel(options or DataOptions(), model, None, frames=frames)


def test_frames_paths_and_graphs_give_the_same_study(tmp_path):
    results, edges = frame(RESULTS), frame("source,target,weight a,b,0.25")
    results.to_csv(tmp_path / "results.csv", index=False)
    edges.to_csv(tmp_path / "edges.csv", index=False)
    files = DataOptions(observations=str(tmp_path / "results.csv"), edges=str(tmp_path / "edges.csv"))
    expected, graph = plain(read(options=files)), nx.Graph([("a", "b", {"weight": 0.25})])
    graph.add_node("c")
    assert plain(read(observations=results, edges=edges)) == expected
    assert plain(read(observations=results.set_index(["node", "time"]), edges=tmp_path / "edges.csv")) == expected
    assert plain(read(observations=tmp_path / "results.csv", edges=graph, nodes=None)) == expected


def test_a_torch_geometric_graph_is_directed_as_listed():
    import torch
    from torch_geometric.data import Data

    graph = Data(edge_index=torch.tensor([[1], [0]]), edge_weight=torch.tensor([0.5]), num_nodes=3)
    results = frame("node,time,pcr,look 0,1,0,well")
    pair, single = read(observations=results, edges=graph).train
    assert (pair.nodes, single.nodes) == (("0", "1"), ("2",))
    assert (pair.edge_index.tolist(), pair.edge_weight.tolist()) == ([[1], [0]], [0.5])
    graph.edge_weight = torch.ones(2)
    with pytest.raises(InputError, match="2 values for 1 edges"):
        read(observations=results, edges=graph)


def test_messages_name_the_role_and_count_rows_from_one():
    with pytest.raises(InputError, match=r"^edges, row 2, column weight: `-1` is a negative"):
        read(observations=frame(RESULTS), edges=frame("source,target,weight a,b,1 b,c,-1").set_axis([7, 7]))
    with pytest.raises(InputError, match=r"^observations is a list"):
        read(observations=[])
    with pytest.raises(InputError, match="Did you mean `edges`"):
        read(edge=frame(RESULTS))


@pytest.mark.parametrize(
    "text",
    [
        "node,time,look,titre a,1,ill,-1 a,2,well, a,3,,2.5",
        "node,time,test,result a,1,look,ill a,1,titre,-1 a,2,look,well a,2,titre,NA a,3,titre,2.5",
        "node,look_1,look_2,titre_1,titre_3 a,ill,well,-1,2.5",
    ],
)
def test_a_numeric_test_makes_the_results_floats(text):
    (group,) = read(TITRES, observations=frame(text)).train
    assert group.results.dtype == np.float32
    np.testing.assert_array_equal(group.results[:, 0], [[1, -1], [0, np.nan], [np.nan, 2.5]])


def test_numeric_results_repeat_and_are_checked():
    (group,) = read(TITRES, observations=frame("node,time,look,titre a,1,,3 a,1,,-1")).train
    np.testing.assert_array_equal(group.results[0, 0], [np.nan, -1, np.nan, 3])
    for cell, problem in (("high", "is not a number"), ("1e50", "is too large")):
        with pytest.raises(InputError, match=f"observations, row 2, column titre: .* {problem}"):
            read(TITRES, observations=frame(f"node,time,look,titre a,1,,3 a,2,,{cell}"))


@pytest.mark.parametrize("command", [[], ["fit"], ["infer"], ["simulate"], ["dashboard"]])
def test_version(command, capsys):
    assert main([*command, "--version"]) == 0
    assert capsys.readouterr().out.startswith("latent-ips ")

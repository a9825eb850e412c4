import gc
import math
import weakref

import networkx
import numpy as np
import pytest
import torch

from app.common.errors import InputError
from app.model.batch import make_batch
from app.twists.networks.graph_statistics import cycle_counts, dense_graph
from app.twists.networks.transformer import GraphTransformer
from tests.helpers.dense_chain import make_group

RANDOM = networkx.gnp_random_graph(9, 0.5, seed=0)
# The ring and the clique have repeated eigenvalues; the lone node has none but 0.
SHAPES = [networkx.cycle_graph(6), networkx.empty_graph(1), RANDOM, networkx.complete_graph(4)]


def lay_out(shapes, weight=0.5, device="cpu", dtype=torch.float64):
    groups = [make_group(len(shape), [(*edge, weight) for edge in shape.to_directed().edges]) for shape in shapes]
    return make_batch(groups, math.inf, device=device, dtype=dtype).graph


@pytest.fixture
def network():
    torch.manual_seed(0)
    return GraphTransformer(3, width=8, layers=3, heads=2, edge_width=4, global_width=4).double()


@pytest.fixture
def features():
    return torch.randn(20, 5, 3, dtype=torch.float64, generator=torch.Generator().manual_seed(1))


@pytest.mark.parametrize("shape", [*SHAPES, networkx.complete_graph(7), networkx.petersen_graph()])
def test_cycle_counts_agree_with_networkx(shape):
    cycles = list(networkx.simple_cycles(shape, length_bound=6))
    through, total = cycle_counts(torch.tensor(networkx.to_numpy_array(shape))[None])
    assert total[0].tolist() == [sum(len(cycle) == length for cycle in cycles) for length in (3, 4, 5, 6)]
    for node in shape:
        lengths = [len(cycle) for cycle in cycles if node in cycle]
        assert through[0, node].tolist() == [lengths.count(length) for length in (3, 4, 5)]


def test_spectrum_agrees_with_networkx():
    dense = dense_graph(lay_out([RANDOM, networkx.path_graph(12)]))
    values, vectors = np.linalg.eigh(networkx.laplacian_matrix(RANDOM).toarray())
    np.testing.assert_allclose(dense.groups[0, 4:9], values[1:6] / 9)
    np.testing.assert_allclose(dense.nodes[0, :9, 3:], np.abs(vectors[:, 1:3]), atol=1e-9)


def test_padding_other_groups_and_other_copies_change_nothing(network, features):
    sizes = [len(shape) for shape in SHAPES]
    together = network(features, lay_out(SHAPES))
    for shape, own, expected in zip(SHAPES, features.split(sizes), together.split(sizes), strict=True):
        torch.testing.assert_close(network(own[:, 2:3], lay_out([shape])), expected[:, 2:3])


def test_the_order_of_the_nodes_changes_nothing_but_the_weights_do(network, features):
    order = [4, 7, 0, 2, 8, 1, 3, 6, 5]
    output = network(features[:9], lay_out([RANDOM]))
    shuffled = networkx.relabel_nodes(RANDOM, {old: new for new, old in enumerate(order)})
    torch.testing.assert_close(network(features[order], lay_out([shuffled])), output[order])
    assert not torch.allclose(network(features[:9], lay_out([RANDOM], weight=2.0)), output)


@pytest.mark.parametrize("pairs", [1, 2 * 81, 15 * 81])
def test_chunks_change_neither_values_nor_gradients(network, features, pairs, monkeypatch):
    graph = lay_out(SHAPES)
    whole = network(features.requires_grad_(), graph)
    monkeypatch.setattr(GraphTransformer, "max_pairs", pairs)
    monkeypatch.setattr(GraphTransformer, "cpu_pairs", pairs)
    with torch.no_grad():
        torch.testing.assert_close(network(features, graph), whole)
    gradients = [torch.autograd.grad(output.square().sum(), features) for output in (whole, network(features, graph))]
    torch.testing.assert_close(*gradients)


def test_gradients_are_right_and_reach_every_weight(network, features):
    graph = lay_out(SHAPES)
    with torch.inference_mode():
        network(features, graph)  # fills the cache, which training must still be able to use
    assert torch.autograd.gradcheck(lambda x: network(x, graph), features[:, :1].requires_grad_(), fast_mode=True)
    network(features, graph).square().sum().backward()
    assert all(weight.grad.isfinite().all() and weight.grad.any() for weight in network.parameters())


def test_statistics_are_kept_only_while_the_graph_lives():
    graph = lay_out(SHAPES)
    kept = weakref.ref(dense_graph(graph))
    assert dense_graph(graph) is kept()
    del graph
    gc.collect()
    assert kept() is None


@pytest.mark.parametrize("pairs", [10 * 81, GraphTransformer.max_pairs])
def test_nothing_is_read_from_the_device(pairs, monkeypatch):
    monkeypatch.setattr(GraphTransformer, "max_pairs", pairs)
    graph = lay_out(SHAPES, device="meta", dtype=torch.float32)
    output = GraphTransformer(3).to("meta")(torch.empty(20, 5, 3, device="meta"), graph)
    output.sum().backward()
    assert output.shape == (20, 5, 64)


def test_half_precision_stays_close(network, features):
    graph, network = lay_out(SHAPES, dtype=torch.float32), network.float()
    with torch.autocast("cpu", torch.bfloat16):
        rough = network(features.float(), graph)
    torch.testing.assert_close(rough.float(), network(features.float(), graph), atol=0.05, rtol=0)


def test_bad_sizes_are_refused(network):
    with pytest.raises(InputError, match=r"1,025 nodes.*network\.encoder=sparse"):
        network(torch.zeros(1025, 1, 3), lay_out([networkx.path_graph(1025)]))
    with pytest.raises(InputError, match=r"network\.heads"):
        GraphTransformer(3, width=10, heads=4)

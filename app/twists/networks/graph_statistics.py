"""Cycle counts and Laplacian spectra, which attention cannot work out for itself (Vignac et al., 2023)."""

from dataclasses import dataclass

import numpy as np
import torch
from jaxtyping import Bool, Float, Int
from torch import Tensor
from torch.nn import functional
from torch.utils.weak import WeakIdKeyDictionary

from app.model.graph import Graph

EIGENVALUES = 5
EIGENVECTORS = 2
NODE_STATISTICS = 3 + EIGENVECTORS
EDGE_STATISTICS = 3
GROUP_STATISTICS = 5 + EIGENVALUES

_known = WeakIdKeyDictionary()


@dataclass(frozen=True)
class DenseGraph:
    """Each group padded to the size of the largest. Node ``i`` sits in ``slot[i]`` of its group."""

    slot: Int[Tensor, " node"]
    present: Bool[Tensor, "group slot"]
    nodes: Float[Tensor, "group slot statistic"]
    edges: Int[Tensor, "group slot slot"]  # each pair's row of `kinds`
    kinds: Float[Tensor, "kind statistic"]  # whether in contact, and the weight each way
    groups: Float[Tensor, "group statistic"]


def dense_graph(graph: Graph) -> DenseGraph:
    """Computed once for a graph, and kept for as long as the graph lives."""
    if graph not in _known:
        with torch.inference_mode(False), torch.no_grad():  # training may later use what validation computed
            _known[graph] = _describe(graph)
    return _known[graph]


def cycle_counts(
    adjacency: Float[Tensor, "group slot slot"],
) -> tuple[Float[Tensor, "group slot 3"], Float[Tensor, "group 4"]]:
    """Cycles of 3 to 5 nodes through each node, and of 3 to 6 in each group: closed walks, less those that retrace."""

    def over_neighbours(values: Tensor, matrix: Tensor = adjacency) -> Tensor:
        return (matrix * values[:, None]).sum(2)

    square = adjacency @ adjacency
    cube = square @ adjacency
    degree = adjacency.sum(2)
    walks3 = (adjacency * square).sum(2)
    walks4 = (square * square).sum(2)
    walks5 = (square * cube).sum(2)
    walks6 = (cube * cube).sum(2)
    retraced4 = degree * (degree - 1) + over_neighbours(degree)
    retraced5 = (2 * degree - 5) * walks3 + 2 * over_neighbours(degree, adjacency * square) + over_neighbours(walks3)
    through = torch.stack([walks3, walks4 - retraced4, walks5 - retraced5], dim=2) / 2
    # This one holds only when summed over the nodes (Chang and Fu, 2003).
    retraced6 = (
        walks3 * (3 * walks3 + 4)
        + 6 * walks4 * (degree - 1)
        - 4 * degree * (degree**2 - 3 * degree + 1)
        - (9 * adjacency * square**2 + 3 * cube).sum(2)
    )
    lengths = torch.arange(3, 6, device=adjacency.device)
    return through, torch.cat([through.sum(1) / lengths, (walks6 - retraced6).sum(1, keepdim=True) / 12], dim=1)


def _spectrum(
    adjacency: Float[Tensor, "group slot slot"], present: Bool[Tensor, "group slot"]
) -> tuple[Float[Tensor, "group slot vector"], Float[Tensor, "group value"]]:
    """Each node's part in the lowest modes of the Laplacian, and their eigenvalues. The constant mode is left out.

    An eigenvector's sign is arbitrary, as is the basis of a repeated eigenvalue. So a node's part is its root
    mean square over the eigenspace, which depends on neither the padding, the order of the nodes nor the device.
    """
    size = present.sum(1, keepdim=True)
    diagonal = torch.where(present, adjacency.sum(2), 2 * size)  # the padding's eigenvalues come last
    values, vectors = torch.linalg.eigh(torch.diag_embed(diagonal) - adjacency)
    exists = torch.arange(1, 1 + EIGENVALUES, device=adjacency.device) < size
    lowest = functional.pad(values, (0, EIGENVALUES))[:, 1 : 1 + EIGENVALUES]
    same = ((values[..., None] - lowest[:, None]).abs() < 1e-8) & exists[:, None]
    shares = (same / same.sum(1, keepdim=True).clamp(min=1))[..., :EIGENVECTORS].to(vectors.dtype)
    return (vectors**2 @ shares).sqrt(), torch.where(exists, lowest / size, 1.0)


def _describe(graph: Graph, pairs_at_once: int = 2**18) -> DenseGraph:
    device = graph.edge_weight.device
    dtype = graph.edge_weight.dtype
    slot = torch.arange(graph.num_nodes, device=device) - graph.to_nodes(graph.first_node)
    present = torch.arange(graph.largest, device=device) < graph.sizes[:, None]
    source, target = graph.edge_index
    # torch-geometric's to_dense_adj reads sizes back from the device, which this does without.
    weights = graph.edge_weight.new_zeros(graph.num_groups, graph.largest, graph.largest)
    weights.index_put_((graph.group[source], slot[source], slot[target]), graph.edge_weight, accumulate=True)
    contact = ((weights != 0) | (weights.mT != 0)) & ~torch.eye(graph.largest, dtype=torch.bool, device=device)
    nodes = []
    groups = []
    count = max(1, pairs_at_once // graph.largest**2)
    for adjacency, mask in zip(contact.split(count), present.split(count), strict=True):
        through, cycles = cycle_counts(adjacency.double())
        modes, eigenvalues = _spectrum(adjacency.double(), mask)
        log_size = mask.sum(1, keepdim=True).double().log()
        nodes.append(torch.cat([(through / 10).clamp(max=1), modes], dim=2))
        groups.append(torch.cat([(cycles / 10).clamp(max=1), eigenvalues, log_size / 5], dim=1))
    edges, kinds = _distinct(torch.stack([contact.to(dtype), weights, weights.mT], dim=3).flatten(0, 2))
    return DenseGraph(
        slot, present, torch.cat(nodes).to(dtype), edges.view_as(contact), kinds, torch.cat(groups).to(dtype)
    )


def _distinct(rows: Float[Tensor, "pair statistic"]) -> tuple[Int[Tensor, " pair"], Float[Tensor, "kind statistic"]]:
    """Most pairs have no contact, and series share their graph. A GPU takes every row, rather than wait for a count."""
    if rows.device.type != "cpu":
        return torch.arange(len(rows), device=rows.device), rows
    used = rows.any(1)
    kinds, found = np.unique(rows[used].numpy(), axis=0, return_inverse=True)
    index = torch.zeros(len(rows), dtype=torch.long).masked_scatter_(used, 1 + torch.from_numpy(found))
    return index, functional.pad(torch.from_numpy(kinds), (0, 0, 1, 0))

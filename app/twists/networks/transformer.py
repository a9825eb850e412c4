"""The paper's encoder: the graph transformer of DiGress (Vignac et al., 2023), dense within each group."""

import math

import torch
from jaxtyping import Bool, Float
from torch import Tensor, nn
from torch.nn import functional
from torch.utils.checkpoint import checkpoint

from app.common.errors import InputError
from app.model.graph import Graph
from app.twists.networks.graph_statistics import EDGE_STATISTICS, GROUP_STATISTICS, NODE_STATISTICS, dense_graph

# The hidden widths of DiGress's perceptrons, which the paper does not restate.
NODE_HIDDEN = 256
EDGE_HIDDEN = 128
GLOBAL_HIDDEN = 128
GLOBAL_FEED_FORWARD = 2048

Nodes = Float[Tensor, "group copy slot width"]
Edges = Float[Tensor, "group #copy slot slot edge_width"]
Globals = Float[Tensor, "group #copy global_width"]
Scores = Float[Tensor, "group copy slot slot width"]
Present = Bool[Tensor, "group 1 slot 1"]


class GraphTransformer(nn.Module):
    """Every node attends to every node of its group, so time and memory grow as the square of the group's size."""

    max_nodes = 1024  # in a group
    max_pairs = 2**18  # of nodes: the most that a GPU takes at once, and that are kept for the gradient
    cpu_pairs = 2**14  # what a CPU takes at once. Its work then stays in the cache, which halves the time

    def __init__(
        self, inputs: int, width: int = 64, layers: int = 2, heads: int = 4, edge_width: int = 8, global_width: int = 32
    ) -> None:
        super().__init__()
        if width % heads:
            raise InputError(f"network.width ({width}) must be a multiple of network.heads ({heads}).")
        self.embed_nodes = _perceptron(inputs + NODE_STATISTICS, NODE_HIDDEN, width).append(nn.ReLU())
        self.embed_edges = _perceptron(EDGE_STATISTICS, EDGE_HIDDEN, edge_width).append(nn.ReLU())
        self.embed_globals = _perceptron(GROUP_STATISTICS, GLOBAL_HIDDEN, global_width).append(nn.ReLU())
        self.attention = nn.ModuleList(_Attention(width, heads, edge_width, global_width) for _ in range(layers))
        # Only the nodes are read out, so nothing would use the last layer's edges and globals.
        self.updates = nn.ModuleList(_EdgeAndGlobalUpdate(width, edge_width, global_width) for _ in range(layers - 1))
        self.read_out = _perceptron(width, NODE_HIDDEN, width)

    def forward(self, features: Float[Tensor, "node copy input"], graph: Graph) -> Float[Tensor, "node copy width"]:
        if graph.largest > self.max_nodes:
            raise InputError(
                f"A connected component has {graph.largest:,} nodes, and the graph transformer's limit is "
                f"{self.max_nodes:,}. Use network.encoder=sparse."
            )
        dense = dense_graph(graph)
        padded = features.new_zeros(*dense.present.shape, *features.shape[1:])
        padded = padded.index_put((graph.group, dense.slot), features).transpose(1, 2)
        pairs = graph.largest**2
        room = max(1, (self.cpu_pairs if features.is_cpu else self.max_pairs) // pairs)
        copies = min(room, features.shape[1])
        recompute = torch.is_grad_enabled() and graph.num_groups * features.shape[1] > max(1, self.max_pairs // pairs)
        edges = self.embed_edges(dense.kinds).index_select(0, dense.edges.flatten()).view(*dense.edges.shape, -1)
        parts = (padded, dense.nodes, (edges + edges.transpose(1, 2)) / 2, dense.groups, dense.present)
        rows = []
        for block, *structure in zip(*(part.split(room // copies) for part in parts), strict=True):
            row = [
                checkpoint(self._encode, chunk, *structure, use_reentrant=False)
                if recompute
                else self._encode(chunk, *structure)
                for chunk in block.split(copies, dim=1)
            ]
            rows.append(torch.cat(row, dim=1))
        return torch.cat(rows)[graph.group, :, dense.slot]

    def _encode(self, features: Tensor, of_nodes: Tensor, of_edges: Tensor, of_groups: Tensor, mask: Tensor) -> Nodes:
        nodes = self.embed_nodes(torch.cat([features, of_nodes[:, None].expand(*features.shape[:3], -1)], dim=3))
        edges = of_edges[:, None]
        globals_ = self.embed_globals(of_groups[:, None])
        present = mask[:, None, :, None]
        for layer, attention in enumerate(self.attention):
            attended, scores = attention(nodes, edges, globals_, present)
            if layer < len(self.updates):
                edges, globals_ = self.updates[layer](scores, nodes, edges, globals_, present)
            nodes = attended
        return self.read_out(nodes)


class _Attention(nn.Module):
    """As in DiGress, queries and keys are multiplied but not summed: each channel of a head attends on its own."""

    def __init__(self, width: int, heads: int, edge_width: int, global_width: int) -> None:
        super().__init__()
        self.scale = math.sqrt(heads / width)
        self.project = nn.Linear(width, 3 * width)
        self.by_edges = _Film(edge_width, width)
        self.by_globals = _Film(global_width, width)
        self.output = nn.Linear(width, width)
        self.residual = _Residual(width, NODE_HIDDEN)

    def forward(self, nodes: Nodes, edges: Edges, globals_: Globals, present: Present) -> tuple[Nodes, Scores]:
        queries, keys, values = self.project(nodes).chunk(3, dim=3)
        scores = self.by_edges((self.scale * queries)[:, :, :, None] * keys[:, :, None], edges)
        weights = (scores + torch.where(present, 0.0, -torch.inf).to(scores.dtype)[:, :, None]).softmax(3)
        gathered = (weights * values[:, :, None]).sum(3)
        return self.residual(nodes, self.output(self.by_globals(gathered, globals_[:, :, None]))), scores


class _EdgeAndGlobalUpdate(nn.Module):
    def __init__(self, width: int, edge_width: int, global_width: int) -> None:
        super().__init__()
        self.by_globals = _Film(global_width, width)
        self.to_edges = nn.Linear(width, edge_width)
        self.from_nodes = nn.Linear(4 * width, global_width)
        self.from_edges = nn.Linear(4 * edge_width, global_width)
        self.from_globals = nn.Linear(global_width, global_width)
        self.to_globals = _perceptron(global_width, global_width, global_width)
        self.edge_residual = _Residual(edge_width, EDGE_HIDDEN)
        self.global_residual = _Residual(global_width, GLOBAL_FEED_FORWARD)

    def forward(
        self, scores: Scores, nodes: Nodes, edges: Edges, globals_: Globals, present: Present
    ) -> tuple[Edges, Globals]:
        # The scores are modulated and then projected. Both steps are linear, so one matrix does them.
        projection = (1 + self.by_globals.gain(globals_))[..., None] * self.to_edges.weight.T
        update = (scores.flatten(2, 3) @ projection).unflatten(2, scores.shape[2:4])
        pairs = (present[:, :, None] & present[:, :, :, None]).flatten(2, 3)
        pooled = self.from_nodes(_pool(nodes, present)) + self.from_edges(_pool(edges.flatten(2, 3), pairs))
        return (
            self.edge_residual(edges, update + self.to_edges(self.by_globals.shift(globals_))[:, :, None, None]),
            self.global_residual(globals_, self.to_globals(self.from_globals(globals_) + pooled)),
        )


class _Film(nn.Module):
    """Feature-wise linear modulation: the condition scales and shifts each channel (Perez et al., 2018)."""

    def __init__(self, condition_width: int, width: int) -> None:
        super().__init__()
        self.gain = nn.Linear(condition_width, width)
        self.shift = nn.Linear(condition_width, width)

    def forward(self, values: Tensor, condition: Tensor) -> Tensor:
        gain = functional.linear(condition, self.gain.weight, 1 + self.gain.bias)
        return torch.addcmul(self.shift(condition), values, gain)


class _Residual(nn.Module):
    """Add an update and normalise; then the same with a feed-forward block."""

    def __init__(self, width: int, hidden: int) -> None:
        super().__init__()
        self.first_norm = nn.LayerNorm(width)
        self.second_norm = nn.LayerNorm(width)
        self.feed_forward = _perceptron(width, hidden, width)

    def forward(self, values: Tensor, update: Tensor) -> Tensor:
        values = self.first_norm(values + update)
        return self.second_norm(values + self.feed_forward(values))


def _perceptron(inputs: int, hidden: int, outputs: int) -> nn.Sequential:
    return nn.Sequential(nn.Linear(inputs, hidden), nn.ReLU(inplace=True), nn.Linear(hidden, outputs))


def _pool(values: Float[Tensor, "group copy item width"], present: Bool[Tensor, "group 1 item 1"]) -> Tensor:
    """The mean, least, greatest and standard deviation of the items that are not padding."""
    values, present = values.mT.contiguous(), present.mT  # torch is slow to reduce over any axis but the last
    shares = present.to(values.dtype) / present.sum(3, keepdim=True)
    mean = (shares * values).sum(3)
    variance = (shares * (values - mean[..., None]).square()).sum(3)
    barrier = torch.where(present, 0.0, torch.inf).to(values.dtype)
    least = (values + barrier).amin(3)
    greatest = (values - barrier).amax(3)
    return torch.cat([mean, least, greatest, (variance + 1e-6).sqrt()], dim=2)  # a lone node has no variance

"""The paper's encoder: the graph transformer of DiGress (Vignac et al., 2023), dense within each group."""

import math
from typing import cast

import torch
from jaxtyping import Bool, Float
from torch import Tensor, nn
from torch.utils.checkpoint import checkpoint

from app.common.errors import InputError
from app.model.graph import Graph
from app.twists.networks.compiled.attention import attend
from app.twists.networks.compiled.perceptron import narrow_perceptron
from app.twists.networks.compiled.tensors import can_compile
from app.twists.networks.graph_statistics import (
    EDGE_STATISTICS,
    GROUP_STATISTICS,
    MAX_PAIRS,
    NODE_STATISTICS,
    dense_graph,
)

MAX_NODES = 1024
FEWEST_COMPILED = 16  # nodes in the largest group; smaller ones would leave lanes idle
LEANER = 8  # the compiled layers keep so many times less of each pair for the gradient
# The hidden widths of DiGress's perceptrons, which the paper does not restate.
NODE_HIDDEN, EDGE_HIDDEN, GLOBAL_HIDDEN, GLOBAL_FEED_FORWARD = 256, 128, 128, 2048

Nodes = Float[Tensor, "group copy slot width"]
Edges = Float[Tensor, "group #copy slot slot edge_width"]
Globals = Float[Tensor, "group #copy global_width"]
Reading = Float[Tensor, "group #copy width edge_width"]
Present = Bool[Tensor, "group 1 slot 1"]


class GraphTransformer(nn.Module):
    """Every node attends to every node of its group, so time and memory grow as the square of the group's size."""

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
        if graph.largest > MAX_NODES:
            raise InputError(
                f"A connected component has {graph.largest:,} nodes, and the graph transformer's limit is "
                f"{MAX_NODES:,}. Use network.encoder=sparse."
            )
        dense = dense_graph(graph)
        padded = features.new_zeros(*dense.present.shape, *features.shape[1:])
        padded = padded.index_put((graph.group, dense.slot), features).transpose(1, 2)
        room = max(1, MAX_PAIRS // graph.largest**2)
        copies = min(room, features.shape[1])
        # What does not fit in memory at once is computed again for the gradient, not kept.
        kept = room * (LEANER if can_compile(features) and graph.largest >= FEWEST_COMPILED else 1)
        recompute = torch.is_grad_enabled() and graph.num_groups * features.shape[1] > kept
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
        edges, globals_, present = of_edges[:, None], self.embed_globals(of_groups[:, None]), mask[:, None, :, None]
        for layer, attention in enumerate(self.attention):
            update = self.updates[layer] if layer < len(self.updates) else None
            read = None if update is None else cast(_EdgeAndGlobalUpdate, update).reading(globals_)
            attended, scores = attention(nodes, edges, globals_, present, read)
            if update is not None:
                edges, globals_ = update(scores, nodes, edges, globals_, present)
            nodes = attended
        return self.read_out(nodes)


class _Attention(nn.Module):
    """As in DiGress, queries and keys are multiplied but not summed: each channel of a head attends on its own."""

    def __init__(self, width: int, heads: int, edge_width: int, global_width: int) -> None:
        super().__init__()
        self.scale = math.sqrt(heads / width)
        self.project = nn.Linear(width, 3 * width)
        self.by_edges, self.by_globals = _Film(edge_width, width), _Film(global_width, width)
        self.output, self.residual = nn.Linear(width, width), _Residual(width, NODE_HIDDEN)

    def forward(
        self, nodes: Nodes, edges: Edges, globals_: Globals, present: Present, read: Reading | None
    ) -> tuple[Nodes, Edges | None]:
        """Also each pair's scores times `read`."""
        queries, keys, values = self.project(nodes).chunk(3, dim=3)
        mix = self._compiled if _compiles(edges) else self._mixed
        gathered, scores = mix(self.scale * queries, keys, values, edges, present, read)
        return self.residual(nodes, self.output(self.by_globals(gathered, globals_[:, :, None]))), scores

    def _mixed(
        self, queries: Nodes, keys: Nodes, values: Nodes, edges: Edges, present: Present, read: Reading | None
    ) -> tuple[Nodes, Edges | None]:
        scores = self.by_edges(queries[:, :, :, None] * keys[:, :, None], edges)
        weights = scores.masked_fill(~present[:, :, None], -torch.inf).softmax(3)
        found = None if read is None else (scores.flatten(2, 3) @ read).unflatten(2, scores.shape[2:4])
        return (weights * values[:, :, None]).sum(3), found

    def _compiled(
        self, queries: Nodes, keys: Nodes, values: Nodes, edges: Edges, present: Present, read: Reading | None
    ) -> tuple[Nodes, Edges | None]:
        def flat(each: Tensor) -> Tensor:
            return each.expand(*queries.shape[:2], *each.shape[2:]).flatten(0, 1)

        gain, shift = self.by_edges.gain, self.by_edges.shift
        film = torch.cat([gain.weight, 1 + gain.bias[:, None], shift.weight, shift.bias[:, None]], dim=1)
        gathered, found = attend(
            flat(queries), flat(keys), flat(values), flat(edges), film.unflatten(1, (2, -1)),
            None if read is None else flat(read), flat(present.sum((2, 3))),
        )  # fmt: skip
        return gathered.view_as(queries), None if found is None else found.unflatten(0, queries.shape[:2])


class _EdgeAndGlobalUpdate(nn.Module):
    def __init__(self, width: int, edge_width: int, global_width: int) -> None:
        super().__init__()
        self.by_globals, self.to_edges = _Film(global_width, width), nn.Linear(width, edge_width)
        self.from_nodes, self.from_edges = nn.Linear(4 * width, global_width), nn.Linear(4 * edge_width, global_width)
        self.from_globals = nn.Linear(global_width, global_width)
        self.to_globals = _perceptron(global_width, global_width, global_width)
        self.edge_residual = _Residual(edge_width, EDGE_HIDDEN)
        self.global_residual = _Residual(global_width, GLOBAL_FEED_FORWARD)

    def reading(self, globals_: Globals) -> Reading:
        """The scores are modulated and then projected. Both steps are linear, so one matrix does them."""
        return (1 + self.by_globals.gain(globals_))[..., None] * self.to_edges.weight.T

    def forward(
        self, scores: Edges, nodes: Nodes, edges: Edges, globals_: Globals, present: Present
    ) -> tuple[Edges, Globals]:
        pairs = (present[:, :, None] & present[:, :, :, None]).flatten(2, 3)
        pooled = self.from_nodes(_pool(nodes, present)) + self.from_edges(_pool(edges.flatten(2, 3), pairs))
        return (
            self.edge_residual(edges, scores + self.to_edges(self.by_globals.shift(globals_))[:, :, None, None]),
            self.global_residual(globals_, self.to_globals(self.from_globals(globals_) + pooled)),
        )


class _Film(nn.Module):
    """Feature-wise linear modulation: the condition scales and shifts each channel."""

    def __init__(self, condition_width: int, width: int) -> None:
        super().__init__()
        self.gain, self.shift = nn.Linear(condition_width, width), nn.Linear(condition_width, width)

    def forward(self, values: Tensor, condition: Tensor) -> Tensor:
        return torch.addcmul(self.shift(condition), values, 1 + self.gain(condition))


class _Residual(nn.Module):
    """Add an update and normalise; then the same with a feed-forward block."""

    def __init__(self, width: int, hidden: int) -> None:
        super().__init__()
        self.first_norm, self.second_norm = nn.LayerNorm(width), nn.LayerNorm(width)
        self.feed_forward = _perceptron(width, hidden, width)

    def forward(self, values: Tensor, update: Tensor) -> Tensor:
        values = self.first_norm(values + update)
        if values.ndim == 5 and _compiles(values):
            first, _, second = cast(list[nn.Linear], self.feed_forward)
            return self.second_norm(values + narrow_perceptron(first, second, values.flatten(0, 1)).view_as(values))
        return self.second_norm(values + self.feed_forward(values))


def _compiles(edges: Edges) -> bool:
    return can_compile(edges) and edges.shape[2] >= FEWEST_COMPILED


def _perceptron(inputs: int, hidden: int, outputs: int) -> nn.Sequential:
    return nn.Sequential(nn.Linear(inputs, hidden), nn.ReLU(), nn.Linear(hidden, outputs))


def _pool(values: Float[Tensor, "group copy item width"], present: Bool[Tensor, "group 1 item 1"]) -> Tensor:
    """The mean, least, greatest and standard deviation of the items that are not padding."""
    values, present = values.mT.contiguous(), present.mT  # torch is slow to reduce over any axis but the last
    shares = present.to(values.dtype) / present.sum(3, keepdim=True)
    mean = (shares * values).sum(3)
    variance = (shares * (values - mean[..., None]).square()).sum(3)
    barrier = torch.where(present, 0.0, torch.inf).to(values.dtype)
    least, greatest = (values + barrier).amin(3), (values - barrier).amax(3)
    return torch.cat([mean, least, greatest, (variance + 1e-6).sqrt()], dim=2)  # a lone node has no variance

"""A batch's links on its time grids, and sums along them that are differentiable in their weights."""

import warnings
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import torch
from jaxtyping import Float, Int
from torch import Tensor

from app.model.declaration import UNNAMED, layers_in
from app.model.graph import Graph
from app.model.grids import Grids
from app.model.study import Group


class Pattern(NamedTuple):
    """Where a CSR matrix has entries. Entry k is entry ``mirror[k]`` of the transpose."""

    first: Int[Tensor, " bound"]
    column: Int[Tensor, " pair"]
    mirror: Int[Tensor, " pair"]

    def matrix(self, values: Float[Tensor, " pair"]) -> Tensor:
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Sparse ")  # torch's notices that CSR support is in beta
            shape = (len(self.first) - 1,) * 2
            return torch.sparse_csr_tensor(self.first, self.column, values, shape, check_invariants=False)


@dataclass(frozen=True, eq=False)
class GridLinks:
    num_nodes: int
    index: Int[Tensor, "2 link"]
    layers: dict[str, Float[Tensor, " link"]]
    distance: Float[Tensor, " link"] | None
    steps: Int[Tensor, "2 link"] | None  # the first step in which a link holds, and the one after its last
    entry: Int[Tensor, " node"] | None  # the first step in which a node can jump
    constant_since: Int[np.ndarray, " step"]  # for each step, the first one with the same links and nodes
    exit: Int[Tensor, " node"] | None  # the step after its last with contacts
    pools: dict[str, Int[Tensor, " node"]]  # in each layer that has any; pool 0 holds the nodes that are in none

    @classmethod
    def of(cls, groups: Sequence[Group], grids: Grids, num_steps: int, graph: Graph) -> "GridLinks | None":
        """None for plain groups, whose graph says it all. Real numbers get the type and device of its weights."""
        if all(group.is_plain for group in groups):
            return None
        like, first = graph.edge_weight, np.cumsum([0, *(len(group.nodes) for group in groups)])
        if any(group.links for group in groups):
            parts = [group.all_links for group in groups]
            counts, windows = [links.index.shape[1] for links in parts], [links.window for links in parts]
            index = np.concatenate([links.index for links in parts], axis=1) + first[:-1].repeat(counts)
            layers = {
                name: np.concatenate([links.layers.get(name, np.zeros(links.index.shape[1])) for links in parts])
                for name in dict.fromkeys(name for links in parts for name in links.layers)
            }
        else:
            counts, windows = [len(group.edge_weight) for group in groups], [None] * len(groups)
            index, layers = graph.edge_index.cpu().numpy(), {UNNAMED: like.cpu().numpy()}
        distance = steps = entry = exit = None
        if all("x" in group.covariates and "y" in group.covariates for group in groups):
            x, y = (np.concatenate([group.covariates[axis] for group in groups]) for axis in "xy")
            distance = torch.as_tensor(np.hypot(x[index[0]] - x[index[1]], y[index[0]] - y[index[1]])).to(like)
        changes = np.zeros(num_steps + 1, dtype=bool)
        if any(group.presence is not None or (group.links and group.links.window is not None) for group in groups):
            enters, leaves = _on(grids, [group.presence for group in groups], np.diff(first).tolist(), num_steps)
            opens, closes = _on(grids, windows, counts, num_steps)
            spans = np.stack([np.maximum(opens, enters[index].max(0)), np.minimum(closes, leaves[index].min(0))])
            changes[spans], changes[enters] = True, True
            changes[leaves] |= any(group.pools for group in groups)
            steps, entry, exit = (torch.as_tensor(part).to(like.device, torch.long) for part in (spans, enters, leaves))
        pooled = dict.fromkeys(name for group in groups for name in group.pools)
        return cls(
            num_nodes=int(first[-1]),
            index=torch.as_tensor(index).to(like.device, torch.long),
            layers={name: torch.as_tensor(weights).to(like) for name, weights in layers.items()},
            distance=distance,
            steps=steps,
            entry=entry,
            constant_since=np.maximum.accumulate(np.arange(num_steps) * changes[:-1]),
            exit=exit,
            pools={name: torch.as_tensor(_numbered_pools(groups, name)).to(like.device) for name in pooled},
        )

    def layer(self, name: str | None) -> Float[Tensor, " link"]:
        """The weights in one layer; for None, in all the listed edges together."""
        parts = [self.layers[each] for each in layers_in(name, self.layers)]
        return parts[0] if len(parts) == 1 else torch.stack(parts).sum(0)

    def pools_in(self, name: str | None) -> list[Int[Tensor, " node"]]:
        return [self.pools[each] for each in layers_in(name, self.layers) if each in self.pools]

    def pooled(
        self, values: Float[Tensor, "node time particle"], name: str | None, steps: slice | Tensor
    ) -> Float[Tensor, "node time particle"]:
        """For each node, the summed values of the others in its pools of this layer."""
        total = torch.zeros_like(values)
        for pool in self.pools_in(name):
            inside = (pool > 0)[:, None]
            if self.entry is not None and self.exit is not None:
                now = self.positions(steps)
                inside = inside & (self.entry[:, None] <= now) & (now < self.exit[:, None])
            own = values * inside[..., None]
            sums = own.new_zeros(int(pool.max()) + 1, *own.shape[1:]).index_add(0, pool, own)
            total = total + (sums[pool] - own).clamp(min=0) * inside[..., None]
        return total

    def positions(self, steps: slice | Tensor) -> Int[Tensor, " time"]:
        return torch.arange(len(self.constant_since), device=self.index.device)[steps]

    def incoming(
        self, values: Float[Tensor, "node time particle"], weights: Float[Tensor, " link"], steps: slice | Tensor
    ) -> Float[Tensor, "node time particle"]:
        """For each node, the weighted sum of the values of the nodes that act on it during each step."""
        if values.device.type != "cpu":
            return self.scattered(values, weights, steps)
        if self.steps is None:
            return self._product(values, weights)
        epochs, counts = torch.as_tensor(self.constant_since)[steps].unique_consecutive(return_counts=True)
        held = (weights * ((self.steps[0] <= step) & (step < self.steps[1])) for step in epochs)
        return torch.cat(list(map(self._product, values.split(counts.tolist(), dim=1), held)), dim=1)

    def scattered(self, values: Tensor, weights: Tensor, steps: slice | Tensor) -> Tensor:
        """`incoming` as a GPU computes it: with a message per link, and no read on the host."""
        weights = weights[:, None]
        if self.steps is not None:
            now = self.positions(steps)
            weights = weights * ((self.steps[0, :, None] <= now) & (now < self.steps[1, :, None]))
        messages = values[self.index[0]] * weights[..., None]
        return messages.new_zeros(values.shape).index_add(0, self.index[1], messages)

    @cached_property
    def orders(self) -> tuple[Int[np.ndarray, " link"], Int[np.ndarray, " link"]]:
        """The links sorted by target, and by source."""
        source, target = self.index.cpu()
        return target.argsort(stable=True).numpy(), source.argsort(stable=True).numpy()

    @cached_property
    def _pairs(self) -> tuple[Int[Tensor, " link"], Pattern, Pattern]:
        """Each link's place among the distinct pairs, and their patterns with a row per target and per source."""
        keys, place = (self.index[1] * self.num_nodes + self.index[0]).unique(return_inverse=True)
        target, source = keys // self.num_nodes, keys % self.num_nodes
        by_source, order = source.sort(stable=True)
        bounds = torch.arange(self.num_nodes + 1)
        inverse = torch.empty_like(order).scatter_(0, order, torch.arange(len(order)))
        into = Pattern(torch.searchsorted(target, bounds), source, inverse)
        return place, into, Pattern(torch.searchsorted(by_source, bounds), target[order], order)

    def _product(self, values: Tensor, weights: Tensor) -> Tensor:
        place, into, out_of = self._pairs
        entries = weights.new_zeros(len(into.column)).index_add(0, place, weights)
        flat = values.reshape(self.num_nodes, -1).to(weights.dtype)
        return _Product.apply(entries, flat, into, out_of).view(values.shape)


def _numbered_pools(groups: Sequence[Group], layer: str) -> Int[np.ndarray, " node"]:
    parts, used = [], 0
    for group in groups:
        own = group.pools.get(layer, np.full(len(group.nodes), -1))
        parts.append(np.where(own < 0, 0, own + used + 1))
        used += int(own.max()) + 1
    return np.concatenate(parts)


def _on(grids: Grids, spans: list[Float[np.ndarray, "2 item"] | None], counts: list[int], num_steps: int) -> np.ndarray:
    """Each group's spans of time as spans of steps. One that reaches the grid's end lasts through the padding."""
    group, steps = np.arange(len(counts)).repeat(counts), np.repeat([[0], [num_steps]], sum(counts), axis=1)
    if (given := np.repeat([each is not None for each in spans], counts)).any():
        group, times = group[given], np.concatenate([each for each in spans if each is not None], axis=1)
        steps[:, given] = np.where(times >= grids.ends[group], num_steps, grids.search(group, times))
    return steps


class _Product(torch.autograd.Function):
    """sparse @ dense. It and `_Sampled` are each other's derivatives, so it has derivatives of any order."""

    @staticmethod
    def forward(context: Any, entries: Tensor, dense: Tensor, pattern: Pattern, transposed: Pattern) -> Tensor:
        context.save_for_backward(entries, dense)
        context.patterns = pattern, transposed
        with torch.autocast("cpu", enabled=False):  # CSR products have no half-precision kernel
            return pattern.matrix(entries.contiguous()) @ dense.contiguous()

    @staticmethod
    def backward(context: Any, *gradients: Tensor) -> tuple[Tensor | None, ...]:
        (entries, dense), (pattern, transposed), needs = (
            context.saved_tensors,
            context.patterns,
            context.needs_input_grad,
        )
        in_entries = _Sampled.apply(gradients[0], dense, pattern, transposed) if needs[0] else None
        in_dense = _Product.apply(entries[transposed.mirror], gradients[0], transposed, pattern) if needs[1] else None
        return in_entries, in_dense, None, None


class _Sampled(torch.autograd.Function):
    """The entries of left @ right.T that a pattern has."""

    @staticmethod
    def forward(context: Any, left: Tensor, right: Tensor, pattern: Pattern, transposed: Pattern) -> Tensor:
        context.save_for_backward(left, right)
        context.patterns = pattern, transposed
        with torch.autocast("cpu", enabled=False):
            empty = pattern.matrix(left.new_zeros(len(pattern.column)))
            return torch.sparse.sampled_addmm(empty, left.contiguous(), right.contiguous().T).values().clone()

    @staticmethod
    def backward(context: Any, *gradients: Tensor) -> tuple[Tensor | None, ...]:
        (left, right), (pattern, transposed), needs = context.saved_tensors, context.patterns, context.needs_input_grad
        in_left = _Product.apply(gradients[0], right, pattern, transposed) if needs[0] else None
        in_right = _Product.apply(gradients[0][transposed.mirror], left, transposed, pattern) if needs[1] else None
        return in_left, in_right, None, None

"""A batch's links on its time grids, and sums along them that are differentiable in their weights."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property, reduce

import numpy as np
import torch
from jaxtyping import Float, Int
from torch import Tensor
from torch.nn.functional import embedding_bag

from app.model.declaration import UNNAMED, layers_in
from app.model.graph import Graph
from app.model.grids import Grids
from app.model.study import Group


@dataclass(frozen=True, eq=False)
class GridLinks:
    """The contacts of a batch that has layers, windows, distances or pools."""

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
        like = graph.edge_weight
        sizes = [len(group.nodes) for group in groups]
        counts = [group.num_links for group in groups]
        windows = [group.links.window if group.links else None for group in groups]
        if any(group.links for group in groups):
            parts = [group.all_links for group in groups]
            index = np.concatenate([links.index for links in parts], axis=1) + (np.cumsum(sizes) - sizes).repeat(counts)
            layers = {
                name: np.concatenate([links.layers.get(name, np.zeros(links.index.shape[1])) for links in parts])
                for name in dict.fromkeys(name for links in parts for name in links.layers)
            }
        else:
            index = graph.edge_index.cpu().numpy()
            layers = {UNNAMED: like.cpu().numpy()}
        distance = steps = entry = exit = None
        if groups[0].covariates.keys() >= {"x", "y"}:
            x, y = (np.concatenate([group.covariates[axis] for group in groups]) for axis in "xy")
            distance = like.new_tensor(np.hypot(np.subtract(*x[index]), np.subtract(*y[index])))
        changes = np.zeros(num_steps + 1, dtype=bool)
        presence = [group.presence for group in groups]
        pooled = dict.fromkeys(name for group in groups for name in group.pools)
        if any(each is not None for each in presence + windows):
            enters, leaves = _on(grids, presence, sizes, num_steps)
            opens, closes = _on(grids, windows, counts, num_steps)
            spans = np.stack([np.maximum(opens, enters[index].max(0)), np.minimum(closes, leaves[index].min(0))])
            changes[spans] = True
            changes[enters] = True
            changes[leaves] |= bool(pooled)
            steps, entry, exit = (torch.as_tensor(part).to(graph.group) for part in (spans, enters, leaves))
        return cls(
            num_nodes=graph.num_nodes,
            index=torch.as_tensor(index).to(graph.group),
            layers={name: like.new_tensor(weights) for name, weights in layers.items()},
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
        return reduce(torch.add, parts)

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
            sums = own.new_zeros(len(pool) + 1, *own.shape[1:]).index_add(0, pool, own)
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
    def _by_target(self) -> tuple[Int[Tensor, " link"], Int[Tensor, " link"], Int[Tensor, " node"]]:
        """The links in order of their targets, their sources, and each node's first."""
        target, order = self.index[1].sort(stable=True)
        return order, self.index[0, order], torch.searchsorted(target, torch.arange(self.num_nodes))

    def _product(self, values: Tensor, weights: Tensor) -> Tensor:
        """Bags of embeddings are a sparse product that stores no message per link, and has both gradients."""
        order, sources, first = self._by_target
        flat = values.reshape(self.num_nodes, -1).to(weights.dtype)
        return embedding_bag(sources, flat, first, mode="sum", per_sample_weights=weights[order]).view(values.shape)


def _numbered_pools(groups: Sequence[Group], layer: str) -> Int[np.ndarray, " node"]:
    parts = []
    used = 0
    for group in groups:
        own = group.pools.get(layer, np.full(len(group.nodes), -1))
        parts.append(np.where(own < 0, 0, own + used + 1))
        used += int(own.max()) + 1
    return np.concatenate(parts)


def _on(grids: Grids, spans: list[Float[np.ndarray, "2 item"] | None], counts: list[int], num_steps: int) -> np.ndarray:
    """Each group's spans of time as spans of steps. One that reaches the grid's end lasts through the padding."""
    group = np.arange(len(counts)).repeat(counts)
    steps = np.repeat([[0], [num_steps]], sum(counts), axis=1)
    if (given := np.repeat([each is not None for each in spans], counts)).any():
        group = group[given]
        times = np.concatenate([each for each in spans if each is not None], axis=1)
        steps[:, given] = np.where(times >= grids.ends[group], num_steps, grids.search(group, times))
    return steps

"""Contacts that have layers, or that hold for a while."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from jaxtyping import Float, Int


@dataclass(frozen=True, eq=False)
class Links:
    """A link lets its source act on its target, with a weight in each layer.

    No two links with the same source and target hold at the same time, so a link is all that one node does to
    another. The Gibbs sweeps rely on this; `merged` ensures it.
    """

    index: Int[np.ndarray, "2 link"]  # source, target
    layers: dict[str, Float[np.ndarray, " link"]]
    window: Float[np.ndarray, "2 link"] | None = None  # from, until; may be infinite. None: always

    @classmethod
    def merged(
        cls,
        index: Int[np.ndarray, "2 edge"],
        weight: Float[np.ndarray, " edge"],
        layer: Int[np.ndarray, " edge"],
        names: Sequence[str],
        window: Float[np.ndarray, "2 edge"] | None = None,
    ) -> "Links":
        """Add up the edges of each pair, cut wherever one of them opens or closes. `layer` indexes `names`."""
        size = int(index.max(initial=0)) + 1
        pairs, link = np.unique(index[0] * size + index[1], return_inverse=True)
        if window is not None:
            clock, ticks = np.unique(window, return_inverse=True)
            cuts, ends = np.unique(link * len(clock) + ticks.reshape(window.shape), return_inverse=True)
            first, last = ends.reshape(window.shape)
            counts = last - first
            edge = np.arange(len(weight)).repeat(counts)
            pieces, link = np.unique(np.arange(len(edge)) + (last - counts.cumsum())[edge], return_inverse=True)
            pairs, weight, layer = pairs[cuts[pieces] // len(clock)], weight[edge], layer[edge]
            window = clock[np.stack([cuts[pieces], cuts[pieces + 1]]) % len(clock)]
        layers = {name: np.bincount(link, weight * (layer == at), len(pairs)) for at, name in enumerate(names)}
        return cls(np.stack(np.divmod(pairs, size)), layers, window)

    def among(self, chosen: Int[np.ndarray, " chosen"], position: Int[np.ndarray, " node"]) -> "Links":
        """The chosen links, with each node numbered by its `position`."""
        layers = {name: weights[chosen] for name, weights in self.layers.items()}
        return Links(position[self.index[:, chosen]], layers, None if self.window is None else self.window[:, chosen])

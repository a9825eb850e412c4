"""Embeddings that outlive a batch.

A wake phase meets each series many times under one set of weights, and an encoder that sees neither the states nor
the guide gives it the same embeddings every time.
"""

import math
from collections.abc import Callable, Hashable

import torch
from jaxtyping import Float
from torch import Tensor

from app.model.batch import Batch, make_batch
from app.model.graph import Graph

MOST_KEPT = 2**27  # numbers
Kept = dict[Hashable, Tensor]


def embed_by_group(
    network: Callable[[Tensor, Graph], Tensor], inputs: Float[Tensor, "node time input"], batch: Batch, kept: Kept
) -> Float[Tensor, "node time width"]:
    """Each group is embedded alone, so no bit of the result depends on what was kept, and a resumed run repeats."""
    parts, room = [], MOST_KEPT - sum(each.numel() for each in kept.values())
    for group, nodes, times in zip(batch.groups, batch.node_slices(), batch.times, strict=True):
        grid = times[: (times < times[-1]).sum() + 1]
        if (found := kept.get(key := (group, grid.tobytes()))) is None:
            graph = make_batch([group], math.inf, reports=False, device=batch.device, dtype=batch.dtype).graph
            found = network(inputs[nodes, : len(grid)], graph)
            if (room := room - found.numel()) >= 0:
                kept[key] = found
        parts.append(torch.nn.functional.pad(found, (0, 0, 0, len(times) - len(grid))))
    return torch.cat(parts)

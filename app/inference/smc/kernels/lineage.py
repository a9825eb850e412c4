"""Following particles' ancestors, on states of one byte each."""

import numpy as np
import torch
from jaxtyping import Int
from torch import Tensor

from app.inference.kernel_inputs import array
from app.kernels.arrays import aligned
from app.kernels.jit import kernel, unsigned
from app.kernels.threads import in_parallel
from app.model.graph import Graph


def trace_paths(
    graph: Graph,
    states: Int[Tensor, "node time particle"],
    ancestors: Int[Tensor, "group time particle"],
    chosen: Int[Tensor, "group path"],
) -> Int[Tensor, "node time path"]:
    paths, sizes = np.empty((*states.shape[:2], chosen.shape[1]), np.int8), graph.sizes.numpy()
    inputs = array(states.movedim(1, 0), np.int8), ancestors.numpy(), array(chosen, np.int64)
    in_parallel(_trace, sizes, np.append(0, sizes.cumsum()), *inputs, paths)
    return torch.from_numpy(paths)


@kernel
def _trace(
    first: int, last: int, first_node: np.ndarray, states: np.ndarray, ancestors: np.ndarray, chosen: np.ndarray,
    paths: np.ndarray,
) -> None:  # fmt: skip
    lineage = aligned(paths.shape[1:], np.uint64)
    for group in range(first, last):
        for path in range(paths.shape[2]):
            particle = chosen[group, path]
            for time in range(len(states) - 1, -1, -1):
                lineage[time, path], particle = particle, ancestors[group, time, particle]
        for node in range(unsigned(first_node[group]), unsigned(first_node[group + 1])):
            for time in range(len(states)):
                for path in range(paths.shape[2]):
                    paths[node, time, path] = states[time, node, lineage[time, path]]


@kernel
def inherit(first_node: np.ndarray, ancestors: np.ndarray, states: np.ndarray) -> None:
    """Give each particle its ancestor's states, in place. Most groups are not resampled, and cost nothing."""
    count = ancestors.shape[1]
    row = aligned((count,), np.int8)
    for group in range(len(ancestors)):
        resampled = False
        for particle in range(count):
            resampled |= ancestors[group, particle] != particle
        for node in range(first_node[group], first_node[group + resampled]):
            for particle in range(count):
                row[particle] = states[unsigned(node), unsigned(ancestors[group, particle])]
            for particle in range(count):
                states[unsigned(node), particle] = row[particle]

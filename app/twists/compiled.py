"""TwistNet's values and scores at one time, compiled. `TwistNet` holds the torch reference."""

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from app.inference.compiled.runtime import THREADED_SITES, Edges, array, edges_of, in_parallel, inlined, reordering
from app.model.batch import Steps
from app.twists.context import Context


class Layout(NamedTuple):
    targets: np.ndarray  # state exit
    output: tuple[np.float32, ...]  # a tuple's length is known at compile time, so loops over it become vectors
    ranks: tuple[int, ...]  # likewise, one longer than the rank
    strength: float
    first_node: np.ndarray  # group + 1
    pending: np.ndarray  # group time
    centre: np.ndarray  # node time state, or empty


class CompiledTable:
    def __init__(self, context: Context, targets: Tensor, parts: list[int], output: Tensor, strength: Tensor) -> None:
        graph = context.batch.graph
        self.sizes = graph.sizes.numpy()
        self.edges = edges_of(graph)
        centre = np.empty((0, 0, 0), np.float32) if context.guide is None else array(context.guide.marginals)
        first_node, pending = np.append(0, self.sizes.cumsum()), array(context.pending, np.bool_)
        shape = array(targets, np.int64), tuple(array(output)), (0,) * (parts[1] + 1)
        self.layout = Layout(*shape, float(strength), first_node, pending, centre)

    def log_value(self, table: Tensor, position: int, states: Tensor, times: Steps) -> Tensor:
        return torch.from_numpy(self._run(table, position, states, times, 0)[0])[:, None]

    def log_scores(self, table: Tensor, position: int, states: Tensor, times: Steps) -> Tensor:
        scores = self._run(table, position, states, times, self.layout.targets.shape[1])[1]
        return torch.from_numpy(scores).movedim(1, 2)[:, None]

    def _run(
        self, table: Tensor, position: int, states: Tensor, times: Steps, exits: int
    ) -> tuple[np.ndarray, np.ndarray]:
        assert isinstance(times, slice)
        nodes, _, count = states.shape
        values, scores = np.zeros((len(self.sizes), count)), np.zeros((nodes, exits, count), np.float32)
        arguments = self.layout, *self.edges, array(table), position, times.start, array(states[:, 0], np.int8)
        in_parallel(_evaluate, self.sizes, *arguments, values, scores, threaded=nodes * count >= THREADED_SITES // 4)
        return values, scores


@inlined
def _hardswish(value: np.float32) -> np.float32:
    return value * min(max(value + np.float32(3), np.float32(0)), np.float32(6)) * np.float32(1 / 6)


@reordering
def _evaluate(
    first: int, last: int, layout: Layout, incoming: Edges, outgoing: Edges, table: np.ndarray, position: int,
    time: int, states: np.ndarray, values: np.ndarray, scores: np.ndarray,
) -> None:  # fmt: skip
    """Fill `scores` [node, exit, particle] if it has any exit, and else `values` [group, particle]."""
    targets, output, ranks, strength, first_node, pending, centre = layout
    count, channels, width, rank = states.shape[1], table.shape[3], len(output), len(ranks) - 1
    weights = np.array(output)
    sizes = np.diff(first_node[first : last + 1])
    rows = np.empty((sizes.max() if len(sizes) else 0, len(targets), channels), np.float32)
    # Each particle's receiving and sending channels side by side, so that a sum over neighbours is one long loop.
    pairs = np.empty((len(rows), 2, count * rank), np.float32)
    fields = np.empty((2, count * rank), np.float32)
    pooled, phi = np.empty((count, width), np.float32), np.empty(count, np.float32)
    for group in range(first, last):
        if not pending[group, time]:
            continue
        offset, end = first_node[group], first_node[group + 1]
        root = np.float32(np.sqrt(end - offset))
        pooled[:] = 0
        for node in range(offset, end):
            local = np.uintp(node - offset)
            _centre(table, centre, node, position, time, width, 1 / root, rows[local])
            for particle in range(count):
                state = np.uintp(states[node, particle])
                for channel in range(width):
                    pooled[particle, channel] += rows[local, state, channel]
                for channel in range(rank):
                    pairs[local, 0, np.uintp(particle * rank + channel)] = rows[local, state, width + channel]
                    pairs[local, 1, np.uintp(particle * rank + channel)] = rows[local, state, width + rank + channel]
        for particle in range(count):
            phi[particle] = 0
            for channel in range(width):
                phi[particle] += _hardswish(pooled[particle, channel]) * weights[channel]
            values[group, particle] = phi[particle] * root
        for node in range(offset, end):
            local = np.uintp(node - offset)
            if rank:
                _sum_neighbours(incoming, node, offset, pairs, 1, strength, fields[0])
                if scores.shape[1]:
                    _sum_neighbours(outgoing, node, offset, pairs, 0, strength, fields[1])
            for particle in range(count):
                state = np.uintp(states[node, particle])
                if not scores.shape[1]:
                    total = rows[local, state, np.uintp(channels - 1)] * np.float32(channels > width + 2 * rank)
                    for channel in range(rank):
                        total += rows[local, state, width + channel] * fields[0, np.uintp(particle * rank + channel)]
                    values[group, particle] += total
                for exit in range(scores.shape[1]):
                    target, total = np.uintp(targets[state, exit]), np.float32(0)
                    for channel in range(width):
                        change = rows[local, target, channel] - rows[local, state, channel]
                        total += _hardswish(pooled[particle, channel] + change) * weights[channel]
                    total = (total - phi[particle]) * root
                    for channel in range(2 * rank):
                        change = rows[local, target, width + channel] - rows[local, state, width + channel]
                        side = channel // max(rank, 1)
                        total += change * fields[side, np.uintp(particle * rank + channel - side * rank)]
                    if channels > width + 2 * rank:
                        total += rows[local, target, width + 2 * rank] - rows[local, state, width + 2 * rank]
                    scores[node, exit, particle] = total


@inlined
def _centre(
    table: np.ndarray,
    centre: np.ndarray,
    node: int,
    position: int,
    time: int,
    width: int,
    scale: float,
    rows: np.ndarray,
) -> None:
    for channel in range(rows.shape[1]):
        mean = np.float32(0)
        for state in range(centre.shape[2]):
            mean += centre[node, time, state] * table[node, position, state, channel]
        factor = np.float32(scale if channel < width else 1)
        for state in range(len(rows)):
            rows[state, channel] = (table[node, position, state, channel] - mean) * factor


@inlined
def _sum_neighbours(
    edges: Edges, node: int, offset: int, pairs: np.ndarray, side: int, strength: float, into: np.ndarray
) -> None:
    for index in range(len(into)):
        into[index] = 0
    for edge in range(edges.first[node], edges.first[node + 1]):
        weight, other = np.float32(edges.weight[edge] / strength), np.uintp(edges.other[edge] - offset)
        for index in range(len(into)):
            into[index] += weight * pairs[other, side, index]

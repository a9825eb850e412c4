"""TwistNet's values and scores at one time, with a particle in each lane. `TwistNet` holds the torch reference."""

import math
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from app.inference.kernel_inputs import THREADED_SIZE, Edges, array, as_targets, edges_of, in_blocks
from app.kernels import Targets
from app.kernels.arrays import aligned
from app.kernels.jit import inlined, kernel, part
from app.kernels.lanes import WIDTH, Lanes, double, get, larger, put, single, where
from app.kernels.threads import in_parallel
from app.model.batch import Steps
from app.twists.context import Context


class Layout(NamedTuple):
    """The table's channels are, in order: one for each of `output`, `rank` receiving, `rank` sending, the linear."""

    output: np.ndarray
    rank: int
    strength: float
    first_node: np.ndarray  # group + 1
    largest: int
    pending: np.ndarray  # group time
    centre: np.ndarray  # node time state, or empty


class CompiledTable:
    def __init__(self, context: Context, targets: Tensor, parts: list[int], output: Tensor, strength: Tensor) -> None:
        graph = context.batch.graph
        self.sizes, self.edges, self.targets = graph.sizes.numpy(), edges_of(graph), as_targets(targets)
        centre = np.empty((0, 0, 0), np.float32) if context.guide is None else array(context.guide.marginals)
        groups = np.append(0, self.sizes.cumsum()), graph.largest, array(context.batch.pending, np.bool_)
        self.layout = Layout(array(output), parts[1], float(strength), *groups, centre)

    def log_value(self, table: Tensor, position: int, states: Tensor, times: Steps) -> Tensor:
        return self._run(table, position, states, times, 0)[0][:, None]

    def log_scores(self, table: Tensor, position: int, states: Tensor, times: Steps) -> Tensor:
        return self._run(table, position, states, times, len(self.targets[0]))[1].movedim(0, 2)[:, None]

    def _run(self, table: Tensor, position: int, states: Tensor, times: Steps, exits: int) -> list[Tensor]:
        assert isinstance(times, slice)
        blocks = in_blocks(array(states[:, 0], np.int8))
        found = np.zeros((len(self.sizes), *blocks.shape[1:])), np.zeros((exits, *blocks.shape), np.float32)
        arguments = self.targets, self.layout, *self.edges, array(table), position, times.start, blocks
        in_parallel(_evaluate, self.sizes, *arguments, *found, threaded=blocks.size >= THREADED_SIZE)
        return [torch.from_numpy(each).flatten(-2)[..., : states.shape[2]] for each in found]


@kernel
def _evaluate(
    first: int, last: int, targets: Targets, layout: Layout, incoming: Edges, outgoing: Edges, table: np.ndarray,
    position: int, time: int, states: np.ndarray, values: np.ndarray, scores: np.ndarray,
) -> None:  # fmt: skip
    """Fill `scores` [exit, node, block, lane] if it has any exit, and else `values` [group, block, lane]."""
    output, rank, strength, first_node, largest, pending, centre = layout
    channels, width = table.shape[3], len(output)
    rows, pairs = aligned((largest, len(targets), channels)), aligned((largest, 2 * rank, WIDTH))
    pooled, fields = aligned((width, WIDTH)), aligned((channels - width, WIDTH))
    for channel in range(2 * rank, len(fields)):
        put(fields, channel, 1.0)  # the log twist's slope in a node's channel: the linear one adds as it is
    for group in range(first, last):
        offset, end = first_node[group], first_node[group + pending[group, time]]
        root = math.sqrt(max(end - offset, 1))
        _centre(targets, table, centre, offset, end, position, time, width, 1 / root, rows)
        for block in range(states.shape[1] * pending[group, time]):
            for channel in range(width):
                put(pooled, channel, 0.0)
            for node in range(offset, end):
                own = get(states, node, block)
                for channel in range(width):
                    put(pooled, channel, get(pooled, channel) + _row(targets, rows, node - offset, own, channel))
                for channel in range(2 * rank):
                    put(pairs, node - offset, channel, _row(targets, rows, node - offset, own, width + channel))
            phi = single(0.0)
            for channel in range(width):
                phi += _hardswish(get(pooled, channel)) * get(output, channel)
            value = double(phi * root)
            for node in range(offset, end):
                own, local = get(states, node, block), node - offset
                _sum_neighbours(incoming, node, offset, pairs, rank, rank, 1 / strength, fields)
                if not len(scores):  # the sending channels' fields stay 0, so that each edge counts once
                    for channel in range(len(fields)):
                        value += _row(targets, rows, local, own, width + channel) * get(fields, channel)
                    continue
                _sum_neighbours(outgoing, node, offset, pairs, 0, rank, 1 / strength, fields)
                for exit in range(len(scores)):
                    moved, total = own, single(0.0)
                    for state in range(len(targets)):
                        moved = where(own == state, targets[state][exit], moved)
                    for channel in range(width):
                        change = _row(targets, rows, local, moved, channel) - _row(targets, rows, local, own, channel)
                        total += _hardswish(get(pooled, channel) + change) * get(output, channel)
                    total = (total - phi) * root
                    for channel in range(width, channels):
                        change = _row(targets, rows, local, moved, channel) - _row(targets, rows, local, own, channel)
                        total += change * get(fields, channel - width)
                    put(scores, exit, node, block, total)
            put(values, group, block, value)


@inlined
def _hardswish(value: Lanes) -> Lanes:
    return value * where(value > 3, 1.0, larger(value * (1 / 6) + 0.5, 0.0))


@inlined
def _row(targets: Targets, rows: np.ndarray, node: int, states: Lanes, channel: int) -> Lanes:
    found = get(rows, node, 0, channel)
    for state in range(1, len(targets)):
        found = where(states == state, get(rows, node, state, channel), found)
    return found


@part
def _centre(
    targets: Targets, table: np.ndarray, centre: np.ndarray, offset: int, end: int, position: int, time: int,
    width: int, scale: float, rows: np.ndarray,
) -> None:  # fmt: skip
    for node in range(offset, end):
        given, into = table[node, position], rows[node - offset]
        for channel in range(given.shape[1]):
            mean = np.float32(0)
            for state in range(len(targets) if len(centre) else 0):
                mean += centre[node, time, state] * given[state, channel]
            for state in range(len(targets)):
                into[state, channel] = (given[state, channel] - mean) * np.float32(scale if channel < width else 1)


@inlined
def _sum_neighbours(
    edges: Edges, node: int, offset: int, pairs: np.ndarray, first: int, rank: int, scale: float, fields: np.ndarray
) -> None:
    """The neighbours' channels from `first` on, as the field of this node's other `rank`."""
    for channel in range(rank):
        total = single(0.0)
        for edge in range(edges.first[node], edges.first[node + 1]):
            total += get(edges.weight, edge) * get(pairs, edges.other[edge] - offset, first + channel)
        put(fields, rank - first + channel, total * scale)

"""Attention with a querying node in each lane. A score for every pair and channel is never stored."""

from typing import Any

import numpy as np
import torch
from jaxtyping import Float, Int
from torch import Tensor
from torch.autograd.function import once_differentiable

from app.kernels.arrays import aligned
from app.kernels.jit import inlined, kernel
from app.kernels.lanes import WIDTH, Lanes, from_bits, get, larger, put, single, summed, to_bits
from app.kernels.threads import in_parallel
from app.twists.networks.compiled.tensors import Channels, arrays, from_lanes, to_lanes

ROUNDING = 12582912.0  # adding it to a float32 leaves the nearest whole number in the lowest bits


def attend(
    queries: Float[Tensor, "graph slot width"],
    keys: Float[Tensor, "graph slot width"],
    values: Float[Tensor, "graph slot width"],
    edges: Float[Tensor, "graph slot slot edge_width"],
    film: Float[Tensor, "width 2 edge_width+1"],
    read: Float[Tensor, "graph width edge_width"] | None,
    sizes: Int[Tensor, " graph"],
) -> tuple[Float[Tensor, "graph slot width"], Float[Tensor, "graph slot slot edge_width"] | None]:
    """``score = query * key * gain + shift``, where `film` holds the weights, then the bias, of those two on an edge.

    Returns the values under the softmax of the scores, and the scores times `read`.
    """
    slots, nothing = queries.shape[1], queries.new_empty(0, 0, 0)
    inputs = to_lanes(queries), keys, values, to_lanes(edges), film, nothing if read is None else read
    gathered, update = _Attend.apply(sizes, *(each.contiguous() for each in inputs))
    return from_lanes(gathered, slots), None if read is None else from_lanes(update, slots)


class _Attend(torch.autograd.Function):
    @staticmethod
    def forward(context: Any, sizes: Tensor, *inputs: Tensor) -> tuple[Tensor, Tensor]:
        queries, _, _, edges, _, read = inputs
        gathered, top, share = (torch.empty_like(queries) for _ in range(3))
        update = torch.zeros_like(edges[: len(read)])
        channels = tuple(range(edges.shape[3]))
        in_parallel(_forward, sizes.numpy(), channels, *arrays(sizes, *inputs, gathered, top, share, update))
        context.save_for_backward(sizes, *inputs, gathered, top, share)
        return gathered, update

    @staticmethod
    @once_differentiable
    def backward(context: Any, *slopes: Tensor) -> tuple[Tensor | None, ...]:
        sizes, *inputs, _, _, _ = saved = context.saved_tensors
        found = [torch.zeros_like(each) for each in inputs]
        found[4] = found[4].new_zeros(len(sizes), *found[4].shape)  # one for each graph, so threads share nothing
        in_parallel(_backward, sizes.numpy(), tuple(range(inputs[3].shape[3])), *arrays(*saved, *slopes, *found))
        return None, *found[:4], found[4].sum(0), found[5]


@inlined
def _exp(value: Lanes) -> Lanes:
    """Of a float32 up to 0, to its last digits. It never gives a subnormal number, which would be slow."""
    value = larger(single(-40.0), value)
    rounded = value * 1.44269504 + ROUNDING
    whole = rounded - ROUNDING
    x = value - whole * 0.693359375 + whole * 2.12194440e-4
    series = 1 + x * (1 + x * (1 / 2 + x * (1 / 6 + x * (1 / 24 + x * (1 / 120 + x * (1 / 720))))))
    return series * from_bits((to_bits(rounded) + 127) << 23)


@inlined
def _modulation(channels: Channels, film: np.ndarray, edges: np.ndarray, other: int) -> tuple[Lanes, Lanes]:
    gain, shift = get(film, 0, len(channels)), get(film, 1, len(channels))
    for channel in range(len(channels)):
        gain += get(film, 0, channel) * get(edges, other, channel)
        shift += get(film, 1, channel) * get(edges, other, channel)
    return gain, shift


@kernel
def _forward(
    first: int, last: int, channels: Channels, sizes: np.ndarray, queries: np.ndarray, keys: np.ndarray,
    values: np.ndarray, edges: np.ndarray, film: np.ndarray, read: np.ndarray, gathered: np.ndarray, tops: np.ndarray,
    shares: np.ndarray, update: np.ndarray,
) -> None:  # fmt: skip
    scores = aligned((keys.shape[1], WIDTH))
    for graph in range(first, last):
        size = sizes[graph]
        for block in range(queries.shape[1]):
            pairs = edges[graph, block]
            for at in range(keys.shape[2]):
                query, own, top = get(queries, graph, block, at), film[at], single(-np.inf)
                for other in range(size):
                    gain, shift = _modulation(channels, own, pairs, other)
                    score = query * get(keys, graph, other, at) * gain + shift
                    put(scores, other, score)
                    top = larger(top, score)
                total, mean = single(0.0), single(0.0)
                for other in range(size):
                    weight = _exp(get(scores, other) - top)
                    total, mean = total + weight, mean + weight * get(values, graph, other, at)
                put(gathered, graph, block, at, mean / total)
                put(tops, graph, block, at, top)
                put(shares, graph, block, at, 1 / total)
                for channel in range(len(channels) if len(read) else 0):
                    weight = get(read, graph, at, channel)
                    for other in range(size):
                        added = get(update, graph, block, other, channel) + weight * get(scores, other)
                        put(update, graph, block, other, channel, added)


@kernel
def _backward(
    first: int, last: int, channels: Channels, sizes: np.ndarray, queries: np.ndarray, keys: np.ndarray,
    values: np.ndarray, edges: np.ndarray, film: np.ndarray, read: np.ndarray, gathered: np.ndarray, tops: np.ndarray,
    shares: np.ndarray, in_gathered: np.ndarray, in_update: np.ndarray, in_queries: np.ndarray, in_keys: np.ndarray,
    in_values: np.ndarray, in_edges: np.ndarray, in_film: np.ndarray, in_read: np.ndarray,
) -> None:  # fmt: skip
    """`in_x` is the loss's slope in x. The scores are computed again."""
    scores, in_gains, in_scores = (
        aligned((keys.shape[1], WIDTH)), aligned((keys.shape[1], WIDTH)), aligned((keys.shape[1], WIDTH)),
    )  # fmt: skip
    for graph in range(first, last):
        size = sizes[graph]
        for block in range(queries.shape[1]):
            pairs, in_pairs = edges[graph, block], in_edges[graph, block]
            for at in range(keys.shape[2]):
                query, own, top = get(queries, graph, block, at), film[at], get(tops, graph, block, at)
                pull = get(in_gathered, graph, block, at) * get(shares, graph, block, at)
                mean, in_query = get(gathered, graph, block, at), single(0.0)
                all_gains, all_shifts = single(0.0), single(0.0)
                for other in range(size):
                    gain, shift = _modulation(channels, own, pairs, other)
                    key = get(keys, graph, other, at)
                    score = query * key * gain + shift
                    in_value = _exp(score - top) * pull
                    in_score = in_value * (get(values, graph, other, at) - mean)
                    if len(read):
                        for channel in range(len(channels)):
                            in_score += get(read, graph, at, channel) * get(in_update, graph, block, other, channel)
                    in_values[graph, other, at] += summed(in_value)
                    in_keys[graph, other, at] += summed(in_score * gain * query)
                    in_query, in_gain = in_query + in_score * gain * key, in_score * query * key
                    all_gains, all_shifts = all_gains + in_gain, all_shifts + in_score
                    put(scores, other, score), put(in_gains, other, in_gain), put(in_scores, other, in_score)
                put(in_queries, graph, block, at, in_query)
                in_film[graph, at, 0, len(channels)] += summed(all_gains)
                in_film[graph, at, 1, len(channels)] += summed(all_shifts)
                for channel in range(len(channels)):
                    of_gain, of_shift, of_read = single(0.0), single(0.0), single(0.0)
                    to_gain, to_shift = get(own, 0, channel), get(own, 1, channel)
                    for other in range(size):
                        edge, in_gain, in_score = (
                            get(pairs, other, channel),
                            get(in_gains, other),
                            get(in_scores, other),
                        )
                        of_gain, of_shift = of_gain + in_gain * edge, of_shift + in_score * edge
                        put(
                            in_pairs,
                            other,
                            channel,
                            get(in_pairs, other, channel) + to_gain * in_gain + to_shift * in_score,
                        )
                        if len(read):
                            of_read += get(scores, other) * get(in_update, graph, block, other, channel)
                    in_film[graph, at, 0, channel] += summed(of_gain)
                    in_film[graph, at, 1, channel] += summed(of_shift)
                    if len(read):
                        in_read[graph, at, channel] += summed(of_read)

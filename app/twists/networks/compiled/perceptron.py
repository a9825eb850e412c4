"""A perceptron from a few channels to as many, with a row in each lane. Its wide hidden layer is never stored."""

from typing import Any

import numpy as np
import torch
from jaxtyping import Float
from torch import Tensor, nn
from torch.autograd.function import once_differentiable

from app.kernels.arrays import aligned
from app.kernels.jit import inlined, kernel
from app.kernels.lanes import WIDTH, Lanes, get, larger, put, single, summed, where
from app.kernels.threads import in_parallel
from app.twists.networks.compiled.tensors import Channels, arrays, from_lanes, to_lanes

TILE = 8  # blocks of rows that stay in the nearest cache while the hidden units pass over them


def narrow_perceptron(first: nn.Linear, second: nn.Linear, values: Float[Tensor, "graph ... input"]) -> Tensor:
    """``second(relu(first(values)))``."""
    rows = values.flatten(1, -2)
    found = _Perceptron.apply(to_lanes(rows), first.weight, first.bias, second.weight.T.contiguous())
    return from_lanes(found, rows.shape[1]).unflatten(1, values.shape[1:-1]) + second.bias


class _Perceptron(torch.autograd.Function):
    @staticmethod
    def forward(context: Any, *inputs: Tensor) -> Tensor:
        rows, outputs = inputs[0], torch.zeros_like(inputs[0])
        in_parallel(_forward, np.ones(len(rows)), tuple(range(rows.shape[2])), *arrays(*inputs, outputs))
        context.save_for_backward(*inputs)
        return outputs

    @staticmethod
    @once_differentiable
    def backward(context: Any, *slopes: Tensor) -> tuple[Tensor, ...]:
        rows, *weights = context.saved_tensors
        in_rows = torch.zeros_like(rows)
        found = [each.new_zeros(len(rows), *each.shape) for each in weights]  # so that threads share nothing
        channels = tuple(range(rows.shape[2]))
        in_parallel(_backward, np.ones(len(rows)), channels, *arrays(rows, *weights, *slopes, in_rows, *found))
        return in_rows, *(each.sum(0) for each in found)


@inlined
def _product(inputs: Channels, rows: np.ndarray, block: int, weight: np.ndarray, unit: int) -> Lanes:
    total = single(0.0)
    for channel in range(len(inputs)):
        total += get(weight, unit, channel) * get(rows, block, channel)
    return total


@inlined
def _unit(inputs: Channels, rows: np.ndarray, block: int, weight: np.ndarray, bias: np.ndarray, unit: int) -> Lanes:
    return larger(single(0.0), _product(inputs, rows, block, weight, unit) + get(bias, unit))


@kernel
def _forward(
    first: int, last: int, inputs: Channels, rows: np.ndarray, weight: np.ndarray, bias: np.ndarray,
    second: np.ndarray, outputs: np.ndarray,
) -> None:  # fmt: skip
    hidden = aligned((TILE, WIDTH))
    for graph in range(first, last):
        for start in range(0, rows.shape[1], TILE):
            given, into = rows[graph, start : start + TILE], outputs[graph, start : start + TILE]
            for unit in range(len(bias)):
                for block in range(len(given)):
                    put(hidden, block, _unit(inputs, given, block, weight, bias, unit))
                for channel in range(len(inputs)):
                    factor = get(second, unit, channel)
                    for block in range(len(given)):
                        put(into, block, channel, get(into, block, channel) + factor * get(hidden, block))


@kernel
def _backward(
    first: int, last: int, inputs: Channels, rows: np.ndarray, weight: np.ndarray, bias: np.ndarray,
    second: np.ndarray, in_outputs: np.ndarray, in_rows: np.ndarray, in_weight: np.ndarray, in_bias: np.ndarray,
    in_second: np.ndarray,
) -> None:  # fmt: skip
    """`in_x` is the loss's slope in x."""
    hidden, in_hidden = aligned((TILE, WIDTH)), aligned((TILE, WIDTH))
    for graph in range(first, last):
        for start in range(0, rows.shape[1], TILE):
            given, in_given = rows[graph, start : start + TILE], in_rows[graph, start : start + TILE]
            pull = in_outputs[graph, start : start + TILE]
            for unit in range(len(bias)):
                total = single(0.0)
                for block in range(len(given)):
                    value = _unit(inputs, given, block, weight, bias, unit)
                    slope = where(value > 0, _product(inputs, pull, block, second, unit), 0.0)
                    put(hidden, block, value), put(in_hidden, block, slope)
                    total += slope
                in_bias[graph, unit] += summed(total)
                for channel in range(len(inputs)):
                    total, later, factor = single(0.0), single(0.0), get(weight, unit, channel)
                    for block in range(len(given)):
                        total += get(in_hidden, block) * get(given, block, channel)
                        later += get(hidden, block) * get(pull, block, channel)
                        put(in_given, block, channel, get(in_given, block, channel) + factor * get(in_hidden, block))
                    in_weight[graph, unit, channel] += summed(total)
                    in_second[graph, unit, channel] += summed(later)

"""One step of uniformisation, in which each group takes only the terms that it needs.

`JointChain` holds the torch reference, which unlike this has second derivatives.
"""

import math
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.autograd.function import once_differentiable

from app.compiled.jit import kernel, unsigned
from app.compiled.threads import in_parallel
from app.inference.compiled.runtime import array

THREADED_WORK = 2**14  # groups times moves times joint states


class Series(torch.autograd.Function):
    """``values @ sum_k Poisson(k; ticks) P^k``, with `spare` terms beyond the Poisson mass ``1 - tolerance``."""

    @staticmethod
    def forward(
        context: Any,
        values: Tensor,
        probabilities: Tensor,
        targets: Tensor,
        ticks: Tensor,
        spare: int,
        tolerance: float,
    ) -> Tensor:
        chain = array(probabilities, np.float64), array(targets, np.uint64)
        context.inputs = array(values, np.float64), *chain, array(ticks, np.float64), spare, tolerance
        total = np.zeros(values.shape)
        _run(context.inputs, np.empty((0, 0)), total, np.empty((0, 0, 0)))
        return torch.from_numpy(total)

    @staticmethod
    @once_differentiable
    def backward(context: Any, gradient: Tensor) -> tuple[Tensor | None, ...]:
        in_values, in_probabilities = (np.zeros(each.shape) for each in context.inputs[:2])
        _run(context.inputs, array(gradient, np.float64), in_values, in_probabilities)
        return torch.from_numpy(in_values), torch.from_numpy(in_probabilities), None, None, None, None


def _run(inputs: tuple, *rest: np.ndarray) -> None:
    in_parallel(_series, inputs[3] + 1, *inputs, *rest, threaded=inputs[1].size >= THREADED_WORK)


@kernel
def _series(
    first: int, last: int, values: np.ndarray, probabilities: np.ndarray, targets: np.ndarray, ticks: np.ndarray,
    spare: int, tolerance: float, gradient: np.ndarray, out: np.ndarray, in_probabilities: np.ndarray,
) -> None:  # fmt: skip
    """`out` gets the sum; or, given the `gradient` in the sum, that in the values."""
    moves, joint = targets.shape
    most = spare + 20 + int(ticks.max() + 10 * math.sqrt(ticks.max()))
    weights, powers, later = np.empty(most), np.empty((most, joint)), np.empty(joint)
    for group in range(first, last):
        weights[0], count = math.exp(-ticks[group]), 1
        mass, wanted = weights[0], most if ticks[group] > 0 else 1
        while count < wanted:
            weights[count] = weights[count - 1] * ticks[group] / count
            mass, count = mass + weights[count], count + 1
            if mass >= 1 - tolerance:
                wanted = min(wanted, count + spare + 1)
        for state in range(joint):
            powers[0, state] = values[group, state]
        for term in range(1, count):
            powers[term] = 0
            for move in range(moves):
                for state in range(joint):
                    flow = powers[unsigned(term - 1), state] * probabilities[unsigned(group), move, state]
                    powers[unsigned(term), targets[move, state]] += flow
        for term in range(count - 1, -1, -1):
            source = gradient[group] if len(gradient) else powers[term]
            if len(gradient) and term < count - 1:
                for state in range(joint):
                    later[state], out[group, state] = out[group, state], 0
                for move in range(moves):
                    for state in range(joint):
                        onward = later[targets[move, state]]
                        in_probabilities[unsigned(group), move, state] += powers[unsigned(term), state] * onward
                        out[unsigned(group), state] += probabilities[unsigned(group), move, state] * onward
            for state in range(joint):
                out[group, state] += weights[term] / mass * source[state]

"""Trading time for memory in a gradient. torch's own `checkpoint` imports its compiler, which takes seconds."""

from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor


def recomputed(compute: Callable[[], Tensor], inputs: Sequence[Tensor]) -> Tensor:
    """``compute()``, which runs again for its gradient in `inputs`. No input may be a function of another."""
    inputs = [each for each in inputs if each.requires_grad]
    return _Recomputed.apply(compute, *inputs) if inputs and torch.is_grad_enabled() else compute()


class _Recomputed(torch.autograd.Function):
    @staticmethod
    def forward(context: Any, compute: Callable[[], Tensor], *inputs: Tensor) -> Tensor:
        context.compute, context.inputs = compute, inputs
        return compute()

    @staticmethod
    def backward(context: Any, *gradients: Tensor) -> tuple[Tensor | None, ...]:
        again = torch.is_grad_enabled()  # for a second derivative
        with torch.enable_grad():
            value = context.compute()
        if not value.requires_grad:
            return (None,) * (1 + len(context.inputs))
        # The graph is retained, for `compute` may use a part that others share.
        return None, *torch.autograd.grad(value, context.inputs, gradients, True, again, allow_unused=True)

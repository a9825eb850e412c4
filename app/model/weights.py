"""A model's learned numbers as one vector."""

from collections.abc import Iterable, Iterator
from contextlib import contextmanager

import numpy as np
import torch
from jaxtyping import Float
from torch import Tensor, nn

Matrix = Float[np.ndarray, "weight weight"]
Point = Float[np.ndarray, " weight"]


def free_weights(module: nn.Module) -> list[nn.Parameter]:
    """Those that are learned, in the order of a point."""
    return [weight for weight in module.parameters() if weight.requires_grad and weight.numel()]


def get_point(module: nn.Module) -> Point:
    """The free weights as one vector."""
    return _flat(free_weights(module))


@torch.no_grad()
def set_point(module: nn.Module, point: Point) -> None:
    """The inverse of `get_point`."""
    weights = free_weights(module)
    for weight, values in zip(weights, torch.tensor(point).split([each.numel() for each in weights]), strict=True):
        weight.copy_(values.view_as(weight))


@contextmanager
def moved(module: nn.Module, shift: Point) -> Iterator[None]:
    """Within this block, `shift` is added to the free weights."""
    start = get_point(module)
    set_point(module, start + shift)
    try:
        yield
    finally:
        set_point(module, start)


def gradient(value: Float[Tensor, ""], module: nn.Module, retain: bool = False) -> Point:
    """In the free weights, as one vector."""
    if not value.requires_grad:
        return np.zeros_like(get_point(module))
    return _flat(torch.autograd.grad(value, free_weights(module), retain_graph=retain, materialize_grads=True))


def with_gradient(value: float, slope: Point, module: nn.Module) -> Float[Tensor, ""]:
    """A `value` whose gradient in the free weights is `slope`."""
    weights = nn.utils.parameters_to_vector(free_weights(module))
    return value + ((weights - weights.detach()) * torch.as_tensor(slope).to(weights)).sum()


def _flat(parts: Iterable[Tensor]) -> Point:
    return np.concatenate([np.empty(0), *(part.detach().double().cpu().numpy().ravel() for part in parts)])

"""A model's learned numbers as one vector."""

from collections.abc import Iterator
from contextlib import contextmanager

import numpy as np
import torch
from jaxtyping import Float
from torch import Tensor, nn

Point = Float[np.ndarray, " weight"]


def free_weights(module: nn.Module) -> list[nn.Parameter]:
    return [weight for weight in module.parameters() if weight.requires_grad and weight.numel()]


def get_point(module: nn.Module) -> Point:
    return _flat(free_weights(module))


@torch.no_grad()
def set_point(module: nn.Module, point: Point) -> None:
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
    if not value.requires_grad:
        return np.zeros_like(get_point(module))
    return _flat(list(torch.autograd.grad(value, free_weights(module), retain_graph=retain, materialize_grads=True)))


def vector_jacobian_product(
    terms: list[Tensor], slopes: list[list[np.ndarray]], module: nn.Module
) -> Float[np.ndarray, "row weight"]:
    """For each row of `slopes`, the gradient of its inner product with `terms`."""
    used = [at for at, term in enumerate(terms) if term.requires_grad]
    if terms[0].device.type == "cpu" or not used:
        pairs = (zip(terms, row, strict=True) for row in slopes)
        sums = (sum((term * torch.as_tensor(slope).to(term)).sum() for term, slope in each) for each in pairs)
        return np.array([gradient(torch.as_tensor(total), module, retain=True) for total in sums])
    # A GPU takes all the rows in one pass.
    stacked = [torch.as_tensor(np.stack([row[at] for row in slopes])).to(terms[at]) for at in used]
    weights = free_weights(module)
    found = torch.autograd.grad([terms[at] for at in used], weights, stacked, allow_unused=True, is_grads_batched=True)
    parts = (
        w.new_zeros(len(slopes), *w.shape) if part is None else part for w, part in zip(weights, found, strict=True)
    )
    return np.hstack([part.double().cpu().numpy().reshape(len(slopes), -1) for part in parts])


def _flat(parts: list) -> Point:
    return np.concatenate([np.empty(0), *(part.detach().double().cpu().numpy().ravel() for part in parts)])

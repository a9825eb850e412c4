"""Systematic resampling (Kitagawa, 1996), in log space and with no read on the host."""

import torch
from jaxtyping import Float, Int
from torch import Generator, Tensor

from app.model.kernel import uniform


def normalise(log_weights: Float[Tensor, "*group particle"]) -> Float[Tensor, "*group particle"]:
    """Weights that sum to 1. Where every particle is dead they are equal."""
    return log_weights.clamp(min=torch.finfo(log_weights.dtype).min).softmax(-1)


def ess_share(weights: Float[Tensor, "*group particle"]) -> Float[Tensor, "*group"]:
    """The effective sample size of normalised weights, as a share of the particles."""
    return 1 / (weights.square().sum(-1) * weights.shape[-1])


def systematic(
    weights: Float[Tensor, "group particle"], generator: Generator, count: int | None = None
) -> Int[Tensor, "group draw"]:
    """Draw ancestors so that particle s has floor(count w_s) or ceil(count w_s) offspring."""
    count = count or weights.shape[-1]
    below = weights.double().cumsum(-1)
    # Points in (0, total], where the total is as it was rounded: none can land on a weight of 0.
    points = (torch.arange(1, count + 1, device=weights.device) - uniform(below[:, :1], generator)) / count
    return torch.searchsorted(below, points * below[:, -1:]).clamp(max=weights.shape[-1] - 1)

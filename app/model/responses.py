"""A response away from plain pressures: as a table for the kernels, and as a mean over uncertain neighbours."""

from collections.abc import Callable

import numpy as np
import torch
from jaxtyping import Float
from torch import Tensor

from app.kernels import KNOT_SHIFT

Response = Callable[[Tensor], Tensor]


def knots_between(least: float, most: float) -> tuple[int, Float[np.ndarray, " knot"]]:
    """0, then pressures from below `least` to above `most`; and the number of the first of those: see `KNOT_SHIFT`."""
    most = max(most, 1e-100)
    first, last = np.array([np.clip(least, most * 2.0**-36, most) / 2, most]).view(np.int64) >> KNOT_SHIFT
    return int(first), np.append(0.0, (np.arange(first, last + 3) << KNOT_SHIFT).view(np.float64))


def tabulated(response: Response, knots: Float[Tensor, " knot"], most: float = 1e100) -> Float[Tensor, " knot"]:
    """The last knots may lie far beyond any pressure that occurs, and an overflow there must not spoil a gradient."""
    with torch.no_grad():
        sound = response(knots) < most
    return torch.where(sound, response(knots * sound), most)


def averaged(response: Response, mean: Tensor, variance: Tensor, log_none: Tensor) -> Tensor:
    """Over a pressure with these moments, which is 0 with the probability ``exp(log_none)``.

    Any other value is taken to be one of two, which is exact for a single neighbour and for a quadratic response.
    """
    some = -log_none.expm1()
    centre, square = (each / some.clamp(min=1e-12) for each in (mean, variance + mean**2))
    spread = (square - centre**2).clamp(min=1e-8).sqrt()
    sides = response(centre + spread) + response((centre - spread).clamp(min=0))
    return (1 - some) * response(mean.new_zeros(())) + some * sides / 2

"""Between tensors and the kernels' arrays."""

import numpy as np
import torch
from jaxtyping import Float
from torch import Tensor
from torch.nn import functional

from app.kernels.lanes import WIDTH

Channels = tuple[int, ...]
"""A short axis, whose length is then known at compile time, so that loops over it unroll."""


def can_compile(values: Tensor) -> bool:
    return values.device.type == "cpu" and values.dtype == torch.float32 and not torch.is_autocast_enabled("cpu")


def to_lanes(values: Float[Tensor, "item row ..."]) -> Float[Tensor, "item block ... lane"]:
    """With a row in each lane. Spare lanes hold 0."""
    if spare := -values.shape[1] % WIDTH:
        values = functional.pad(values, (0, 0) * (values.ndim - 2) + (0, spare))
    return values.unflatten(1, (-1, WIDTH)).movedim(2, -1).contiguous()


def from_lanes(values: Float[Tensor, "item block ... lane"], rows: int) -> Float[Tensor, "item row ..."]:
    return values.movedim(-1, 2).flatten(1, 2)[:, :rows]


def arrays(*tensors: Tensor) -> list[np.ndarray]:
    return [each.detach().contiguous().numpy() for each in tensors]

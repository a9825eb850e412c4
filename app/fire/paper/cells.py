"""Light networks on images: fixed wide filters, then the same small network at every cell.

Channels come first, so that a layer is one matrix product. Nothing is padded with a learned value, so a cell cannot
tell where in the image it lies.
"""

from collections.abc import Sequence

import torch
from jaxtyping import Float
from torch import Tensor, nn

MOORE = 0.0  # in place of a Gaussian's deviation: the eight cells around
FAINT = 0.03  # of one cell: weighted counts below this all look like none


class Surroundings(nn.Module):
    """Weighted counts of the *other* cells, one map per scale. A Gaussian's weights are 1 at its middle."""

    down: Float[Tensor, "scale row row"]
    across: Float[Tensor, "scale column column"]

    def __init__(self, rows: int, columns: int, scales: Sequence[float]) -> None:
        super().__init__()
        for name, size in (("down", rows), ("across", columns)):
            self.register_buffer(name, torch.stack([_band(size, scale) for scale in scales]), persistent=False)

    def forward(self, images: Float[Tensor, "*image row column"]) -> list[Float[Tensor, "*image row column"]]:
        return [
            (down @ images @ across - images).clamp(min=0) for down, across in zip(self.down, self.across, strict=True)
        ]


def log_count(counts: Tensor) -> Tensor:
    """0 for none, about 1 for one cell, and about 3 for hundreds."""
    return (counts * (1 / FAINT) + 1).log() * (1 / 3)


class CellNetwork(nn.Module):
    """1 x 1 convolutions: a linear map, plus two hidden layers whose share starts at `gain`."""

    def __init__(self, inputs: int, width: int, outputs: int, gain: float = 0.0) -> None:
        super().__init__()
        self.first = nn.Linear(inputs, width)
        self.second = nn.Linear(width, width)
        self.last = nn.Linear(width, outputs, bias=False)
        self.linear = nn.Linear(inputs, outputs)
        with torch.no_grad():
            for weight in (self.last.weight, self.linear.weight, self.linear.bias):
                weight.mul_(gain)

    def forward(self, channels: Sequence[Float[Tensor, "*#site"]]) -> Float[Tensor, "output *site"]:
        inputs = torch.stack(torch.broadcast_tensors(*channels))
        flat = inputs.flatten(1)
        hidden = _apply(self.second, _apply(self.first, flat).relu_()).relu_()
        return (_apply(self.linear, flat) + self.last.weight @ hidden).unflatten(1, inputs.shape[1:])


def _apply(layer: nn.Linear, values: Float[Tensor, "channel site"]) -> Float[Tensor, "output site"]:
    product = layer.weight @ values
    return product.add_(layer.bias[:, None])  # addmm would first copy the bias to every site, which is slower


def _band(size: int, scale: float) -> Float[Tensor, "size size"]:
    distance = (torch.arange(size)[:, None] - torch.arange(size)).abs().float()
    if scale == MOORE:
        return (distance <= 1).float()
    # Cut off, because subnormal numbers are many times slower to multiply.
    return torch.exp(-((distance / scale) ** 2) / 2) * (distance <= 4 * scale)

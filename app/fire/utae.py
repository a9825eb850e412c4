"""U-TAE (Garnot & Landrieu 2021): a U-Net over a series of images, whose days are merged by attention.

Every normalisation acts on one image at a time, so neither another fire of the batch nor a hidden day can
reach an output.
"""

import math
from collections.abc import Sequence
from itertools import pairwise

import torch
from jaxtyping import Bool, Float
from torch import Tensor, nn
from torch.nn import functional

from app.common.errors import InputError

TIME_WIDTH = 64
KEY_WIDTH = 4


class UTAE(nn.Module):
    """Widths are listed in the order in which they act: the encoder's from fine to coarse, the decoder's back.

    Each head merges its own share of the channels, so `heads` must divide the encoder's and the attention's widths.
    """

    def __init__(
        self,
        inputs: int,
        outputs: int,
        encoder: Sequence[int],
        decoder: Sequence[int],
        attention_width: int,
        heads: int,
        timed: bool = False,
        depth: int = 1,
    ) -> None:
        super().__init__()
        if not encoder or len(encoder) != len(decoder):
            raise InputError(f"fire.model: give equally many widths to the encoder, {encoder}, and decoder, {decoder}.")
        if any(width % heads for width in [*encoder[:-1], attention_width]):
            raise InputError(f"fire.model: {heads} heads must divide the widths {encoder[:-1]} and {attention_width}.")
        self.clock = _Clock() if timed else None
        self.stem = nn.ModuleList([_convolution(inputs, encoder[0]), _convolution(encoder[0], encoder[0])])
        self.down = nn.ModuleList(_Down(fine, coarse, depth) for fine, coarse in pairwise(encoder))
        self.attention = _TemporalAttention(encoder[-1], decoder[0], attention_width, heads)
        self.up = nn.ModuleList(
            _Up(*pair, skip, depth) for pair, skip in zip(pairwise(decoder), encoder[-2::-1], strict=True)
        )
        self.finish = _convolution(decoder[-1], decoder[-1])
        self.head = nn.Conv2d(decoder[-1], outputs, 1)
        for layer in list(self.modules()):
            if timed and isinstance(layer, _Layer):
                layer.follow_time()

    def forward(
        self,
        images: Float[Tensor, "batch day channel row column"],
        time: Float[Tensor, " batch"] | None = None,
        visible: Bool[Tensor, "batch day"] | None = None,
    ) -> Float[Tensor, "batch output row column"]:
        """`time` is in days, for a `timed` network. Days that are not `visible` have no effect, whatever they hold."""
        batch, days, _, rows, columns = images.shape
        if visible is None:
            visible = torch.ones(batch, days, dtype=torch.bool, device=images.device)
        images = torch.where(visible[:, :, None, None, None], images, 0)  # a weight of 0 would not stop a NaN
        now = None if self.clock is None else self.clock(time)
        daily = None if now is None else now.repeat_interleave(days, dim=0)

        stride = 2 ** len(self.down)
        features = functional.pad(images.flatten(0, 1), (0, -columns % stride, 0, -rows % stride))
        for layer in self.stem:
            features = layer(features, daily)
        skips = []
        for block in self.down:
            skips.append(features)
            features = block(features, daily)
        features, weights = self.attention(features, visible, now)
        for block, skip in zip(self.up, reversed(skips), strict=True):
            features = block(features, _merge_days(skip, weights), now)
        return self.head(self.finish(features, now)[..., :rows, :columns])


class _Clock(nn.Module):
    """The time as a vector, from which each layer takes its scale and shift."""

    def __init__(self) -> None:
        super().__init__()
        self.layers = nn.Sequential(
            nn.Linear(TIME_WIDTH, TIME_WIDTH), nn.SiLU(), nn.Linear(TIME_WIDTH, TIME_WIDTH), nn.SiLU()
        )

    def forward(self, time: Float[Tensor, " batch"]) -> Float[Tensor, "batch width"]:
        # The shortest period is a quarter of a day: a twist changes quickly just before a pass.
        return self.layers(_sinusoids(8 * math.pi * time, TIME_WIDTH).to(next(self.parameters()).dtype))


class _Layer(nn.Module):
    """A linear map, group normalisation with a scale and shift that follow the time (FiLM), and a ReLU."""

    def __init__(self, linear: nn.Conv2d | nn.ConvTranspose2d) -> None:
        super().__init__()
        self.linear = linear
        self.norm = _group_norm(linear.out_channels)

    def follow_time(self) -> None:
        """It starts close to the layer without time."""
        self.film = nn.Linear(TIME_WIDTH, 2 * self.linear.out_channels)
        nn.init.normal_(self.film.weight, std=0.02)
        nn.init.zeros_(self.film.bias)

    def forward(self, features: Tensor, time: Tensor | None) -> Tensor:
        features = self.norm(self.linear(features))
        if time is not None:
            scale, shift = self.film(time)[:, :, None, None].chunk(2, dim=1)
            features = torch.addcmul(shift, features, 1 + scale)
        return functional.relu(features)


class _Scale(nn.Module):
    """What follows a change of scale, either way: a convolution, and `depth` residual ones."""

    def add_convolutions(self, inputs: int, width: int, depth: int) -> None:
        self.mix = _convolution(inputs, width)
        self.residual, *deeper = (_convolution(width, width) for _ in range(depth))
        self.deeper = nn.ModuleList(deeper)

    def convolve(self, features: Tensor, time: Tensor | None) -> Tensor:
        features = self.mix(features, time)
        for residual in (self.residual, *self.deeper):
            features = features + residual(features, time)
        return features


class _Down(_Scale):
    def __init__(self, fine: int, coarse: int, depth: int) -> None:
        super().__init__()
        self.halve = _Layer(nn.Conv2d(fine, fine, 4, stride=2, padding=1))
        self.add_convolutions(fine, coarse, depth)

    def forward(self, features: Tensor, time: Tensor | None) -> Tensor:
        return self.convolve(self.halve(features, time), time)


class _Up(_Scale):
    def __init__(self, coarse: int, fine: int, skip: int, depth: int) -> None:
        super().__init__()
        self.enlarge = _Layer(nn.ConvTranspose2d(coarse, fine, 4, stride=2, padding=1))
        self.skip = _Layer(nn.Conv2d(skip, skip, 1))
        self.add_convolutions(fine + skip, fine, depth)

    def forward(self, features: Tensor, skip: Tensor, time: Tensor | None) -> Tensor:
        return self.convolve(torch.cat([self.enlarge(features, time), self.skip(skip, time)], dim=1), time)


class _TemporalAttention(nn.Module):
    """L-TAE: at each pixel, one learned query per head weighs the days."""

    def __init__(self, inputs: int, outputs: int, width: int, heads: int) -> None:
        super().__init__()
        self.norm = _group_norm(inputs)
        self.values = nn.Conv2d(inputs, width, 1)
        self.keys = nn.Conv2d(width, heads * KEY_WIDTH, 1, bias=False)  # a bias would cancel in the softmax
        self.queries = nn.Parameter(torch.randn(heads, KEY_WIDTH) * math.sqrt(2 / KEY_WIDTH))
        self.out = _Layer(nn.Conv2d(width, outputs, 1))

    def forward(
        self, features: Float[Tensor, "batch*day channel row column"], visible: Tensor, time: Tensor | None
    ) -> tuple[Float[Tensor, "batch output row column"], Float[Tensor, "batch day head row column"]]:
        batch, days = visible.shape
        heads = len(self.queries)
        values = self.values(self.norm(features))
        position = _sinusoids(torch.arange(days, device=values.device), values.shape[1] // heads).repeat(batch, heads)
        values = values + position[:, :, None, None].to(values.dtype)
        keys = self.keys(values).view(batch, days, heads, KEY_WIDTH, *values.shape[2:])
        logits = (keys * self.queries[:, :, None, None]).sum(3) / math.sqrt(KEY_WIDTH)
        hidden = ~visible[:, :, None, None, None]
        # A finite floor, then a second mask: with no day visible the weights are 0 rather than NaN.
        weights = logits.masked_fill(hidden, torch.finfo(logits.dtype).min).softmax(1).masked_fill(hidden, 0)
        return self.out(_merge_days(values, weights), time), weights


def _merge_days(
    features: Float[Tensor, "batch*day channel row column"], weights: Float[Tensor, "batch day head low_row low_column"]
) -> Float[Tensor, "batch channel row column"]:
    """Average the days, each head's share of the channels under that head's weights, enlarged to fit."""
    batch, days, heads = weights.shape[:3]
    weights = functional.interpolate(weights.flatten(0, 1), features.shape[-2:], mode="bilinear")
    weighted = features.unflatten(1, (heads, -1)) * weights[:, :, None]
    return weighted.flatten(1, 2).unflatten(0, (batch, days)).sum(1)


def _convolution(inputs: int, outputs: int) -> _Layer:
    return _Layer(nn.Conv2d(inputs, outputs, 3, padding=1))


def _group_norm(width: int) -> nn.GroupNorm:
    # Two channels or more per group, so that a 1 x 1 image still has something to normalise.
    return nn.GroupNorm(next((groups for groups in (4, 2) if width % groups == 0 and width > groups), 1), width)


def _sinusoids(position: Float[Tensor, " point"], width: int) -> Float[Tensor, "point width"]:
    index = torch.arange(width, device=position.device)
    return torch.sin(position[:, None] / 1000 ** (2 * (index // 2) / width) + index % 2 * math.pi / 2)

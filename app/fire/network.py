"""From a fire's covariates to its fuel: what multiplies the rate of ignition, by cell, day and direction.

The log fuel is ``level + sum over vectors k of strength[k] * (heading . vector k)``. A network of the other
covariates gives the level and the strengths, so it learns how much a wind steers, and need not learn which way.
"""

from collections.abc import Sequence

import numpy as np
import torch
from jaxtyping import Float, Float32, Int
from torch import Tensor, nn

from app.config.fire import FireModelOptions, vectors_among
from app.fire.effects import HEADINGS
from app.fire.fire import Fire
from app.fire.utae import UTAE

Scales = dict[str, list[float]]  # each covariate's mean and deviation, in the order of `Fire.covariates`
INTERIOR = "(interior)"  # the covariate that comes before those


class FuelNetwork(nn.Module):
    """A linear map of the covariates, plus a light network at each cell or a U-TAE. Both start at 0."""

    window = 7  # the days that the U-TAE reads, up to the present one
    vectors: Int[Tensor, "2 vector"]
    centres: Float[Tensor, "2 vector"]
    sizes: Float[Tensor, "2 vector"]
    headings: Float[Tensor, "2 direction"]

    def __init__(self, scales: Scales, options: FireModelOptions) -> None:
        super().__init__()
        self.names = [INTERIOR, *scales]
        vectors = vectors_among(scales)
        parts = [[pair[axis] for pair in vectors] for axis in (0, 1)]
        places = torch.tensor([[self.names.index(name) for name in own] for own in parts], dtype=torch.long)
        self.plain = [at for at, name in enumerate(self.names) if name not in parts[0] + parts[1]]
        moments = torch.tensor([[scales[name] for name in own] for own in parts]).view(2, -1, 2)
        moments /= moments.square().sum((0, 2), keepdim=True).sqrt() + 1e-12  # so that their unit does not matter
        east_and_north = torch.tensor(HEADINGS.T[::-1] * [[1], [-1]], dtype=torch.float32)
        fixed = {"vectors": places, "centres": moments[..., 0], "sizes": moments[..., 1], "headings": east_and_north}
        for name, values in fixed.items():
            self.register_buffer(name, values, persistent=False)
        outputs = 1 + len(vectors)
        self.linear = nn.Parameter(torch.zeros(outputs, len(self.names) + 1))  # the last column has mean strengths
        self.hidden: nn.Module | None = None
        if scales and options.networks == "utae":
            widths = options.encoder_widths, options.decoder_widths, options.rate_attention
            self.hidden = UTAE(len(self.plain), outputs, *widths, options.heads, depth=options.rate_depth)
            nn.init.zeros_(self.hidden.head.weight)
        elif scales and (width := options.width):
            layers = [nn.Linear(len(self.plain), width), nn.SiLU(), nn.Linear(width, width), nn.SiLU()]
            self.hidden = nn.Sequential(*layers, last := nn.Linear(width, outputs, bias=False))
            nn.init.zeros_(last.weight)

    def forward(
        self, fire: Fire, day: np.ndarray, cell: np.ndarray, shift: Tensor | float = 0.0
    ) -> Float[Tensor, "site direction"]:
        """The log fuel of these cells on these days, with a `shift` added to the covariates."""
        day = np.minimum(day, _days(fire) - 1)
        inputs = self._inputs(fire, day, cell) + shift
        outputs = inputs @ self.linear[:, :-1].T + nn.functional.pad(self.linear[1:, -1], (1, 0))
        if isinstance(self.hidden, UTAE):
            days, which = np.unique(day, return_inverse=True)
            outputs = outputs + self._by_utae(self.hidden, fire, days, shift)[which, :, cell]
        elif self.hidden is not None:
            outputs = outputs + self.hidden(inputs[:, self.plain])
        east_and_north = inputs[:, self.vectors] * self.sizes + self.centres
        steering = (east_and_north * outputs[:, None, 1:]).sum(2) @ self.headings
        return (outputs[:, :1] + steering).float()

    @torch.no_grad()
    def fuel(self, fire: Fire, end: float, most: float = 8.0) -> Float32[np.ndarray, "day cell direction"] | None:
        """Up to the time `end`, with logs of at `most` this size. None where it is 1 throughout."""
        if not fire.covariates and not fire.ongoing:
            return None
        days = min(_days(fire), int(end) + 1)
        cells = np.arange(np.prod(fire.shape))
        return np.stack([self(fire, np.array([day]), cells).clamp(-most, most).exp().cpu() for day in range(days)])

    def log_prior(self, precision: float = 4.0) -> Tensor:
        """Standard normal for the linear map. Without a prior, the rest would learn each fire's chance runs."""
        hidden = [] if self.hidden is None else [each for each in self.hidden.parameters() if each.ndim > 1]
        return -(self.linear.square().sum() + precision * sum(each.square().sum() for each in hidden)) / 2

    def _inputs(self, fire: Fire, day: np.ndarray, cell: np.ndarray) -> Float[Tensor, "site covariate"]:
        blocks: Sequence[np.ndarray] = [fire.interior.reshape(1, -1, 1), *fire.covariates]
        values = [each[np.minimum(day, len(each) - 1), cell % each.shape[1]] for each in blocks]
        return torch.as_tensor(np.hstack(values, dtype=np.float32), device=self.linear.device)

    def _by_utae(
        self, network: UTAE, fire: Fire, days: np.ndarray, shift: Tensor | float
    ) -> Float[Tensor, "day output cell"]:
        cells = np.arange(np.prod(fire.shape))
        images = torch.stack([self._inputs(fire, np.array([day]), cells) + shift for day in range(days[-1] + 1)])
        images = images[..., self.plain].mT.unflatten(2, fire.shape)
        read = torch.as_tensor(days[:, None] - np.arange(min(self.window, len(images))), device=images.device)
        return network(images[read.clamp(min=0)], visible=read >= 0).flatten(2)


def _days(fire: Fire) -> int:
    """After so many, the last day's covariates hold."""
    return max(map(len, fire.covariates), default=1)

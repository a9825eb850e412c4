"""How rates become the law of one time step."""

from collections.abc import Callable
from typing import NamedTuple

import torch
from jaxtyping import Float
from torch import Tensor

from app.model.kernel import Kernel, safe_log, step_kernel, sum_exits

EULER_CAP = 0.99
StepKernel = Callable[[Float[Tensor, "*site exit"], Float[Tensor, "*#site"]], Kernel]


class Stepping(NamedTuple):
    kernel: StepKernel  # that paths are drawn from, and weighed by
    density: StepKernel  # that the wake phase climbs


def euler_kernel(rates: Float[Tensor, "*site exit"], widths: Float[Tensor, "*#site"]) -> Kernel:
    """Take each exit with probability ``width * rate``, scaled down where their sum would pass the cap."""
    jumps = widths[..., None] * rates
    total = sum_exits(jumps)
    return Kernel(
        torch.log1p(-total.clamp(max=EULER_CAP)), safe_log(jumps / (total / EULER_CAP).clamp(min=1)[..., None])
    )


def poisson_density(rates: Float[Tensor, "*site exit"], widths: Float[Tensor, "*#site"]) -> Kernel:
    """The paper's discretised path density: the rates are held for the whole step, whether or not the node jumps."""
    log_stay = -widths * sum_exits(rates)
    return Kernel(log_stay, log_stay[..., None] + safe_log(widths[..., None] * rates))


EXPONENTIAL = Stepping(step_kernel, step_kernel)
STEPPINGS = {"exponential": EXPONENTIAL, "euler": Stepping(euler_kernel, poisson_density)}

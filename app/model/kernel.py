"""One time step: every node stays or takes one exit, independently given the present states.

`euler_kernel` and `poisson_density` are those of Migliorini and Smyth (2026).
"""

from collections.abc import Callable
from typing import NamedTuple

import torch
from jaxtyping import Bool, Float, Int
from torch import Generator, Tensor

Exits = Float[Tensor, "*site exit"]
Widths = Float[Tensor, "*#site"]
EULER_CAP = 0.99


class Move(NamedTuple):
    """What each node did. `taken` marks at most one exit."""

    states: Int[Tensor, "*site"]
    taken: Bool[Tensor, "*site exit"]

    @classmethod
    def between(cls, before: Int[Tensor, "*site"], after: Int[Tensor, "*site"], targets: Tensor) -> "Move":
        return cls(after, (targets == after[..., None]) & (before != after)[..., None])


class Kernel(NamedTuple):
    """The log-probability that a node stays for one step, and that it takes each exit. Together they sum to 1.

    Args:
        log_stay: Of staying, for each node, time and particle.
        log_jump: Of each exit from the present state.
    """

    log_stay: Float[Tensor, "*site"]
    log_jump: Exits

    def sample(self, states: Int[Tensor, "*site"], targets: Int[Tensor, "*site exit"], generator: Generator) -> Move:
        jump = self.log_jump.exp()
        below = jump if jump.shape[-1] == 1 else jump.cumsum(-1)
        # Scaled by the total as it was rounded, so that an option of probability 0 is never drawn.
        draw = uniform(self.log_stay, generator) * (below[..., -1] + self.log_stay.exp())
        taken = draw[..., None] < below
        if jump.shape[-1] > 1:
            taken = taken & (taken.cumsum(-1) == 1)
        return Move(_choose(states, targets, taken), taken)

    def log_prob(self, move: Move) -> Float[Tensor, "*site"]:
        return _choose(self.log_stay, self.log_jump, move.taken)


def step_kernel(rates: Exits, widths: Widths) -> Kernel:
    """Leave with probability ``1 - exp(-width * total rate)``, by an exit drawn in proportion to the rates."""
    log_stay, jumps = step_chances(rates, widths)
    return Kernel(log_stay, safe_log(jumps))


def step_chances(rates: Exits, widths: Widths) -> tuple[Tensor, Tensor]:
    """`step_kernel`, with the exits' probabilities in place of their logarithms."""
    total = sum_exits(rates)
    log_stay = -widths * total
    leave = -torch.expm1(log_stay)[..., None]
    if rates.shape[-1] > 1:
        leave = leave * rates / torch.where(total > 0, total, 1.0)[..., None]
    return log_stay, leave


def safe_log(values: Tensor) -> Tensor:
    """A logarithm that gives -inf at 0 with a gradient of 0, not NaN."""
    if not values.requires_grad:
        return values.log()
    positive = values > 0
    return torch.where(positive, torch.where(positive, values, 1.0).log(), -torch.inf)


def sum_exits(values: Exits) -> Float[Tensor, "*site"]:
    """With one exit, a view and no operation."""
    return values[..., 0] if values.shape[-1] == 1 else values.sum(-1)


def uniform(like: Tensor, generator: Generator) -> Tensor:
    """Draws from [0, 1), in the shape and on the device of `like`."""
    return torch.rand(like.shape, generator=generator, device=like.device, dtype=like.dtype)


def categorical(log_weights: Float[Tensor, "*site outcome"], generator: Generator) -> Int[Tensor, "*site"]:
    """Draw along the last axis, with no read on the host. A row of zero weights gives some outcome."""
    below = (log_weights - log_weights.amax(-1, keepdim=True)).exp().cumsum(-1)
    draw = uniform(below[..., -1:], generator) * below[..., -1:]
    return (below[..., :-1] <= draw).sum(-1)


def at_states(table: Float[Tensor, "node time state"], states: Int[Tensor, "node time ..."]) -> Tensor:
    """Each node's entry for the state that it is in, or for each state that it could jump to."""
    return table.gather(2, states.flatten(2)).view(states.shape)


def _choose(stay: Tensor, jump: Tensor, taken: Tensor) -> Tensor:
    for exit in range(taken.shape[-1]):
        stay = torch.where(taken[..., exit], jump[..., exit], stay)
    return stay


StepKernel = Callable[[Exits, Widths], Kernel]


class Stepping(NamedTuple):
    """How rates become the law of one time step."""

    kernel: StepKernel  # that paths are drawn from, and weighed by
    density: StepKernel  # that the wake phase climbs


def euler_kernel(rates: Exits, widths: Widths) -> Kernel:
    """Take each exit with probability ``width * rate``, scaled down where their sum would pass the cap."""
    jumps = widths[..., None] * rates
    total = sum_exits(jumps)
    return Kernel(
        torch.log1p(-total.clamp(max=EULER_CAP)), safe_log(jumps / (total / EULER_CAP).clamp(min=1)[..., None])
    )


def poisson_density(rates: Exits, widths: Widths) -> Kernel:
    """The paper's discretised path density: the rates are held for the whole step, whether or not the node jumps."""
    log_stay = -widths * sum_exits(rates)
    return Kernel(log_stay, log_stay[..., None] + safe_log(widths[..., None] * rates))


EXPONENTIAL = Stepping(step_kernel, step_kernel)
STEPPINGS = {"exponential": EXPONENTIAL, "euler": Stepping(euler_kernel, poisson_density)}

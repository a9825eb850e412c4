"""Random grid steps. They may differ from group to group, and `Steps` then has the axes ``[group, time]``."""

from collections.abc import Callable
from typing import TypeGuard

import torch
from jaxtyping import Int, Shaped
from torch import Generator, Tensor

from app.model.base import Model
from app.model.batch import Batch, Steps
from app.model.rates import ByExit, States


def are_own(steps: Steps) -> TypeGuard[Tensor]:
    """Whether each group has steps of its own."""
    return isinstance(steps, Tensor) and steps.ndim == 2


def draw_steps(batch: Batch, count: int, generator: Generator, own: bool = False) -> tuple[Steps, float]:
    """`count` steps at random (0: all of them), and the factor that makes their sum unbiased for the whole.

    With `own`, each group draws for itself.
    """
    if not 0 < count < batch.num_steps:
        return slice(0, batch.num_steps), 1.0
    keys = torch.rand(batch.group_widths.shape if own else (batch.num_steps,), generator=generator, device=batch.device)
    return keys.argsort(descending=own)[..., :count], batch.num_steps / count


def at_steps(values: Shaped[Tensor, "row time ..."], batch: Batch, steps: Steps) -> Shaped[Tensor, "row time ..."]:
    """``values[:, steps]``, where a row is a node or a group."""
    return values[_places(len(values), batch, steps)] if are_own(steps) else values[:, steps]


def through_whole_grid(
    evaluate: Callable[[States, Steps], Tensor], batch: Batch, states: States, steps: Steps, length: int
) -> Tensor:
    """``evaluate(states, steps)`` for a function that knows only shared steps, at the cost of all `length`."""
    if not are_own(steps):
        return evaluate(states, steps)
    spread = states.new_zeros(len(states), length, states.shape[2]).index_put_(
        _places(len(states), batch, steps), states
    )
    return at_steps(evaluate(spread, slice(0, length)), batch, steps)


def leaving(model: Model, batch: Batch, states: States, steps: Steps) -> ByExit:
    """`Rates.leaving` at any steps."""
    rates = model.rates
    if not are_own(steps) or getattr(rates, "takes_own_steps", False):
        return rates.leaving(states, batch, steps)
    if model.contact_rates and not rates.constant_since(batch).any():
        return rates.leaving(states, batch, slice(0, steps.shape[1]))
    return through_whole_grid(
        lambda states, steps: rates.leaving(states, batch, steps), batch, states, steps, batch.num_steps
    )


def _places(rows: int, batch: Batch, steps: Int[Tensor, "group time"]) -> tuple[Tensor, Tensor]:
    own = steps if rows == len(steps) else batch.graph.to_nodes(steps)
    return torch.arange(rows, device=steps.device)[:, None], own

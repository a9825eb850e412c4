"""The states on later days, by carrying marginals or by simulation."""

import torch
from jaxtyping import Float, Int
from torch import Generator, Tensor

from app.fire.grid import ACTIVE, passes
from app.model.base import Model
from app.model.batch import Batch
from app.model.kernel import step_kernel, sum_exits
from app.model.rates import Rates, lookup


def filter_marginals(
    model: Model, batch: Batch, log_initial: Float[Tensor, "node state"], last_given: int
) -> Float[Tensor, "later_day state node"]:
    """For each day after the first, from the detections before it, up to those of day `last_given`.

    Cells are kept independent: each moves at the rates of the others' marginals, and Bayes' rule takes in its own
    detections. It is differentiable, and has no sampling noise.
    """
    emission, positions = model.emission_tables()[0].to(batch.dtype), passes(batch)
    marginals, days = log_initial.exp().T.contiguous(), []
    for day in range(len(positions) - 1):
        if day <= last_given:
            result = batch.results[:, positions[day], 0]
            marginals = marginals * (emission[:, :1] * (result == 0) + emission[:, 1:] * (result == 1) + (result < 0))
            marginals = marginals / marginals.sum(0)
        for step in range(positions[day], positions[day + 1]):
            marginals = _carry(model.rates, batch, marginals, step)
        days.append(marginals)
    return torch.stack(days)


def simulate_activity(
    model: Model, batch: Batch, states: Int[Tensor, "node 1 particle"], days: range, generator: Generator
) -> Float[Tensor, "day node"]:
    """The probability of being active, from draws for the day before. The last step to a pass is summed exactly."""
    positions, chances = passes(batch), []
    with model.rates.frozen():
        for day in days:
            for step in range(positions[day - 1], positions[day]):
                steps, before = slice(step, step + 1), states
                targets = lookup(model.rates.targets, before)
                kernel = step_kernel(model.rates.leaving(before, batch, steps), batch.widths[:, steps, None])
                states = kernel.sample(before, targets, generator).states
            active = kernel.log_stay.exp() * (before == ACTIVE) + sum_exits(kernel.log_jump.exp() * (targets == ACTIVE))
            chances.append(active.mean((1, 2)))
    return torch.stack(chances)


def _carry(rates: Rates, batch: Batch, marginals: Float[Tensor, "state node"], step: int) -> Tensor:
    """One step. States come first here, because torch is slow over a short last axis."""
    table = rates(marginals.T[:, None, None], batch, slice(step, step + 1)).flatten(0, 2).movedim(0, -1)
    total = table.sum(1)
    leaving = marginals * -torch.expm1(-batch.group_widths[0, step] * total)
    flows = leaving[:, None] if rates.num_exits == 1 else (leaving / total.clamp(min=1e-12))[:, None] * table
    return (marginals - leaving).index_add(0, rates.targets.flatten(), flows.flatten(0, 1))

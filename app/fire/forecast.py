"""The states on hidden days, by carrying marginals or by simulation."""

import torch
from jaxtyping import Float, Int
from torch import Generator, Tensor, nn

from app.fire.cells import CellNetwork, Surroundings, log_count
from app.fire.grid import ACTIVE, BURNED, Grid, passes
from app.model.base import Model
from app.model.batch import Batch
from app.model.kernel import step_kernel, sum_exits
from app.model.rates import Rates, lookup
from app.model.study import NO_RESULT


def filter_marginals(
    model: Model, batch: Batch, log_initial: Float[Tensor, "node state"], last_given: int
) -> Float[Tensor, "later_day state node"]:
    """For each day after the first, from the detections before it, up to those of day `last_given`.

    Cells are kept independent: each moves at the rates of the others' marginals, and Bayes' rule takes in its own
    detections. It is differentiable, and has no sampling noise.
    """
    positions = passes(batch)
    marginals = log_initial.exp().T.contiguous()
    days = []
    for day in range(len(positions) - 1):
        if day <= last_given:
            marginals = marginals * model.log_potentials(batch.results[:, positions[day]], batch.dtype).exp().T
            marginals = marginals / marginals.sum(0)
        for step in range(positions[day], positions[day + 1]):
            marginals = _carry(model.rates, batch, marginals, step)
        days.append(marginals)
    return torch.stack(days)


def simulate_activity(
    model: Model, batch: Batch, states: Int[Tensor, "node 1 particle"], days: range, generator: Generator
) -> Float[Tensor, "day node"]:
    """The probability of being active, from draws for the day before. The last step to a pass is summed exactly."""
    positions = passes(batch)
    chances = []
    with model.rates.frozen():
        for day in days:
            for step in range(positions[day - 1], positions[day]):
                steps = slice(step, step + 1)
                before = states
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


class Hindsight(nn.Module):
    """The backward half of a two-filter smoother: a learned factor on the odds that a cell was active.

    It plays the part of a twist, but learns on real weeks, each inner day of which serves as a gap.
    """

    def __init__(self, grid: Grid, width: int, *, scales: tuple = (1.0, 2.5, 6.0)) -> None:
        super().__init__()
        self.grid = grid
        self.near = Surroundings(grid.rows, grid.columns, scales)
        self.network = CellNetwork(3 * (len(scales) + 2) + 3, width, 1)

    def forward(self, batch: Batch, forecast: Float[Tensor, "later_day state node"]) -> Float[Tensor, "inner_day node"]:
        """The probability of being active on each day but the first and last, from all the other days."""
        results = self.grid.results(batch)
        detected = (results == 1).to(batch.dtype)
        later = torch.cat([detected.flip(0).cumsum(0).flip(0)[3:].clamp(max=1), torch.zeros_like(detected[:1])])
        maps = torch.stack([detected[:-2], detected[2:], later])
        sizes = maps.sum((-2, -1), keepdim=True).log1p() / 3
        before = forecast[:-1].unflatten(-1, results.shape[1:])
        odds = before[:, ACTIVE].logit(eps=1e-7)
        channels = [*maps, *sizes, *(each for near in self.near(maps) for each in log_count(near))]
        channels += [odds / 5 + 1, before[:, BURNED], (results[2:] == NO_RESULT).to(batch.dtype)]
        return (odds + self.network(channels)[0]).sigmoid().flatten(1)

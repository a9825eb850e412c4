"""A time step to suit the rates, whatever the unit of time."""

import math

import numpy as np
import torch

from app.model.base import Model
from app.model.study import Group, visit_gap


def spaced(items: list, most: int = 64) -> list:
    """An evenly spaced sample."""
    return items[:: math.ceil(len(items) / most)]


@torch.no_grad()
def exit_rate(model: Model, groups: list[Group], share: float = 1.0) -> float:
    """The rate of leaving the fastest state, with the neighbours spread evenly over the states.

    It is a mean over the nodes, or over that `share` of them which is fastest.
    """
    batch = model.batch(spaced(groups))
    count = model.rates.num_states
    occupancy = torch.full((batch.graph.num_nodes, 1, 1, count), 1 / count, device=batch.device)
    # Where nodes, links and terms come and go, each node counts at its busiest.
    epochs = np.unique(model.rates.constant_since(batch)).tolist()
    steps = [slice(step, step + 1) for step in spaced(epochs)]
    with model.rates.frozen():
        rates = torch.stack([(model.rates(occupancy, batch, step) * model.rates.allowed).sum(-1) for step in steps])
    rates = rates.amax(0)[:, 0, 0]
    return float(rates.topk(math.ceil(share * len(rates)), dim=0).values.mean(0).max())


def sweep_step(model: Model, groups: list[Group], asked: float | None = None) -> float:
    """The longest step of the sweeps. Declared rates need none, but for their pools."""
    if model.contact_rates:
        return pool_step(model, groups)
    gap = visit_gap(groups)
    return asked or gap / 2 ** (math.ceil(2 * math.log2(gap / choose_step(model, groups, 0.1)) - 1e-9) / 2)


@torch.no_grad()
def pool_step(model: Model, groups: list[Group], jumps: float = 0.5, steps: tuple[int, int] = (8, 1024)) -> float:
    """The step at which pools are counted: short beside a source's stay, and the time that it takes to infect.

    A source makes or causes about `jumps` in one step. `steps` bounds their number in the longest group.
    """
    rates = model.contact_rates
    pooled = [group for group in groups if group.pools]
    if rates is None or not pooled:
        return math.inf
    batch = model.batch(spaced(pooled))
    fastest = 0.0
    assert batch.links is not None
    table = rates.short_table(batch).sum(3)
    row = rates.strata(batch).row
    for at, channel in enumerate(rates.channels):
        stages = rates.shown.count(channel.state)
        slopes = table[..., at + 1].amax((1, 2))[row] * rates.infectivity(batch)[..., at].mean(1)[row].mean()
        caused = torch.zeros_like(slopes)
        for pool in batch.links.pools_in(channel.layer):
            caused += torch.bincount(pool, slopes * (pool > 0))[pool]
            fastest = max(fastest, float(table[:, :, channel.state, 0].amax(1)[row].mean()) / stages)
        fastest = max(fastest, float(caused.max()))
    span = max(group.end - group.start for group in pooled) or 1.0
    # In few sizes, so that a small change in the rates seldom changes the grid.
    return span / 2 ** (math.ceil(4 * math.log2(np.clip(span * fastest / jumps, *steps))) / 4)


def choose_step(
    model: Model, groups: list[Group], jumps_per_step: float = 0.05, fewest: int = 4, most: int = 64
) -> float:
    """A step lengthens a stay by half its width, so rates are biased by about half of `jumps_per_step`.

    Between two visits there are from `fewest` to `most` steps.
    """
    gap = visit_gap(groups)
    return gap / min(max(gap * exit_rate(model, groups) / jumps_per_step, fewest), most)

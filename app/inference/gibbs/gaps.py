"""Shortening the gaps between visits that outlast the model's memory.

The middle of such a gap says nothing about the parameters, yet its paths would take most of the work and add most of
the noise. Memory is measured by coupling: copies of the nodes start from different states and share their random
numbers. Once all copies agree at every node, no start could still be told from another.
"""

import math
from dataclasses import replace

import numpy as np
import torch

from app.model.base import Model
from app.model.kernel import step_kernel
from app.model.rates import lookup
from app.model.study import Group, count_nodes


@torch.no_grad()
def memory(
    model: Model, groups: list[Group], seed: int, jumps_per_step: float = 0.3, most_steps: int = 1500,
    least_share: float = 0.01, fewest_jumps: int = 12, tried_nodes: int = 2000, margin: float = 1.2,
) -> float:  # fmt: skip
    """A time within which the groups forget their states. It is infinite unless it halves their longest gap.

    Jumps are those of the fastest node. In the long run every state must hold `least_share` of the nodes.
    """
    groups = [group for group in groups if _can_shorten(model, group)]
    longest = max((np.diff(group.visit_times, prepend=group.start).max(initial=0) for group in groups), default=0.0)
    if not longest:
        return math.inf
    batch = model.batch(groups)
    count = model.rates.num_states
    steps = slice(0, 1)
    generator = torch.Generator(model.device).manual_seed(seed)
    shape = batch.graph.num_nodes, 1, math.ceil(tried_nodes / count_nodes(groups))
    # Each repeat has a copy with all nodes in one state, for each state, and a copy with random states.
    uniform = torch.arange(count, device=model.device).expand(*shape, -1)
    states = torch.cat([uniform, torch.randint(count, (*shape, 1), generator=generator, device=model.device)], -1)
    with model.rates.frozen():
        fastest = float(model.rates.leaving(states.flatten(2), batch, steps).sum(-1).max())
        if fastest * longest < fewest_jumps:
            return math.inf
        width = torch.tensor(jumps_per_step / fastest, device=model.device)
        for step in range(1, min(most_steps, int(longest / 2 / margin / width)) + 1):
            chances = step_kernel(model.rates.leaving(states.flatten(2), batch, steps), width).log_jump.exp()
            draws = torch.rand(*shape, count, generator=generator, device=model.device).gather(-1, states)
            passed = (draws[..., None] >= chances.cumsum(-1).unflatten(2, states.shape[2:])).sum(-1, keepdim=True)
            states = torch.cat([lookup(model.rates.targets, states), states[..., None]], -1).gather(-1, passed)[..., 0]
            if (states == states[..., :1]).all():
                # A result that the long run makes rare is better explained by the past, however unlikely that lasts.
                rarest = states[..., 0].flatten().bincount(minlength=count).min() / states[..., 0].numel()
                return margin * step * float(width) if rarest >= least_share else math.inf
    return math.inf


def shortened(model: Model, groups: list[Group], longest: float) -> list[Group]:
    """Groups with the same likelihood and no reports. They end at their last visit, and no gap is over `longest`."""
    found = []
    for group in groups:
        times = group.visit_times
        end = group.end
        if _can_shorten(model, group):
            gaps = np.diff(times, prepend=group.start)
            times = times - (gaps - np.minimum(gaps, longest)).cumsum()
            end = times.max(initial=group.start)
        found.append(replace(group, visit_times=times, end=end, report_times=group.report_times[:0]))
    return found


def _can_shorten(model: Model, group: Group) -> bool:
    """Lone nodes are solved exactly, and whatever changes at a set time must keep its place."""
    timed = group.presence is not None or (group.links is not None and group.links.window is not None)
    timed |= not model.contact_rates  # a module may read the time
    return len(group.nodes) > 1 and not (timed or model.rates.changes or group.changing or group.record or group.pools)

"""A time step to suit the rates, whatever the unit of time."""

import math

import torch

from app.model.batch import make_batch
from app.model.study import Group, visit_gap
from app.model.system import LatentSystem

# The stepped kernel lengthens a stay by half a step, so rates come out biased by about half of this.
JUMPS_PER_STEP = 0.05
STEPS_PER_GAP = (4, 64)
SAMPLE_GROUPS = 64


@torch.no_grad()
def pace(system: LatentSystem, groups: list[Group]) -> float:
    """The mean rate of leaving the fastest state, with the neighbours spread evenly over the states."""
    sample = groups[:: math.ceil(len(groups) / SAMPLE_GROUPS)]
    batch = make_batch(sample, math.inf, reports=False, device=system.rates.targets.device)
    count = system.rates.num_states
    occupancy = torch.full((batch.graph.num_nodes, 1, 1, count), 1 / count, device=batch.device)
    rates = system.rates(occupancy, batch, slice(0, 1)) * system.rates.allowed
    return float(rates.sum(-1).mean((0, 1, 2)).max())


def choose_step(system: LatentSystem, groups: list[Group]) -> float:
    gap = visit_gap(groups)
    fewest, most = STEPS_PER_GAP
    return gap / min(max(gap * pace(system, groups) / JUMPS_PER_STEP, fewest), most)

"""A time step to suit the rates, whatever the unit of time."""

import math

import numpy as np
import torch

from app.model.base import Model
from app.model.study import Group, visit_gap

# The stepped kernel lengthens a stay by half a step, so rates come out biased by about half of this.
JUMPS_PER_STEP = 0.05
STEPS_PER_GAP = (4, 64)
SAMPLE_GROUPS = SAMPLE_EPOCHS = 64


@torch.no_grad()
def exit_rate(model: Model, groups: list[Group], share: float = 1.0) -> float:
    """The rate of leaving the fastest state, with the neighbours spread evenly over the states.

    It is a mean over the nodes, or over that `share` of them which is fastest.
    """
    sample = groups[:: math.ceil(len(groups) / SAMPLE_GROUPS)]
    batch = model.batch(sample)
    count = model.rates.num_states
    occupancy = torch.full((batch.graph.num_nodes, 1, 1, count), 1 / count, device=batch.device)
    # Where nodes, links and terms come and go, each node counts at its busiest.
    epochs = np.unique(model.rates.constant_since(batch)).tolist()
    steps = [slice(step, step + 1) for step in epochs[:: math.ceil(len(epochs) / SAMPLE_EPOCHS)]]
    rates = torch.stack([(model.rates(occupancy, batch, step) * model.rates.allowed).sum(-1) for step in steps])
    rates = rates.amax(0)[:, 0, 0]
    fastest = rates if share == 1 else rates.topk(math.ceil(share * len(rates)), dim=0).values
    return float(fastest.mean(0).max())


def choose_step(model: Model, groups: list[Group]) -> float:
    gap = visit_gap(groups)
    fewest, most = STEPS_PER_GAP
    return gap / min(max(gap * exit_rate(model, groups) / JUMPS_PER_STEP, fewest), most)

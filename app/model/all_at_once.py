"""Paths from the prior with all steps drawn at once, for a GPU.

With its random numbers fixed, a node's path follows from its neighbours' paths, by a scan. That is repeated until no
path changes. Each repeat settles at least one more step, and usually a whole generation of contacts, and what they
settle on is the path that stepping through time would give.
"""

import torch
from jaxtyping import Float, Int
from torch import Tensor

from app.model.base import Model
from app.model.batch import Batch
from app.model.rates import lookup
from app.model.stepping import StepKernel

MOST_SITES = 2**20  # nodes times steps times paths; beyond it, the repeats cost more than the operations that they save


def suits(model: Model, batch: Batch, count: int) -> bool:
    small = batch.graph.num_nodes * batch.num_steps * count <= MOST_SITES
    return batch.device.type != "cpu" and model.contact_rates is not None and batch.links is None and small


def settle_paths(
    model: Model,
    batch: Batch,
    first: Int[Tensor, "node 1 path"],
    draws: Float[Tensor, "node step path"],
    law: StepKernel,
) -> Int[Tensor, "node time path"]:
    rates, steps = model.rates, slice(0, batch.num_steps)
    one_hot = torch.eye(rates.num_states, dtype=batch.dtype, device=batch.device)
    own, paths = torch.arange(rates.num_states, device=batch.device), first.expand(-1, batch.num_steps + 1, -1)
    while True:
        kernel = law(rates(lookup(one_hot, paths[:, :-1]), batch, steps), batch.widths[..., None, None])
        leads_to = kernel.pick(own, rates.targets, draws[..., None]).states  # from each state, in each step
        for level in range((batch.num_steps - 1).bit_length()):
            span = 2**level
            leads_to = torch.cat([leads_to[:, :span], leads_to[:, span:].gather(3, leads_to[:, :-span])], dim=1)
        later = leads_to.gather(3, first.expand_as(draws)[..., None])[..., 0]
        before, paths = paths, torch.cat([first, later], dim=1)
        if torch.equal(before, paths):
            return paths.to(torch.int8)

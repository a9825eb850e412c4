"""Gibbs sweeps after SMC. They undo the collapse of ancestral paths and average away most sampling noise."""

from typing import NamedTuple

import numpy as np
import torch
from jaxtyping import Float, Int
from torch import Generator, Tensor

from app.inference.kernel_inputs import array, as_targets, contacts_of, in_blocks, links_of, new_seeds
from app.kernels import WIDTH, Targets
from app.kernels.threads import in_parallel
from app.model.base import Model
from app.model.batch import Batch

BURN_IN = 0.2  # the share of the sweeps that is left out of the marginals


class Swept(NamedTuple):
    paths: Int[Tensor, "node time path"]
    marginals: Float[Tensor, "node time state"] | None


class _Tasks(NamedTuple):
    """The arguments of `sweep_tasks`, after the first and the last task."""

    targets: Targets
    contacts: tuple
    outgoing: tuple
    initial: np.ndarray
    potentials: np.ndarray
    sweeps: int
    counted_from: int
    chains: int
    seeds: np.ndarray
    blocks: np.ndarray
    sums: np.ndarray


@torch.no_grad()
def sweep(
    model: Model,
    batch: Batch,
    paths: Int[Tensor, "node time path"],
    sweeps: int,
    generator: Generator,
    *,
    marginals: bool = True,
) -> Swept:
    """Run one chain from each path. Every sweep leaves the stepped model's posterior invariant.

    The marginals are the mean of each node's exact marginals given the others' paths. Nodes are visited one after
    another, so the work is done on the CPU wherever the batch lives. Sixteen chains cost as much as one.
    """
    from app.inference.smc.kernels.gibbs import sweep_tasks

    costs, tasks = _tasks(model, batch, paths, sweeps, generator, marginals)
    in_parallel(sweep_tasks, costs, *tasks)
    swept = torch.from_numpy(tasks.blocks).movedim(0, 2).flatten(2)[..., : tasks.chains].contiguous().to(batch.device)
    if not marginals:
        return Swept(swept, None)
    mean = torch.from_numpy(tasks.sums).sum(0).div_(tasks.chains * (sweeps - tasks.counted_from))
    return Swept(swept, mean.to(batch.device, batch.dtype))


def _tasks(
    model: Model, batch: Batch, paths: Tensor, sweeps: int, generator: Generator, marginals: bool
) -> tuple[Int[np.ndarray, " cost"], _Tasks]:
    rates = model.contact_rates
    assert rates is not None
    contacts, outgoing = contacts_of(rates, batch), links_of(rates, batch, outgoing=True)
    potentials = array(model.potential_grid(batch)[0])
    initial = array(model.log_initial(batch).exp())
    count = paths.shape[2]
    filled = paths if count % WIDTH == 0 else paths[..., torch.arange(count + -count % WIDTH) % count]
    blocks = in_blocks(array(filled, np.int8)).transpose(2, 0, 1, 3).copy()
    sums = np.zeros((len(blocks), *potentials.shape) if marginals else (0, 0, 0, 0), np.float32)
    costs = np.repeat(np.diff(contacts.first_node) * (contacts.lengths + 1), len(blocks))
    counted_from = int(BURN_IN * sweeps) if marginals else sweeps
    arrays = as_targets(model.rates.targets), contacts, outgoing, initial, potentials
    return costs, _Tasks(*arrays, sweeps, counted_from, count, new_seeds(len(costs), generator), blocks, sums)

"""Whole paths on the time grid: drawing them from the prior, drawing results, and their density."""

from dataclasses import replace

import torch
from jaxtyping import Float, Int
from torch import Generator, Tensor

from app.model.base import Model
from app.model.batch import Batch, Steps, following
from app.model.kernel import Move, StepKernel, at_states, categorical, step_kernel
from app.model.own_steps import at_steps, leaving
from app.model.rates import lookup
from app.model.study import has_result


@torch.no_grad()
def sample_paths(
    model: Model, batch: Batch, count: int, generator: Generator, law: StepKernel = step_kernel
) -> Int[Tensor, "node time path"]:
    """`count` paths of the prior, step by step."""
    log_initial = model.log_initial(batch)
    if model.conditions_on_first_results:
        log_initial = log_initial + model.log_first_potentials(batch)
    states = categorical(log_initial[:, None, None].expand(-1, 1, count, -1), generator)
    path = [states.to(torch.int8)]
    # On a larger batch, the scan's repeats cost more than the operations that they save.
    small = len(states) * batch.num_steps * count <= 2**20
    with model.rates.frozen():
        if small and batch.device.type != "cpu" and model.contact_rates and batch.links is None:
            draws = torch.rand(len(states), batch.num_steps, count, generator=generator, device=batch.device)
            return settle_paths(model, batch, states, draws, law)
        for step in range(batch.num_steps):
            steps = slice(step, step + 1)
            kernel = law(model.rates.leaving(states, batch, steps), batch.widths[:, steps, None])
            states = kernel.sample(states, lookup(model.rates.targets, states), generator).states
            path.append(states.to(torch.int8))
    return torch.cat(path, dim=1)


@torch.no_grad()
def redraw_results(model: Model, batch: Batch, path: Int[Tensor, "node time"], generator: Generator) -> Batch:
    """The batch with results drawn from `path`, at the same nodes and times and with the same gaps."""
    shown = torch.tensor(model.rates.shown, device=path.device)[path.long()] if model.has_stages else path.long()
    drawn = [each.redraw(shown, design, generator) for each, design in model.split(batch.results)]
    results = torch.where(has_result(batch.results), torch.cat(drawn, -1), batch.results)
    if model.conditions_on_first_results:
        results[:, 0] = batch.results[:, 0]
    return replace(batch, results=results)


def log_density(
    model: Model,
    batch: Batch,
    paths: Int[Tensor, "node time path"],
    steps: Steps | None = None,
    scale: float = 1.0,
    law: StepKernel = step_kernel,
) -> Float[Tensor, "group path"]:
    """``log P(path, results)`` under the stepped kernel, or its estimate from some of the steps."""
    steps = slice(0, batch.num_steps) if steps is None else steps
    before, after = (at_steps(paths, batch, each).long() for each in (steps, following(steps)))
    kernel = law(leaving(model, batch, before, steps), at_steps(batch.widths, batch, steps)[..., None])
    move = Move.between(before, after, lookup(model.rates.targets, before))
    log_moves = torch.where((before == after) | move.taken.any(-1), kernel.log_prob(move), -torch.inf)
    pool = batch.graph.pool
    return pool(scale * log_moves.sum(1)) + pool(log_start_and_results(model, batch, paths))


def log_start_and_results(model: Model, batch: Batch, paths: Tensor) -> Float[Tensor, "node path"]:
    """Each node's `log_density` without the steps. Results are few beside those, so they are always summed in full."""
    log_start = at_states(model.log_initial(batch)[:, None], paths[:, :1].long())[:, 0]
    node, time = batch.result_index
    log_potentials = model.log_potentials(batch.results[node, time], batch.dtype)
    each = log_potentials.gather(1, paths[node, time].long())
    return log_start.index_add(0, node, each)


def settle_paths(
    model: Model,
    batch: Batch,
    first: Int[Tensor, "node 1 path"],
    draws: Float[Tensor, "node step path"],
    law: StepKernel,
) -> Int[Tensor, "node time path"]:
    """Paths from the prior with all steps drawn at once, for a GPU.

    With its random numbers fixed, a node's path follows from its neighbours' paths, by a scan (Hillis and Steele,
    1986). That is repeated until no path changes. Each repeat settles at least one more step, and usually a whole
    generation of contacts, and what they settle on is the path that stepping through time would give.
    """
    rates = model.rates
    steps = slice(0, batch.num_steps)
    one_hot = torch.eye(rates.num_states, dtype=batch.dtype, device=batch.device)
    own = torch.arange(rates.num_states, device=batch.device)
    paths = first.expand(-1, batch.num_steps + 1, -1)
    while True:
        kernel = law(rates(lookup(one_hot, paths[:, :-1]), batch, steps), batch.widths[..., None, None])
        leads_to = kernel.pick(own, rates.targets, draws[..., None]).states  # from each state, in each step
        for level in range((batch.num_steps - 1).bit_length()):
            span = 2**level
            leads_to = torch.cat([leads_to[:, :span], leads_to[:, span:].gather(3, leads_to[:, :-span])], dim=1)
        later = leads_to.gather(3, first.expand_as(draws)[..., None])[..., 0]
        before = paths
        paths = torch.cat([first, later], dim=1)
        if torch.equal(before, paths):
            return paths.to(torch.int8)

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
    with model.rates.frozen():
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
    occupancy = model.one_hot(path[..., None], batch) if model.potentials else path
    new = {name: each.sample(occupancy, batch, generator)[..., 0] for name, each in model.potentials.items()}
    return replace(batch, results=results, counts={name: 0 * batch.counts[name] + each for name, each in new.items()})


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
    total = pool(scale * log_moves.sum(1)) + pool(log_start_and_results(model, batch, paths))
    return total + model.log_joint_potentials(batch, paths, slice(None)).sum(1).to(total) if model.potentials else total


def log_start_and_results(model: Model, batch: Batch, paths: Tensor) -> Float[Tensor, "node path"]:
    """Each node's `log_density` without the steps. Results are few beside those, so they are always summed in full."""
    log_start = at_states(model.log_initial(batch)[:, None], paths[:, :1].long())[:, 0]
    node, time = batch.result_index
    log_potentials = model.log_potentials(batch.results[node, time], batch.dtype)
    each = log_potentials.gather(1, paths[node, time].long())
    return log_start.index_add(0, node, each)

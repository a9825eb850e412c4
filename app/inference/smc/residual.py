"""The paper's reset residual, ``log h(t-, z) - log G(t, z) - log h(t, z)`` at the time of a result.

It is 0 for the true look-ahead function. A constant in it changes no weight, and the forward KL loss leaves that
constant free, so what is measured is its change when one node takes one exit.
"""

from dataclasses import replace

import torch
from jaxtyping import Float, Int
from torch import Generator, Tensor

from app.inference.smc.twist import Twist
from app.model.base import Model
from app.model.batch import Batch
from app.model.kernel import at_states
from app.model.own_steps import at_steps
from app.model.rates import lookup


@torch.no_grad()
def reset_residual(
    twist: Twist, model: Model, batch: Batch, path: Int[Tensor, "node time"], generator: Generator, changes: int = 4
) -> Float[Tensor, ""]:
    """The root mean square in nats, over `changes` changes to the `path` that gave the results.

    They are made at one random visit of each group.
    """
    graph, device = batch.graph, batch.device
    visited = graph.pool(batch.observed.to(batch.dtype)) > 0
    usable = visited[:, 1:] & ~visited[:, :-1]  # the time before is moved, so it must hold no result
    usable[:, 0] = False  # nor be the start
    before = (usable + torch.rand(usable.shape, generator=generator, device=device)).argmax(1, keepdim=True)
    own = at_steps(path, batch, before + 1).long()[..., None]
    draws = torch.rand(2, graph.num_groups, 1, changes, generator=generator, device=device)
    chosen = graph.first_node[:, None, None] + (draws[0] * graph.sizes[:, None, None]).long()
    exits = graph.to_nodes((draws[1] * model.rates.num_exits).long())
    moved = lookup(model.rates.targets, own[..., 0]).gather(2, exits)
    is_chosen = graph.to_nodes(chosen) == torch.arange(graph.num_nodes, device=device)[:, None, None]
    states = torch.cat([own, torch.where(is_chosen, moved, own)], dim=2)

    look_ahead = twist.look_ahead(model, _closed_up(batch, usable))
    log_fit = graph.pool(at_states(at_steps(model.log_potential_grid(batch), batch, before + 1), states).double())
    residual = look_ahead.log_value(states, before) - log_fit - look_ahead.log_value(states, before + 1)
    change = residual[..., 1:] - residual[..., :1]
    # An unused exit changes nothing, and a state that the result rules out has no residual.
    counted = (graph.pool((states[..., 1:] != own).double()) > 0) & log_fit[..., 1:].isfinite()
    counted &= usable.gather(1, before)[..., None]
    return (change.where(counted, 0.0).square().sum() / counted.sum()).sqrt()


def _closed_up(batch: Batch, steps: Tensor, left: float = 1e-3) -> Batch:
    """The batch with the start of each marked step moved up to its end, but for the share `left`."""
    shift = torch.nn.functional.pad(steps * batch.group_widths * (1 - left), (0, 1))
    elapsed, widths = batch.elapsed + shift, batch.group_widths + shift.diff()
    return replace(batch, elapsed=elapsed, group_widths=widths)

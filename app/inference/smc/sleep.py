"""The sleep phase: a twist learns from paths and results that the model itself has drawn (the paper's Algorithm 1)."""

from copy import deepcopy
from dataclasses import replace

import numpy as np
import torch
from jaxtyping import Float, Int
from torch import Generator, Tensor
from torch.nn import functional

from app.common.errors import InputError
from app.inference.kernel_inputs import new_seed
from app.inference.smc.method import SMC
from app.inference.smc.proposals import Departure
from app.inference.smc.twist import Twist
from app.model.base import Model
from app.model.batch import Batch, Steps, following
from app.model.kernel import Move, at_states
from app.model.own_steps import at_steps
from app.model.paths import redraw_results, sample_paths
from app.model.rates import lookup
from app.model.study import Group, StudyData
from app.model.weights import get_point, set_point


def with_fresh_masks(groups: list[Group], generator: Generator) -> list[Group]:
    """At each visit as many nodes are tested as before, but others."""
    rng = np.random.default_rng(new_seed(generator))
    orders = (rng.random(group.results.shape[:2]).argsort()[..., None] for group in groups)
    return [replace(g, results=np.take_along_axis(g.results, at, 1)) for g, at in zip(groups, orders, strict=True)]


def varied(
    model: Model, study: StudyData, nodes: int, spread: float, generator: Generator
) -> tuple[Model, list[Group]]:
    """A copy of the model whose weights are off by that standard deviation, and new designs like the study's."""
    if study.designs is None:
        raise InputError("training.sleep.vary draws random graphs, so it needs data.kind=sirs.")
    rng = np.random.default_rng(new_seed(generator))
    other = deepcopy(model)
    if len(point := get_point(model)) and not model.has_network:  # a network's weights do not bear such a shake
        set_point(other, point + spread * rng.standard_normal(len(point)))
    return other.requires_grad_(False), study.designs(rng, nodes)


class Simulation:
    """Data like `design`: the same graph, with results at the same nodes and times, drawn from the first of `paths`.

    For a density ratio there is a second path, unrelated to the results.
    """

    def __init__(self, method: SMC, model: Model, design: Batch, generator: Generator) -> None:
        assert method.twist is not None  # nothing else has weights to train
        self.method = method
        self.twist = method.twist
        self.model = model
        self.paths = sample_paths(model, design, 1 + self.twist.density_ratio, generator, method.stepping.kernel)
        self.batch = redraw_results(model, design, self.paths[..., 0], generator)
        self.proposal = method.proposal(model, self.batch, power=1.0) if self.twist.lazy else None

    def loss(self, steps: Steps, scale: float) -> Float[Tensor, ""]:
        """Per node, over some steps whose sum `scale` raises to the whole grid's."""
        batch = self.batch
        proposal = self.proposal or self.method.proposal(self.model, self.batch, power=1.0)
        before, after = (at_steps(self.paths, batch, each).long() for each in (steps, following(steps)))
        loss = -at_states(proposal.log_initial()[:, None], self.paths[:, :1, :1].long()).sum()
        if self.twist.forward_kl:
            with torch.no_grad():
                departure = Departure.of(self.model, batch, before[..., :1], steps, proposal.stepping.kernel)
            move = Move.between(departure.states, after[..., :1], departure.targets)
            loss = loss + scale * proposal.loss(departure, move).sum()
        if self.twist.density_ratio:
            related, unrelated = proposal.twist.log_value(before, steps).unbind(-1)
            mistakes = functional.softplus(-related) + functional.softplus(unrelated)
            loss = loss + scale * (mistakes * (at_steps(batch.group_widths, batch, steps) > 0)).sum().to(loss.dtype)
        return loss / batch.graph.num_nodes + self.twist.extra_loss(batch, self.paths)

    def reset_residual(self, generator: Generator) -> Float[Tensor, ""]:
        return reset_residual(self.twist, self.model, self.batch, self.paths[..., 0], generator)


@torch.no_grad()
def reset_residual(
    twist: Twist, model: Model, batch: Batch, path: Int[Tensor, "node time"], generator: Generator, changes: int = 4
) -> Float[Tensor, ""]:
    """The paper's reset residual, ``log h(t-, z) - log G(t, z) - log h(t, z)`` at the time of a result, in nats.

    It is 0 for the true look-ahead function. A constant in it changes no weight, and the forward KL loss leaves that
    constant free. So this is the root mean square of its change when one node takes one exit, over so many `changes`
    to the `path` that gave the results, at one random visit of each group.
    """
    graph = batch.graph
    device = batch.device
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
    elapsed = batch.elapsed + shift
    widths = batch.group_widths + shift.diff()
    return replace(batch, elapsed=elapsed, group_widths=widths)

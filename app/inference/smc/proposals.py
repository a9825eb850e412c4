"""Proposals: how a particle's first states and next step are drawn."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import torch
from jaxtyping import Float, Int
from torch import Generator, Tensor

from app.inference.smc.twist import LookAhead
from app.model.base import Model
from app.model.batch import Batch, Steps, following
from app.model.kernel import (
    EULER_CAP,
    EXPONENTIAL,
    Kernel,
    Move,
    StepKernel,
    at_states,
    categorical,
    step_kernel,
    sum_exits,
)
from app.model.own_steps import at_steps, leaving
from app.model.rates import ByExit, States, lookup

# Stands for log 0 where a normaliser is taken: a node with no way forward gives a dead particle, not NaN.
IMPOSSIBLE = -1e30


@dataclass(frozen=True)
class Departure:
    """The particles at the start of some steps, and what a model lets them do."""

    steps: Steps
    states: States
    targets: Int[Tensor, "node time particle exit"]
    rates: ByExit
    widths: Float[Tensor, "node time 1"]
    law: StepKernel = step_kernel

    @classmethod
    def of(cls, model: Model, batch: Batch, states: Tensor, steps: Steps, law: StepKernel = step_kernel) -> "Departure":
        rates = leaving(model, batch, states, steps).to(batch.dtype)
        widths = at_steps(batch.widths, batch, steps)
        return cls(steps, states, lookup(model.rates.targets, states), rates, widths[..., None], law)

    @cached_property
    def prior(self) -> Kernel:
        return self.law(self.rates, self.widths)


class Advance(NamedTuple):
    states: Int[Tensor, "node 1 particle"]
    log_increment: Float[Tensor, "group particle"]  # the log of prior over proposal, times the new time's potential
    log_twist: Float[Tensor, "group particle"]  # at the new time and states


class Proposal:
    """How particles take a step. This one draws from the prior, as the bootstrap filter does.

    A subclass writes `kernel`, and `SMC` takes the class. The weights correct for any kernel that gives every
    possible step some probability.

    Args:
        model: The model that proposes. It may lag behind the one that sets the weights.
        twist: The twist on one batch, which is ``self.batch``.
    """

    stepping = EXPONENTIAL  # of the prior

    def __init__(self, model: Model, twist: LookAhead) -> None:
        self.model = model
        self.twist = twist
        self.batch = twist.batch
        self._kept: dict[tuple, Any] = {}

    def start(self, model: Model, particles: int, generator: Generator) -> Advance:
        """Draw the first states, and weigh them for `model`."""
        log_initial = self.log_initial()[:, None]
        states = categorical(log_initial[:, :, None].expand(-1, 1, particles, -1), generator)
        log_ratio = model.log_initial(self.batch) + self._once(Model.log_first_potentials, model)
        return self._arrive(states, at_states(log_ratio[:, None] - log_initial, states), slice(0, 1))

    def inherit(self, states: Int[Tensor, "node 1 particle"], ancestors: Int[Tensor, "group particle"]) -> Tensor:
        """Each particle's ancestor's states. It may overwrite `states`."""
        return states.gather(2, self.batch.graph.to_nodes(ancestors)[:, None])

    def advance(self, model: Model, states: Int[Tensor, "node 1 particle"], step: int, generator: Generator) -> Advance:
        """Draw one step, and weigh it for `model`."""
        steps = slice(step, step + 1)
        law = self.stepping.kernel
        departure = Departure.of(self.model, self.batch, states, steps, law)
        prior = (departure if model is self.model else Departure.of(model, self.batch, states, steps, law)).prior
        kernel = self._normalised_kernel(departure)
        move = kernel.sample(states, departure.targets, generator)
        log_fit = at_states(self.log_potentials(model)[:, following(steps)], move.states)
        return self._arrive(move.states, prior.log_prob(move) - kernel.log_prob(move) + log_fit, following(steps))

    def log_potentials(self, model: Model) -> Float[Tensor, "node time state"]:
        return self._once(type(model).log_potential_grid, model)

    def log_initial(self) -> Float[Tensor, "node state"]:
        conditioned = self.model.conditions_on_first_results
        return self._tilted_initial(self._once(Model.log_first_potentials, self.model) if conditioned else 0.0)

    def kernel(self, departure: Departure) -> Kernel:
        """The law of each node's step: ``Kernel(log_stay, log_jump)``, with the shapes of ``departure.prior``.

        It need not sum to 1: it is normalised for each node.

        Args:
            departure: The particles' ``states``, their ``rates``, the ``targets`` of their exits, the ``steps`` and
                their ``widths``.
        """
        return departure.prior

    def loss(self, departure: Departure, move: Move) -> Float[Tensor, "node time particle"]:
        """Each node's part of the forward KL divergence, on a step simulated from the prior."""
        return -self._normalised_kernel(departure).log_prob(move)

    def _normalised_kernel(self, departure: Departure) -> Kernel:
        """A user's kernel that does not sum to 1 would bias every weight, without a sign."""
        kernel = self.kernel(departure)
        return kernel if type(self).kernel.__module__ == __name__ else _normalised(*kernel)

    def _arrive(self, states: Tensor, increments: Float[Tensor, "node 1 particle"], times: Steps) -> Advance:
        return Advance(
            states, self.batch.graph.pool(increments.double())[:, 0], self.twist.log_value(states, times)[:, 0]
        )

    def _once(self, compute: Callable[[Any, Batch], Any], model: Model) -> Any:
        """``compute(model, batch)``, without gradients. Every step asks again."""
        if (compute, model) not in self._kept:
            with torch.no_grad():
                self._kept[compute, model] = compute(model, self.batch)
        return self._kept[compute, model]

    def _tilted_initial(self, tilt: Tensor | float) -> Tensor:
        return (self.model.log_initial(self.batch).detach() + tilt).clamp(min=IMPOSSIBLE).log_softmax(-1)


def _normalised(stay: Tensor, jump: Tensor) -> Kernel:
    stay, jump = (each.clamp(min=IMPOSSIBLE) for each in (stay, jump))
    log_total = torch.logaddexp(stay, jump[..., 0] if jump.shape[-1] == 1 else jump.logsumexp(-1))
    return Kernel(stay - log_total, jump - log_total[..., None])


class TwistedProposal(Proposal):
    """``q_i(v) ~ K_i(z_i, v | z) H(z with z_i = v) / H(z)``, with H the next time's twist and potential.

    As the step shrinks, this tends to the twisted kernel of the paper's Section 3.3.
    """

    def log_initial(self) -> Float[Tensor, "node state"]:
        return self._tilted_initial(self._once(Model.log_first_potentials, self.model) + self.twist.log_start())

    def kernel(self, departure: Departure) -> Kernel:
        times = following(departure.steps)
        potentials = at_steps(self.log_potentials(self.model), self.batch, times)
        scores = self.twist.log_scores(departure.states, departure.targets, times)
        return _normalised(
            departure.prior.log_stay + at_states(potentials, departure.states),
            departure.prior.log_jump + at_states(potentials, departure.targets) + scores,
        )


class EulerProposal(TwistedProposal):
    """The paper's ``width * rate * score``. It passes 1 just before a result, so it is capped below 1."""

    def kernel(self, departure: Departure) -> Kernel:
        scores = self.twist.log_scores(departure.states, departure.targets, departure.steps)
        jump = ((departure.widths[..., None] * departure.rates).log() + scores).clamp(min=IMPOSSIBLE)
        log_leave = jump.logsumexp(-1)
        capped = log_leave.clamp(max=math.log(EULER_CAP))
        return Kernel(torch.log1p(-capped.exp()), jump + (capped - log_leave)[..., None])

    def loss(self, departure: Departure, move: Move) -> Float[Tensor, "node time particle"]:
        scores = self.twist.log_scores(departure.states, departure.targets, departure.steps)
        # Past this bound the exponential goes on as its tangent, which cannot overflow and still pulls back.
        bounded = scores.clamp(max=20.0)
        expected_jumps = departure.widths[..., None] * departure.rates * bounded.exp() * (1 + scores - bounded)
        return sum_exits(expected_jumps - move.taken * scores)


class TabledProposal(TwistedProposal):
    """`TwistedProposal` in few operations, for a GPU, where starting one costs more than its arithmetic.

    A node's *options* are to stay, then its exits. Whatever ignores the states is tabled before the first step.
    """

    def advance(self, model: Model, states: Int[Tensor, "node 1 particle"], step: int, generator: Generator) -> Advance:
        twist, times = self.twist, following(steps := slice(step, step + 1))
        options = lookup(self._options, states)
        prior = self._log_prior(self.model, states, steps)
        tilted = prior + at_states(self._tilts[:, times], options)
        if twist.joint is not None:
            tilted[..., 1:].add_(twist.joint.log_scores(states, times), alpha=twist.power)
        log_chances = tilted.clamp(min=IMPOSSIBLE).log_softmax(-1)
        waits = torch.empty_like(log_chances).exponential_(generator=generator)
        chosen = (log_chances - waits.log()).argmax(-1, keepdim=True)  # the first of some exponential clocks to ring
        if model is not self.model:
            prior = self._log_prior(model, states, steps)
        after = options.gather(-1, chosen)[..., 0]
        gain = (prior - log_chances).gather(-1, chosen)[..., 0]
        return self._arrive(after, gain + at_states(self.log_potentials(model)[:, times], after), times)

    def _log_prior(self, model: Model, states: Tensor, steps: Steps) -> Float[Tensor, "node 1 particle option"]:
        rates = model.rates.leaving(states, self.batch, steps).to(self.batch.dtype)
        log_stay, log_jump = self.stepping.kernel(rates, self.batch.widths[:, steps, None])
        return torch.cat([log_stay[..., None], log_jump], dim=-1)

    @cached_property
    def _options(self) -> Int[Tensor, "state option"]:
        targets = self.model.rates.targets
        return torch.cat([torch.arange(len(targets), device=targets.device)[:, None], targets], dim=1)

    @cached_property
    def _tilts(self) -> Float[Tensor, "node time state"]:
        potentials = self.log_potentials(self.model)
        terms = self.twist.node_terms
        return potentials if terms is None else potentials + self.twist.power * terms

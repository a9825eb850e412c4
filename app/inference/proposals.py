"""Proposals: how a particle's first states and next step are drawn."""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import torch
from jaxtyping import Float, Int
from torch import Generator, Tensor

from app.inference.twist import Twist
from app.model.batch import Batch, Steps, following
from app.model.kernel import Kernel, Move, at_states, categorical, step_kernel, sum_exits
from app.model.rates import lookup
from app.model.system import LatentSystem

# Stands for log 0 where a normaliser is taken: a node with no way forward gives a dead particle, not NaN.
IMPOSSIBLE = -1e30
EULER_CAP = 0.99


@dataclass(frozen=True)
class Present:
    """The particles at the start of some steps, and what a system lets them do."""

    steps: Steps
    states: Int[Tensor, "node time particle"]
    targets: Int[Tensor, "node time particle exit"]
    rates: Float[Tensor, "node time particle exit"]
    widths: Float[Tensor, "node time 1"]

    @classmethod
    def of(cls, system: LatentSystem, batch: Batch, states: Tensor, steps: Steps) -> "Present":
        rates = system.rates.leaving(states, batch, steps).to(batch.dtype)
        return cls(steps, states, lookup(system.rates.targets, states), rates, batch.widths[:, steps, None])

    @cached_property
    def prior(self) -> Kernel:
        return step_kernel(self.rates, self.widths)


class Advance(NamedTuple):
    states: Int[Tensor, "node 1 particle"]
    gain: Float[Tensor, "group particle"]  # the log of prior over proposal, times the new time's potential
    log_twist: Float[Tensor, "group particle"]  # at the new time and states


class Proposal:
    """The prior itself, as in the bootstrap filter. `system` may lag behind the one that sets the weights."""

    def __init__(self, system: LatentSystem, twist: Twist) -> None:
        self.system, self.twist, self.batch = system, twist, twist.batch
        self._log_potentials: dict[LatentSystem, Tensor] = {}

    def start(self, system: LatentSystem, particles: int, generator: Generator) -> Advance:
        """Draw the first states, and weigh them for `system`."""
        log_initial = self.log_initial()[:, None]
        states = categorical(log_initial[:, :, None].expand(-1, 1, particles, -1), generator)
        log_ratio = system.log_initial(self.batch) + self._first_potentials(system)
        return self._arrive(states, at_states(log_ratio[:, None] - log_initial, states), slice(0, 1))

    def inherit(self, states: Int[Tensor, "node 1 particle"], ancestors: Int[Tensor, "group particle"]) -> Tensor:
        """Each particle's ancestor's states. It may overwrite `states`."""
        return states.gather(2, self.batch.graph.to_nodes(ancestors)[:, None])

    def advance(
        self, system: LatentSystem, states: Int[Tensor, "node 1 particle"], step: int, generator: Generator
    ) -> Advance:
        """Draw one step, and weigh it for `system`."""
        steps = slice(step, step + 1)
        present = Present.of(self.system, self.batch, states, steps)
        prior = (present if system is self.system else Present.of(system, self.batch, states, steps)).prior
        kernel = self.kernel(present)
        move = kernel.sample(states, present.targets, generator)
        log_fit = at_states(self.log_potentials(system)[:, following(steps)], move.states)
        return self._arrive(move.states, prior.log_prob(move) - kernel.log_prob(move) + log_fit, following(steps))

    def log_potentials(self, system: LatentSystem) -> Float[Tensor, "node time state"]:
        if system not in self._log_potentials:
            with torch.no_grad():
                self._log_potentials[system] = system.log_potential_grid(self.batch)
        return self._log_potentials[system]

    def log_initial(self) -> Float[Tensor, "node state"]:
        conditioned = self.system.conditions_on_first_results
        return self._tilted_initial(self._first_potentials(self.system) if conditioned else 0.0)

    def kernel(self, present: Present) -> Kernel:
        return present.prior

    def loss(self, present: Present, move: Move) -> Float[Tensor, "node time particle"]:
        """Each node's part of the forward KL divergence, on a step simulated from the prior."""
        return -self.kernel(present).log_prob(move)

    def _arrive(self, states: Tensor, gains: Float[Tensor, "node 1 particle"], times: Steps) -> Advance:
        return Advance(states, self.batch.graph.pool(gains.double())[:, 0], self.twist.log_value(states, times)[:, 0])

    def _first_potentials(self, system: LatentSystem) -> Float[Tensor, "node state"]:
        return system.log_potentials(self.batch.results[:, 0], self.batch.dtype).detach()

    def _tilted_initial(self, tilt: Tensor | float) -> Tensor:
        return (self.system.log_initial(self.batch).detach() + tilt).clamp(min=IMPOSSIBLE).log_softmax(-1)


class TwistedProposal(Proposal):
    """``q_i(v) ~ K_i(z_i, v | z) H(z with z_i = v) / H(z)``, with H the next time's twist and potential."""

    def log_initial(self) -> Float[Tensor, "node state"]:
        return self._tilted_initial(self._first_potentials(self.system) + self.twist.log_start())

    def kernel(self, present: Present) -> Kernel:
        times = following(present.steps)
        potentials = self.log_potentials(self.system)[:, times]
        scores = self.twist.log_scores(present.states, present.targets, times)
        stay = (present.prior.log_stay + at_states(potentials, present.states)).clamp(min=IMPOSSIBLE)
        jump = (present.prior.log_jump + at_states(potentials, present.targets) + scores).clamp(min=IMPOSSIBLE)
        log_total = torch.logaddexp(stay, jump[..., 0] if jump.shape[-1] == 1 else jump.logsumexp(-1))
        return Kernel(stay - log_total, jump - log_total[..., None])


class EulerProposal(TwistedProposal):
    """The paper's ``width * rate * score``. It passes 1 just before a result, so it is capped below 1."""

    def kernel(self, present: Present) -> Kernel:
        scores = self.twist.log_scores(present.states, present.targets, present.steps)
        jump = ((present.widths[..., None] * present.rates).log() + scores).clamp(min=IMPOSSIBLE)
        log_leave = jump.logsumexp(-1)
        capped = log_leave.clamp(max=math.log(EULER_CAP))
        return Kernel(torch.log1p(-capped.exp()), jump + (capped - log_leave)[..., None])

    def loss(self, present: Present, move: Move) -> Float[Tensor, "node time particle"]:
        scores = self.twist.log_scores(present.states, present.targets, present.steps)
        # Past this bound the exponential goes on as its tangent, which cannot overflow and still pulls back.
        bounded = scores.clamp(max=20.0)
        expected_jumps = present.widths[..., None] * present.rates * bounded.exp() * (1 + scores - bounded)
        return sum_exits(expected_jumps - move.taken * scores)

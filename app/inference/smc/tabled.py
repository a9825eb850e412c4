"""The twisted proposal in few operations, for a GPU, where starting one costs more than its arithmetic."""

from functools import cached_property

import torch
from jaxtyping import Float, Int
from torch import Generator, Tensor

from app.inference.smc.proposals import IMPOSSIBLE, Advance, TwistedProposal
from app.model.base import Model
from app.model.batch import Steps, following
from app.model.kernel import at_states
from app.model.rates import lookup


class TabledProposal(TwistedProposal):
    """A node's *options* are to stay, then its exits. Whatever ignores the states is tabled before the first step."""

    def advance(self, model: Model, states: Int[Tensor, "node 1 particle"], step: int, generator: Generator) -> Advance:
        twist, times = self.twist, following(steps := slice(step, step + 1))
        options, prior = lookup(self._options, states), self._log_prior(self.model, states, steps)
        tilted = prior + at_states(self._tilts[:, times], options)
        if twist.joint is not None:
            tilted[..., 1:].add_(twist.joint.log_scores(states, times), alpha=twist.power)
        log_chances = tilted.clamp(min=IMPOSSIBLE).log_softmax(-1)
        waits = torch.empty_like(log_chances).exponential_(generator=generator)
        chosen = (log_chances - waits.log()).argmax(-1, keepdim=True)  # the first of some exponential clocks to ring
        if model is not self.model:
            prior = self._log_prior(model, states, steps)
        after = options.gather(-1, chosen)
        terms = self._arrivals_of(model)[:, times].gather(2, after.expand(-1, -1, -1, 2))
        terms[..., :1].add_((prior - log_chances).gather(-1, chosen))
        log_increment, log_twist = self.batch.graph.pool(terms.double())[:, 0].unbind(-1)
        if twist.joint is not None and (value := twist.joint.log_value(after[..., 0], times)) is not None:
            log_twist = log_twist.add(value[:, 0], alpha=twist.power)
        return Advance(after[..., 0], log_increment, log_twist)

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
        return self._arrivals_of(self.model).sum(-1)

    @cached_property
    def _arrivals(self) -> dict[Model, Tensor]:
        return {}

    def _arrivals_of(self, model: Model) -> Float[Tensor, "node time state 2"]:
        """The log potential, and the node's term of the twist."""
        if model not in self._arrivals:
            potentials, terms = model.log_potential_grid(self.batch), self.twist.node_terms
            terms = torch.zeros_like(potentials) if terms is None else self.twist.power * terms
            self._arrivals[model] = torch.stack([potentials, terms], dim=-1)
        return self._arrivals[model]

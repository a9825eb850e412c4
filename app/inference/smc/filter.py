"""The one sequential Monte Carlo loop. A method is a twist and a proposal; the loop has no branch for any.

Twisted targets as in Guarniero, Johansen and Lee (2017), "The iterated auxiliary particle filter".
"""

import math

import torch
from jaxtyping import Float, Int
from torch import Generator, Tensor

from app.inference.smc.history import History, normalise, systematic
from app.inference.smc.proposals import Proposal
from app.model.base import Model


@torch.no_grad()
def run_smc(
    model: Model, proposal: Proposal, particles: int, generator: Generator, resample_below: float = 0.5
) -> History:
    """Target ``P(path so far) * G(results so far) * h(present states)`` at each time, for every group at once.

    Whatever the twist and the proposal, ``exp(History.log_likelihood)`` is unbiased for the likelihood of the
    stepped model.
    """
    batch = proposal.batch
    history = History(batch, particles)
    # The ESS share is below the threshold where the squared weights sum to more than this. Padding never resamples.
    limits = ((batch.group_widths > 0).double() * (resample_below * particles)).reciprocal()
    unmoved = torch.arange(particles, device=batch.device)

    def of_counts(states: Tensor, time: int) -> Tensor | float:
        return model.log_joint_potentials(batch, states, slice(time, time + 1))[:, 0] if model.potentials else 0.0

    with model.rates.frozen(), proposal.model.rates.frozen():
        states, log_increment, log_twist = proposal.start(model, particles, generator)
        log_weights = log_increment + log_twist + of_counts(states, 0)
        history.record(0, states, log_weights)
        for step in range(batch.num_steps):
            ancestors, log_weights = _resample(log_weights, limits[:, step], unmoved, generator)
            states = proposal.inherit(states, ancestors)
            log_weights = log_weights - log_twist.gather(1, ancestors)
            states, log_increment, log_twist = proposal.advance(model, states, step, generator)
            log_weights = log_weights + log_increment + log_twist + of_counts(states, step + 1)
            history.record(step + 1, states, log_weights, ancestors)
    return history


def _resample(
    log_weights: Float[Tensor, "group particle"], limits: Float[Tensor, " group"], unmoved: Tensor, generator: Generator
) -> tuple[Int[Tensor, "group particle"], Float[Tensor, "group particle"]]:
    """Resampled particles each take the mean weight, so the mean weight is the likelihood estimate throughout."""
    count = log_weights.shape[1]
    weights = normalise(log_weights)
    due = (weights.square().sum(1) > limits)[:, None]
    ancestors = torch.where(due, systematic(weights, generator), unmoved)
    return ancestors, torch.where(due, log_weights.logsumexp(1, keepdim=True) - math.log(count), log_weights)

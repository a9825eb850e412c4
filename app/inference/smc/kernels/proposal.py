"""The twisted proposal with its step compiled: the CPU's path for declared models. Its states are bytes."""

from functools import cached_property

import numpy as np
import torch
from torch import Generator, Tensor

from app.inference.kernel_inputs import THREADED_SIZE, array, as_targets, contacts_of, in_blocks, links_of
from app.inference.smc.kernels.move import ModelArrays, inherit, move_particles
from app.inference.smc.proposals import Advance, TwistedProposal
from app.kernels.threads import in_parallel
from app.model.base import Model
from app.model.batch import following
from app.model.contact_rates import ContactRates


class CompiledProposal(TwistedProposal):
    """`TwistedProposal` for contact rates on the CPU."""

    largest_log_score = 30.0  # keeps products in range; the weights use the score that was really proposed with

    def inherit(self, states: Tensor, ancestors: Tensor) -> Tensor:
        states = states.to(torch.int8)
        inherit(self._structure[1].first_node, ancestors.numpy(), states[:, 0].numpy())
        return states

    def advance(self, model: Model, states: Tensor, step: int, generator: Generator) -> Advance:
        twist, count = self.twist, states.shape[2]
        times = following(slice(step, step + 1))
        scores = np.empty((0, 0, 0, 0), np.float32)
        if twist.joint is not None:
            log_scores = twist.power * twist.joint.log_scores(states.long(), times)[:, 0].float()
            log_scores.clamp_(-self.largest_log_score, self.largest_log_score)
            scores = in_blocks(log_scores.exp_().movedim(2, 0).numpy())
        before = in_blocks(states[:, 0].to(torch.int8).numpy())
        moved, sums = np.empty_like(before), np.zeros((2, len(self.batch.groups), *before.shape[1:]))
        lagged = model is not self.model
        weighting, log_scales = self._arrays_of(model)
        models = self._arrays_of(self.model)[0], weighting, lagged, lagged and _rates(model).weighs_links
        draws = in_blocks(torch.rand(len(states), count, generator=generator).numpy())
        arguments = *self._structure, *models, self._node_terms, step, before, scores, draws
        in_parallel(move_particles, self._sizes, *arguments, moved, *sums, threaded=before.size >= THREADED_SIZE)
        after = torch.from_numpy(moved).flatten(1)[:, None, :count]
        log_increment, log_twist = torch.from_numpy(sums).flatten(2)[..., :count]
        if twist.joint is not None and (value := twist.joint.log_value(after.long(), times)) is not None:
            log_twist += twist.power * value[:, 0]
        if self.batch.results.is_floating_point():
            log_increment += log_scales[:, step + 1, None]
        return Advance(after, log_increment, log_twist)

    @cached_property
    def _structure(self) -> tuple:
        return as_targets(self.model.rates.targets), contacts_of(_rates(self.model), self.batch)

    @cached_property
    def _sizes(self) -> np.ndarray:
        return self.batch.graph.sizes.numpy()

    @cached_property
    def _node_terms(self) -> np.ndarray:
        node_terms = self.twist.node_terms
        return np.empty((0, 0, 0), np.float32) if node_terms is None else array((self.twist.power * node_terms).exp_())

    @cached_property
    def _arrays(self) -> dict[Model, tuple[ModelArrays, Tensor]]:
        return {}

    def _arrays_of(self, model: Model) -> tuple[ModelArrays, Tensor]:
        """With the log scales of its potentials."""
        if model not in self._arrays:
            rates, (potentials, log_scales) = _rates(model), model.potential_grid(self.batch)
            table, incoming = contacts_of(rates, self.batch).table, links_of(rates, self.batch, outgoing=False)
            self._arrays[model] = ModelArrays(table, incoming, array(potentials)), log_scales
        return self._arrays[model]


def _rates(model: Model) -> ContactRates:
    assert model.contact_rates is not None
    return model.contact_rates

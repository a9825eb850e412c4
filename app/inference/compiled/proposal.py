"""The twisted proposal with its step compiled: the CPU's path for declared models. Its states are bytes."""

from functools import cached_property

import numpy as np
import torch
from torch import Generator, Tensor

from app.inference.compiled.draws import uniform_blocks
from app.inference.compiled.lineage import inherit
from app.inference.compiled.move import Side, move_particles
from app.inference.compiled.runtime import (
    THREADED_SITES,
    array,
    as_targets,
    contacts_of,
    in_blocks,
    in_parallel,
    links_of,
)
from app.inference.proposals import Advance, TwistedProposal
from app.model.batch import following
from app.model.declared import DeclaredSystem
from app.model.system import LatentSystem

LARGEST_SCORE = 30.0  # keeps products in range; the weights use the score that was really proposed with


class CompiledProposal(TwistedProposal):
    system: DeclaredSystem

    def inherit(self, states: Tensor, ancestors: Tensor) -> Tensor:
        states = states.to(torch.int8)
        inherit(self._model[1].first_node, ancestors.numpy(), states[:, 0].numpy())
        return states

    def advance(self, system: LatentSystem, states: Tensor, step: int, generator: Generator) -> Advance:
        assert isinstance(system, DeclaredSystem)  # it is this proposal's own system, or a later copy
        twist, times, count = self.twist, following(slice(step, step + 1)), states.shape[2]
        scores = np.empty((0, 0, 0, 0), np.float32)
        if twist.learned is not None:
            log_scores = twist.power * twist.learned.log_scores(states.long(), times)[:, 0].float()
            scores = in_blocks(log_scores.clamp_(-LARGEST_SCORE, LARGEST_SCORE).exp_().movedim(2, 0).numpy())
        before = in_blocks(states[:, 0].to(torch.int8).numpy())
        moved, sums = np.empty_like(before), np.zeros((2, len(self.batch.groups), *before.shape[1:]))
        lagged = system is not self.system
        sides = self._side(self.system), self._side(system), lagged, lagged and system.rates.weighs_links
        arguments = *self._model, *sides, self._sites, step, before, scores, uniform_blocks(before.shape, generator)
        in_parallel(move_particles, self._sizes, *arguments, moved, *sums, threaded=before.size >= THREADED_SITES)
        after = torch.from_numpy(moved).flatten(1)[:, None, :count]
        gain, log_twist = torch.from_numpy(sums).flatten(2)[..., :count]
        if twist.learned is not None and (value := twist.learned.log_value(after.long(), times)) is not None:
            log_twist += twist.power * value[:, 0]
        return Advance(after, gain, log_twist)

    @cached_property
    def _model(self) -> tuple:
        return as_targets(self.system.rates.targets), contacts_of(self.system.rates, self.batch)

    @cached_property
    def _sizes(self) -> np.ndarray:
        return self.batch.graph.sizes.numpy()

    @cached_property
    def _sites(self) -> np.ndarray:
        sites = self.twist.sites
        return np.empty((0, 0, 0), np.float32) if sites is None else array((self.twist.power * sites).exp_())

    @cached_property
    def _sides(self) -> dict[DeclaredSystem, Side]:
        return {}

    def _side(self, system: DeclaredSystem) -> Side:
        if system not in self._sides:
            contacts, incoming = (
                contacts_of(system.rates, self.batch),
                links_of(system.rates, self.batch, outgoing=False),
            )
            self._sides[system] = Side(
                contacts.base, contacts.slope, incoming, array(system.potential_grid(self.batch))
            )
        return self._sides[system]

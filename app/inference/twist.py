"""The twist of one batch: an estimate of how well the later results fit each state."""

from dataclasses import dataclass
from typing import Protocol

import torch
from jaxtyping import Float, Int
from torch import Tensor

from app.model.batch import Batch, Steps
from app.model.kernel import at_states


class Learned(Protocol):
    """The part of a twist that is no product over the nodes. None stands for "no effect"."""

    def log_start(self) -> Float[Tensor, "node state"]:
        """The tilt of the initial proposal."""

    def log_value(
        self, states: Int[Tensor, "node time particle"], times: Steps
    ) -> Float[Tensor, "group time particle"] | None:
        """``log h``. It must be 0 once no result is left."""

    def log_scores(
        self, states: Int[Tensor, "node time particle"], times: Steps
    ) -> Float[Tensor, "node time particle exit"]:
        """``log h(z with one node's exit taken) - log h(z)``, or a proposal's stand-in for it."""


@dataclass(frozen=True)
class Twist:
    """``h(z) = (prod_i exp(sites[i, z_i]) * learned(z)) ** power``. With neither part, ``h = 1``."""

    batch: Batch
    sites: Float[Tensor, "node time state"] | None = None
    learned: Learned | None = None
    power: float = 1.0

    def log_start(self) -> Float[Tensor, "node state"] | float:
        tilt = 0.0 if self.sites is None else self.sites[:, 0]
        return tilt if self.learned is None else tilt + self.learned.log_start().to(self.batch.dtype)

    def log_value(
        self, states: Int[Tensor, "node time particle"], times: Steps
    ) -> Float[Tensor, "group time particle"]:
        graph = self.batch.graph
        total = torch.zeros(graph.num_groups, *states.shape[1:], dtype=torch.float64, device=states.device)
        if self.sites is not None:
            total = total + graph.pool(at_states(self.sites[:, times], states).double())
        if self.learned is not None and (value := self.learned.log_value(states, times)) is not None:
            total = total + value
        return self.power * total

    def log_scores(
        self, states: Int[Tensor, "node time particle"], targets: Int[Tensor, "node time particle exit"], times: Steps
    ) -> Float[Tensor, "node time particle exit"]:
        if self.sites is None:
            total = torch.zeros(targets.shape, dtype=self.batch.dtype, device=states.device)
        else:
            sites = self.sites[:, times]
            total = at_states(sites, targets) - at_states(sites, states)[..., None]
        if self.learned is not None:
            total = total + self.learned.log_scores(states, times).to(self.batch.dtype)
        return total if self.power == 1 else self.power * total

"""The guide's own marginals, as a method."""

import math
from dataclasses import replace

import torch
from torch import Generator

from app.common.errors import InputError
from app.inference.diagnosis import check_alive
from app.inference.method import WakeBatch, WakeLoss
from app.inference.posterior import GroupPosterior
from app.inference.smc.gridded import GridMethod, by_group
from app.inference.smc.guide import Guide, compute_guide, has_kernels
from app.inference.smc.method import SMC
from app.model.base import Model
from app.model.study import Group


class MeanField(GridMethod):
    """The fastest marginals. They and the log-likelihood are approximate wherever nodes interact.

    Args:
        step: The longest time step. Default: from the rates.
        iterations: As for `Guide`.
        memory: GiB. Work is cut into chunks to fit.
        batch_nodes: Nodes solved at once. Default: what suits the device.
    """

    def __init__(
        self,
        *,
        step: float | None = None,
        iterations: int | None = None,
        memory: float = 16.0,
        batch_nodes: int | None = None,
    ) -> None:
        super().__init__(step, memory, batch_nodes)
        self.iterations = iterations

    def check(self, model: Model, groups: list[Group]) -> None:
        if model.potentials:
            raise InputError("MeanField cannot see a model's potentials. Use Exact() or SMC.")
        super().check(model, groups)

    def approximates(self, model: Model, groups: list[Group]) -> bool:
        return any(len(group.nodes) > 1 for group in groups)

    def node_bytes(self, model: Model, groups: list[Group], device: torch.device) -> int:
        """The kernels need only a result, two messages for each channel, and at most one set of marginals."""
        if model.contact_rates and has_kernels(model, groups, device):
            return 2 + 4 * (2 * int(model.contact_rates.feeds.sum()) + model.rates.num_states)
        return super().node_bytes(model, groups, device)

    def wake_loss(self, model: Model, batch: WakeBatch) -> WakeLoss:
        """From sampled paths: the gradient under the guide's own posterior can end hundreds of nats from the peak."""
        return SMC(Guide(self.iterations), memory=self.memory).wake_loss(model, batch)

    def sampler(self) -> SMC:
        return SMC(Guide(self.iterations), step=self.longest_step, sweeps=0)

    def _solve(
        self, model: Model, groups: list[Group], generator: Generator, step: float, nodes: int
    ) -> list[GroupPosterior]:
        batch = model.batch(groups, step, reports=True)
        lean = has_kernels(model, groups, model.device)
        guide = compute_guide(model, batch, self.iterations, only_reports=lean)
        if not guide.log_likelihood.isfinite().all():  # particles can say where the trouble lies
            self.sampler().check(model, groups)
            check_alive(model, self.sampler().sample(model, batch, generator))
        found = by_group(batch, guide.marginals, guide.log_likelihood, lean)
        return [replace(each, likelihood_variance=math.nan) if len(each.group.nodes) > 1 else each for each in found]

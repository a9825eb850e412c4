"""The guide's own marginals, as a method."""

import math
from dataclasses import replace

import torch
from torch import Generator

from app.inference.diagnosis import check_alive
from app.inference.method import WakeBatch, WakeLoss
from app.inference.posterior import GroupPosterior
from app.inference.smc.gridded import GridMethod, by_group
from app.inference.smc.guide import Guide, compute_guide, guide_by_kernels
from app.inference.smc.limits import Footprint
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

    particles = 4  # it has none, but a node takes about so much room in a chunk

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

    def approximates(self, model: Model, groups: list[Group]) -> bool:
        return any(len(group.nodes) > 1 for group in groups)

    def footprint(self, model: Model) -> Footprint:
        return Footprint.of(model, 1)

    def least_footprint(self, model: Model, groups: list[Group], device: torch.device) -> Footprint:
        return Footprint.lean(model) if _is_lean(model, groups, device) else self.footprint(model)

    def wake_loss(self, model: Model, batch: WakeBatch) -> WakeLoss:
        """From sampled paths: the gradient under the guide's own posterior can end hundreds of nats from the peak."""
        return SMC(Guide(self.iterations), memory=self.memory).wake_loss(model, batch)

    def sampler(self) -> SMC:
        return SMC(Guide(self.iterations), step=self.longest_step, sweeps=0)

    def _solve(
        self, model: Model, groups: list[Group], generator: Generator, step: float, nodes: int
    ) -> list[GroupPosterior]:
        found = self._marginals(model, groups, generator, step)
        return [replace(each, likelihood_variance=math.nan) if len(each.group.nodes) > 1 else each for each in found]

    def _marginals(self, model: Model, groups: list[Group], generator: Generator, step: float) -> list[GroupPosterior]:
        batch = model.batch(groups, step, reports=True)
        if lean := _is_lean(model, groups, model.device):
            guide = guide_by_kernels(model, batch, self.iterations, only_reports=True)
        else:
            guide = compute_guide(model, batch, self.iterations)
        if not guide.log_likelihood.isfinite().all():  # particles can say where the trouble lies
            self.sampler().check(model, groups)
            check_alive(model, self.sampler().sample(model, batch, generator))
        if not lean:
            return by_group(batch, guide.marginals, guide.log_likelihood, torch.ones_like(guide.log_likelihood))
        values, parts = guide.marginals.numpy(), (groups, batch.node_slices(), guide.log_likelihood.tolist())
        return [
            GroupPosterior(group, values[own, : len(group.report_times)].swapaxes(0, 1), total)
            for group, own, total in zip(*parts, strict=True)
        ]


def _is_lean(model: Model, groups: list[Group], device: torch.device) -> bool:
    """Whether the kernels serve, which need no marginals between the reports."""
    return device.type == "cpu" and model.contact_rates is not None and not any(group.pools for group in groups)

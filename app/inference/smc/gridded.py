"""What the methods on a time grid share."""

import math
from functools import partial
from typing import Any

import torch
from jaxtyping import Float
from torch import Generator, Tensor

from app.common.errors import check_positive
from app.inference.method import Method
from app.inference.posterior import GroupPosterior, Posterior
from app.inference.sharing import Workers
from app.inference.smc.limits import Footprint, check_grid, refuse_records
from app.model.base import Model
from app.model.batch import Batch
from app.model.step_size import choose_step
from app.model.study import Group, count_nodes
from app.model.weights import free_weights

CPU_STEP_SIZE = 2**17  # nodes times particles in one step: about what stays in a CPU's cache
CHUNK_SHARE = 1 / 8  # of the memory; the data, the results and the libraries need room too


class GridMethod(Method):
    particles = 25

    def __init__(self, step: float | None, memory: float, batch_nodes: int | None) -> None:
        super().__init__(batch_nodes)
        check_positive(step=step, memory=memory, batch_nodes=batch_nodes)
        self.longest_step, self.memory = step, memory

    def step(self, model: Model, groups: list[Group]) -> float:
        return self.longest_step or choose_step(model, groups)

    def check(self, model: Model, groups: list[Group]) -> None:
        refuse_records(groups)
        footprint = self.least_footprint(model, groups, model.device)
        check_grid(model, groups, footprint, self.step(model, groups), self.memory)
        super().check(model, groups)

    def check_memory(self, model: Model, groups: list[Group], device: torch.device) -> None:
        """For a model that is about to move there. A search with nothing to train can do without the grid."""
        if free_weights(self) or not self.is_continuous(model):
            footprint = self.least_footprint(model, groups, device)
            check_grid(model, groups, footprint, self.step(model, groups), self.memory, device)

    def solve(
        self, model: Model, groups: list[Group], generator: Generator, workers: Workers | None = None
    ) -> Posterior:
        step = self.step(model, groups)
        steps = max((g.end - g.start) / step + len(g.visit_times) + len(g.report_times) for g in groups) + 1
        footprint = self.footprint(model)
        messages = sum(footprint.messages(group, model.device) for group in groups) / count_nodes(groups)
        nodes = CHUNK_SHARE * self.memory * 2**30 / (steps * (footprint.node_step + messages))
        if model.device.type == "cpu":
            nodes = min(nodes, CPU_STEP_SIZE / self.particles)
        work = partial(type(self)._solve, step=step, nodes=count_nodes(groups))
        return self._in_chunks(work, model, groups, math.ceil(nodes), generator, workers)

    def sampler(self) -> Any:
        """The `SMC` that stands in for this method where paths are needed."""
        raise NotImplementedError

    def footprint(self, model: Model) -> Footprint:
        raise NotImplementedError

    def least_footprint(self, model: Model, groups: list[Group], device: torch.device) -> Footprint:
        """That of the posterior alone, with no gradient."""
        return self.footprint(model)

    def _solve(
        self, model: Model, groups: list[Group], generator: Generator, step: float, nodes: int
    ) -> list[GroupPosterior]:
        """One chunk of a study of so many nodes."""
        raise NotImplementedError


def by_group(
    batch: Batch, marginals: Float[Tensor, "node time state"], log_likelihood: Tensor, ess: Tensor
) -> list[GroupPosterior]:
    values = marginals.cpu().numpy()
    parts = batch.groups, batch.node_slices(), batch.report_positions, log_likelihood.tolist(), ess.tolist()
    return [
        GroupPosterior(group, values[nodes].take(positions, 1).transpose(1, 0, 2), total, share)
        for group, nodes, positions, total, share in zip(*parts, strict=True)
    ]

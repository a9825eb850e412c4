"""What the methods on a time grid share: their step, and the memory that they need."""

import math
from collections.abc import Sequence
from functools import partial
from typing import Any

import torch
from jaxtyping import Float
from torch import Generator, Tensor

from app.common.errors import InputError, check_positive
from app.inference.method import Method
from app.inference.posterior import GroupPosterior, Posterior
from app.inference.sharing import Workers
from app.model.base import Model
from app.model.batch import Batch
from app.model.step_size import choose_step
from app.model.study import Group, count_nodes
from app.model.weights import free_weights

# Bytes. A message is sent along a link on a GPU: its value, its product with the weight, and their slope.
PER_STATE = 32
PER_PARTICLE = 64
PER_WEIGHT = 16
PER_LINK = 100
PER_MESSAGE = 12


class GridMethod(Method):
    """A subclass solves one chunk of groups."""

    particles = 1
    most_steps = 100_000
    chunk_share = 1 / 8  # of the memory; the data, the results and the libraries need room too
    cpu_step_size = 2**17  # nodes times particles in one step: about what stays in a CPU's cache

    def __init__(self, step: float | None, memory: float, batch_nodes: int | None) -> None:
        super().__init__(batch_nodes)
        check_positive(step=step, memory=memory, batch_nodes=batch_nodes)
        self.longest_step = step
        self.memory = memory

    def step(self, model: Model, groups: list[Group]) -> float:
        return self.longest_step or choose_step(model, groups)

    def check(self, model: Model, groups: list[Group]) -> None:
        if not self.is_continuous(model):
            refuse_records(groups)
        self.check_memory(model, groups, model.device)
        self.check_grid(model, groups, math.inf, model.device)  # even sweeps stop at every visit and change
        super().check(model, groups)

    def check_memory(self, model: Model, groups: list[Group], device: torch.device) -> None:
        """On that device. Sweeps with nothing to train can do without the grid."""
        if free_weights(self) or not self.is_continuous(model):
            self.check_grid(model, groups, self.step(model, groups), device)

    def check_grid(self, model: Model, groups: list[Group], step: float, device: torch.device) -> None:
        """A group is never split, so the largest one sets the memory that a run cannot do without."""
        chain = model.rates.longest_chain
        particles = self.particles
        node_bytes = self.node_bytes(model, groups, device)
        for group in groups:
            changes = 0 if group.is_plain else len(group.changes)
            marked = max(chain * (len(group.visit_times) - 1), len(group.report_times) - 1, changes)
            steps = max((group.end - group.start) / step, marked)
            coarser = "Raise inference.step, or bring data.start and data.end closer"
            if steps == marked:
                coarser = "Round the times of results and edges so that nodes share them, or raise output.every"
            if steps > self.most_steps:
                raise InputError(
                    f"The time grid would have {steps:,.0f} steps, over the limit of {self.most_steps:,}. {coarser}."
                )
            nodes = len(group.nodes)
            links = group.num_links
            messages = _message_bytes(model, group, device)
            per_step = nodes * node_bytes + PER_WEIGHT * particles + messages
            needed = (steps * per_step + PER_PARTICLE * nodes * particles + links * (PER_LINK + 4 * changes)) / 2**30
            if needed > self.memory:
                on_gpu = f" A GPU holds a message for each of its {links:,} links: set trainer.accelerator=cpu."
                raise InputError(
                    f"Series {group.series}, the group of node {group.nodes[0]}: {nodes:,} nodes, {steps:,.0f} steps "
                    f"and {particles:,} particles need at least {needed:,.1f} GiB, and inference.memory is "
                    f"{self.memory:g}. {coarser}; or lower inference.particles; or raise inference.memory."
                    + (on_gpu if messages else "")
                )

    def node_bytes(self, model: Model, groups: list[Group], device: torch.device) -> int:
        """The memory of one node at one time."""
        return self.particles + PER_STATE * model.rates.num_states

    def solve(
        self, model: Model, groups: list[Group], generator: Generator, workers: Workers | None = None
    ) -> Posterior:
        step = self.step(model, groups)
        steps = max((g.end - g.start) / step + len(g.visit_times) + len(g.report_times) for g in groups) + 1
        messages = sum(_message_bytes(model, group, model.device) for group in groups) / count_nodes(groups)
        per_node = steps * (self.node_bytes(model, groups, model.device) + messages)
        nodes = self.chunk_share * self.memory * 2**30 / per_node
        if model.device.type == "cpu":  # the guide alone takes about the room of four particles
            nodes = min(nodes, self.cpu_step_size / max(self.particles, 4))
        work = partial(type(self)._solve, step=step, nodes=count_nodes(groups))
        return self._in_chunks(work, model, groups, math.ceil(nodes), generator, workers)

    def sampler(self) -> Any:
        """The `SMC` that stands in for this method where paths are needed."""
        raise NotImplementedError

    def _solve(
        self, model: Model, groups: list[Group], generator: Generator, step: float, nodes: int
    ) -> list[GroupPosterior]:
        """One chunk of a study of so many nodes."""
        raise NotImplementedError


def by_group(
    batch: Batch, marginals: Float[Tensor, "node time state"], log_likelihood: Tensor, only_reports: bool = False
) -> list[GroupPosterior]:
    """With `only_reports` the times are each group's reports, and then padding."""
    values = marginals.cpu().numpy().swapaxes(0, 1)
    parts = batch.groups, batch.node_slices(), batch.report_positions, log_likelihood.tolist()
    return [
        GroupPosterior(group, values[slice(len(reports)) if only_reports else reports, nodes], total)
        for group, nodes, reports, total in zip(*parts, strict=True)
    ]


def refuse_records(groups: Sequence[Group]) -> None:
    if groups[0].record is not None:
        raise InputError(
            "model.recorded: particles and the guide move on a time grid, which cannot hold a jump at an exact time. "
            "Use inference.method=auto, exact or guided, with declared rates and the default inference.sweeps."
        )


def _message_bytes(model: Model, group: Group, device: torch.device) -> int:
    """At one time. Plain contacts, and all on the CPU, are summed without any."""
    if device.type == "cpu" or group.is_plain or not model.contact_rates:
        return 0
    return PER_MESSAGE * len(model.contact_rates.channels) * group.num_links

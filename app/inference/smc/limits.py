"""Sizes that the methods on a time grid refuse before any work is done."""

from collections.abc import Sequence
from typing import NamedTuple

import torch

from app.common.errors import InputError
from app.model.base import Model
from app.model.study import Group

MOST_STEPS = 100_000
# Bytes. A group is never split, so the largest one sets the memory that a run cannot do without.
PER_STATE, PER_PARTICLE, PER_WEIGHT, PER_LINK = 32, 64, 16, 100
PER_MESSAGE = 12  # along a link on a GPU: the value that is sent, its product with the weight, and their slope


class Footprint(NamedTuple):
    particles: int
    node_step: int  # the memory of one node at one time
    link_step: int = 0  # and of one link, on a GPU

    @classmethod
    def of(cls, model: Model, particles: int) -> "Footprint":
        total = particles + PER_STATE * model.rates.num_states
        channels = len(model.contact_rates.channels) if model.contact_rates else 0
        return cls(particles, total, PER_MESSAGE * channels)

    @classmethod
    def lean(cls, model: Model) -> "Footprint":
        """Of the guide's kernels alone: a result, two messages for each channel, and at most one set of marginals."""
        assert model.contact_rates is not None
        return cls(1, 2 + 4 * (2 * len(model.contact_rates.channels) + model.rates.num_states))

    def messages(self, group: Group, device: torch.device) -> int:
        """The memory at one time. Plain contacts, and all on the CPU, are summed without any."""
        return 0 if device.type == "cpu" or group.is_plain else self.link_step * _links(group)


def refuse_records(groups: Sequence[Group]) -> None:
    if groups[0].record is not None:
        raise InputError(
            "model.recorded: particles and the guide move on a time grid, which cannot hold a jump at an exact time. "
            "Use inference.method=auto, exact or guided, with declared rates and the default inference.sweeps."
        )


def check_grid(
    model: Model,
    groups: list[Group],
    footprint: Footprint,
    step: float,
    memory: float,
    device: torch.device | None = None,
) -> None:
    chain, particles = model.rates.longest_chain, footprint.particles
    for group in groups:
        changes = 0 if group.is_plain else len(group.changes)
        marked = max(chain * (len(group.visit_times) - 1), len(group.report_times) - 1, changes)
        steps = max((group.end - group.start) / step, marked)
        coarser = "Raise inference.step, or bring data.start and data.end closer"
        if steps == marked:
            coarser = "Round the times of results and edges so that nodes share them, or raise output.every"
        if steps > MOST_STEPS:
            raise InputError(
                f"The time grid would have {steps:,.0f} steps, over the limit of {MOST_STEPS:,}. {coarser}."
            )
        nodes, links = len(group.nodes), _links(group)
        messages = footprint.messages(group, device or model.device)
        per_step = nodes * footprint.node_step + PER_WEIGHT * particles + messages
        needed = (steps * per_step + PER_PARTICLE * nodes * particles + links * (PER_LINK + 4 * changes)) / 2**30
        if needed > memory:
            on_gpu = f" A GPU holds a message for each of its {links:,} links: set trainer.accelerator=cpu."
            raise InputError(
                f"Series {group.series}, the group of node {group.nodes[0]}: {nodes:,} nodes, {steps:,.0f} steps and "
                f"{particles:,} particles need at least {needed:,.1f} GiB, and inference.memory is {memory:g}. "
                f"{coarser}; or lower inference.particles; or raise inference.memory." + (on_gpu if messages else "")
            )


def _links(group: Group) -> int:
    return len(group.edge_weight) if group.links is None else group.links.index.shape[1]

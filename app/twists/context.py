"""What the networks may know about a batch: everything but the particles' states."""

from collections.abc import Callable, Hashable
from functools import cached_property
from typing import Any, TypeVar

import torch
from jaxtyping import Float
from torch import Tensor, nn

from app.inference.smc.guide import Smoothing
from app.model.base import Model
from app.model.batch import Batch, Steps
from app.twists.kept import Kept

T = TypeVar("T")
BLOCK_ROWS = 2**14  # nodes times grid times that a state-free encoder takes in one pass
GPU_ROWS = 2**17  # for a graph. Images, which list no edges, have far wider encoders


class Context:
    """What it keeps without gradients depends on the weights: after training, make a new one."""

    def __init__(
        self, batch: Batch, guide: Smoothing | None, model: Model | None = None, lasting: Kept | None = None
    ) -> None:
        self.batch, self.guide, self.model, self.lasting = batch, guide, model, lasting
        self._kept: dict[Hashable, Any] = {}
        self._blocks: dict[Hashable, tuple[int, int, tuple[Tensor, ...]]] = {}

    @cached_property
    def evidence(self) -> Float[Tensor, "node time state"]:
        """What the results at each time say for each state, whatever kind they are."""
        assert self.model is not None
        with torch.no_grad():
            return self.model.log_potential_grid(self.batch).softmax(-1).nan_to_num(0.0)

    def keep(self, key: Hashable, compute: Callable[[], T]) -> T:
        """Compute something once per batch."""
        if key not in self._kept:
            self._kept[key] = compute()
        return self._kept[key]

    def in_blocks(
        self, key: Hashable, times: Steps, compute: Callable[[Steps], tuple[Tensor, ...]]
    ) -> tuple[Tensor, ...]:
        """``compute(times)``, whose results have time as their second axis.

        The SMC loop asks for one time after another, so without gradients many are computed ahead in one pass.
        """
        if torch.is_grad_enabled() or not isinstance(times, slice):
            return compute(times)
        values, position = self.block(key, times, compute)
        return tuple(value[:, position : position + times.stop - times.start] for value in values)

    def block(
        self, key: Hashable, times: Steps, compute: Callable[[Steps], tuple[Tensor, ...]]
    ) -> tuple[tuple[Tensor, ...], int]:
        """The whole block that holds these consecutive times, and where they start in it."""
        assert isinstance(times, slice)
        start, stop, values = self._blocks.get(key, (0, 0, ()))
        if not start <= times.start < times.stop <= stop:
            start = times.start
            rows = GPU_ROWS if self.batch.device.type != "cpu" and len(self.batch.graph.edge_weight) else BLOCK_ROWS
            stop = min(max(times.stop, start + rows // self.batch.graph.num_nodes), self.batch.num_steps + 1)
            values = compute(slice(start, stop))
            self._blocks[key] = start, stop, values
        return values, times.start - start


class Encoder(nn.Module):
    """Embeds each node at some grid times. It sees only results later than each time."""

    width: int

    def forward(
        self, context: Context, times: Steps, occupancy: Float[Tensor, "node time particle state"] | None = None
    ) -> Float[Tensor, "node time particle width"]:
        """An encoder built to see states gets them one-hot. A state-free one returns one particle."""
        raise NotImplementedError

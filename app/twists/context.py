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

T = TypeVar("T")


class Context:
    """A batch, with its guide and what the networks have computed for it.

    What it keeps without gradients depends on the weights: after training, make a new one.
    """

    def __init__(self, batch: Batch, guide: Smoothing | None, model: Model) -> None:
        self.batch = batch
        self.guide = guide
        self.model = model
        self._kept: dict[Hashable, Any] = {}
        self._blocks: dict[Hashable, tuple[int, Tensor]] = {}

    @cached_property
    def evidence(self) -> Float[Tensor, "node time state"]:
        """What the results at each time say for each state, whatever kind they are."""
        with torch.no_grad():
            return self.model.log_potential_grid(self.batch).softmax(-1).nan_to_num(0.0)

    def keep(self, key: Hashable, compute: Callable[[], T]) -> T:
        """Compute something once per batch."""
        if key not in self._kept:
            self._kept[key] = compute()
        return self._kept[key]

    def in_blocks(
        self, key: Hashable, times: Steps, compute: Callable[[Steps], Tensor], rows: int = 2**14, gpu_rows: int = 2**17
    ) -> Float[Tensor, "node time ..."]:
        """``compute(times)``.

        The SMC loop asks for one time after another, so without gradients `rows` nodes times grid times are computed
        in one pass. A GPU takes `gpu_rows`, but not of images, which list no edges and have far wider encoders.
        """
        if torch.is_grad_enabled() or not isinstance(times, slice):
            return compute(times)
        start, values = self._blocks.get(key, (0, None))
        if values is None or not start <= times.start < times.stop <= start + values.shape[1]:
            graph = self.batch.graph
            start = times.start
            if self.batch.device.type != "cpu" and len(graph.edge_weight):
                rows = gpu_rows
            stop = min(max(times.stop, start + rows // graph.num_nodes), self.batch.num_steps + 1)
            values = compute(slice(start, stop))
            self._blocks[key] = start, values
        return values[:, times.start - start : times.stop - start]


class Encoder(nn.Module):
    """Embeds each node at some grid times. It sees only results later than each time."""

    width: int

    def forward(
        self, context: Context, times: Steps, occupancy: Float[Tensor, "node time particle state"] | None = None
    ) -> Float[Tensor, "node time particle width"]:
        """An encoder built to see states gets them one-hot. A state-free one returns one particle."""
        raise NotImplementedError

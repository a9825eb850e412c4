"""The interface that every rate model fills, declared or neural."""

from collections.abc import Hashable, Iterator, Sequence
from contextlib import contextmanager
from typing import Any

import numpy as np
import torch
from jaxtyping import Bool, Float, Int
from torch import Tensor, nn
from torch.func import functional_call
from torch.nn import functional

from app.common.errors import InputError
from app.model.batch import Batch, Steps

States = Int[Tensor, "node time particle"]
Occupancy = Float[Tensor, "node time particle state"]
ByExit = Float[Tensor, "node time particle exit"]  # a rate or a score for each way out of the present state


class Rates(nn.Module):
    """Local jump rates. A subclass passes its allowed jumps to ``__init__`` and writes ``forward``.

    The jumps out of a state are its *exits*, numbered in the order given. Only exits are rated and scored, so
    SIRS costs one number per node, not three. Unused exits lead back to the state itself and have rate 0.
    The module always runs in evaluation mode, so dropout is off.

    Args:
        num_states: How many states a node can be in.
        jumps: The allowed jumps, as pairs of positions among the states.

    Attributes:
        changes: The times at which the rates switch, if they are constant in between. Every time grid then holds
            these times, and the exact solver can follow them.
        covariates: The columns of the study that it needs. They are read for it, and ``batch.covariate`` has them.
    """

    changes: tuple[float, ...] = ()
    covariates: Sequence[str] = ()
    any_precision = False  # whether `forward` itself follows the batch's precision
    kept: dict[Hashable, Any] | None = None  # see `frozen`

    targets: Int[Tensor, "state exit"]
    allowed: Bool[Tensor, "state exit"]

    def __init__(self, num_states: int, jumps: Sequence[tuple[int, int]]) -> None:
        super().__init__()
        if any(not (0 <= source < num_states and 0 <= target < num_states) for source, target in jumps):
            raise InputError(f"rates: each jump is a pair of positions among the states, from 0 to {num_states - 1}.")
        self.num_states, self.shown = num_states, list(range(num_states))  # with stages, several show as one
        self.exits = [[target for source, target in dict.fromkeys(jumps) if source == u] for u in range(num_states)]
        self.num_exits = max(1, *map(len, self.exits))
        targets = torch.tensor([row + [u] * (self.num_exits - len(row)) for u, row in enumerate(self.exits)])
        self.register_buffer("targets", targets, persistent=False)
        self.register_buffer("allowed", targets != torch.arange(num_states)[:, None], persistent=False)

    def forward(
        self, occupancy: Occupancy, batch: Batch, steps: Steps
    ) -> Float[Tensor, "node time particle state exit"]:
        """The rate of each exit, were the node in each state: the local rates of the paper's Section 2.2.

        Args:
            occupancy: All nodes' one-hot states, or their marginals. The guide differentiates with respect to it.
            batch: The groups on their time grids. ``batch.graph`` sums over neighbours.
            steps: The grid steps that the time axis stands for, as an index into ``batch.elapsed``'s last axis.
        """
        raise NotImplementedError

    def leaving(self, states: States, batch: Batch, steps: Steps) -> ByExit:
        """The rates out of each node's present state. Override it where that is cheaper than ``forward``."""
        occupancy = lookup(torch.eye(self.num_states, dtype=batch.dtype, device=batch.device), states)
        return (self(occupancy, batch, steps) * self.allowed * occupancy[..., None]).sum(-2)

    @contextmanager
    def frozen(self) -> Iterator[None]:
        """Within this block the weights do not change, so a subclass may put what it derives from them in `kept`."""
        before = self.kept
        self.kept = {}
        try:
            yield
        finally:
            self.kept = before

    def epochs(self, batch: Batch) -> Int[np.ndarray, " step"]:
        """Numbers the runs of steps within which no group passes one of `changes`, and no covariate changes."""
        epochs = batch.changing.epochs if batch.changing else np.zeros(batch.num_steps, np.int64)
        if not self.changes:
            return epochs
        passed = np.searchsorted(self.changes, batch.times[:, :-1], side="right").sum(0)
        return np.unique(epochs + passed, return_inverse=True)[1]

    def constant_since(self, batch: Batch) -> Int[np.ndarray, " step"]:
        """For each step, the first one with the same epoch, links and nodes."""
        epochs = self.epochs(batch)
        return np.maximum(np.searchsorted(epochs, epochs), 0 if batch.links is None else batch.links.constant_since)

    @property
    def longest_chain(self) -> int:
        """The most jumps that one state needs to reach another: the fewest steps between two visits."""
        longest = 1
        for origin in range(self.num_states):
            seen = front = {origin}
            length = 0
            while front := {target for state in front for target in self.exits[state]} - seen:
                seen = seen | front
                length += 1
            longest = max(longest, length)
        return longest


class AnyPrecision(Rates):
    """Runs a user's module in the batch's precision, and checks it: sampling uses float32, the exact solver float64."""

    any_precision = True

    def __init__(self, own: Rates) -> None:
        super().__init__(own.num_states, [(source, target) for source, row in enumerate(own.exits) for target in row])
        self.own = own
        self.changes = tuple(sorted(own.changes))
        self.covariates = own.covariates

    def forward(
        self, occupancy: Occupancy, batch: Batch, steps: Steps
    ) -> Float[Tensor, "node time particle state exit"]:
        held = *self.own.named_parameters(), *self.own.named_buffers()
        cast = {name: tensor.to(batch.dtype) for name, tensor in held if tensor.is_floating_point()}
        with evaluating(self.own):
            rates = functional_call(self.own, cast, (occupancy, batch, steps))
        if rates.shape != (wanted := (*occupancy.shape, self.num_exits)):
            raise InputError(
                f"rates: forward returned the shape {tuple(rates.shape)}, not {wanted}. "
                "Its axes are node, time, particle, state and exit."
            )
        # Reading a GPU waits for it, so within a run of SMC only the first step is checked there.
        is_due = rates.device.type == "cpu" or self.kept is None or self.kept.setdefault("checked", rates) is rates
        if is_due and (rates < 0).any():
            raise InputError("rates: forward returned a negative rate. Learn logarithms, and return their exp().")
        return rates


@contextmanager
def evaluating(module: nn.Module) -> Iterator[None]:
    """Evaluation mode, even in training: dropout would make rates random, and batch statistics tie the particles."""
    training = [each for each in module.modules() if each.training]
    for each in training:
        each.training = False
    try:
        yield
    finally:
        for each in training:
            each.training = True


def lookup(table: Tensor, states: Int[Tensor, "..."]) -> Tensor:
    """``table[states]`` for a small table with one row per state, by torch's fastest route."""
    rows = table.reshape(len(table), -1)
    shape = *states.shape, *table.shape[1:]
    if table.requires_grad:  # the backward pass of indexing adds row by row; this one is a matrix product
        occupancy = functional.embedding(states, torch.eye(len(table), dtype=table.dtype, device=table.device))
        with torch.autocast(table.device.type if table.device.type != "meta" else "cpu", enabled=False):
            return (occupancy @ rows).view(shape)
    return rows.squeeze(1).index_select(0, states.reshape(-1)).view(shape)

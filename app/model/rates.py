"""The interface that every rate model fills, declared or neural."""

from collections.abc import Sequence

import torch
from jaxtyping import Bool, Float, Int
from torch import Tensor, nn
from torch.nn import functional

from app.model.batch import Batch, Steps


class Rates(nn.Module):
    """Local jump rates. A subclass passes its allowed jumps to ``__init__`` and writes ``forward``.

    The jumps out of a state are its *exits*, numbered in the order given. Only exits are rated and scored, so
    SIRS costs one number per node, not three. Unused exits lead back to the state itself and have rate 0.
    """

    targets: Int[Tensor, "state exit"]
    allowed: Bool[Tensor, "state exit"]

    def __init__(self, num_states: int, jumps: Sequence[tuple[int, int]]) -> None:
        super().__init__()
        self.num_states = num_states
        self.exits = [[target for source, target in dict.fromkeys(jumps) if source == u] for u in range(num_states)]
        self.num_exits = max(1, *map(len, self.exits))
        targets = torch.tensor([row + [u] * (self.num_exits - len(row)) for u, row in enumerate(self.exits)])
        self.register_buffer("targets", targets, persistent=False)
        self.register_buffer("allowed", targets != torch.arange(num_states)[:, None], persistent=False)

    def forward(
        self, occupancy: Float[Tensor, "node time particle state"], batch: Batch, steps: Steps
    ) -> Float[Tensor, "node time particle state exit"]:
        """The rate of each exit, were the node in each state, given the others' one-hot states or marginals."""
        raise NotImplementedError

    def leaving(
        self, states: Int[Tensor, "node time particle"], batch: Batch, steps: Steps
    ) -> Float[Tensor, "node time particle exit"]:
        """The rates out of each node's present state. Override it where that is cheaper than ``forward``."""
        occupancy = lookup(torch.eye(self.num_states, dtype=batch.dtype, device=batch.device), states)
        return (self(occupancy, batch, steps) * self.allowed * occupancy[..., None]).sum(-2)

    @property
    def longest_chain(self) -> int:
        """The most jumps that one state needs to reach another: the fewest steps between two visits."""
        longest = 1
        for origin in range(self.num_states):
            seen, front, length = {origin}, {origin}, 0
            while front := {target for state in front for target in self.exits[state]} - seen:
                seen, length = seen | front, length + 1
            longest = max(longest, length)
        return longest


def lookup(table: Tensor, states: Int[Tensor, "..."]) -> Tensor:
    """``table[states]`` for a small table with one row per state, by torch's fastest route."""
    if table.requires_grad:  # the backward pass of indexing adds row by row; this one is a matrix product
        occupancy = functional.embedding(states, torch.eye(len(table), dtype=table.dtype, device=table.device))
        with torch.autocast(table.device.type if table.device.type != "meta" else "cpu", enabled=False):
            return (occupancy @ table.reshape(len(table), -1)).view(*states.shape, *table.shape[1:])
    rows = table.reshape(len(table), -1).squeeze(1)
    return rows.index_select(0, states.reshape(-1)).view(*states.shape, *table.shape[1:])

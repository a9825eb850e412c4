"""The default encoder: message passing along the contacts, at a cost linear in the edges."""

import torch
from jaxtyping import Float
from torch import Tensor, nn
from torch.nn import functional

from app.model.graph import Graph


class SparseGraphNetwork(nn.Module):
    """Messages are summed, not averaged, because contact rates are. `strength` is a typical summed weight."""

    strength: Float[Tensor, ""]

    def __init__(self, inputs: int, width: int, layers: int, strength: float = 1.0) -> None:
        super().__init__()
        self.embed = nn.Linear(inputs, width)
        self.own = nn.ModuleList(nn.Linear(width, width) for _ in range(layers))
        self.neighbours = nn.ModuleList(nn.Linear(width, width, bias=False) for _ in range(layers))
        self.register_buffer("strength", torch.tensor(strength))

    def forward(self, features: Float[Tensor, "node copy input"], graph: Graph) -> Float[Tensor, "node copy width"]:
        hidden = functional.silu(self.embed(features))
        for own, neighbours in zip(self.own, self.neighbours, strict=True):
            # A node's state matters through the later results of those that it acts on.
            messages = functional.linear(graph.outgoing(hidden), neighbours.get_parameter("weight") / self.strength)
            hidden = hidden + functional.silu(own(hidden) + messages)
        return hidden

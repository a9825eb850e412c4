"""The joint states of a group, and the moves between them."""

from dataclasses import dataclass

import torch
from jaxtyping import Float, Int
from torch import Tensor
from torch.nn import functional

from app.model.rates import Rates


@dataclass(frozen=True, eq=False)
class JointSpace:
    """A joint state's digits are the nodes' states, the first node's lowest. A move is a node's exit."""

    num_states: int
    states: Int[Tensor, "node joint"]
    entered: Int[Tensor, "node exit joint"]  # the state that the node is in after each move
    targets: Int[Tensor, "move joint"]  # the joint state after it; the same one, for an unused exit
    diameter: int  # the most jumps from one joint state to another

    @classmethod
    def of(cls, rates: Rates, size: int) -> "JointSpace":
        joint = torch.arange(rates.num_states**size, device=rates.targets.device)
        places = rates.num_states ** torch.arange(size, device=joint.device)[:, None]
        states = joint // places % rates.num_states
        entered = rates.targets[states].transpose(1, 2)
        targets = joint + ((entered - states[:, None]) * places[..., None]).flatten(0, 1)
        return cls(rates.num_states, states, entered, targets, size * rates.longest_chain)

    @property
    def size(self) -> int:
        return self.states.shape[1]

    def summed(self, values: Float[Tensor, "*site node state"]) -> Float[Tensor, "*site joint"]:
        """Over the nodes, of each one's value in its own state."""
        total, *others = values.unbind(-2)
        for own in others:
            total = (own[..., None] + total[..., None, :]).flatten(-2)
        return total

    def marginals(self, law: Float[Tensor, "*site joint"]) -> Float[Tensor, "*site node state"]:
        occupancy = functional.one_hot(self.states.T, self.num_states).to(law.dtype)
        return (law @ occupancy.flatten(1)).unflatten(-1, occupancy.shape[1:])

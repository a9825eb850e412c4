"""Initial laws: the nodes' first states, which are independent."""

from collections.abc import Sequence

from jaxtyping import Float
from torch import Tensor, nn

from app.model.batch import Batch
from app.model.emissions import as_distributions
from app.model.kernel import safe_log


class SharedLaw(nn.Module):
    """The same for every node. A subclass writes `probabilities`."""

    def probabilities(self) -> Float[Tensor, " state"]:
        raise NotImplementedError

    def forward(self, batch: Batch) -> Float[Tensor, "node state"]:
        return safe_log(self.probabilities()).expand(batch.graph.num_nodes, -1)


class KnownLaw(SharedLaw):
    law: Float[Tensor, " state"]

    def __init__(self, probabilities: Sequence[float], num_states: int) -> None:
        super().__init__()
        self.register_buffer("law", as_distributions([probabilities], num_states, "initial")[0])

    def probabilities(self) -> Float[Tensor, " state"]:
        return self.law

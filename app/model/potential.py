"""Potentials: the law of what is observed of many nodes together."""

from jaxtyping import Float
from torch import Generator, Tensor, nn

from app.common.errors import InputError
from app.model.batch import Batch
from app.model.rates import Occupancy


class Potential(nn.Module):
    """One column of `counts`: a result about a whole series, such as its number of cases. It is the paper's ``G(z)``.

    A subclass writes `log_prob`, and `sample` if a twist is to be trained on it. Any ``nn.Parameter`` in it is learned.
    """

    def log_prob(
        self, values: Float[Tensor, "group time 1"], occupancy: Occupancy, batch: Batch
    ) -> Float[Tensor, "group time particle"]:
        """The log density of each value, given the states of all the nodes of its series.

        Args:
            values: Observed values. Where a series has none, another's stands in.
            occupancy: The nodes' one-hot states.
            batch: Each group is a whole series, and ``batch.graph.pool`` sums over its nodes.
        """
        raise NotImplementedError

    def sample(self, occupancy: Occupancy, batch: Batch, generator: Generator) -> Float[Tensor, "group time particle"]:
        """Draw one value for each series, time and particle.

        Args:
            occupancy: The nodes' one-hot states.
            batch: As for `log_prob`.
            generator: The source of all randomness.
        """
        raise InputError(f"{type(self).__name__} has no `sample`, which training a twist needs.")

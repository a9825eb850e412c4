"""Networks that take the state as input, and so run once for every particle and step.

NASMC is from Gu, Ghahramani and Turner (2015), NAS-X from Lawson, Li and Linderman (2023), and Taylor-approximated
guidance (TAG) from Nisonoff, Xiong, Allenspach and Listgarten (2025).
"""

import torch
from jaxtyping import Float, Int
from torch import Tensor, nn

from app.model.batch import Steps
from app.model.own_steps import at_steps
from app.model.rates import Rates, lookup
from app.twists.context import Context, Encoder
from app.twists.twistnet import zero_linear


class _StateNetwork(nn.Module):
    targets: Int[Tensor, "state exit"]

    def __init__(self, encoder: Encoder, rates: Rates) -> None:
        super().__init__()
        self.encoder, self.num_states = encoder, rates.num_states
        self.head = zero_linear(encoder.width, rates.num_states)
        self.register_buffer("targets", rates.targets.clone(), persistent=False)

    def _one_hot(self, context: Context, states: Tensor) -> Float[Tensor, "node time particle state"]:
        return lookup(torch.eye(self.num_states, dtype=context.batch.dtype, device=states.device), states)

    def _field(self, context: Context, occupancy: Tensor, times: Steps) -> Float[Tensor, "node time particle state"]:
        pending = context.batch.graph.to_nodes(at_steps(context.batch.pending, context.batch, times))[..., None, None]
        return self.head(self.encoder(context, times, occupancy)).to(context.batch.dtype) * pending

    def _against_own_state(self, field: Tensor, states: Tensor) -> Float[Tensor, "node time particle exit"]:
        return field.gather(-1, lookup(self.targets, states)) - field.gather(-1, states[..., None])


class ScoreNetwork(_StateNetwork):
    """The proposal of NASMC and NAS-X: it predicts the scores directly. A node's own state has log score 0."""

    def log_scores(
        self, context: Context, states: Int[Tensor, "node time particle"], times: Steps
    ) -> Float[Tensor, "node time particle exit"]:
        return self._against_own_state(self._field(context, self._one_hot(context, states), times), states)


class ValueNetwork(_StateNetwork):
    """The twist of NAS-X and TAG: the same network, pooled to one number per group."""

    def __init__(self, encoder: Encoder, rates: Rates, mean: bool = False) -> None:
        super().__init__(encoder, rates)
        self.mean = mean

    def log_value(
        self, context: Context, states: Int[Tensor, "node time particle"], times: Steps
    ) -> Float[Tensor, "group time particle"]:
        return self._pooled(context, self._one_hot(context, states), times)

    def log_scores(
        self, context: Context, states: Int[Tensor, "node time particle"], times: Steps
    ) -> Float[Tensor, "node time particle exit"]:
        """Taylor-approximated guidance: the scores to first order in the one-hot states."""
        with torch.enable_grad():
            occupancy = self._one_hot(context, states).requires_grad_()
            (slope,) = torch.autograd.grad(self._pooled(context, occupancy, times).sum(), occupancy)
        return self._against_own_state(slope, states)

    def _pooled(self, context: Context, occupancy: Tensor, times: Steps) -> Tensor:
        graph, field = context.batch.graph, self._field(context, occupancy, times)
        if self.mean:
            return graph.pool(field.mean(-1)) / graph.sizes[:, None, None]
        return graph.pool((field * occupancy).sum(-1))

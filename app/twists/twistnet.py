"""TwistNet: a state-free table, pooled over the nodes, that gives every single-site score in one pass."""

from typing import NamedTuple

import torch
from jaxtyping import Float, Int
from torch import Tensor, nn
from torch.nn import functional

from app.model.batch import Steps
from app.model.kernel import at_states
from app.model.rates import Rates, lookup
from app.twists.context import Context, Encoder


class Tables(NamedTuple):
    linear: Float[Tensor, "node time state"]
    hidden: Float[Tensor, "node time state width"]
    receiving: Float[Tensor, "node time state rank"]
    sending: Float[Tensor, "node time state rank"]


class TwistNet(nn.Module):
    """``log h(z) = phi(sum_i Phi[i, z_i]) + sum over edges of weight * <receiving[i, z_i], sending[j, z_j]>``.

    `phi` is a two-layer MLP. Its first layer is linear, so it is folded into the table: a single-site change then
    costs one vector addition. One pooled channel may bypass the MLP. The terms on edges are not in the paper;
    `pair_rank=0` leaves them out. The whole starts at 0.
    """

    targets: Int[Tensor, "state exit"]
    strength: Float[Tensor, ""]

    def __init__(
        self, encoder: Encoder, rates: Rates, width: int, linear_term: bool, pair_rank: int, strength: float = 1.0
    ) -> None:
        super().__init__()
        self.encoder, self.num_states, self.pair_rank = encoder, rates.num_states, pair_rank
        self.register_buffer("targets", rates.targets.clone(), persistent=False)
        self.register_buffer("strength", torch.tensor(strength))
        self.hidden = nn.Linear(encoder.width, rates.num_states * width)
        self.output = nn.Parameter(torch.zeros(width))
        self.linear = zero_linear(encoder.width, rates.num_states) if linear_term else None
        if pair_rank:
            self.receiving = zero_linear(encoder.width, rates.num_states * pair_rank)
            self.sending = nn.Linear(encoder.width, rates.num_states * pair_rank)

    def tables(self, context: Context, times: Steps) -> Tables:
        return Tables(*context.in_blocks(self, times, lambda block: self._encode(context, block)))

    def log_value(
        self, context: Context, states: Int[Tensor, "node time particle"], times: Steps
    ) -> Float[Tensor, "group time particle"]:
        graph, tables = context.batch.graph, self.tables(context, times)
        per_node = at_states(tables.linear, states)
        if self.pair_rank:
            per_node = per_node + _dot(_rows(tables.receiving, states), graph.incoming(_rows(tables.sending, states)))
        pooled = graph.pool(_rows(tables.hidden, states))
        return graph.pool(per_node) + self._phi(pooled) * graph.sizes.sqrt()[:, None, None]

    def log_scores(
        self, context: Context, states: Int[Tensor, "node time particle"], times: Steps
    ) -> Float[Tensor, "node time particle exit"]:
        graph, tables = context.batch.graph, self.tables(context, times)
        targets = lookup(self.targets, states)
        own = _rows(tables.hidden, states)
        pooled = graph.pool(own)
        changed = (graph.to_nodes(pooled) - own)[..., None, :] + _rows(tables.hidden, targets)
        scores = self._phi(changed) - graph.to_nodes(self._phi(pooled))[..., None]
        scores = scores * graph.to_nodes(graph.sizes.sqrt())[:, None, None, None]
        scores = scores + at_states(tables.linear, targets) - at_states(tables.linear, states)[..., None]
        if self.pair_rank:
            receiving, sending = _rows(tables.receiving, states), _rows(tables.sending, states)
            for table, before, field in (
                (tables.receiving, receiving, graph.incoming(sending)),
                (tables.sending, sending, graph.outgoing(receiving)),
            ):
                scores = scores + _dot(_rows(table, targets) - before[..., None, :], field[..., None, :])
        return scores

    def _phi(self, pooled: Tensor) -> Tensor:
        """Differences of `phi` are small beside its value, so it stays out of half precision."""
        with torch.autocast("cpu", enabled=False), torch.autocast("cuda", enabled=False):
            return functional.hardswish(pooled) @ self.output.to(pooled.dtype)

    def _encode(self, context: Context, times: Steps) -> Tables:
        graph, dtype = context.batch.graph, context.batch.dtype
        embedding = self.encoder(context, times)[:, :, 0]
        pending = graph.to_nodes(context.pending[:, times]).to(dtype)[..., None, None]

        def table(head: nn.Module, scale: Tensor) -> Tensor:
            values = head(embedding).to(dtype).unflatten(-1, (self.num_states, -1))
            if context.guide is not None:
                # Centred on the guide's marginals, sums stay small and single nodes' effects stay with the guide.
                values = values - context.guide.marginals[:, times, None] @ values
            return values * scale

        # Scaled by the root of the size, a pooled sum fluctuates alike in small and large groups.
        hidden = table(self.hidden, pending * graph.to_nodes(graph.sizes.rsqrt())[:, None, None, None])
        linear = torch.zeros_like(hidden[..., 0]) if self.linear is None else table(self.linear, pending)[..., 0]
        if not self.pair_rank:
            return Tables(linear, hidden, hidden[..., :0], hidden[..., :0])
        return Tables(linear, hidden, table(self.receiving, pending), table(self.sending, pending / self.strength))


def zero_linear(inputs: int, outputs: int) -> nn.Linear:
    layer = nn.Linear(inputs, outputs)
    nn.init.zeros_(layer.weight)
    nn.init.zeros_(layer.bias)
    return layer


def _rows(table: Float[Tensor, "node time state width"], states: Int[Tensor, "node time ..."]) -> Tensor:
    nodes, times, count, width = table.shape
    first = torch.arange(0, nodes * times * count, count, device=table.device)
    index = states.reshape(nodes * times, -1) + first[:, None]
    return table.reshape(-1, width).index_select(0, index.view(-1)).view(*states.shape, width)


def _dot(left: Tensor, right: Tensor) -> Tensor:
    return (left * right).sum(-1)

"""TwistNet: a state-free table, pooled over the nodes, that gives every single-site score in one pass.

Migliorini and Smyth (2026), "Efficient Inference for Coupled Hidden Markov Models in Continuous Time and Discrete
Space", Section 3.4.
"""

from typing import NamedTuple

import torch
from jaxtyping import Float, Int
from torch import Tensor, nn
from torch.nn import functional

from app.model.batch import Steps
from app.model.own_steps import at_steps
from app.model.rates import ByExit, Rates, States, lookup
from app.twists.context import Context, Encoder


class TableRows(NamedTuple):
    """The table's rows for some states, by the part that each channel plays."""

    hidden: Float[Tensor, "*site width"]
    receiving: Float[Tensor, "*site rank"]
    sending: Float[Tensor, "*site rank"]
    linear: Float[Tensor, "*site 1"]  # or of width 0


class PooledTable(nn.Module):
    """``log h(z) = phi(sum_i Phi[i, z_i]) + sum over edges of weight * <receiving[i, z_i], sending[j, z_j]>``.

    `phi` is a two-layer MLP. Its first layer is linear, so it is folded into the table: a single-site change then
    costs one vector addition. It has weights of its own if `hidden` is set, as in the paper. One pooled channel may
    bypass the MLP. The terms on edges are not in the paper; `pair_rank=0` leaves them out. The whole starts at 0.

    The MLP's input is divided, and its output multiplied, by the root of the group's size. A sum then fluctuates alike
    in small and large groups, and a score stays near 1.
    """

    targets: Int[Tensor, "state exit"]
    strength: Float[Tensor, ""]

    def __init__(
        self,
        encoder: Encoder,
        rates: Rates,
        width: int,
        linear_term: bool,
        pair_rank: int,
        strength: float,
        hidden: int,
    ) -> None:
        super().__init__()
        self.encoder = encoder
        self.num_states = rates.num_states
        self.pair_rank = pair_rank
        self.parts = [width, pair_rank, pair_rank, int(linear_term)]
        self.register_buffer("targets", rates.targets.clone(), persistent=False)
        self.register_buffer("strength", torch.tensor(strength))
        self.head = nn.Linear(encoder.width, rates.num_states * sum(self.parts))
        self.output = nn.Parameter(torch.zeros(hidden or width))
        self.first = nn.Linear(width, hidden) if hidden else None
        with torch.no_grad():
            for weights in (self.head.weight.T, self.head.bias):
                rows = TableRows(*weights.unflatten(-1, (rates.num_states, -1)).split(self.parts, -1))
                rows.receiving.zero_()
                rows.linear.zero_()
        self.parts[0] = hidden or width

    def log_value(self, context: Context, states: States, times: Steps) -> Float[Tensor, "group time particle"]:
        """``log h``."""
        graph = context.batch.graph
        rows = _rows(self._table(context, times), states)
        own = self._split(rows)
        pooled = self._split(graph.pool(rows))
        value = self._phi(pooled.hidden) * graph.sizes.sqrt()[:, None, None] + pooled.linear.sum(-1)
        if self.pair_rank:
            value = value + graph.pool(own.receiving * graph.incoming(own.sending)).sum(-1)
        return value

    def log_scores(self, context: Context, states: States, times: Steps, most_numbers: int = 2**28) -> ByExit:
        """The change of ``log h`` by each exit. Particles take turns if the hidden layer would pass `most_numbers`."""
        table = self._table(context, times).contiguous()
        at_once = max(1, most_numbers // (table[:, :, 0].numel() * self.targets.shape[1]))
        return torch.cat([self._scores(context, table, each) for each in states.split(at_once, dim=2)], dim=2)

    def _scores(self, context: Context, table: Tensor, states: Tensor) -> Tensor:
        graph = context.batch.graph
        rows = _rows(table, states[..., None])
        own = self._split(rows)
        change = self._split(_rows(table, lookup(self.targets, states)) - rows)
        pooled = self._split(graph.pool(rows)).hidden
        scores = self._phi(graph.to_nodes(pooled) + change.hidden) - graph.to_nodes(self._phi(pooled))
        root = graph.to_nodes(graph.sizes.sqrt())[:, None, None, None]
        scores = sum(change.linear.unbind(-1), scores * root)
        if self.pair_rank:
            pairs = change.receiving * graph.incoming(own.sending)
            pairs = torch.addcmul(pairs, change.sending, graph.outgoing(own.receiving))
            scores = scores + _dot(pairs, pairs.new_ones(self.pair_rank))  # the CPU is slow to sum so short an axis
        return scores

    def _phi(self, pooled: Tensor) -> Tensor:
        return _dot(functional.hardswish(pooled), self.output)

    def _table(self, context: Context, times: Steps) -> Float[Tensor, "node time state channel"]:
        """Scaled, and 0 once no result is left."""
        batch = context.batch

        def scales() -> Float[Tensor, "node 1 1 channel"]:
            found = torch.ones(batch.graph.num_nodes, sum(self.parts), dtype=batch.dtype, device=batch.device)
            self._split(found).hidden.div_(batch.graph.to_nodes(batch.graph.sizes.sqrt())[:, None])
            self._split(found).receiving.div_(self.strength)
            return found[:, None, None]

        def scaled(block: Steps) -> Tensor:
            values = self._encode(context, block)
            if context.guide is not None:
                # Centred on the guide's marginals, sums stay small and single nodes' effects stay with the guide.
                marginals = at_steps(context.guide.marginals, batch, block)
                values = values - (marginals[..., None] * values).sum(2, keepdim=True)
            pending = batch.graph.to_nodes(at_steps(batch.pending, batch, block))[..., None, None]
            return values * (context.keep((self, "scales"), scales) * pending)

        return context.in_blocks(self, times, scaled)

    def _encode(self, context: Context, times: Steps) -> Float[Tensor, "node time state channel"]:
        embedded = self.encoder(context, times)[:, :, 0]
        graph = context.batch.graph
        by_state = self.num_states, -1
        if self.first is None:
            return self.head(embedded).to(context.batch.dtype).unflatten(-1, by_state)
        weight = _through(self.first, self.head.weight.unflatten(0, by_state))
        bias = _through(self.first, self.head.bias[:, None].unflatten(0, by_state))
        values = functional.linear(embedded, weight, bias[:, 0]).to(context.batch.dtype).unflatten(-1, by_state)
        # Each node carries its share of the first layer's bias, whose sum is divided by the root of their number.
        offset = functional.pad(self.first.bias, (0, sum(self.parts[1:])))
        return torch.addcmul(values, offset, graph.to_nodes(graph.sizes.rsqrt())[:, None, None, None])

    def _split(self, rows: Tensor) -> TableRows:
        return TableRows(*rows.split(self.parts, -1))


def _rows(table: Float[Tensor, "node time state channel"], states: Int[Tensor, "node time ..."]) -> Tensor:
    nodes, times, count, width = table.shape
    if table.device.type != "cpu":  # one operation, which the CPU is slow at
        return table.gather(2, states.flatten(2)[..., None].expand(-1, -1, -1, width)).view(*states.shape, width)
    index = states.reshape(nodes * times, -1) + torch.arange(0, nodes * times * count, count)[:, None]
    return table.reshape(-1, width).index_select(0, index.view(-1)).view(*states.shape, width)


def _dot(values: Float[Tensor, "*site channel"], weights: Float[Tensor, " channel"]) -> Float[Tensor, "*site"]:
    with torch.autocast("cuda" if values.is_cuda else "cpu", enabled=False):  # scores are differences of these
        return values @ weights.to(values.dtype)


def _through(first: nn.Linear, rows: Float[Tensor, "state channel input"]) -> Float[Tensor, "output input"]:
    """The head's weights, with the first layer applied to the channels that it reads."""
    return torch.cat([first.weight @ rows[:, : first.in_features], rows[:, first.in_features :]], dim=1).flatten(0, 1)


def zero_linear(inputs: int, outputs: int) -> nn.Linear:
    """An output layer with which an untrained network has no effect."""
    layer = nn.Linear(inputs, outputs)
    nn.init.zeros_(layer.weight)
    nn.init.zeros_(layer.bias)
    return layer

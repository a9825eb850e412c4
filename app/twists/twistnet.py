"""TwistNet: a state-free table, pooled over the nodes, that gives every single-site score in one pass."""

from typing import NamedTuple

import torch
from jaxtyping import Bool, Float, Int
from torch import Tensor, nn
from torch.nn import functional

from app.model.batch import Steps
from app.model.own_steps import at_steps
from app.model.rates import Rates, lookup
from app.twists.compiled import CompiledTable
from app.twists.context import Context, Encoder

MOST_NUMBERS = 2**28  # in the hidden layer at once; more particles take turns


class Rows(NamedTuple):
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
        strength: float = 1.0,
        hidden: int = 0,
    ) -> None:
        super().__init__()
        self.encoder, self.num_states, self.pair_rank = encoder, rates.num_states, pair_rank
        self.parts = [width, pair_rank, pair_rank, int(linear_term)]
        self.register_buffer("targets", rates.targets.clone(), persistent=False)
        self.register_buffer("strength", torch.tensor(strength))
        self.head = nn.Linear(encoder.width, rates.num_states * sum(self.parts))
        self.output = nn.Parameter(torch.zeros(hidden or width))
        self.first = nn.Linear(width, hidden) if hidden else None
        with torch.no_grad():
            for weights in (self.head.weight.T, self.head.bias):
                rows = Rows(*weights.unflatten(-1, (rates.num_states, -1)).split(self.parts, -1))
                rows.receiving.zero_(), rows.linear.zero_()
        self.parts[0] = hidden or width

    def log_value(
        self, context: Context, states: Int[Tensor, "node time particle"], times: Steps
    ) -> Float[Tensor, "group time particle"]:
        if _one_step_on_cpu(states, times):
            return self._compiled(context).log_value(*self._block(context, times), states, times)
        graph = context.batch.graph
        own = self._rows(self._table(context, times), states)
        per_node = own.linear.sum(-1)
        if self.pair_rank:
            per_node = per_node + (own.receiving * graph.incoming(own.sending)).sum(-1) / self.strength
        root = graph.sizes.sqrt()[:, None, None]
        return (graph.pool(per_node) + self._phi(graph.pool(own.hidden), root)) * _pending(context, times)[..., None]

    def log_scores(
        self, context: Context, states: Int[Tensor, "node time particle"], times: Steps
    ) -> Float[Tensor, "node time particle exit"]:
        if _one_step_on_cpu(states, times):
            return self._compiled(context).log_scores(*self._block(context, times), states, times)
        table = self._table(context, times)
        some = max(1, MOST_NUMBERS // (table[:, :, 0].numel() * self.targets.shape[1]))
        parts = [self._scores(context, table, each, times) for each in states.split(some, dim=2)]
        return parts[0] if len(parts) == 1 else torch.cat(parts, dim=2)

    def _scores(self, context: Context, table: Tensor, states: Tensor, times: Steps) -> Tensor:
        graph = context.batch.graph
        own, moved = self._rows(table, states[..., None]), self._rows(table, lookup(self.targets, states))
        root, pooled = graph.sizes.sqrt()[:, None, None, None], graph.pool(own.hidden)
        changed = self._phi(graph.to_nodes(pooled) + moved.hidden - own.hidden, graph.to_nodes(root))
        scores = changed - graph.to_nodes(self._phi(pooled, root)) + (moved.linear - own.linear).sum(-1)
        if self.pair_rank:
            pairs = (moved.receiving - own.receiving) * graph.incoming(own.sending)
            pairs = pairs + (moved.sending - own.sending) * graph.outgoing(own.receiving)
            scores = scores + pairs.sum(-1) / self.strength
        return scores * graph.to_nodes(_pending(context, times))[..., None, None]

    def _phi(self, pooled: Tensor, root: Tensor) -> Tensor:
        """Over the root of the size, a sum fluctuates alike in small and large groups, and a score stays near 1."""
        return (functional.hardswish(pooled / root[..., None]) * self.output).sum(-1) * root

    def _encode(self, context: Context, times: Steps) -> Float[Tensor, "node time state channel"]:
        embedded, graph = self.encoder(context, times)[:, :, 0], context.batch.graph
        if self.first is None:
            return self.head(embedded).to(context.batch.dtype).unflatten(-1, (self.num_states, -1))
        weight, bias = (
            _through(self.first, each.unflatten(0, (self.num_states, -1)))
            for each in (self.head.weight, self.head.bias[:, None])
        )
        values = (
            functional.linear(embedded, weight, bias[:, 0]).to(context.batch.dtype).unflatten(-1, (self.num_states, -1))
        )
        # Each node carries its share of the first layer's bias, which `_phi` divides by the root of their number.
        offset = functional.pad(self.first.bias, (0, sum(self.parts[1:])))
        return torch.addcmul(values, offset, graph.to_nodes(graph.sizes.rsqrt())[:, None, None, None])

    def _table(self, context: Context, times: Steps) -> Float[Tensor, "node time state channel"]:
        def centred(block: Steps) -> tuple[Tensor]:
            values = self._encode(context, block)
            if context.guide is None:
                return (values,)
            # Centred on the guide's marginals, sums stay small and single nodes' effects stay with the guide.
            return (
                values
                - (at_steps(context.guide.marginals, context.batch, block)[..., None] * values).sum(2, keepdim=True),
            )

        return context.in_blocks((self, "centred"), times, centred)[0]

    def _block(self, context: Context, times: Steps) -> tuple[Tensor, int]:
        (values,), position = context.block((self, "plain"), times, lambda block: (self._encode(context, block),))
        return values, position

    def _compiled(self, context: Context) -> CompiledTable:
        return context.keep(self, lambda: CompiledTable(context, self.targets, self.parts, self.output, self.strength))

    def _rows(self, table: Float[Tensor, "node time state channel"], states: Int[Tensor, "node time ..."]) -> Rows:
        nodes, times, count, width = table.shape
        first = torch.arange(0, nodes * times * count, count, device=table.device)
        index = states.reshape(nodes * times, -1) + first[:, None]
        rows = table.reshape(-1, width).index_select(0, index.view(-1)).view(*states.shape, width)
        return Rows(*rows.split(self.parts, -1))


def _through(first: nn.Linear, rows: Float[Tensor, "state channel input"]) -> Float[Tensor, "output input"]:
    """The head's weights, with the first layer applied to the channels that it reads."""
    return torch.cat([first.weight @ rows[:, : first.in_features], rows[:, first.in_features :]], dim=1).flatten(0, 1)


def _pending(context: Context, times: Steps) -> Bool[Tensor, "group time"]:
    return at_steps(context.batch.pending, context.batch, times)


def _one_step_on_cpu(states: Tensor, times: Steps) -> bool:
    """What the SMC loop asks for."""
    return (
        states.device.type == "cpu"
        and states.shape[1] == 1
        and isinstance(times, slice)
        and not torch.is_grad_enabled()
    )


def zero_linear(inputs: int, outputs: int) -> nn.Linear:
    layer = nn.Linear(inputs, outputs)
    nn.init.zeros_(layer.weight)
    nn.init.zeros_(layer.bias)
    return layer

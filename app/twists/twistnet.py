"""TwistNet: a state-free table, pooled over the nodes, that gives every single-site score in one pass."""

from typing import TYPE_CHECKING, NamedTuple

import torch
from jaxtyping import Float, Int
from torch import Tensor, nn
from torch.nn import functional

from app.model.batch import Steps
from app.model.own_steps import at_steps
from app.model.rates import Rates, lookup
from app.twists.context import Context, Encoder

MOST_NUMBERS = 2**28  # in the hidden layer at once; more particles take turns

if TYPE_CHECKING:
    from app.twists.compiled import CompiledTable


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
        graph, own = context.batch.graph, self._split(_rows(self._table(context, times), states))
        pairs = [own.receiving * graph.incoming(own.sending)] if self.pair_rank else []
        pooled, width = graph.pool(torch.cat([own.hidden, own.linear, *pairs], dim=-1)), self.parts[0]
        return torch.addcmul(pooled[..., width:].sum(-1), self._phi(pooled[..., :width]), _root(context)[:, None, None])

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
        graph, rows = context.batch.graph, _rows(table, states[..., None])
        own, change = self._split(rows), self._split(_rows(table, lookup(self.targets, states)) - rows)
        pooled = graph.pool(own.hidden)
        changed = self._phi(graph.to_nodes(pooled) + change.hidden) - graph.to_nodes(self._phi(pooled))
        plain = change.linear
        if self.pair_rank:
            pairs = change.receiving * graph.incoming(own.sending)
            plain = torch.cat([plain, torch.addcmul(pairs, change.sending, graph.outgoing(own.receiving))], dim=-1)
        root = context.keep("root at nodes", lambda: graph.to_nodes(_root(context)))
        return torch.addcmul(plain.sum(-1), changed, root[:, None, None, None])

    def _phi(self, pooled: Tensor) -> Tensor:
        with torch.autocast("cuda" if pooled.is_cuda else "cpu", enabled=False):  # scores are differences of these
            return functional.hardswish(pooled) @ self.output.to(pooled.dtype)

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
        # Each node carries its share of the first layer's bias, whose sum is divided by the root of their number.
        offset = functional.pad(self.first.bias, (0, sum(self.parts[1:])))
        return torch.addcmul(values, offset, graph.to_nodes(graph.sizes.rsqrt())[:, None, None, None])

    def _table(self, context: Context, times: Steps) -> Float[Tensor, "node time state channel"]:
        """Scaled, and 0 once no result is left."""
        batch = context.batch

        def scales() -> Float[Tensor, "node 1 1 channel"]:
            # Over the root of the size, a sum fluctuates alike in small and large groups, and a score stays near 1.
            inverse = batch.graph.to_nodes(_root(context)).reciprocal()
            each = inverse, self.strength.reciprocal(), inverse.new_ones(()), inverse.new_ones(())
            columns = [value.expand(width, len(inverse)) for value, width in zip(each, self.parts, strict=True)]
            return torch.cat(columns).T[:, None, None]

        def scaled(block: Steps) -> tuple[Tensor]:
            values = self._encode(context, block)
            if context.guide is not None:
                # Centred on the guide's marginals, sums stay small and single nodes' effects stay with the guide.
                marginals = at_steps(context.guide.marginals, batch, block)
                values = values - (marginals[..., None] * values).sum(2, keepdim=True)
            pending = batch.graph.to_nodes(at_steps(batch.pending, batch, block))[..., None, None]
            return (values * (context.keep((self, "scales"), scales) * pending),)

        return context.in_blocks((self, "scaled"), times, scaled)[0]

    def _block(self, context: Context, times: Steps) -> tuple[Tensor, int]:
        (values,), position = context.block((self, "plain"), times, lambda block: (self._encode(context, block),))
        return values, position

    def _compiled(self, context: Context) -> "CompiledTable":
        from app.twists.compiled import CompiledTable

        return context.keep(self, lambda: CompiledTable(context, self.targets, self.parts, self.output, self.strength))

    def _split(self, rows: Tensor) -> Rows:
        return Rows(*rows.split(self.parts, -1))


def _rows(table: Float[Tensor, "node time state channel"], states: Int[Tensor, "node time ..."]) -> Tensor:
    nodes, times, count, width = table.shape
    if table.device.type != "cpu":  # one operation, which the CPU is slow at
        return table.gather(2, states.flatten(2)[..., None].expand(-1, -1, -1, width)).view(*states.shape, width)
    index = states.reshape(nodes * times, -1) + torch.arange(0, nodes * times * count, count)[:, None]
    return table.reshape(-1, width).index_select(0, index.view(-1)).view(*states.shape, width)


def _root(context: Context) -> Float[Tensor, " group"]:
    return context.keep("root", lambda: context.batch.graph.sizes.to(context.batch.dtype).sqrt())


def _through(first: nn.Linear, rows: Float[Tensor, "state channel input"]) -> Float[Tensor, "output input"]:
    """The head's weights, with the first layer applied to the channels that it reads."""
    return torch.cat([first.weight @ rows[:, : first.in_features], rows[:, first.in_features :]], dim=1).flatten(0, 1)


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

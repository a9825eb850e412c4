"""The encoder for declared models: each node's next results, through a graph network."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import torch
from jaxtyping import Float, Int
from torch import Tensor, nn
from torch.nn import functional

from app.common.errors import InputError
from app.config.schema import NetworkOptions
from app.model.base import Model
from app.model.batch import Steps
from app.model.graph import Graph
from app.model.own_steps import at_steps
from app.model.rates import Occupancy, evaluating, lookup
from app.model.study import Group, count_nodes, visit_gap
from app.twists.context import Context, Encoder
from app.twists.networks.transformer import GraphTransformer

MakeNetwork = Callable[[int, int], nn.Module]  # a torch-geometric network, from its numbers of inputs and outputs


@dataclass(frozen=True)
class DataShape:
    """What fixes an encoder's inputs. The two scales make it indifferent to the units of time and of weight."""

    num_states: int
    num_results: tuple[int, ...]  # per test; 0 for a numeric one
    num_features: int
    time_scale: float
    strength: float
    num_exits: int = 1
    num_counts: int = 0

    @classmethod
    def of(cls, model: Model, groups: list[Group]) -> "DataShape":
        weight = sum(float(group.edge_weight.sum()) for group in groups)
        features = 0 if groups[0].features is None else groups[0].features.shape[1]
        return cls.of_model(model, features, visit_gap(groups), weight / count_nodes(groups) or 1.0)

    @classmethod
    def of_model(cls, model: Model, num_features: int, time_scale: float, strength: float) -> "DataShape":
        num_results = tuple(len(each.labels) for each in model.tests.values())
        return cls(
            model.rates.num_states,
            num_results,
            num_features,
            time_scale,
            strength,
            model.rates.num_exits,
            len(model.potentials),
        )


class _ComingResults(NamedTuple):
    """Each node's results in consecutive rows, followed by rows of zeros."""

    clock: Float[Tensor, "node time"]
    degree: Float[Tensor, "node 1"]
    next_row: Int[Tensor, "node time"]
    due: Float[Tensor, " row"]
    seen: list[Float[Tensor, "row input"]]


class GraphEncoder(Encoder):
    """Its inputs are each node's next results with the time left until them, its degree, and the guide's estimates."""

    time_scale: Float[Tensor, ""]
    strength: Float[Tensor, ""]

    def __init__(
        self, shape: DataShape, options: NetworkOptions, guided: bool, role: str, own: MakeNetwork | None = None
    ) -> None:
        super().__init__()
        self.width = options.width
        self.general = options.general
        self.num_results = (0,) if self.general else shape.num_results
        self.ahead = options.results_ahead
        self.num_features = shape.num_features if options.node_features else 0
        self.register_buffer("time_scale", torch.tensor(shape.time_scale))
        self.register_buffer("strength", torch.tensor(shape.strength))
        seen = sum(self.num_results) if all(self.num_results) else shape.num_states
        inputs = 3 * self.ahead * seen + 2 + self.num_features
        inputs += shape.num_states * (2 * guided + (role == "state"))
        inputs += self.general * shape.num_states * shape.num_exits * (1 + shape.num_states)
        inputs += shape.num_counts * (5 + shape.num_states)
        self.network: nn.Module
        if own is not None:
            self.network = _OwnNetwork(own(inputs, options.width), options.width)
        elif options.encoder == "sparse":
            self.network = SparseGraphNetwork(inputs, options.width, options.layers, shape.strength)
        else:
            self.network = GraphTransformer(
                inputs, options.width, options.layers, options.heads, options.edge_width, options.global_width
            )

    def forward(
        self, context: Context, times: Steps, occupancy: Occupancy | None = None
    ) -> Float[Tensor, "node time particle width"]:
        if isinstance(times, slice) and times == slice(0, 1):  # every sleep step asks for the start
            inputs = context.keep("first inputs", lambda: self._inputs(context, times))
        else:
            inputs = context.in_blocks("inputs", times, lambda block: self._inputs(context, block))
        inputs = inputs[:, :, None]
        if occupancy is not None:
            inputs = torch.cat([inputs.expand(*occupancy.shape[:3], -1), occupancy], dim=-1)
        return self.network(inputs.flatten(1, 2), context.batch.graph).unflatten(1, inputs.shape[1:3])

    def _inputs(self, context: Context, times: Steps) -> Float[Tensor, "node time input"]:
        batch = context.batch
        fixed = context.keep("coming results", lambda: self._coming_results(context))
        now = at_steps(fixed.clock, batch, times)
        coming = at_steps(fixed.next_row, batch, times)[..., None] + torch.arange(self.ahead, device=batch.device)
        left = (lookup(fixed.due, coming) - now[..., None]).clamp(min=1e-4)
        # Scores grow as the logarithm of the time left just before a result, and fade long before it.
        timings = torch.stack([torch.ones_like(left), left.log() / 3, torch.exp(-left)], dim=-1)[..., None]
        by_test = [(timings * lookup(each, coming)[..., None, :]).flatten(3) for each in fixed.seen]
        parts = [torch.exp(now / -3)[..., None], fixed.degree.expand_as(now)[..., None]]
        parts.append(torch.cat(by_test, dim=3).flatten(2))
        if context.guide is not None:
            parts.append(at_steps(context.guide.marginals, batch, times))
            parts.append(at_steps(context.guide.log_twist, batch, times).clamp(min=-10) / 5)
        if self.general:
            parts.append(at_steps(context.keep("rates", lambda: self._rates(context)), batch, times))
        for name in batch.counts:
            parts.append(
                at_steps(context.keep(("count", name), partial(self._next_count, context, name)), batch, times)
            )
        if self.num_features:
            parts.append(batch.features[:, None].expand(-1, now.shape[1], -1))
        return torch.cat(parts, dim=-1)

    @torch.no_grad()
    def _rates(self, context: Context) -> Float[Tensor, "node time input"]:
        """The parameters, in a form that any model has: the rates among likely neighbours, and among all alike."""
        batch = context.batch
        count = context.model.rates.num_states
        alike = torch.eye(count, device=batch.device).expand(batch.graph.num_nodes, 1, -1, -1)
        likely = alike.mean(2) if context.guide is None else context.guide.marginals[:, :-1]
        rates = context.model.rates(likely[:, :, None], batch, slice(0, likely.shape[1])).flatten(2)
        extremes = context.model.rates(alike, batch, slice(0, 1)).flatten(2)
        both = torch.cat([each.expand(-1, batch.num_steps, -1) for each in (rates, extremes)], -1)
        return (torch.cat([both, both[:, -1:]], 1) * self.time_scale + 0.01).log().to(batch.dtype) / 3

    def _next_count(self, context: Context, name: str) -> Float[Tensor, "node time input"]:
        """Its value, the time left, and the share of the nodes that the guide expects in each state by then."""
        batch = context.batch
        graph = batch.graph
        counts = batch.counts[name]
        places = torch.arange(counts.shape[1], device=batch.device).masked_fill(counts.isnan(), counts.shape[1])
        due = functional.pad(places[:, 1:], (0, 1), value=counts.shape[1]).flip(1).cummin(1)[0].flip(1)
        comes = due < counts.shape[1]
        due = due * comes
        value = counts.gather(1, due).nan_to_num(0.0)
        left = ((batch.elapsed.gather(1, due) - batch.elapsed) / self.time_scale).clamp(min=1e-4)
        marginals = context.evidence if context.guide is None else context.guide.marginals
        shares = (graph.pool(marginals) / graph.sizes[:, None, None]).take_along_dim(due[..., None], 1)
        own = [
            torch.ones_like(left),
            value.asinh() / 3,
            5 * value / graph.sizes[:, None],
            left.log() / 3,
            (-left).exp(),
        ]
        return graph.to_nodes(torch.cat([torch.stack(own, -1), 5 * shares], -1) * comes[..., None])

    def _coming_results(self, context: Context) -> _ComingResults:
        batch = context.batch
        graph = context.batch.graph
        node, time = batch.result_index
        rows_each = 1 + max(len(group.visit_times) for group in batch.groups) + self.ahead
        next_row = batch.observed.cumsum(1) + rows_each * torch.arange(graph.num_nodes, device=batch.device)[:, None]

        def in_rows(values: Float[Tensor, "result ..."]) -> Float[Tensor, "row ..."]:
            empty = values.new_zeros(graph.num_nodes * rows_each, *values.shape[1:])
            return empty.index_put_((next_row[node, time] - 1,), values)

        if all(self.num_results):  # each test's counts of its labels
            results = batch.results[node, time]
            tests = len(self.num_results)
            seen = [
                (results[:, test::tests, None] == torch.arange(count, device=batch.device)).sum(1, dtype=batch.dtype)
                for test, count in enumerate(self.num_results)
            ]
        else:
            seen = [context.evidence[node, time]]
        clock = graph.to_nodes(batch.elapsed) / self.time_scale
        degree = (graph.outgoing(torch.ones_like(clock[:, :1])) / self.strength).log1p()
        return _ComingResults(clock, degree, next_row, in_rows(clock[node, time]), [in_rows(each) for each in seen])


class SparseGraphNetwork(nn.Module):
    """The default network: message passing along the contacts, at a cost linear in the edges.

    Messages are summed, not averaged, because contact rates are. `strength` is a typical summed weight.
    """

    strength: Float[Tensor, ""]

    def __init__(self, inputs: int, width: int, layers: int, strength: float) -> None:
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


class _OwnNetwork(nn.Module):
    def __init__(self, network: nn.Module, width: int) -> None:
        super().__init__()
        self.network = network
        self.width = width

    def forward(self, features: Float[Tensor, "node copy input"], graph: Graph) -> Float[Tensor, "node copy width"]:
        with evaluating(self.network):
            outputs = graph.convolve(self.network, features)
        if outputs.shape[-1] != self.width:
            raise InputError(f"encoder: its network has {outputs.shape[-1]} outputs, and was asked for {self.width}.")
        return outputs

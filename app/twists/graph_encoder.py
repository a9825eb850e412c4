"""The encoder for declared models: each node's next results, through a graph network."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass

import torch
from jaxtyping import Float
from torch import Tensor, nn
from torch.nn import functional

from app.common.errors import InputError
from app.config.schema import NetworkOptions
from app.model.base import Model
from app.model.batch import Steps
from app.model.graph import Graph
from app.model.own_steps import at_steps
from app.model.rates import evaluating
from app.model.study import Group, count_nodes, visit_gap
from app.twists.context import Context, Encoder
from app.twists.kept import embed_by_group
from app.twists.networks.sparse import SparseGraphNetwork
from app.twists.upcoming import Upcoming

MakeNetwork = Callable[[int, int], nn.Module]  # a torch-geometric network, from its numbers of inputs and outputs


@dataclass(frozen=True)
class DataShape:
    """What fixes an encoder's inputs. The two scales make it indifferent to the units of time and of weight."""

    num_states: int
    num_results: tuple[int, ...]  # per test; 0 for a numeric one
    num_features: int
    time_scale: float
    strength: float

    @classmethod
    def of(cls, model: Model, groups: list[Group]) -> "DataShape":
        weight = sum(float(group.edge_weight.sum()) for group in groups)
        return cls(
            num_states=model.rates.num_states,
            num_results=tuple(len(each.labels) for each in model.slots(len(model.columns))),
            num_features=0 if groups[0].features is None else groups[0].features.shape[1],
            time_scale=visit_gap(groups),
            strength=weight / count_nodes(groups) or 1.0,
        )


class GraphEncoder(Encoder):
    time_scale: Float[Tensor, ""]
    strength: Float[Tensor, ""]

    def __init__(
        self, shape: DataShape, options: NetworkOptions, guided: bool, role: str, own: MakeNetwork | None = None
    ) -> None:
        super().__init__()
        self.width, self.num_results, self.ahead = options.width, shape.num_results, options.results_ahead
        # Only the transformer is worth it, and these inputs alone do not follow the model's parameters.
        self.lasts = options.encoder == "transformer" and role == "context" and not guided and all(shape.num_results)
        self.num_features = shape.num_features if options.node_features else 0
        self.register_buffer("time_scale", torch.tensor(shape.time_scale))
        self.register_buffer("strength", torch.tensor(shape.strength))
        seen = sum(shape.num_results) if all(shape.num_results) else shape.num_states
        inputs = 3 * self.ahead * seen + 2 + self.num_features
        inputs += shape.num_states * (2 * guided + (role == "state"))
        self.network: nn.Module
        if own is not None:
            self.network = _OwnNetwork(own(inputs, options.width), options.width)
        elif options.encoder == "sparse":
            self.network = SparseGraphNetwork(inputs, options.width, options.layers, shape.strength)
        else:
            from app.twists.networks.transformer import GraphTransformer  # only its users need its kernels

            self.network = GraphTransformer(
                inputs, options.width, options.layers, options.heads, options.edge_width, options.global_width
            )

    def forward(
        self, context: Context, times: Steps, occupancy: Float[Tensor, "node time particle state"] | None = None
    ) -> Float[Tensor, "node time particle width"]:
        if self.lasts and (lasting := context.lasting) is not None:
            batch, whole = context.batch, slice(0, context.batch.num_steps + 1)
            found = context.keep(
                self, lambda: embed_by_group(self.network, self._inputs(context, whole), batch, lasting)
            )
            return found[:, times, None]
        if isinstance(times, slice) and times == slice(0, 1):  # every sleep step asks for the start
            inputs = context.keep("first inputs", lambda: self._inputs(context, times))
        else:
            (inputs,) = context.in_blocks("inputs", times, lambda block: (self._inputs(context, block),))
        inputs = inputs[:, :, None]
        if occupancy is not None:
            inputs = torch.cat([inputs.expand(*occupancy.shape[:3], -1), occupancy], dim=-1)
        return self.network(inputs.flatten(1, 2), context.batch.graph).unflatten(1, inputs.shape[1:3])

    def _inputs(self, context: Context, times: Steps) -> Float[Tensor, "node time input"]:
        batch = context.batch
        clock = context.keep("clock", lambda: batch.graph.to_nodes(batch.elapsed) / self.time_scale)
        degree = context.keep(
            "degree", lambda: (batch.graph.outgoing(torch.ones_like(clock[:, :1])) / self.strength).log1p()
        )
        now = at_steps(clock, batch, times)
        position = context.keep("upcoming", lambda: Upcoming(batch, self.ahead)).after(times).flatten(1)
        # The position past the grid holds no result.
        due = context.keep("due", lambda: functional.pad(clock, (0, 1))).gather(1, position)
        left = (due.view(*now.shape, -1) - now[..., None]).clamp(min=1e-4)
        # Scores grow as the logarithm of the time left just before a result, and fade long before it.
        timings = torch.stack([torch.ones_like(left), left.log() / 3, torch.exp(-left)], dim=-1)[..., None]
        seen = [
            each.gather(1, position[..., None].expand(-1, -1, each.shape[2])).view(*left.shape, 1, -1)
            for each in context.keep("seen", lambda: [functional.pad(x, (0, 0, 0, 1)) for x in self._seen(context)])
        ]
        parts = [torch.exp(now / -3)[..., None], degree.expand_as(now)[..., None]]
        parts.append(torch.cat([(timings * each).flatten(3) for each in seen], dim=3).flatten(2))
        if context.guide is not None:
            marginals, log_twist = (
                at_steps(x, batch, times) for x in (context.guide.marginals, context.guide.log_twist)
            )
            parts += [marginals, log_twist.clamp(min=-10) / 5]
        if self.num_features:
            parts.append(batch.features[:, None].expand(-1, now.shape[1], -1))
        return torch.cat(parts, dim=-1)

    def _seen(self, context: Context) -> Iterator[Float[Tensor, "node time input"]]:
        """The results on the grid: each test's counts of its labels, or else their evidence for each state."""
        batch = context.batch
        if not all(self.num_results):
            yield context.evidence
            return
        for test, count in enumerate(self.num_results):
            labels = torch.arange(count, device=batch.device)
            yield (batch.results[..., test :: len(self.num_results), None] == labels).sum(2, dtype=batch.dtype)


class _OwnNetwork(nn.Module):
    def __init__(self, network: nn.Module, width: int) -> None:
        super().__init__()
        self.network, self.width = network, width

    def forward(self, features: Float[Tensor, "node copy input"], graph: Graph) -> Float[Tensor, "node copy width"]:
        with evaluating(self.network):
            outputs = graph.convolve(self.network, features)
        if outputs.shape[-1] != self.width:
            raise InputError(f"encoder: its network has {outputs.shape[-1]} outputs, and was asked for {self.width}.")
        return outputs

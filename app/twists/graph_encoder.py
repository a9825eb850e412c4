"""The encoder for declared models: each node's next results, through a graph network."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import reduce

import torch
from jaxtyping import Float, Int
from torch import Tensor, nn

from app.errors import InputError
from app.graph import Graph
from app.model.base import Model
from app.model.batch import Batch, Steps
from app.model.rates import evaluating, lookup
from app.model.study import NO_RESULT, Group, count_nodes, visit_gap
from app.networks.sparse import SparseGraphNetwork
from app.twists.context import Context, Encoder
from app.twists.options import NetworkOptions

NEXT_RESULTS = 2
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
        self, shape: DataShape, options: NetworkOptions, guided: bool, sees_states: bool, own: MakeNetwork | None = None
    ) -> None:
        super().__init__()
        self.width, self.num_results = options.width, shape.num_results
        self.num_features = shape.num_features if options.node_features else 0
        self.register_buffer("time_scale", torch.tensor(shape.time_scale))
        self.register_buffer("strength", torch.tensor(shape.strength))
        seen = sum(shape.num_results) if all(shape.num_results) else shape.num_states
        inputs = 3 * NEXT_RESULTS * seen + 2 + self.num_features
        inputs += shape.num_states * (2 * guided + sees_states)
        self.network: nn.Module
        if own is not None:
            self.network = _OwnNetwork(own(inputs, options.width), options.width)
        elif options.encoder == "sparse":
            self.network = SparseGraphNetwork(inputs, options.width, options.layers, shape.strength)
        else:
            from app.networks.transformer import GraphTransformer  # brings in torch-geometric, which is slow

            self.network = GraphTransformer(
                inputs, options.width, options.layers, options.heads, options.edge_width, options.global_width
            )

    def forward(
        self, context: Context, times: Steps, occupancy: Float[Tensor, "node time particle state"] | None = None
    ) -> Float[Tensor, "node time particle width"]:
        (inputs,) = context.in_blocks("inputs", times, lambda block: (self._inputs(context, block),))
        inputs = inputs[:, :, None]
        if occupancy is not None:
            inputs = torch.cat([inputs.expand(*occupancy.shape[:3], -1), occupancy], dim=-1)
        return self.network(inputs.flatten(1, 2), context.batch.graph).unflatten(1, inputs.shape[1:3])

    def _inputs(self, context: Context, times: Steps) -> Float[Tensor, "node time input"]:
        batch = context.batch
        upcoming = context.keep("upcoming", lambda: _upcoming(batch))
        clock = context.keep("clock", lambda: batch.graph.to_nodes(batch.elapsed) / self.time_scale)
        degree = context.keep("degree", lambda: batch.graph.outgoing(torch.ones_like(clock[:, :1])) / self.strength)
        now, position = clock[:, times], upcoming[:, times]
        parts = [torch.stack([torch.exp(-now / 3), degree.log1p().expand_as(now)], dim=-1)]
        for _ in range(NEXT_RESULTS):
            exists, position = position <= batch.num_steps, position.clamp(max=batch.num_steps)
            left = (clock.gather(1, position) - now).clamp(min=1e-4)[..., None]
            # Scores grow as the logarithm of the time left just before a result, and fade long before it.
            timings = [left.log() / 3, torch.exp(-left)]
            for seen in self._seen(context, position, exists):
                parts += [seen, *(seen * timing for timing in timings)]
            position = upcoming.gather(1, position)
        if context.guide is not None:
            parts += [context.guide.marginals[:, times], context.guide.log_twist[:, times].clamp(min=-10) / 5]
        if self.num_features:
            parts.append(batch.features[:, None].expand(-1, now.shape[1], -1))
        return torch.cat(parts, dim=-1)

    def _seen(self, context: Context, position: Tensor, exists: Tensor) -> Iterator[Float[Tensor, "node time input"]]:
        """The results at these positions: each test's counts of its labels, or else their evidence for each state."""
        batch = context.batch
        if not all(self.num_results):
            evidence = context.evidence
            yield evidence.gather(1, position[..., None].expand(-1, -1, evidence.shape[2])) * exists[..., None]
            return
        for test, count in enumerate(self.num_results):
            rows = torch.eye(count + 1, dtype=batch.dtype, device=batch.device)[:, 1:]
            repeats = batch.results[..., test :: len(self.num_results)].unbind(-1)
            results = (torch.where(exists, each.gather(1, position), NO_RESULT) for each in repeats)
            yield reduce(torch.add, (lookup(rows, each.long() - NO_RESULT) for each in results))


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


def _upcoming(batch: Batch) -> Int[Tensor, "node time"]:
    """The position of each node's first result after each time, or one past the grid if it has none."""
    beyond = batch.num_steps + 1
    positions = torch.where(batch.observed, torch.arange(beyond, device=batch.device), beyond)
    from_here = positions.flip(1).cummin(1).values.flip(1)
    return nn.functional.pad(from_here[:, 1:], (0, 1), value=beyond)

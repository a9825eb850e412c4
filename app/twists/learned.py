"""The twists that are networks."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import torch
from jaxtyping import Float, Int
from torch import Tensor, nn

from app.common.errors import InputError
from app.config.schema import NetworkOptions
from app.inference.smc.guide import Guide, compute_guide
from app.inference.smc.twist import LogTwist, LookAhead, Twist
from app.model.base import Model
from app.model.batch import Batch, Steps
from app.model.own_steps import at_steps
from app.model.rates import ByExit, Occupancy, Rates, States, lookup
from app.model.study import StudyData
from app.twists.context import Context, Encoder
from app.twists.graph_encoder import DataShape, GraphEncoder, MakeNetwork
from app.twists.twistnet import PooledTable, zero_linear


@dataclass(frozen=True)
class Recipe:
    """Which networks a learned method has, and their sleep losses."""

    twist: str | None  # the network that gives log h
    score_network: bool  # whether a network of its own proposes, in place of the twist's scores
    forward_kl: bool  # whether the scores learn by the forward KL divergence
    density_ratio: bool  # whether the twist learns by telling a path from an unrelated one


RECIPES = {
    "twistnet-kl": Recipe("twistnet", score_network=False, forward_kl=True, density_ratio=False),
    "twistnet-dre": Recipe("twistnet", score_network=False, forward_kl=False, density_ratio=True),
    "tag-dre": Recipe("value", score_network=False, forward_kl=False, density_ratio=True),
    "nasx": Recipe("value", score_network=True, forward_kl=True, density_ratio=True),
    "nasmc": Recipe(None, score_network=True, forward_kl=True, density_ratio=False),
}

MakeEncoder = Callable[[str], Encoder]
"""Builds an encoder for a role: "start" and "context" are state-free, "state" sees the states."""


class LearnedTwist(Twist):
    """The networks of one of the paper's methods: for the first states, for the twist's value, and for its scores."""

    lazy = True

    def __init__(
        self,
        recipe: Recipe,
        guide: Guide | None,
        sizes: NetworkOptions,
        rates: Rates,
        encoder: MakeEncoder,
        strength: float,
    ) -> None:
        super().__init__()
        self.guide = guide
        self.guided = guide is not None
        self.looks_ahead = recipe.twist is not None
        self.forward_kl = recipe.forward_kl
        self.density_ratio = recipe.density_ratio
        self.start_encoder = encoder("start")
        self.start_head = zero_linear(self.start_encoder.width, rates.num_states)
        self.value: PooledTable | ValueNetwork | None = None
        if recipe.twist == "twistnet":
            rank = sizes.pair_rank if self.guided else 0
            self.value = PooledTable(
                encoder("context"), rates, sizes.table_width, sizes.linear_term, rank, strength, sizes.aggregator_width
            )
        elif recipe.twist == "value":
            self.value = ValueNetwork(encoder("state"), rates, sizes.pooling == "mean")
        self.score = ScoreNetwork(encoder("state"), rates) if recipe.score_network else None

    def look_ahead(self, model: Model, batch: Batch, power: float = 1.0) -> LookAhead:
        smoothing = None if self.guide is None else compute_guide(model, batch, self.guide.iterations)
        networks = NetworksOnBatch(self, Context(batch, smoothing, model))
        return LookAhead(batch, None if smoothing is None else smoothing.log_twist, networks, power)


class GraphTwist(LearnedTwist):
    """With encoders that pass messages along a study's graph."""

    def __init__(
        self,
        recipe: Recipe,
        guide: Guide | None,
        sizes: NetworkOptions,
        model: Model,
        shape: DataShape,
        own: MakeNetwork | None = None,
    ) -> None:
        encoder = partial(GraphEncoder, shape, sizes, guide is not None, own=own)
        super().__init__(recipe, guide, sizes, model.rates, encoder, shape.strength)
        self.recipe, self.sizes = recipe, sizes if own is None else None  # what a config can build again


class TwistNet(GraphTwist):
    """The paper's learned twist (its Section 3.4), trained by the forward KL divergence in `WakeSleep`.

    Args:
        model: Its states, jumps and emissions fix the networks' shapes.
        study: Its visits and contacts fix the scales of their inputs.
        guide: Whether the networks correct the `Guide`, or are the whole twist as in the paper.
        encoder: Builds a torch-geometric network from its numbers of inputs and outputs, as the class ``GCNConv``
            does. Default: sums over the neighbours.
        width: Of a node's embedding.
        layers: Rounds of message passing in the default encoder.
    """

    def __init__(
        self,
        model: Model,
        study: StudyData,
        *,
        guide: bool = True,
        encoder: MakeNetwork | None = None,
        width: int = 32,
        layers: int = 2,
    ) -> None:
        if not isinstance(study, StudyData):
            raise InputError(f"TwistNet takes a Study, not a {type(study).__name__}. A data module's is its `study`.")
        sizes = NetworkOptions(width=width, layers=layers)
        super().__init__(
            RECIPES["twistnet-kl"], Guide() if guide else None, sizes, model, DataShape.of(model, study.train), encoder
        )


@dataclass(frozen=True)
class NetworksOnBatch:
    """The `JointTerm` of a `LearnedTwist`."""

    twist: LearnedTwist
    context: Context

    def log_start(self) -> Float[Tensor, "node state"]:
        return self.twist.start_head(self.twist.start_encoder(self.context, slice(0, 1))[:, 0, 0])

    def log_value(self, states: Tensor, times: Steps) -> LogTwist | None:
        network = self.twist.value
        return None if network is None else network.log_value(self.context, states, times)

    def log_scores(self, states: Tensor, times: Steps) -> ByExit:
        network = self.twist.score or self.twist.value
        assert network is not None  # every recipe has one of the two
        return network.log_scores(self.context, states, times)


class _StateNetwork(nn.Module):
    """The baselines' networks take the state as input, and so run once for every particle and step.

    NASMC is from Gu, Ghahramani and Turner (2015), NAS-X from Lawson, Li and Linderman (2023), and Taylor-approximated
    guidance (TAG) from Nisonoff, Xiong, Allenspach and Listgarten (2025).
    """

    targets: Int[Tensor, "state exit"]

    def __init__(self, encoder: Encoder, rates: Rates) -> None:
        super().__init__()
        self.encoder = encoder
        self.num_states = rates.num_states
        self.head = zero_linear(encoder.width, rates.num_states)
        self.register_buffer("targets", rates.targets.clone(), persistent=False)

    def _one_hot(self, context: Context, states: Tensor) -> Occupancy:
        return lookup(torch.eye(self.num_states, dtype=context.batch.dtype, device=states.device), states)

    def _field(self, context: Context, occupancy: Tensor, times: Steps) -> Occupancy:
        pending = context.batch.graph.to_nodes(at_steps(context.batch.pending, context.batch, times))[..., None, None]
        return self.head(self.encoder(context, times, occupancy)).to(context.batch.dtype) * pending

    def _against_own_state(self, field: Tensor, states: Tensor) -> ByExit:
        return field.gather(-1, lookup(self.targets, states)) - field.gather(-1, states[..., None])


class ScoreNetwork(_StateNetwork):
    """The proposal of NASMC and NAS-X: it predicts the scores directly. A node's own state has log score 0."""

    def log_scores(self, context: Context, states: States, times: Steps) -> ByExit:
        return self._against_own_state(self._field(context, self._one_hot(context, states), times), states)


class ValueNetwork(_StateNetwork):
    """The twist of NAS-X and TAG: the same network, pooled to one number per group."""

    def __init__(self, encoder: Encoder, rates: Rates, mean: bool) -> None:
        super().__init__(encoder, rates)
        self.mean = mean

    def log_value(self, context: Context, states: States, times: Steps) -> LogTwist:
        return self._pooled(context, self._one_hot(context, states), times)

    def log_scores(self, context: Context, states: States, times: Steps) -> ByExit:
        """Taylor-approximated guidance: the scores to first order in the one-hot states."""
        with torch.enable_grad():
            occupancy = self._one_hot(context, states).requires_grad_()
            (slope,) = torch.autograd.grad(self._pooled(context, occupancy, times).sum(), occupancy)
        return self._against_own_state(slope, states)

    def _pooled(self, context: Context, occupancy: Tensor, times: Steps) -> Tensor:
        graph = context.batch.graph
        field = self._field(context, occupancy, times)
        if self.mean:
            return graph.pool(field.mean(-1)) / graph.sizes[:, None, None]
        return graph.pool((field * occupancy).sum(-1))

"""The methods with networks, and their sleep losses."""

from collections.abc import Callable
from dataclasses import dataclass

import torch
from jaxtyping import Float, Int
from torch import Generator, Tensor
from torch.nn import functional

from app.inference.guide import Guide
from app.inference.method import Method
from app.inference.options import InferenceOptions
from app.inference.proposals import Present, Proposal
from app.model.batch import Batch, Steps, following
from app.model.kernel import Move, at_states
from app.model.paths import redraw_results, sample_paths
from app.model.rates import Rates
from app.model.study import Group
from app.model.system import LatentSystem
from app.twists.baselines import ScoreNetwork, ValueNetwork
from app.twists.context import Context, Encoder
from app.twists.graph_encoder import DataShape, GraphEncoder
from app.twists.options import NetworkOptions
from app.twists.twistnet import TwistNet, zero_linear


@dataclass(frozen=True)
class Recipe:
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


@dataclass(frozen=True)
class Dream:
    """Paths from the prior, with results drawn from the first. A second path is unrelated to the results."""

    proposal: Proposal
    paths: Int[Tensor, "node time path"]


class LearnedMethod(Method):
    def __init__(
        self, options: InferenceOptions, network: NetworkOptions, rates: Rates, encoder: MakeEncoder, strength: float
    ) -> None:
        super().__init__(options)
        self.recipe = RECIPES[options.method]
        self.start_encoder = encoder("start")
        self.start_head = zero_linear(self.start_encoder.width, rates.num_states)
        self.twist: TwistNet | ValueNetwork | None = None
        if self.recipe.twist == "twistnet":
            rank = network.pair_rank if options.guided else 0
            self.twist = TwistNet(encoder("context"), rates, network.table_width, network.linear_term, rank, strength)
        elif self.recipe.twist == "value":
            self.twist = ValueNetwork(encoder("state"), rates)
        self.score = ScoreNetwork(encoder("state"), rates) if self.recipe.score_network else None

    def learned(self, batch: Batch, guide: Guide | None) -> "Bound":
        return Bound(self, Context(batch, guide))

    def dream(self, system: LatentSystem, design: Batch, generator: Generator) -> Dream:
        """Simulate data like `design`: the same graph, and results at the same nodes and times."""
        paths = sample_paths(system, design, 1 + self.recipe.density_ratio, generator)
        batch = redraw_results(system, design, paths[..., 0], generator)
        return Dream(self.proposal(system, batch, power=1.0), paths)

    def sleep_loss(self, dream: Dream, steps: Steps, scale: float) -> Float[Tensor, ""]:
        """Per node, over some steps whose sum `scale` raises to the whole grid's."""
        proposal, batch = dream.proposal, dream.proposal.batch
        before, after = dream.paths[:, steps].long(), dream.paths[:, following(steps)].long()
        loss = -at_states(proposal.log_initial()[:, None], dream.paths[:, :1, :1].long()).sum()
        if self.recipe.forward_kl:
            with torch.no_grad():
                present = Present.of(proposal.system, batch, before[..., :1], steps)
            move = Move.between(present.states, after[..., :1], present.targets)
            loss = loss + scale * proposal.loss(present, move).sum()
        if self.recipe.density_ratio:
            related, unrelated = proposal.twist.log_value(before, steps).unbind(-1)
            mistakes = functional.softplus(-related) + functional.softplus(unrelated)
            loss = loss + scale * (mistakes * (batch.group_widths[:, steps] > 0)).sum().to(loss.dtype)
        return loss / batch.graph.num_nodes


@dataclass(frozen=True)
class Bound:
    """A method's networks on one batch."""

    method: LearnedMethod
    context: Context

    def log_start(self) -> Float[Tensor, "node state"]:
        return self.method.start_head(self.method.start_encoder(self.context, slice(0, 1))[:, 0, 0])

    def log_value(self, states: Tensor, times: Steps) -> Float[Tensor, "group time particle"] | None:
        twist = self.method.twist
        return None if twist is None else twist.log_value(self.context, states, times)

    def log_scores(self, states: Tensor, times: Steps) -> Float[Tensor, "node time particle exit"]:
        network = self.method.score or self.method.twist
        assert network is not None  # every recipe has one of the two
        return network.log_scores(self.context, states, times)


def build_method(
    system: LatentSystem, groups: list[Group], options: InferenceOptions, network: NetworkOptions | None = None
) -> Method:
    """The method that `options` names. Its networks, if it has any, are untrained graph networks."""
    if options.method not in RECIPES:
        return Method(options)
    sizes, shape = network or NetworkOptions(), DataShape.of(system, groups)

    def encoder(role: str) -> Encoder:
        return GraphEncoder(shape, sizes, options.guided, sees_states=role == "state")

    return LearnedMethod(options, sizes, system.rates, encoder, shape.strength)

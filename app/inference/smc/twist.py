"""Twists: estimates of how well the later results fit each state."""

from dataclasses import dataclass
from typing import Protocol

import torch
from jaxtyping import Float, Int
from torch import Tensor, nn

from app.common.errors import InputError
from app.model.base import Model
from app.model.batch import Batch, Steps
from app.model.kernel import at_states
from app.model.own_steps import at_steps, through_whole_grid
from app.model.rates import ByExit, States, lookup

LogTwist = Float[Tensor, "group time particle"]
LEAST_LOG_TWIST = -60.0


class JointTerm(Protocol):
    """The part of a twist that is no product over the nodes. None stands for "no effect"."""

    def log_start(self) -> Float[Tensor, "node state"] | None:
        """The tilt of the initial proposal."""

    def log_value(self, states: States, times: Steps) -> LogTwist | None:
        """``log h``. It must be 0 once no result is left."""

    def log_scores(self, states: States, times: Steps) -> ByExit:
        """``log h(z with one node's exit taken) - log h(z)``, or a proposal's stand-in for it."""


@dataclass(frozen=True)
class LookAhead:
    """A twist on one batch: ``h(z) = (prod_i exp(node_terms[i, z_i]) * joint(z)) ** power``."""

    batch: Batch
    node_terms: Float[Tensor, "node time state"] | None = None
    joint: JointTerm | None = None
    power: float = 1.0

    def log_start(self) -> Float[Tensor, "node state"] | float:
        tilt = 0.0 if self.node_terms is None else self.node_terms[:, 0]
        more = None if self.joint is None else self.joint.log_start()
        return tilt if more is None else tilt + more.to(self.batch.dtype)

    def log_value(self, states: States, times: Steps) -> LogTwist:
        graph = self.batch.graph
        total = states.new_zeros(graph.num_groups, *states.shape[1:], dtype=torch.float64)
        if self.node_terms is not None:
            total = total + graph.pool(at_states(at_steps(self.node_terms, self.batch, times), states).double())
        if self.joint is not None and (value := self.joint.log_value(states, times)) is not None:
            total = total + value
        return self.power * total

    def log_scores(self, states: States, targets: Int[Tensor, "node time particle exit"], times: Steps) -> ByExit:
        if self.node_terms is None:
            total = torch.zeros_like(targets, dtype=self.batch.dtype)
        else:
            node_terms = at_steps(self.node_terms, self.batch, times)
            total = at_states(node_terms, targets) - at_states(node_terms, states)[..., None]
        if self.joint is not None:
            total = total + self.joint.log_scores(states, times).to(self.batch.dtype)
        return total if self.power == 1 else self.power * total


class Twist(nn.Module):
    """An estimate ``h`` of the probability of the results still to come, given the present states.

    It steers the particles, and stands in for the look-ahead function of the paper's Section 3.1. A poor twist makes
    SMC noisy, never biased. A subclass writes `node_terms`, `log_value`, or both; ``log h`` is their sum. Both are
    ignored once no result is left. Any ``nn.Parameter`` is trained by the sleep phase of `WakeSleep`.
    """

    guided = False  # whether it holds the guide, and so is good before any training
    looks_ahead = True  # false for a network that only proposes
    forward_kl, density_ratio = True, False  # its sleep losses
    lazy = False  # whether a `LookAhead` of it follows later changes of its weights

    def node_terms(self, model: Model, batch: Batch) -> Float[Tensor, "node time state"] | None:
        """The part of ``log h`` that is a sum over the nodes, at every grid time. It is by far the cheaper part.

        Args:
            model: The model whose posterior is wanted.
            batch: The groups on their time grids. ``model.log_potential_grid(batch)`` holds their results.
        """
        return None

    def log_value(self, model: Model, batch: Batch, states: States, times: Steps) -> LogTwist | None:
        """Any other part of ``log h``. Each step calls it once more for every node of the largest group.

        Args:
            model: The model whose posterior is wanted.
            batch: The groups on their time grids. ``batch.graph.pool`` sums over each group's nodes.
            states: The particles.
            times: Their grid times, as an index into the last axis of ``batch.elapsed``.
        """
        return None

    def look_ahead(self, model: Model, batch: Batch, power: float = 1.0) -> LookAhead:
        if (terms := self.node_terms(model, batch)) is not None:
            if terms.shape != (wanted := (*batch.results.shape[:2], len(model.states))):
                raise InputError(
                    f"node_terms returned the shape {tuple(terms.shape)}, not {wanted}: node, time, state."
                )
            # A twist of 0 would rule out states that the results allow.
            terms = (terms - terms.detach().amax(-1, keepdim=True)).nan_to_num(0.0).clamp(min=LEAST_LOG_TWIST)
            terms = terms.to(batch.dtype) * batch.graph.to_nodes(batch.pending)[..., None]
        joint = None if type(self).log_value is Twist.log_value else _ByDifferences(self, model, batch)
        return LookAhead(batch, terms, joint, power)

    def extra_loss(self, batch: Batch, paths: Int[Tensor, "node time path"]) -> Tensor | float:
        """What the sleep phase adds to its loss per node."""
        return 0.0


@dataclass(frozen=True)
class _ByDifferences:
    """A user's `log_value`, with the scores that follow from changing one node of each group at a time."""

    twist: Twist
    model: Model
    batch: Batch

    def log_start(self) -> None:
        return None

    def log_value(self, states: Tensor, times: Steps) -> LogTwist:
        return through_whole_grid(self._log_value, self.batch, states, times, self.batch.num_steps + 1)

    def _log_value(self, states: Tensor, times: Steps) -> LogTwist:
        value = self.twist.log_value(self.model, self.batch, states, times)
        if value is None or value.shape != (self.batch.graph.num_groups, *states.shape[1:]):
            raise InputError("log_value must return one number for each group, time and particle.")
        return torch.where(self.batch.pending[:, times, None], value, 0.0)

    def log_scores(self, states: Tensor, times: Steps) -> ByExit:
        graph = self.batch.graph
        targets = lookup(self.model.rates.targets, states)
        position = torch.arange(graph.num_nodes, device=states.device) - graph.to_nodes(graph.first_node)
        scores = torch.zeros_like(targets, dtype=self.batch.dtype)
        for turn in range(graph.largest):
            changed = (position == turn).view(-1, 1, 1, 1)
            value = self.log_value(torch.where(changed, targets, states[..., None]).flatten(2), times)
            scores = torch.where(changed, graph.to_nodes(value).view_as(scores).to(scores.dtype), scores)
        return scores - graph.to_nodes(self.log_value(states, times))[..., None]

"""The sleep phase: a twist learns from paths and results that the model itself has drawn (the paper's Algorithm 1)."""

import torch
from jaxtyping import Float
from torch import Generator, Tensor
from torch.nn import functional

from app.inference.smc.method import SMC
from app.inference.smc.proposals import Departure
from app.inference.smc.residual import reset_residual
from app.model.base import Model
from app.model.batch import Batch, Steps, following
from app.model.kernel import Move, at_states
from app.model.own_steps import at_steps
from app.model.paths import redraw_results, sample_paths


class Simulation:
    """Data like `design`: the same graph, with results at the same nodes and times, drawn from the first of `paths`.

    For a density ratio there is a second path, unrelated to the results.
    """

    def __init__(self, method: SMC, model: Model, design: Batch, generator: Generator) -> None:
        assert method.twist is not None  # nothing else has weights to train
        self.method, self.twist, self.model = method, method.twist, model
        self.paths = sample_paths(model, design, 1 + self.twist.density_ratio, generator, method.stepping.kernel)
        self.batch = redraw_results(model, design, self.paths[..., 0], generator)
        self.proposal = method.proposal(model, self.batch, power=1.0) if self.twist.lazy else None

    def loss(self, steps: Steps, scale: float) -> Float[Tensor, ""]:
        """Per node, over some steps whose sum `scale` raises to the whole grid's."""
        batch, proposal = self.batch, self.proposal or self.method.proposal(self.model, self.batch, power=1.0)
        before, after = (at_steps(self.paths, batch, each).long() for each in (steps, following(steps)))
        loss = -at_states(proposal.log_initial()[:, None], self.paths[:, :1, :1].long()).sum()
        if self.twist.forward_kl:
            with torch.no_grad():
                departure = Departure.of(self.model, batch, before[..., :1], steps, proposal.stepping.kernel)
            move = Move.between(departure.states, after[..., :1], departure.targets)
            loss = loss + scale * proposal.loss(departure, move).sum()
        if self.twist.density_ratio:
            related, unrelated = proposal.twist.log_value(before, steps).unbind(-1)
            mistakes = functional.softplus(-related) + functional.softplus(unrelated)
            loss = loss + scale * (mistakes * (at_steps(batch.group_widths, batch, steps) > 0)).sum().to(loss.dtype)
        return loss / batch.graph.num_nodes + self.twist.extra_loss(batch, self.paths)

    def reset_residual(self, generator: Generator) -> Float[Tensor, ""]:
        return reset_residual(self.twist, self.model, self.batch, self.paths[..., 0], generator)

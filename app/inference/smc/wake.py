"""The wake losses: Fisher's identity on posterior paths of the real data (the paper's Section 3.2)."""

from collections.abc import Callable

import numpy as np
import torch
from torch import Generator, Tensor

from app.config.training import TrainingOptions
from app.inference.gibbs.chains import Chains
from app.inference.smc.history import History
from app.model.base import Model
from app.model.kernel import StepKernel
from app.model.own_steps import draw_steps
from app.model.paths import log_density
from app.model.weights import with_gradient


def loss_by_sweeps(chains: Chains, sweeps: int, log_likelihood: float, burn_in: int = 6) -> Callable[[], Tensor]:
    """Each call sweeps the paths at the present weights, in continuous time, so its gradient has no time step.

    Sweeps give a gradient but no value, so the loss takes the value of minus `log_likelihood`.
    """
    chains.sweep(burn_in, 0, scores=False)  # to forget the grid that the particles moved on

    def loss() -> Tensor:
        chains.load()
        by_shard = zip(chains.shards, chains.sweep(0, sweeps), strict=True)
        score = np.sum([shard.mean_score(statistics) for shard, statistics in by_shard], 0)
        return -with_gradient(log_likelihood, score, chains.model)

    return loss


def loss_on_grid(
    model: Model, history: History, options: TrainingOptions, law: StepKernel, generator: Generator
) -> Callable[[], Tensor]:
    """Minus the log density of the particles' paths under the stepped model, as in the paper."""
    batch = history.batch
    if options.wake.paths == "all":
        paths = history.paths()
        weights = history.final_weights.to(batch.dtype)
    else:
        paths = history.draw_paths(1, generator)
        weights = torch.ones(batch.graph.num_groups, 1, device=batch.device)
    counted = (weights > 0) & history.log_likelihood.isfinite()[:, None]

    def loss() -> Tensor:
        steps, scale = draw_steps(batch, options.wake.times, generator, options.own_times)
        density = torch.where(counted, log_density(model, batch, paths, steps, scale, law), 0.0)
        return -(density * weights).sum()

    return loss

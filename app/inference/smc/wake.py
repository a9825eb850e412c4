"""The wake phase's objective: Fisher's identity on posterior paths of the real data."""

from collections.abc import Callable
from dataclasses import dataclass

import torch
from jaxtyping import Float
from torch import Generator, Tensor

from app.inference.smc.grid_gibbs import sweep
from app.inference.smc.history import History
from app.model.base import Model
from app.model.kernel import StepKernel, step_kernel
from app.model.own_steps import draw_own_steps
from app.model.paths import draw_steps, log_density, log_start_and_results


@dataclass(frozen=True)
class WakeLoss:
    """A posterior. `loss` may be called again after each optimizer step."""

    loss: Callable[[], Float[Tensor, ""]]
    log_likelihood: Float[Tensor, " group"]
    history: History | None = None


def path_objective(
    model: Model,
    history: History,
    count: int | None,
    sweeps: int,
    times: int,
    generator: Generator,
    own_times: bool = False,
    law: StepKernel = step_kernel,
) -> WakeLoss:
    """On `count` resampled paths, or on all with their weights. See `Draws` for the rest."""
    batch, rates = history.batch, model.contact_rates
    if count is None:
        paths, weights = history.paths(), history.final_weights.to(batch.dtype)
    else:
        paths = history.draw_paths(count, generator)
        weights = torch.full((batch.graph.num_groups, count), 1 / count, device=batch.device)
    counted = (weights > 0) & history.log_likelihood.isfinite()[:, None]

    def loss() -> Tensor:
        nonlocal paths
        if sweeps and rates:
            # At the present parameters, so that reusing the batch gives a fresh gradient for little work.
            paths = sweep(model, batch, paths, sweeps, generator, marginals=False).paths
        moves: Tensor | float = 0.0
        if rates and batch.device.type == "cpu" and not times and law is step_kernel:
            density = log_start_and_results(model, batch, paths)
            from app.inference.smc.kernels.density import weighted_log_moves

            moves = weighted_log_moves(rates, batch, paths, weights * counted)
        else:
            steps, scale = (draw_own_steps if own_times else draw_steps)(batch, times, generator)
            density = log_density(model, batch, paths, steps, scale, law)
        return -((torch.where(counted, density, 0.0) * weights).sum() + moves) / batch.graph.num_nodes

    return WakeLoss(loss, history.log_likelihood, history)

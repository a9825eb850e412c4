"""The wake phase's objective: Fisher's identity on posterior paths of the real data."""

from collections.abc import Callable
from dataclasses import dataclass

import torch
from jaxtyping import Float
from torch import Generator, Tensor

from app.inference.compiled.density import weighted_log_moves
from app.inference.gibbs import sweep
from app.inference.guide import compute_guide, mean_field_objective
from app.inference.history import History
from app.inference.method import Method
from app.model.batch import Batch
from app.model.declared import DeclaredSystem
from app.model.paths import draw_steps, log_density, log_start_and_results
from app.model.system import LatentSystem
from app.training.options import WakeOptions

DEFAULT_PARTICLES, DEFAULT_SWEEPS = 10, 2


@dataclass(frozen=True)
class WakeBatch:
    """A posterior. `loss` may be called again after each optimizer step."""

    loss: Callable[[], Float[Tensor, ""]]
    log_likelihood: Float[Tensor, " group"]
    history: History | None = None


def wake_batch(
    system: LatentSystem, lagged: LatentSystem, method: Method, batch: Batch, options: WakeOptions, generator: Generator
) -> WakeBatch:
    inference, nodes = method.options, batch.graph.num_nodes
    if inference.method == "mean-field":
        guide = compute_guide(system, batch, inference.guide_iterations)
        return WakeBatch(lambda: -mean_field_objective(system, batch, guide).sum() / nodes, guide.log_likelihood)

    particles = options.particles or inference.particles or (None if inference.method == "bpf" else DEFAULT_PARTICLES)
    history = method.sample(system, batch, generator, particles, lagged)
    sweeps = min(DEFAULT_SWEEPS, method.sweeps(system)) if options.sweeps is None else options.sweeps
    if options.paths == "all":
        paths, weights = history.paths(), history.final_weights.to(batch.dtype)
    else:
        count = inference.chains if sweeps else 1
        paths = history.draw_paths(count, generator)
        weights = torch.full((batch.graph.num_groups, count), 1 / count, device=batch.device)
    counted = (weights > 0) & history.log_likelihood.isfinite()[:, None]

    def loss() -> Tensor:
        nonlocal paths
        if sweeps and isinstance(system, DeclaredSystem):
            # At the present parameters, so that reusing the batch gives a fresh gradient for little work.
            paths = sweep(system, batch, paths, sweeps, generator, marginals=False).paths
        moves: Tensor | float = 0.0
        if isinstance(system, DeclaredSystem) and batch.device.type == "cpu" and not options.times:
            density = log_start_and_results(system, batch, paths)
            moves = weighted_log_moves(system.rates, batch, paths, weights * counted)
        else:
            density = log_density(system, batch, paths, *draw_steps(batch, options.times, generator))
        return -((torch.where(counted, density, 0.0) * weights).sum() + moves) / nodes

    return WakeBatch(loss, history.log_likelihood, history)

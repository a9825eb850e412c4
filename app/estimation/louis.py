"""The observed information of the stepped model, for rates that have no sweeps in continuous time.

It is Louis' identity (1982), ``I = E[-Hessian of log P(path, results)] - Cov[its gradient]``.
Groups are independent, so the covariance is taken within each: the terms between groups would be pure noise.
"""

import math
from dataclasses import replace

import numpy as np
import torch
from jaxtyping import Float, Int
from torch import Generator, Tensor
from torch.nn.utils import parameters_to_vector

from app.estimation.curvature import Information
from app.inference.cost import effective_groups, thin, work
from app.inference.smc.method import SMC
from app.inference.smc.sampler import SMC_COST, PathSampler
from app.model.base import Model
from app.model.batch import Batch
from app.model.kernel import Move, step_kernel, sum_exits
from app.model.paths import log_density, log_start_and_results
from app.model.rates import lookup
from app.model.study import Group, count_nodes
from app.model.weights import free_weights, moved

GROUP_PATHS, FEWEST_PATHS, MOST_PATHS = 2048, 48, 1024  # the noise falls with paths times groups
USUAL_WORK, MOST_WORK = 1.2e8, 1e9  # see `sampler`: several seconds, and about a minute, on one core
SCORE_COST = 3
WANTED_ERROR = 0.15  # of a standard error; above it, more paths are drawn
FEWEST_GROUPS = 20  # that may stand in for all
HESSIAN_WORK, BLOCK, NOISE_PARTS, NUDGE = 1e6, 2**19, 32, 1e-6


def sampled_information(
    model: Model,
    method: SMC,
    groups: list[Group],
    step: float,
    generator: Generator,
    effort: float = 1.0,
) -> Information | None:
    """For the stepped model. None if the study is too large for `effort`, which scales all the work."""
    cost = SMC_COST + SCORE_COST
    kept = thin(groups, step, effort * MOST_WORK / (FEWEST_PATHS * cost))
    if len(kept) < min(len(groups), FEWEST_GROUPS):
        return None
    size, share = work(kept, step), count_nodes(kept) / count_nodes(groups)
    enough = effort * min(max(GROUP_PATHS / effective_groups(kept), FEWEST_PATHS), MOST_PATHS)
    wanted = max(min(enough, effort * USUAL_WORK / (size * cost)), FEWEST_PATHS)
    most = min(4 * enough, effort * MOST_WORK / (size * cost))
    sampler = PathSampler(model, method, kept, step, chains=32 if wanted >= 512 else 16)
    batch = model.batch(kept, step, dtype=torch.float64)
    paths = sampler.draw(generator)
    # This term varies little from path to path.
    few = paths[..., : max(2, int(HESSIAN_WORK / size))]
    complete = -_hessian(log_density(model, batch, few).sum(), model) / few.shape[2]
    scores: list[Tensor] = []
    while True:
        while len(scores) * sampler.chains < wanted:
            scores.append(path_scores(model, batch, sampler.draw(generator)))
        found = _louis(complete, torch.stack(scores, dim=2).cpu().numpy(), sampler.log_likelihood)
        wanted *= 2
        if wanted > most or _precise(found):
            return replace(found, matrix=found.matrix / share, noise=found.noise / share, share=share)


@torch.no_grad()
def path_scores(model: Model, batch: Batch, paths: Int[Tensor, "node time path"]) -> Float[Tensor, "group path weight"]:
    """The gradient of `log_density` for each group and path, by differences in float64.

    Autograd would need a backward pass for each path. Here every step counts as a stay, which is linear in the
    rates, and the kernel is evaluated only at the few jumps.
    """
    count = sum(weight.numel() for weight in free_weights(model))
    length = math.ceil(BLOCK / (paths.shape[0] * paths.shape[2]))
    totals = torch.zeros(batch.graph.num_groups, paths.shape[2], count + 1, dtype=batch.dtype, device=batch.device)
    for first in range(0, batch.num_steps, length):
        steps = slice(first, min(first + length, batch.num_steps))
        before, after, widths = paths[:, steps].long(), paths[:, first + 1 : steps.stop + 1], batch.widths[:, steps]
        jumps = node, time, path = (paths[:, steps] != after).nonzero(as_tuple=True)
        move = Move.between(before[jumps], after[jumps].long(), lookup(model.rates.targets, before[jumps]))
        for index, shift in enumerate(NUDGE * np.eye(count + 1, count)):  # the last is the point itself
            with moved(model, shift):
                rates = model.rates.leaving(before, batch, steps)
                kernel = step_kernel(rates[jumps], widths[node, time])
                density = -(widths[:, None] @ sum_exits(rates))[:, 0]
                density.index_put_((node, path), kernel.log_prob(move) - kernel.log_stay, accumulate=True)
                totals[..., index] += batch.graph.pool(density)
                if first == 0:  # the initial law and the results
                    totals[..., index] += log_start_and_results(model, batch, paths)
    return (totals[..., :-1] - totals[..., -1:]) / NUDGE


def _louis(
    complete: Float[np.ndarray, "weight weight"],
    scores: Float[np.ndarray, "group chain draw weight"],
    log_likelihood: float,
) -> Information:
    """Only separate chains count as independent, so slow mixing shows as noise and does not shrink the covariance."""
    groups, chains, draws, _ = scores.shape
    centred = scores - scores.mean((1, 2), keepdims=True)
    offsets = centred.mean(2)
    spread = centred.swapaxes(2, 3) @ centred / draws + offsets[..., None] * offsets[..., None, :] / (chains - 1)

    def noise(deviations: np.ndarray) -> np.ndarray:
        parts = [part.sum(0) for part in np.array_split(deviations, min(groups, NOISE_PARTS))]
        return np.concatenate(parts) / math.sqrt(chains * (chains - 1))

    matrix, score = complete - spread.mean(1).sum(0), scores.mean((1, 2)).sum(0)
    deviations = spread - spread.mean(1, keepdims=True)
    return Information(matrix, score, noise(deviations), noise(offsets), log_likelihood, chains * draws)


def _precise(found: Information) -> bool:
    if not np.isfinite(found.matrix).all():
        return True  # more paths will not mend it
    curvatures = np.linalg.eigvalsh(found.matrix)
    if curvatures[0] <= 1e-14 * abs(curvatures[-1]):
        return False
    return found.errors(np.linalg.inv(found.matrix), np.eye(len(curvatures))).max() < WANTED_ERROR


def _hessian(total: Tensor, model: Model) -> Float[np.ndarray, "weight weight"]:
    weights = free_weights(model)

    def gradient(value: Tensor, again: bool) -> Tensor:
        if not value.requires_grad:
            return torch.zeros_like(parameters_to_vector(weights))
        parts = torch.autograd.grad(value, weights, retain_graph=True, create_graph=again, materialize_grads=True)
        return torch.cat([part.flatten() for part in parts])

    score = gradient(total, again=True)
    hessian = torch.stack([gradient(entry, again=False) for entry in score]).detach()
    return ((hessian + hessian.T) / 2).cpu().numpy()

"""The observed information of the stepped model, for rates that have no sweeps in continuous time.

It is Louis' identity (1982), ``I = E[-Hessian of log P(path, results)] - Cov[its gradient]``.
Groups are independent, so the covariance is taken within each: the terms between groups would be pure noise.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
import torch
from jaxtyping import Float, Int
from torch import Generator, Tensor

from app.estimation.curvature import Information
from app.inference.cost import SMC_COST, effective_groups, thin, work
from app.inference.smc.method import SMC, PathSampler
from app.model.base import Model
from app.model.batch import Batch
from app.model.paths import log_density
from app.model.study import Group, count_nodes
from app.model.weights import Matrix, get_point, gradient, moved


@dataclass(frozen=True)
class LouisSettings:
    """Work is in the units of `cost.work`, and the effort scales it."""

    group_paths: int = 2048  # the noise falls with paths times groups
    fewest_paths: int = 48
    most_paths: int = 1024
    fewest_groups: int = 20  # that may stand in for all
    path_cost: int = SMC_COST + 3  # with its score
    usual_work: float = 1.2e8  # several seconds of one core
    most_work: float = 1e9
    hessian_work: float = 1e6


def sampled_information(
    model: Model, method: SMC, groups: list[Group], step: float, generator: Generator, effort: float = 1.0,
    settings: LouisSettings = LouisSettings(),
) -> Information | None:  # fmt: skip
    """For the stepped model. None if the study is too large for `effort`."""
    fewest = settings.fewest_paths
    per_work = effort / settings.path_cost
    kept = thin(groups, step, per_work * settings.most_work / fewest)
    if len(kept) < min(len(groups), settings.fewest_groups):
        return None
    size = work(kept, step)
    share = count_nodes(kept) / count_nodes(groups)
    enough = effort * np.clip(settings.group_paths / effective_groups(kept), fewest, settings.most_paths)
    wanted = max(min(enough, per_work * settings.usual_work / size), fewest)
    most = min(4 * enough, per_work * settings.most_work / size)
    sampler = PathSampler(model, method, kept, step, chains=32 if wanted >= 512 else 16)
    batch = model.batch(kept, step, dtype=torch.float64)
    # This term varies little from path to path.
    few = sampler.draw(generator)[..., : max(2, int(settings.hessian_work / size))]
    hessian = _jacobian(model, lambda: gradient(log_density(model, batch, few).mean(1).sum(), model))
    scores: list[np.ndarray] = []
    while True:
        while len(scores) * sampler.chains < wanted:
            scores.append(path_scores(model, batch, sampler.draw(generator)))
        found = _louis(-(hessian + hessian.T) / 2, np.stack(scores, axis=2), sampler.log_likelihood)
        wanted *= 2
        if wanted > most or _precise(found):
            return replace(found, matrix=found.matrix / share, noise=found.noise / share, share=share)


@torch.no_grad()
def path_scores(
    model: Model, batch: Batch, paths: Int[Tensor, "node time path"]
) -> Float[np.ndarray, "group path weight"]:
    """The gradient of `log_density`. Autograd would need a backward pass for each path."""
    return _jacobian(model, lambda: log_density(model, batch, paths).cpu().numpy())


def _jacobian(model: Model, read: Callable[[], np.ndarray], nudge: float = 1e-6) -> Float[np.ndarray, "... weight"]:
    """Of what is `read` from a model in float64, by differences."""
    here = read()
    slopes = []
    for shift in nudge * np.eye(len(get_point(model))):
        with moved(model, shift):
            slopes.append((read() - here) / nudge)
    return np.stack(slopes, axis=-1)


def _louis(
    complete: Matrix,
    scores: Float[np.ndarray, "group chain draw weight"],
    log_likelihood: float,
    most_parts: int = 32,
) -> Information:
    """Only separate chains count as independent, so slow mixing shows as noise and does not shrink the covariance."""
    groups, chains, draws, _ = scores.shape
    centred = scores - scores.mean((1, 2), keepdims=True)
    offsets = centred.mean(2)
    spread = centred.swapaxes(2, 3) @ centred / draws + offsets[..., None] * offsets[..., None, :] / (chains - 1)

    def noise(deviations: np.ndarray) -> np.ndarray:
        parts = [part.sum(0) for part in np.array_split(deviations, min(groups, most_parts))]
        return np.concatenate(parts) / math.sqrt(chains * (chains - 1))

    matrix = complete - spread.mean(1).sum(0)
    score = scores.mean((1, 2)).sum(0)
    deviations = spread - spread.mean(1, keepdims=True)
    return Information(matrix, score, noise(deviations), noise(offsets), log_likelihood, chains * draws)


def _precise(found: Information, wanted_error: float = 0.15) -> bool:
    """Whether every standard error is known to that share."""
    if not np.isfinite(found.matrix).all():
        return True  # more paths will not mend it
    curvatures = np.linalg.eigvalsh(found.matrix)
    if curvatures[0] <= 1e-14 * abs(curvatures[-1]):
        return False
    return found.errors(np.linalg.inv(found.matrix), np.eye(len(curvatures))).max() < wanted_error

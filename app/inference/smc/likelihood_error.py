"""The Monte Carlo error of a sampled log-likelihood, from running its method again."""

import math
from dataclasses import dataclass

import numpy as np
from torch import Generator

from app.inference.cost import effective_groups, thin, work
from app.inference.method import Method
from app.inference.posterior import GroupPosterior
from app.inference.sharing import Workers
from app.model.base import Model
from app.model.study import count_nodes


@dataclass(frozen=True)
class RepeatSettings:
    """How often a sampler is repeated. Work is in particles times the units of `cost.work`."""

    degrees: int = 16  # of freedom wanted, over groups and repeats: the error is then known to a fifth
    most_repeats: int = 8
    usual_work: float = 5e6
    most_work: float = 3e8


def likelihood_error(
    model: Model,
    method: Method,
    posteriors: list[GroupPosterior],
    generator: Generator,
    effort: float = 1.0,
    workers: Workers | None = None,
    settings: RepeatSettings = RepeatSettings(),
) -> float | None:
    """The standard deviation of the summed log-likelihood over seeds. None if the study is too large for `effort`."""
    groups, particles = [each.group for each in posteriors], posteriors[0].particles
    step, most = method.step(model, groups), effort * settings.most_work / particles
    needed = effort * max(
        settings.usual_work / particles, work(groups, step) * settings.degrees / effective_groups(groups)
    )
    if not (kept := thin(groups, step, min(needed, most))):
        return None
    wanted = round(effort * min(settings.degrees / effective_groups(kept), settings.most_repeats))
    repeats = max(1, min(wanted, int(most / work(kept, step))))
    first = {each.group: each.log_likelihood for each in posteriors}
    again = [each.log_likelihood for each in method.solve(model, kept * repeats, generator, workers)]
    estimates = np.reshape([first[group] for group in kept] + again, (repeats + 1, -1))
    return math.sqrt(estimates.var(0, ddof=1).sum() * count_nodes(groups) / count_nodes(kept))

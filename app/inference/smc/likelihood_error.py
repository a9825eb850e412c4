"""The Monte Carlo error of a sampled log-likelihood, from running its method again."""

import math

import numpy as np
from torch import Generator

from app.inference.cost import effective_groups, thin, work
from app.inference.method import Method
from app.inference.posterior import GroupPosterior
from app.inference.sharing import Workers
from app.model.base import Model
from app.model.study import count_nodes

DEGREES, MOST_REPEATS = 16, 8  # of freedom wanted, over groups and repeats: the error is then known to a fifth
USUAL_WORK, MOST_WORK = 5e6, 3e8  # in particles times the units of `cost.work`


def likelihood_error(
    model: Model,
    method: Method,
    posteriors: list[GroupPosterior],
    generator: Generator,
    effort: float = 1.0,
    workers: Workers | None = None,
) -> float | None:
    """The standard deviation of the summed log-likelihood over seeds. None if the study is too large for `effort`."""
    groups, particles = [each.group for each in posteriors], posteriors[0].particles
    step, most = method.step(model, groups), effort * MOST_WORK / particles
    needed = effort * max(USUAL_WORK / particles, work(groups, step) * DEGREES / effective_groups(groups))
    if not (kept := thin(groups, step, min(needed, most))):
        return None
    wanted = round(effort * min(DEGREES / effective_groups(kept), MOST_REPEATS))
    repeats = max(1, min(wanted, int(most / work(kept, step))))
    first = {each.group: each.log_likelihood for each in posteriors}
    again = [each.log_likelihood for each in method.solve(model, kept * repeats, generator, workers)]
    estimates = np.reshape([first[group] for group in kept] + again, (repeats + 1, -1))
    return math.sqrt(estimates.var(0, ddof=1).sum() * count_nodes(groups) / count_nodes(kept))

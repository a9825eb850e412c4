"""The Monte Carlo error of a sampled log-likelihood, from running its method again."""

import math

import numpy as np
from torch import Generator

from app.inference.auto import Auto
from app.inference.cost import effective_groups, thin, work
from app.inference.method import Method
from app.inference.posterior import Posterior
from app.inference.sharing import Workers
from app.model.base import Model
from app.model.study import count_nodes


def likelihood_error(
    model: Model,
    method: Method,
    posterior: Posterior,
    generator: Generator,
    effort: float = 1.0,
    workers: Workers | None = None,
    degrees: int = 16,
    most_repeats: int = 8,
    usual_work: float = 5e6,
    most_work: float = 3e8,
) -> float | None:
    """The standard deviation of the summed log-likelihood over seeds. None if the study is too large for `effort`.

    Sweeps state their own. Particles are run again for so many `degrees` of freedom, over groups and repeats: 16 give
    the error to a fifth. Work is in particles times the units of `cost.work`.
    """
    if (known := posterior.log_likelihood_error) is not None:
        return known
    sampler = method.sampler if isinstance(method, Auto) else method
    first = {each.group: each.log_likelihood for each in posterior if each.particles}
    groups = list(first)
    particles = max(each.particles for each in posterior)
    step = sampler.step(model, groups)
    most = effort * most_work / particles
    needed = effort * max(usual_work / particles, work(groups, step) * degrees / effective_groups(groups))
    if not (kept := thin(groups, step, min(needed, most))):
        return None
    wanted = round(effort * min(degrees / effective_groups(kept), most_repeats))
    repeats = max(1, min(wanted, int(most / work(kept, step))))
    again = [each.log_likelihood for each in sampler.solve(model, kept * repeats, generator, workers)]
    estimates = np.reshape([first[group] for group in kept] + again, (repeats + 1, -1))
    return math.sqrt(estimates.var(0, ddof=1).sum() * count_nodes(groups) / count_nodes(kept))

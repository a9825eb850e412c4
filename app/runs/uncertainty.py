"""The intervals of a fit, and whether it reached the peak."""

import math
from collections.abc import Callable
from dataclasses import dataclass, field, replace

import numpy as np
from torch import Generator

from app.common.errors import InputError
from app.config.schema import Config
from app.estimation.curvature import Information, measure
from app.estimation.intervals import Interval, find_intervals, shortfall
from app.estimation.louis import sampled_information
from app.estimation.newton import SearchState
from app.estimation.objective import Objective
from app.estimation.profile import Profile
from app.inference.kernel_inputs import new_seeds
from app.inference.method import Method
from app.model.base import Model
from app.model.study import Group
from app.model.weights import Point, get_point, set_point
from app.twists.build import path_sampler

MOST_WORK, PROFILE_WORK = 1.5e10, 3e10  # scaled by output.effort
FEWEST_SWEEPS = 150


@dataclass
class Uncertainty:
    intervals: dict[str, Interval] = field(default_factory=dict)
    information: Information | None = None  # None if the study is too large
    shortfall: float = math.nan  # nats below the peak, where that is known


def assess_fit(
    config: Config, model: Model, method: Method, groups: list[Group], search: SearchState | None, generator: Generator
) -> Uncertainty:
    """Whatever method made the estimate, it is held to the likelihood in continuous time, where the model has one."""
    effort, estimate, (exact, sampled) = config.output.effort, get_point(model), method.divide(model, groups)
    if sampled and not (model.contact_rates and config.inference.continuous):
        sampler = path_sampler(config.inference)
        stepped = sampled_information(model, sampler, groups, sampler.step(model, groups), generator, effort)
        return Uncertainty() if stepped is None else _conclude(model, stepped, None)
    objective = Objective(model, exact, sampled)
    objective.reseed(int(new_seeds(1, generator)[0]), *((search.paths, search.gap) if search else ()))
    try:
        climb = search.climb if search is not None and search.settled else None
        if climb is not None and climb.information is not None:
            found, stencil = climb.information, climb.probes
            if objective.noisy:  # the last step was taken after this reading
                found = replace(
                    found,
                    score=found.score - found.matrix @ climb.last_step if climb.ended != "peak" else 0 * found.score,
                )
        else:
            objective.approach(estimate)
            if objective.noisy and FEWEST_SWEEPS * objective.sweep_work > effort * MOST_WORK:
                return Uncertainty()
            found, stencil = measure(objective, estimate, effort * MOST_WORK, effort)
        sweeps = 0 if stencil is None else int(stencil.sweeps[-1]) // 8
        most = objective.work + effort * PROFILE_WORK
        set_point(model, estimate)
        return _conclude(model, found, lambda row: Profile(objective, estimate, found.principal(), row, sweeps, most))
    finally:
        set_point(model, estimate)


def searched_likelihood(
    model: Model, method: Method, groups: list[Group], search: SearchState, generator: Generator
) -> tuple[float, float]:
    """The log-likelihood and its error, by the chains of a noisy search, which so need no new start."""
    objective = Objective(model, *method.divide(model, groups))
    objective.reseed(int(new_seeds(1, generator)[0]), search.paths, search.gap)
    return objective.integral(get_point(model), method.effort)


def _conclude(model: Model, found: Information, profile: Callable[[Point], Profile] | None) -> Uncertainty:
    if not np.isfinite(found.matrix).all():
        raise InputError("The likelihood has no finite curvature at the estimates. Fit from other starting values.")
    intervals = find_intervals(model, model.names, found, profile, model.basis())
    return Uncertainty(intervals, found, shortfall(found) if found.share == 1 else math.nan)

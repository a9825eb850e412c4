"""The intervals of a fit, and whether it reached the peak."""

from dataclasses import replace
from functools import partial
from typing import NamedTuple

from torch import Generator

from app.config.schema import Config
from app.estimation.curvature import Information, measure
from app.estimation.intervals import Interval, find_intervals
from app.estimation.louis import sampled_information
from app.estimation.newton import SearchState
from app.estimation.objective import Objective
from app.estimation.optimizers import climb_from
from app.estimation.profile import Profile
from app.inference.kernel_inputs import new_seeds
from app.inference.method import Method
from app.model.base import Model
from app.model.study import Group
from app.model.weights import get_point, set_point
from app.twists.build import path_sampler


class Uncertainty(NamedTuple):
    """Of a fit, at its final estimates."""

    information: Information
    intervals: dict[str, Interval]
    objective: Objective | None  # with chains that have started; None on the time grid


def assess_fit(
    config: Config,
    model: Model,
    method: Method,
    groups: list[Group],
    search: SearchState | None,
    generator: Generator,
    most_work: float = 1.5e10,
    most_climbs: int = 5,
) -> Uncertainty | None:
    """Whatever method made the estimate, it is held to the likelihood in continuous time, where the model has one.

    Where a profile finds a higher point, a search that has settled goes on from there, which changes `model` and
    `search`. The result is None if the study is too large for `most_work`, which `output.effort` scales.
    """
    effort, (exact, sampled) = config.output.effort, method.divide(model, groups)
    if sampled and not model.contact_rates:
        sampler = path_sampler(config.inference)
        found = sampled_information(model, sampler, groups, sampler.step(model, groups), generator, effort)
        return None if found is None else Uncertainty(found, find_intervals(model, found), None)
    objective, estimate, work = Objective(model, exact, sampled), get_point(model), effort * most_work
    objective.reseed(int(new_seeds(1, generator)[0]), *((search.paths, search.gap) if search else ()))
    climb = search.climb if search and search.settled else None
    try:
        while True:
            if climb is not None and climb.information is not None:
                found, stencil = climb.information, climb.probes
                if objective.noisy:  # the last step was taken after this reading
                    found = replace(
                        found, score=(found.score - found.matrix @ climb.last_step) * (climb.ended != "peak")
                    )
            else:
                objective.approach(estimate)
                if objective.noisy and 150 * objective.sweep_work > work:
                    return None
                found, stencil = measure(objective, estimate, work, effort)
            sweeps = 0 if stencil is None else stencil.sweeps[-1] // 8
            profile = partial(Profile, objective, estimate, found.principal(), sweeps, objective.work + 2 * work)
            set_point(model, estimate)
            intervals = find_intervals(model, found, profile)
            higher = [each.higher for each in intervals.values() if each.higher]
            if not (higher and search and climb and most_climbs):
                return Uncertainty(found, intervals, objective)
            summit = max(higher, key=lambda each: each.sure_height)
            climb = search.climb = search.best = climb_from(objective, summit.point, search.budget, method.effort)
            estimate = climb.point
            most_climbs -= 1
    finally:
        set_point(model, estimate)

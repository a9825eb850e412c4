"""The intervals of a fit, which may first have to be taken to the peak."""

from dataclasses import replace
from functools import partial

from torch import Generator

from app.config.schema import Config
from app.estimation.curvature import Information, measure
from app.estimation.intervals import Interval, find_intervals, shortfall
from app.estimation.newton import MaximumLikelihoodState
from app.estimation.objective import Objective
from app.estimation.optimizers import optimize_from
from app.estimation.profile import DROP, Profile
from app.inference.kernel_inputs import new_seed
from app.inference.method import Method
from app.model.base import Model
from app.model.study import Group
from app.model.weights import get_point, set_point


def assess_fit(
    config: Config,
    model: Model,
    method: Method,
    groups: list[Group],
    search: MaximumLikelihoodState | None,
    generator: Generator,
    most_work: float = 1.5e10,
    most_runs: int = 5,
    near: float = 0.3,
) -> tuple[Information, dict[str, Interval], Objective] | None:
    """Whatever method made the estimate, it is held to the likelihood in continuous time.

    Gradient steps that nobody chose or limited are finished by Newton's method, if they end over `near` nats short.
    Where a profile finds a higher point, a search that has settled goes on from there, which changes `model` and
    `search`. The result is None if the study is too large for `most_work`, which `output.effort` scales.
    Its objective has chains that have started.
    """
    effort = config.output.effort
    objective = Objective(model, *method.divide(model, groups), settings=method.sweep_settings)
    estimate = get_point(model)
    work = effort * most_work * (1 if model.contact_rates else 2)
    objective.reseed(new_seed(generator), *((search.paths, search.gap) if search else ()))
    run = search.run if search and search.settled else None
    walks: dict = {}
    unlimited = config.training.rounds is None and config.training.optimizer is None
    try:
        while True:
            if run is not None and run.information is not None:
                found = run.information
                stencil = run.stencil
                if objective.noisy:  # the last step was taken after this reading
                    found = replace(found, score=(found.score - found.matrix @ run.last_step) * (run.ended != "peak"))
            else:
                objective.approach(estimate)
                if objective.noisy and 150 * objective.sweep_work > work:
                    return None
                found, stencil = measure(objective, estimate, work, effort)
                if search is None and unlimited and shortfall(found) > near:
                    run = optimize_from(objective, estimate, 2 * work, method.effort)
                    search = MaximumLikelihoodState(run, estimate, run, budget=2 * work)
                    estimate = run.point
                    continue
            sweeps = 0 if stencil is None else stencil.sweeps[-1] // 8
            profile = partial(Profile, objective, estimate, found.principal(), sweeps, objective.work + 2 * work)
            set_point(model, estimate)
            intervals = find_intervals(model, found, profile, walks)
            higher = [each.higher for each in intervals.values() if each.higher]
            if not (higher and search and run and most_runs):
                return found, intervals, objective
            highest = max(higher, key=lambda each: each.sure_height)
            run = search.run = search.best = optimize_from(objective, highest.point, search.budget, method.effort)
            estimate = run.point
            most_runs -= 1
            # Profiles that have passed over the top still hold, and from a peak at infinity none could be walked.
            if not (highest.height < DROP and run.value - objective.at(highest.point).value < 0.05):
                walks.clear()
    finally:
        set_point(model, estimate)

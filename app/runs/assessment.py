"""What follows the posterior of a run on a graph: its uncertainty, sampled histories, checks and warnings."""

import math
import time
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import partial

from torch import Generator

from app.answers.parameter_draws import ParameterDraws
from app.common.errors import InputError
from app.common.seeding import ASSESSMENT, make_generator
from app.config.schema import Config
from app.estimation.curvature import Information, measure
from app.estimation.intervals import Interval, find_intervals, shortfall
from app.estimation.louis import sampled_information
from app.estimation.newton import MaximumLikelihoodState
from app.estimation.objective import Objective
from app.estimation.optimizers import optimize_from
from app.estimation.profile import DROP, Profile
from app.inference.kernel_inputs import new_seed
from app.inference.likelihood_error import likelihood_error
from app.inference.method import Method
from app.inference.posterior import Posterior
from app.inference.sharing import Workers
from app.model.base import MOST_NAMED, Model
from app.model.step_size import exit_rate
from app.model.study import Group, is_tested, visit_gap
from app.model.weights import get_point, set_point
from app.reports import cautions, words
from app.reports.page import read_history
from app.runs.answers import LARGER, Answers
from app.twists.build import path_sampler


@dataclass
class Assessment(Answers):
    """Each part has its own random stream, so turning one off changes nothing else. None can fail the run."""

    method: Method
    fitted: list[str]  # the names of the weights that were fitted; empty for `infer`
    search: MaximumLikelihoodState | None
    workers: Workers
    metrics: dict[str, float] = field(default_factory=lambda: {"assessment_seconds": 0.0})
    shortfall: float = math.nan  # nats below the peak, where that is known

    def settle(self) -> None:
        """Find the intervals. This comes before the posterior, for it may move the model to a higher peak."""
        self._part(0, "intervals", self.config.output.intervals and self.fitted, self._intervals)

    def run(self, posteriors: Posterior) -> None:
        """All the other parts."""
        self.posteriors, output = posteriors, self.config.output
        if self.model.contact_rates:
            self.findings.opening.insert(0, words.model_section(self.declaration, self.clock, is_tested(self.groups)))
            self.findings.meanings = words.meanings(self.declaration, self.clock)
        self._part(1, "Monte Carlo error of the likelihood", output.likelihood_error, self._likelihood_error)
        self._part(2, "sampled histories", output.samples, self.events)
        self._part(3, "counts of jumps or sources", True, self.derived)
        self._part(4, "scenarios", self.what_if, self.scenarios)
        self._part(5, "pictures of the states", output.report, self.pictures)
        self._part(6, "checks of the results", output.report, self.checks)
        fit = posteriors.log_likelihood if self.study.train is self.groups else self.metrics.get("train_log_likelihood")
        if self.fitted and fit is not None:
            self.metrics["aic"] = 2 * len(self.fitted) - 2 * fit
        self._warn()

    def _part(self, stream: int, name: str, wanted: object, part: Callable[[Generator], None]) -> None:
        started = time.perf_counter()
        try:
            if wanted:
                part(make_generator(self.model.device, ASSESSMENT, self.config.seed, stream))
        except InputError as error:
            self.findings.warnings.append(f"The run has no {name}. {error}")
        self.metrics["assessment_seconds"] += time.perf_counter() - started

    def _intervals(self, generator: Generator) -> None:
        if len(self.fitted) > MOST_NAMED:
            return self.notes.append(f"There are no intervals for a model with over {MOST_NAMED} weights.")
        assessed = assess_fit(self.config, self.model, self.method, self.study.train, self.search, generator)
        if assessed is None:
            return self.notes.append(f"The study is too large for intervals at this effort. {LARGER}")
        found, intervals, objective = assessed
        self.findings.intervals = intervals
        self.shortfall = shortfall(found)
        count = 2**14 if self.config.output.horizons else 2**11  # transition probabilities depend on all the weights
        self.parameters = ParameterDraws.of_fit(self.model, self.groups, found.principal(), intervals, count)
        effort_key = "inference.effort" if self.search else "output.effort"
        self.findings.warnings += cautions.about_intervals(intervals, self.shortfall, effort_key)
        if found.paths:
            error = max(float(each.error) for each in intervals.values())
            self.metrics |= {"interval_paths": found.paths, "interval_error": error}
        if found.share < 1:
            self.notes.append(
                f"The intervals are scaled up from a random {found.share:.1%} of the nodes; output.effort raises it."
            )
        elif self.study.train is not self.groups:
            if math.isfinite(found.log_likelihood):
                self.metrics["train_log_likelihood"] = found.log_likelihood
            elif objective and self.config.output.likelihood_error:
                value, error = objective.integral(get_point(self.model), self.method.effort / 4)
                self.metrics |= {"train_log_likelihood": value, "train_log_likelihood_se": error}

    def _likelihood_error(self, generator: Generator) -> None:
        if self.method.approximates(self.model, self.groups):
            return  # its error is unknown, as a warning says
        error = likelihood_error(self.model, self.method, self.posteriors, generator, self.effort, self.workers)
        if error is None:
            return self.notes.append(f"The study is too large to repeat for the likelihood's error. {LARGER}")
        self.metrics["log_likelihood_se"] = error

    def _warn(self) -> None:
        warnings = self.findings.warnings
        groups = self.groups
        model = self.model
        step = self.method.step(model, groups)
        if self.search is not None:
            warnings += cautions.about_search(self.search, self.shortfall)
            self.notes += cautions.about_peaks(self.search)
        elif self.fitted and math.isnan(self.shortfall):
            history = read_history(self.folder)
            keys = {name: f"parameters/{name}" for name in self.fitted}
            warnings += cautions.about_drift({name: history[key] for name, key in keys.items() if key in history})
        elif self.fitted:
            warnings += cautions.about_gradient_steps(self.shortfall)
        if self.method.approximates(model, groups):
            warnings.append(
                "mean-field is an approximation. The errors of its marginals and of its log-likelihood are unknown, "
                "so do not compare models by it."
            )
        warnings += cautions.about_sweeps(self.posteriors)
        self.notes += cautions.about_marginals(self.posteriors)
        stepped = [each for each in self.posteriors if each.likelihood_variance is None and each.particles]
        if stepped:
            warnings += cautions.about_spread(stepped, stepped[0].particles, self.config.inference.resample_below)
        if step < math.inf and not self.method.is_continuous(model):
            step = min(step, visit_gap(groups) / model.rates.longest_chain)  # close visits shorten the steps
            warnings += cautions.about_step(step, exit_rate(model, groups, share=0.05))  # of the fastest nodes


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
) -> tuple[Information, dict[str, Interval], Objective | None] | None:
    """Whatever method made the estimate, it is held to the likelihood in continuous time, where the model has one.

    Gradient steps that nobody chose or limited are finished by Newton's method, if they end over `near` nats short.
    Where a profile finds a higher point, a search that has settled goes on from there, which changes `model` and
    `search`. The result is None if the study is too large for `most_work`, which `output.effort` scales.
    Its objective has chains that have started, and is None on the time grid.
    """
    effort = config.output.effort
    exact, sampled = method.divide(model, groups)
    if sampled and not model.contact_rates:
        sampler = path_sampler(config.inference)
        found = sampled_information(model, sampler, groups, sampler.step(model, groups), generator, effort)
        return None if found is None else (found, find_intervals(model, found), None)
    objective = Objective(model, exact, sampled)
    estimate = get_point(model)
    work = effort * most_work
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

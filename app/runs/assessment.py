"""What follows the posterior of a run on a graph: its uncertainty, sampled histories, checks and warnings."""

import math
import time
from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np
from torch import Generator

from app.answers.parameter_draws import ParameterDraws
from app.common.errors import InputError
from app.common.seeding import ASSESSMENT, make_generator
from app.estimation.intervals import shortfall
from app.estimation.newton import MaximumLikelihoodState
from app.inference.likelihood_error import likelihood_error
from app.inference.method import Method
from app.inference.posterior import Posterior
from app.inference.sharing import Workers
from app.model.base import MOST_NAMED
from app.model.step_size import exit_rate
from app.model.study import is_tested, visit_gap
from app.model.weights import get_point
from app.reports import cautions, words
from app.reports.page import read_history
from app.runs.answers import LARGER, Answers
from app.runs.uncertainty import assess_fit


@dataclass
class Assessment(Answers):
    """Each part has its own random stream, so turning one off changes nothing else. None can fail the run."""

    method: Method
    fitted: list[str]  # the names of the weights that were fitted; empty for `infer`
    search: MaximumLikelihoodState | None
    workers: Workers
    metrics: dict[str, float] = field(default_factory=lambda: {"assessment_seconds": 0.0})
    shortfall: float = math.nan  # nats below the peak, where that is known
    freedom: float = 0.0  # the effective number of parameters, where a prior holds some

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
        self._part(7, "responses", self.declaration.has_responses, self.responses)
        self._part(4, "scenarios", self.what_if, self.scenarios)
        self._part(5, "pictures of the states", output.report, self.pictures)
        self._part(6, "checks of the results", output.report, self.checks)
        fit = posteriors.log_likelihood if self.study.train is self.groups else self.metrics.get("train_log_likelihood")
        if self.fitted and fit is not None and (self.freedom or not self.declaration.weights):
            self.metrics["aic"] = 2 * (self.freedom or len(self.fitted)) - 2 * fit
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
        if self.model.has_network:
            return self.notes.append(
                f"There are no intervals for a model with a network, or over {MOST_NAMED} weights."
            )
        assessed = assess_fit(self.config, self.model, self.method, self.study.train, self.search, generator)
        if assessed is None:
            return self.notes.append(f"The study is too large for intervals at this effort. {LARGER}")
        found, intervals, objective = assessed
        self.shortfall = shortfall(found)
        count = 2**14 if self.config.output.horizons else 2**11  # transition probabilities depend on all the weights
        self.parameters = ParameterDraws.of_fit(self.model, self.groups, found.principal(), intervals, count)
        if self.declaration.weights:
            variances = np.diag(self.model.basis() @ found.principal().covariance() @ self.model.basis().T)
            self.freedom = (
                len(self.fitted) - variances[np.isin(self.fitted, self.declaration.weights)].clip(max=1).sum()
            )
        self.findings.intervals = {name: intervals[name] for name in self.model.reported() if name in intervals}
        effort_key = "inference.effort" if self.search else "output.effort"
        self.findings.warnings += cautions.about_intervals(self.findings.intervals, self.shortfall, effort_key)
        if found.paths:
            error = max(float(each.error) for each in intervals.values())
            self.metrics |= {"interval_paths": found.paths, "interval_error": error}
        if self.study.train is not self.groups:
            if math.isfinite(found.log_likelihood):
                self.metrics["train_log_likelihood"] = found.log_likelihood - self.model.log_prior().item()
            elif self.config.output.likelihood_error and self.config.inference.likelihood:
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
        elif self.fitted and model.has_network and self.method.is_continuous(model):
            warnings += cautions.about_early_stopping(read_history(self.folder).get("wake/held_out_gain"))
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

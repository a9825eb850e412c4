"""What follows the posterior of a run on a graph: its uncertainty, sampled histories, checks and warnings."""

import math
import time
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from pathlib import Path

import numpy as np
from torch import Generator

from app.answers.parameter_draws import ParameterDraws
from app.answers.scenarios import WhatIf
from app.common.errors import InputError
from app.common.seeding import ASSESSMENT, make_generator
from app.config.schema import Config
from app.estimation.newton import SearchState
from app.inference.method import Method
from app.inference.posterior import Posterior
from app.inference.sharing import Workers
from app.model.base import Model
from app.model.declaration import Declaration
from app.model.step_size import exit_rate
from app.model.study import Study, is_tested, visit_gap
from app.reports import cautions, words
from app.reports.clock import Clock
from app.reports.page import ReportContent, read_history
from app.runs.answers import LARGER, Answers
from app.runs.uncertainty import assess_fit, searched_likelihood
from app.twists.build import path_sampler

MOST_WEIGHTS = 50
NORMAL_DRAWS, FINE_DRAWS = 2**11, 2**14  # of the parameters; more for transition probabilities, which depend on all
TRAINING_EFFORT = 0.25  # for the likelihood of the fitted series, where the run reports on others
FASTEST_SHARE = 0.05  # of the nodes, whose rates a step must suit


@dataclass
class Assessment:
    """Each part has its own random stream, so turning one off changes nothing else. None can fail the run."""

    config: Config
    declaration: Declaration
    study: Study
    model: Model  # at the reported parameters, with gradients
    method: Method
    posteriors: Posterior
    fitted: list[str]  # the names of the weights that were fitted; empty for `infer`
    folder: Path
    workers: Workers
    metrics: dict[str, float] = field(default_factory=dict)
    notes: list[str] = field(default_factory=list)
    findings: ReportContent = field(default_factory=ReportContent)
    draws: dict[str, np.ndarray] | None = None  # from the posterior of each parameter, on its natural scale
    what_if: WhatIf | None = None

    def __post_init__(self) -> None:
        self.effort, self.sampler = self.config.output.effort, path_sampler(self.config.inference)
        self.step, self.shortfall = self.sampler.step(self.model, self.study.test), math.nan

    def run(self, search: SearchState | None) -> None:
        self.search, self.effort_key = search, "output.effort" if search is None else "inference.effort"
        output, started = self.config.output, time.perf_counter()
        clock, parameters = (
            Clock(self.study.origin, output.time_unit),
            ParameterDraws(self.model.values(), self.draws or {}),
        )
        self.answers = answers = Answers(
            self.config, self.declaration, self.model, self.posteriors, self.study.test, self.sampler, self.step,
            clock, self.folder, self.findings, self.notes, parameters,
        )  # fmt: skip
        if self.model.contact_rates:
            self.findings.opening.insert(0, words.model_section(self.declaration, clock, is_tested(self.study.test)))
            self.findings.meanings = words.meanings(self.declaration, clock)
        parts: list[tuple[str, bool, Callable[[Generator], None]]] = [
            ("intervals", output.intervals and bool(self.fitted), self._intervals),
            ("Monte Carlo error of the likelihood", output.likelihood_error, self._likelihood_error),
            ("sampled histories", output.samples > 0, answers.events),
            ("counts of jumps or sources", True, answers.derived),
            ("scenarios", self.what_if is not None, lambda generator: answers.scenarios(self.what_if, generator)),
            ("pictures of the states", output.report, answers.pictures),
            ("checks of the results", output.report, answers.checks),
        ]
        for stream, (name, wanted, part) in enumerate(parts):
            try:
                if wanted:
                    part(make_generator(self.model.device, ASSESSMENT, self.config.seed, stream))
            except InputError as error:
                self.findings.warnings.append(f"The run has no {name}. {error}")
        self._aic()
        self._warn()
        self.metrics["assessment_seconds"] = time.perf_counter() - started

    def _intervals(self, generator: Generator) -> None:
        if len(self.fitted) > MOST_WEIGHTS:
            return self.notes.append(f"There are no intervals for a model with over {MOST_WEIGHTS} weights.")
        groups = self.study.train
        assessed = assess_fit(self.config, self.model, self.method, groups, self.search, generator)
        if (found := assessed.information) is None:
            return self.notes.append(f"The study is too large for intervals at this effort. {LARGER}")
        self.findings.intervals, self.shortfall = assessed.intervals, assessed.shortfall
        if self.draws is None:
            count = FINE_DRAWS if self.config.output.horizons else NORMAL_DRAWS
            self.answers.parameters = ParameterDraws.of_fit(self.model, found, assessed.intervals, count)
        self.findings.warnings += cautions.about_intervals(assessed.intervals, self.shortfall, self.effort_key)
        if found.paths:
            self.notes += cautions.about_weak(assessed.intervals)
            error = max(float(each.error) for each in assessed.intervals.values())
            self.metrics |= {"interval_paths": found.paths, "interval_error": error}
        if found.share < 1:
            self.notes.append(
                f"The intervals are scaled up from a random {found.share:.1%} of the nodes; output.effort raises it."
            )
        elif groups is not self.study.test and math.isfinite(found.log_likelihood):
            self.metrics["train_log_likelihood"] = found.log_likelihood
        elif groups is not self.study.test and self.config.output.likelihood_error:
            self.metrics["train_log_likelihood"], deviation = self._training_likelihood(generator)
            if deviation:
                self.metrics["train_log_likelihood_se"] = deviation

    def _training_likelihood(self, generator: Generator) -> tuple[float, float | None]:
        groups, method = self.study.train, self.method.with_effort(TRAINING_EFFORT)
        if self.search is not None and self.search.paths:
            return searched_likelihood(self.model, method, groups, self.search, generator)
        unreported = [replace(group, report_times=group.report_times[:0]) for group in groups]
        trained = method.solve(self.model, unreported, generator, self.workers)
        return trained.log_likelihood, trained.log_likelihood_error

    def _likelihood_error(self, generator: Generator) -> None:
        error = self.method.likelihood_error(self.model, self.posteriors, generator, self.effort, self.workers)
        if error is None:
            return self.notes.append(f"The study is too large to repeat for the likelihood's error. {LARGER}")
        self.metrics["log_likelihood_se"] = error

    def _aic(self) -> None:
        if self.study.train is self.study.test:
            fit: float | None = sum(each.log_likelihood for each in self.posteriors)
        else:
            fit = self.metrics.get("train_log_likelihood")
        if self.fitted and fit is not None:
            self.metrics["aic"] = 2 * len(self.fitted) - 2 * fit

    def _warn(self) -> None:
        warnings, groups, model = self.findings.warnings, self.study.test, self.model
        step = self.method.step(model, groups)
        if self.search is not None:
            warnings += cautions.about_search(self.search, self.shortfall)
            self.notes += cautions.about_peaks(self.search)
        elif self.fitted and math.isnan(self.shortfall):
            history = read_history(self.folder)
            keys = {name: f"parameters/{name}" for name in self.fitted}
            warnings += cautions.about_drift({name: history[key] for name, key in keys.items() if key in history})
        elif self.fitted:
            warnings += cautions.about_gradient_steps(self.shortfall, self.method.approximates(model, groups))
        if self.fitted and not self.shortfall > cautions.SHORT and self.method.approximates(model, groups):
            warnings += cautions.about_mean_field(self.shortfall)
        warnings += cautions.about_sweeps(self.posteriors)
        self.notes += cautions.about_marginals(self.posteriors)
        stepped = [each for each in self.posteriors if each.likelihood_variance is None and each.particles]
        if stepped:
            warnings += cautions.about_particles(stepped, stepped[0].particles)
            warnings += cautions.about_spread(stepped, stepped[0].particles, self.config.inference.resample_below)
        if step < math.inf and (not self.method.searches(model) or (self.fitted and self.search is None)):
            step = min(step, visit_gap(groups) / model.rates.longest_chain)  # close visits shorten the steps
            warnings += cautions.about_step(step, exit_rate(model, groups, share=FASTEST_SHARE))

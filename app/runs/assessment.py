"""What follows the posterior of a run on a graph: its uncertainty, sampled histories, checks and warnings."""

import math
import time
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from itertools import islice
from pathlib import Path

import numpy as np
from torch import Generator

from app.config.schema import Config
from app.errors import InputError
from app.inference.compiled.draws import new_seeds
from app.inference.continuous.smoothing import histories
from app.inference.cost import thin, work
from app.inference.likelihood.search import SearchState
from app.inference.method import Method
from app.inference.posterior import Posterior
from app.inference.predictive import predict_results
from app.inference.sampler import SMC_COST, PathSampler, path_cost
from app.inference.sharing import Workers
from app.model.base import Model
from app.model.batch import time_grid
from app.model.declaration import Declaration
from app.model.events import Events, events_on_grid
from app.model.step_size import exit_rate
from app.model.study import Group, Study, visit_gap
from app.reports import cautions, sections
from app.reports.courses import Course, event_table, shown_groups
from app.reports.page import Findings, read_history
from app.reports.tables import write_csv
from app.runs.uncertainty import assess_fit
from app.seeding import ASSESSMENT, make_generator
from app.twists.build import path_sampler

# In the units of `cost.work`, and scaled by output.effort.
EVENTS_WORK, BANDS_WORK, USUAL_BANDS_WORK, CHECKS_WORK = 3e8, 2e8, 2e7, 3e6
SWEEPS = 4
FEWEST_HISTORIES, MOST_HISTORIES = 20, 100  # behind the bands
MOST_WEIGHTS = 50
DRAWN_TIMES, FASTEST_SHARE = 300, 0.05  # across a picture; and of the nodes, whose rates a step must suit
LARGER = "Raise output.effort to allow it."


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
    findings: Findings = field(default_factory=Findings)
    draws: dict[str, np.ndarray] | None = None  # from the posterior of each parameter, on its natural scale

    def __post_init__(self) -> None:
        self.effort, self.sampler = self.config.output.effort, path_sampler(self.config.inference)
        self.step, self.shortfall = self.sampler.step(self.model, self.study.test), math.nan

    def run(self, search: SearchState | None) -> None:
        self.search, self.effort_key = search, "output.effort" if search is None else "inference.effort"
        output, started = self.config.output, time.perf_counter()
        parts: list[tuple[str, bool, Callable[[Generator], None]]] = [
            ("intervals", output.intervals and bool(self.fitted), self._intervals),
            ("Monte Carlo error of the likelihood", output.likelihood_error, self._likelihood_error),
            ("sampled histories", output.samples > 0, self._events),
            ("pictures of the states", output.report, self._pictures),
            ("checks of the results", output.report, self._checks),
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
            unreported = [replace(group, report_times=group.report_times[:1]) for group in groups]
            self.metrics["train_log_likelihood"] = self.method.solve(
                self.model, unreported, generator, self.workers
            ).log_likelihood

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

    def _affordable(self, groups: list[Group], budget: float) -> int:
        """How many histories of these groups it buys."""
        return int((self.effort * budget / work(groups, self.step) - SMC_COST) / path_cost(self.model, SWEEPS + 1))

    def _events(self, generator: Generator) -> None:
        groups, wanted = self.study.test, self.config.output.samples
        count = min(wanted, self._affordable(groups, EVENTS_WORK))
        if count < wanted:
            written = f"events.csv holds only {count}" if count > 0 else "There is no events.csv"
            self.notes.append(f"{written}: the study is too large for {wanted} sampled histories. {LARGER}")
        if count > 0:
            table = event_table(groups, self._histories(groups, count, generator), self.declaration.states)
            write_csv(table, self.folder / "events.csv")

    def _histories(self, groups: list[Group], count: int, generator: Generator) -> list[list[Events]]:
        if self.model.contact_rates and self.config.inference.continuous:
            return list(islice(histories(self.model, groups, int(new_seeds(1, generator)[0])), count))
        sampler = PathSampler(self.model, self.sampler, groups, self.step, count)
        paths = sampler.draw(SWEEPS, generator).cpu().numpy()
        return [
            [each.without_stages(self.model.rates.shown) for each in events_on_grid(sampler.batch, paths[..., sample])]
            for sample in range(count)
        ]

    def _pictures(self, generator: Generator) -> None:
        groups, states = shown_groups(self.study.test), self.declaration.states
        if self._affordable(groups, BANDS_WORK) >= FEWEST_HISTORIES:
            count = min(max(self._affordable(groups, USUAL_BANDS_WORK), FEWEST_HISTORIES), MOST_HISTORIES)
            samples, courses = self._histories(groups, count, generator), []
            for index, group in enumerate(groups):
                times = time_grid(group, max(self.step, (group.end - group.start) / DRAWN_TIMES), 1, reports=False)
                paths = np.stack([sample[index].at(times).T for sample in samples], axis=-1)
                courses.append(Course.of_paths(group, times, paths, len(states)))
            source = f"Lines are means over {count} histories sampled from the posterior."
        else:
            chosen = set(groups)
            courses = [Course.of_posterior(each) for each in self.posteriors if each.group in chosen]
            source = f"Lines follow marginals.csv, for the study is too large for bands. {LARGER}"
        emissions = [emission.detach().cpu().numpy() for emission in self.model.emission_tables()]
        self.findings.sections.append(sections.counts_section(courses, states, source))
        self.findings.sections.append(sections.map_section(courses, self.declaration, emissions))

    def _checks(self, generator: Generator) -> None:
        groups = self.study.test
        if groups[0].record is not None:
            return self.notes.append("Results are not set against expectations in a study with recorded jumps.")
        if not (kept := thin(groups, self.step, self.effort * CHECKS_WORK)):
            return self.notes.append(f"The study is too large to set results against expectations. {LARGER}")
        scope = f" From a random {len(kept):,} of the {len(groups):,} groups." * (len(kept) < len(groups))
        batch = self.model.batch(kept, self.step)
        predictions = predict_results(self.model, batch)
        self.findings.sections.append(sections.expected_section(predictions, self.declaration, scope))
        self.findings.sections.append(sections.surprises_section(predictions, self.declaration, batch, scope))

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
        stepped = [each for each in self.posteriors if each.likelihood_variance is None and each.particles]
        if stepped:
            warnings += cautions.about_particles(stepped, stepped[0].particles)
            warnings += cautions.about_spread(stepped, stepped[0].particles, self.config.inference.resample_below)
        if step < math.inf and (not self.method.searches(model) or (self.fitted and self.search is None)):
            step = min(step, visit_gap(groups) / model.rates.longest_chain)  # close visits shorten the steps
            warnings += cautions.about_step(step, exit_rate(model, groups, share=FASTEST_SHARE))

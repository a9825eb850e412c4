"""What follows the posterior of a run on a graph: its uncertainty, sampled histories, checks and warnings."""

import math
import time
from collections.abc import Callable
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np
import torch
from torch import Generator

from app.config.schema import Config
from app.errors import InputError
from app.inference.cost import thin, work
from app.inference.exact import exact_log_likelihood
from app.inference.guide import compute_guide
from app.inference.information import Information, exact_information, sampled_information
from app.inference.intervals import find_intervals
from app.inference.method import Method
from app.inference.posterior import Posterior
from app.inference.predictive import predict_results
from app.inference.sampler import SMC_COST, PathSampler, path_cost
from app.inference.sharing import Workers
from app.model.base import Model
from app.model.declaration import Declaration
from app.model.step_size import exit_rate
from app.model.study import Group, Study, count_nodes, visit_gap
from app.reports import cautions, sections
from app.reports.courses import Course, event_table, shown_groups
from app.reports.page import Findings, read_history
from app.reports.tables import write_csv
from app.seeding import ASSESSMENT, make_generator
from app.twists.build import path_sampler

# In the units of `cost.work`, and scaled by output.effort.
EVENTS_WORK, BANDS_WORK, USUAL_BANDS_WORK, CHECKS_WORK = 3e8, 2e8, 2e7, 3e6
SWEEPS = 4
FEWEST_HISTORIES, MOST_HISTORIES = 20, 100  # behind the bands
MOST_WEIGHTS = 50
FASTEST = 100  # jumps between two visits, beyond which the likelihood is not probed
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

    def __post_init__(self) -> None:
        self.exact, self.effort = self.method.step(self.model, self.study.test) == math.inf, self.config.output.effort
        self.sampler = path_sampler(self.config.inference)
        self.step = self.sampler.step(self.model, self.study.test)
        self.peak_known = False

    def run(self) -> None:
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
        model, groups = self.model, self.study.train
        step = self.sampler.step(model, groups)
        found: Information | None
        if self.exact:
            found = exact_information(model, groups)
        else:
            found = sampled_information(model, self.sampler, groups, step, generator, self.effort)
        if found is None:
            return self.notes.append(f"The study is too large for intervals at this effort. {LARGER}")
        if not np.isfinite(found.matrix).all():
            raise InputError("The likelihood has no finite curvature at the estimates. Fit from other starting values.")
        basis = model.basis()
        intervals = find_intervals(model, self.fitted, found, lambda: self._probe(step, found.share), basis)
        self.findings.intervals, self.peak_known = intervals, found.share == 1
        self.findings.warnings += cautions.about_intervals(intervals, model.values(), self.exact)
        if not self.exact:
            error = max(float(each.error) for each in intervals.values())
            self.metrics |= {"interval_paths": found.paths, "interval_error": error}
        if found.share < 1:
            self.notes.append(
                f"The intervals are scaled up from a random {found.share:.1%} of the nodes; output.effort raises it."
            )
        elif groups is not self.study.test:
            self.metrics["train_log_likelihood"] = found.log_likelihood

    @torch.no_grad()
    def _probe(self, step: float, share: float) -> float:
        """A log-likelihood without noise: the exact one, or else the guide's."""
        model, groups = self.model, self.study.train
        if exit_rate(model, groups) * visit_gap(groups) > FASTEST:
            return math.nan
        if self.exact:
            try:
                return float(exact_log_likelihood(model, groups).sum())
            except InputError:
                return -math.inf
        kept = thin(groups, step, share * work(groups, step)) or groups
        guide = compute_guide(model, model.batch(kept, step))
        return float(guide.log_likelihood.sum()) * count_nodes(groups) / count_nodes(kept)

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
            sampler = PathSampler(self.model, self.sampler, groups, self.step, count)
            paths = sampler.draw(SWEEPS, generator).cpu().numpy()
            write_csv(event_table(sampler.batch, paths, self.declaration.states), self.folder / "events.csv")

    def _pictures(self, generator: Generator) -> None:
        groups, states = shown_groups(self.study.test), self.declaration.states
        if self._affordable(groups, BANDS_WORK) >= FEWEST_HISTORIES:
            count = min(max(self._affordable(groups, USUAL_BANDS_WORK), FEWEST_HISTORIES), MOST_HISTORIES)
            sampler = PathSampler(self.model, self.sampler, groups, self.step, count)
            paths, batch = sampler.draw(SWEEPS, generator).cpu().numpy(), sampler.batch
            parts = zip(groups, batch.times, batch.node_slices(), strict=True)
            courses = [Course.of_paths(group, times, paths[nodes], len(states)) for group, times, nodes in parts]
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
        if not (kept := thin(groups, self.step, self.effort * CHECKS_WORK)):
            return self.notes.append(f"The study is too large to set results against expectations. {LARGER}")
        scope = f" From a random {len(kept):,} of the {len(groups):,} groups." * (len(kept) < len(groups))
        batch = self.model.batch(kept, self.step)
        predictions = predict_results(self.model, batch)
        self.findings.sections.append(sections.expected_section(predictions, self.declaration, scope))
        self.findings.sections.append(sections.surprises_section(predictions, self.declaration, batch, scope))

    def _warn(self) -> None:
        warnings, groups = self.findings.warnings, self.study.test
        if self.exact:
            return
        if self.fitted and not self.peak_known:
            history = read_history(self.folder)
            keys = {name: f"parameters/{name}" for name in self.fitted}
            warnings += cautions.about_drift({name: history[key] for name, key in keys.items() if key in history})
        particles = self.posteriors[0].particles
        warnings += cautions.about_particles(self.posteriors, particles)
        warnings += cautions.about_spread(self.posteriors, particles, self.config.inference.resample_below)
        step = min(self.step, visit_gap(groups) / self.model.rates.longest_chain)  # close visits shorten the steps
        warnings += cautions.about_step(step, exit_rate(self.model, groups))

"""What a run hands over beside its estimates: histories, derived quantities, sources, and their part of the report."""

import math
from dataclasses import dataclass, field
from functools import cached_property
from pathlib import Path

import numpy as np
import pandas as pd
from torch import Generator

from app.answers.causes import Hazards
from app.answers.exposure import recorded_jumps
from app.answers.parameter_draws import ParameterDraws
from app.answers.quantities import Quantity, of_parameters
from app.answers.responses import response_table
from app.answers.sampling import HistorySampler
from app.answers.scenarios import WhatIf, compare
from app.answers.sources import (
    FEWEST_FOR_INTERVALS,
    KEPT,
    PosteriorSummaries,
    event_table,
    sampled_events,
    summarise_posterior,
)
from app.answers.stays import NodeIndex, Stays
from app.common.seeding import ASSESSMENT, stream_seed
from app.config.schema import Config
from app.inference.cost import SMC_COST, thin, work
from app.inference.exact.histories import ExactHistories
from app.inference.gibbs.chains import CHAINS, Chains
from app.inference.kernel_inputs import new_seed
from app.inference.posterior import Posterior
from app.inference.smc.predictive import predict_results
from app.model.base import Model
from app.model.declaration import Declaration
from app.model.events import Events
from app.model.study import Group, StudyData, count_nodes, is_tested, last_seen
from app.reports.answers import derived_section, responses_section, scenarios_section
from app.reports.checks import expected_section, recorded_section, surprises_section
from app.reports.clock import Clock
from app.reports.courses import TimeCourse, counts_section, map_section, routes_section, shown_groups
from app.reports.page import ReportContent
from app.reports.tables import write_csv
from app.twists.build import path_sampler

LARGER = "Raise output.effort to allow it."


@dataclass(frozen=True)
class Budget:
    """The work allowed for each answer, in the units of `cost.work`. output.effort scales it."""

    events: float = 3e8
    bands: float = 2e8
    checks: float = 3e6
    scenarios: float = 2e9  # in the units of `Chains.work`
    history: int = 5  # by the sweeps, as a multiple of `cost.work`
    of_modules: float = 20  # units of `Chains.work` for each of these, where a history is a sweep of a module
    fewest_histories: int = 20


@dataclass
class Answers:
    """Each public method is one part of an `Assessment`, which sets `posteriors` before it calls any."""

    config: Config
    declaration: Declaration
    study: StudyData
    model: Model  # at the reported parameters, with gradients
    parameters: ParameterDraws
    what_if: WhatIf | None
    folder: Path
    findings: ReportContent
    posteriors: Posterior = field(init=False)

    def __post_init__(self) -> None:
        self.groups = self.study.test
        self.budget = Budget()
        self.notes = list[str]()
        self.node_index = NodeIndex(self.groups)
        self.effort = self.config.output.effort
        self.clock = Clock(self.study.origin, self.config.output.time_unit)
        self.sampler = path_sampler(self.config.inference)
        self.continuous = bool(self.model.contact_rates)  # whether histories are drawn in continuous time

    @cached_property
    def step(self) -> float:
        """Of the time grid."""
        return self.sampler.step(self.model, self.groups)

    def events(self, generator: Generator) -> None:
        """Write ``events.csv``."""
        wanted = self.config.output.samples
        count = min(wanted, self._affordable(self.groups, self.budget.events))
        if count < wanted:
            written = f"events.csv holds only {count}" if count > 0 else "There is no events.csv"
            self.notes.append(f"{written}: the study is too large for {wanted} sampled histories. {LARGER}")
        if count <= 0:
            return
        if self.continuous:
            table = sampled_events(self.model, self.node_index, self.parameters, new_seed(generator), count)
        else:
            table = event_table(self._stepped(self.groups, count, generator), self.declaration)
        write_csv(table, self.folder / "events.csv", self.clock.origin)

    def derived(self, generator: Generator) -> None:
        """The functions of the parameters are written even if the histories then fail."""
        own = self.declaration.derived
        start = min(g.start for g in self.groups)
        declared = self.declaration if self.continuous else None
        found = of_parameters(declared, self.parameters, own, self.config.output.horizons, start)
        try:
            if self.config.output.samples > 0 and self.continuous:
                found += self._counts()
        finally:
            if found:
                write_csv(pd.DataFrame(found), self.folder / "derived.csv")
            self.findings.sections.append(derived_section(found, dict(own), bool(self.parameters.draws), self.clock))

    def _counts(self) -> list[Quantity]:
        if self._summaries is None:
            self.notes.append(f"The study is too large for counts of jumps and their sources. {LARGER}")
            return []
        counts = self._summaries.counts
        if self.declaration.channels:
            write_csv(counts.sources(), self.folder / "sources.csv")
        if (effective := counts.effective(CHAINS)) < min(FEWEST_FOR_INTERVALS, counts.samples / 4):
            self.findings.warnings.append(
                f"The counts of jumps and their sources are rough, and their intervals may be too narrow: the "
                f"sampler mixes slowly, so its {counts.samples} histories are worth about {effective:.0f}. "
                "Raise output.effort."
            )
        elif counts.samples < KEPT:
            self.notes.append(
                f"Counts of jumps and their sources rest on only {counts.samples} histories"
                f"{', too few for intervals' * (counts.samples < FEWEST_FOR_INTERVALS)}. output.effort raises that."
            )
        return self._summaries.quantities

    def responses(self, generator: Generator) -> None:
        """Write ``responses.csv``."""
        table = response_table(self.model, self.study.train, self.parameters, new_seed(generator))
        write_csv(table, self.folder / "responses.csv")
        self.findings.sections.append(responses_section(table, self.declaration, self.study))

    def scenarios(self, generator: Generator) -> None:
        """Write ``scenarios.csv``."""
        assert self.what_if is not None
        seed = new_seed(generator)
        wanted = self.config.what_if.samples
        sampler = HistorySampler(self.model, self.node_index, seed)
        affordable = sampler.affordable(self.effort * self.budget.scenarios, self.parameters)
        if (count := min(wanted, max(affordable, FEWEST_FOR_INTERVALS))) < wanted:
            self.notes.append(f"Each scenario has {count} paths, as the study is too large for {wanted}. {LARGER}")
        table = compare(sampler, self.what_if, self.parameters, count, seed)
        write_csv(table, self.folder / "scenarios.csv", self.clock.origin)
        source = f"{count} paths, with the parameters {self._held}."
        self.findings.sections.append(scenarios_section(table, self.what_if, self.declaration, self.clock, source))

    def pictures(self, generator: Generator) -> None:
        """The report's states over time, and its routes of infection."""
        groups = shown_groups(self.groups)
        found = self._summaries
        if stays := found.bands if found else self._few_histories(groups, generator):
            course = TimeCourse.of_stays(stays, len(self.model.states))
            source = f"Lines are means of {stays.samples} histories that fit the results, and bands hold 90% of them."
            source += f" The parameters are {self._held}."
        else:
            chosen = set(groups)
            course = TimeCourse.of_posteriors([each for each in self.posteriors if each.group in chosen])
            source = f"Lines follow marginals.csv, for the study is too large for bands. {LARGER}"
        source = "These are the first of the study. " * (len(course.node_index.groups) < len(self.groups)) + source
        self.findings.sections += [
            counts_section(course, self.model.states, source, self.clock, self._forecast),
            map_section(course, self.model, self.clock, self._forecast),
        ]
        if found is not None and self.declaration.channels and self.config.output.samples > 0:
            self.findings.sections.append(routes_section(found.counts, self.clock))

    def _few_histories(self, groups: list[Group], generator: Generator) -> Stays | None:
        if (most := self._affordable(groups, self.budget.bands)) < self.budget.fewest_histories:
            return None
        if self.continuous:
            given = self.model, NodeIndex(groups), self.parameters, new_seed(generator), self.effort
            return summarise_posterior(*given, min(most, KEPT)).bands
        return self._stepped(groups, self.budget.fewest_histories, generator)

    @property
    def _held(self) -> str:
        return "drawn too" if self.parameters.draws and self.continuous else "held at their values"

    def checks(self, generator: Generator) -> None:
        """Set the data against what the model expects."""
        groups = self.groups
        if self.declaration.recorded:
            return self._check_records(generator)
        if not (kept := thin(groups, self.step, self.effort * self.budget.checks)):
            return self.notes.append(f"The study is too large to set results against expectations. {LARGER}")
        scope = f" From a random {len(kept):,} of the {len(groups):,} groups." * (len(kept) < len(groups))
        facts = predict_results(self.model, self.model.batch(kept, self.step)), self.declaration, NodeIndex(kept)
        expected, warnings = expected_section(*facts, self.clock, scope)
        self.findings.sections += [expected, surprises_section(*facts, self.clock, scope)]
        self.findings.warnings += warnings

    def _check_records(self, generator: Generator) -> None:
        if self._summaries is None:
            return self.notes.append(f"The study is too large to set recorded jumps against expectations. {LARGER}")
        stays = self._summaries.kept
        rng = np.random.default_rng(new_seed(generator))
        found = list(recorded_jumps(Hazards(self.model, stays.node_index, rng), stays))
        section, warnings = recorded_section(found, self.declaration, self.clock, is_tested(self.groups))
        self.findings.sections.append(section)
        self.findings.warnings += warnings

    @cached_property
    def _summaries(self) -> PosteriorSummaries | None:
        """Counts and pictures share it, so it has a random stream of its own."""
        most = self._affordable(self.groups, self.budget.bands)
        if not self.continuous or most < self.budget.fewest_histories:
            return None
        seed = stream_seed(ASSESSMENT, self.config.seed, 100)
        until = math.inf if self._forecast is None else self._forecast
        return summarise_posterior(self.model, self.node_index, self.parameters, seed, self.effort, most, until)

    def _affordable(self, groups: list[Group], budget: float) -> int:
        """How many histories of these groups it buys."""
        budget *= self.effort
        count = (budget / work(groups, self.step) - SMC_COST) / self.budget.history
        if not self.continuous:
            return int(self.budget.of_modules * budget / self._module_work / count_nodes(groups)) - 6 * CHAINS
        if ExactHistories.suits(self.model, groups):
            count = max(count, budget / ExactHistories.work(self.model, groups))
        return int(count)

    @cached_property
    def _module_work(self) -> float:
        """Of one sweep, for each node."""
        largest = max(self.groups, key=lambda group: len(group.nodes))
        chains = Chains(
            self.model, self.groups[:: 1 + len(self.groups) // 8] if len(largest.nodes) < 50 else [largest], 1
        )
        chains.sweep(1, 0)
        return chains.work / count_nodes(chains.groups)

    def _stepped(self, groups: list[Group], count: int, generator: Generator) -> Stays:
        """Histories of a module."""
        chains = self.sampler.chains(self.model, groups, generator)
        chains.sweep(4, 0)
        drawn = list[Events]()
        while len(drawn) < count:
            chains.sweep(1, 0)
            drawn += map(chains.history, range(chains.count))
        return Stays.of(NodeIndex(groups), drawn[:count])

    @cached_property
    def _forecast(self) -> float | None:
        """Where it begins. The end of a simulated study only closes its window, and asks for none."""
        data = self.config.data
        if data.kind != "panel" or data.truth is not None or data.end is None:
            return None
        return last if (last := last_seen(self.groups)) < self.groups[0].end else None

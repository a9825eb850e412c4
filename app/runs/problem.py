"""A problem joins a kind of data to its system, its networks and its results."""

import time
from abc import ABC, abstractmethod
from contextvars import ContextVar
from copy import deepcopy
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import TYPE_CHECKING, Any

import torch
from torch import Generator

from app.config.declare import declare
from app.config.schema import Config
from app.errors import InputError
from app.inference.method import Method
from app.inference.posterior import GroupPosterior
from app.model.declaration import Declaration
from app.model.declared import DeclaredSystem
from app.model.own_rates import OwnRatesSystem
from app.model.rates import Rates
from app.model.start import choose_starts, precondition
from app.model.study import Study
from app.model.system import LatentSystem
from app.reports.page import Findings
from app.reports.scores import score_marginals, score_rates
from app.reports.tables import write_marginals
from app.runs.assessment import Assessment
from app.seeding import NETWORKS, stream_seed
from app.training.checkpoints import Checkpoint
from app.training.start import rescale_start
from app.twists.learned import build_method
from datamodules.fire.options import KINDS as FIRE_KINDS
from datamodules.panel import read_panel

if TYPE_CHECKING:
    from datamodules.base import StudyDataModule

PROGRESS_NODES = 512  # of the test data, for the scores during training
OWN_RATES: ContextVar[Rates | None] = ContextVar("own_rates", default=None)  # set by app.api: no config can hold them


@dataclass
class Outcome:
    metrics: dict[str, float]  # with `seconds`, for the computation alone
    notes: list[str] = field(default_factory=list)
    images: dict[str, Path] = field(default_factory=dict)
    posteriors: list[GroupPosterior] = field(default_factory=list)  # of the test data
    findings: Findings = field(default_factory=Findings)


class Problem(ABC):
    """Building one reads and checks the data. Given a checkpoint, `system` takes its parameters."""

    study: Study
    system: LatentSystem
    rate_names: list[str]
    extras: dict[str, Any]  # stored in checkpoints

    def __init__(self, config: Config) -> None:
        self.config, self.rate_names, self.extras = config, [], {}

    @abstractmethod
    def data_module(self) -> "StudyDataModule":
        """For training alone, as it imports Lightning."""

    @abstractmethod
    def build_method(self) -> Method: ...

    @abstractmethod
    def prepare_fit(self) -> list[str]:
        """Check and settle the starting values. Returns notes for the user."""

    @abstractmethod
    def progress(self, system: LatentSystem, method: Method, generator: Generator) -> dict[str, float]:
        """Quick scores, during training."""

    @abstractmethod
    def conclude(self, system: LatentSystem, method: Method, generator: Generator, folder: Path) -> Outcome:
        """Infer on the test data, and write this kind's own result files."""


class GraphProblem(Problem):
    system: DeclaredSystem

    def __init__(self, config: Config, checkpoint: Checkpoint | None, fitting: bool = False) -> None:
        super().__init__(config)
        self.declaration = declaration_at(config, checkpoint, fitting)
        if config.data.kind == "sirs":
            from datamodules.sirs import simulate_sirs  # networkx is slow to import

            self.study = simulate_sirs(config.data, self.declaration, config.output.every, config.seed)
        else:
            self.study = read_panel(config.data, self.declaration, config.output.every)
        if self.declaration.unset:
            self.declaration = choose_starts(self.declaration, self.study.train)
        self.system = DeclaredSystem(self.declaration)
        self.rate_names = self.declaration.rate_names
        self.fitted: list[str] = []

    def data_module(self) -> "StudyDataModule":
        from datamodules.graphs import PanelDataModule, SirsDataModule

        config = self.config
        source = SirsDataModule if config.data.kind == "sirs" else PanelDataModule
        module = source(config.data, self.declaration, config.output.every, config.seed)
        module.study = self.study  # it is read already
        return module

    def build_method(self) -> Method:
        return build_method(self.system, self.study.train, self.config.inference, self.config.network)

    def prepare_fit(self) -> list[str]:
        for name, value in self.system.named.pinned.items():
            raise InputError(
                f"model.parameters.{name}: a fit cannot move from {value:g}, the edge of what is allowed. "
                "Start it inside, or list it under model.fixed to hold it there."
            )
        if not self.system.named.names:
            raise InputError("model.parameters: nothing to fit. Name a rate or probability, or use app.infer.")
        self.fitted = self.system.named.names if self.config.training.rounds else []
        groups, notes = self.study.train, []
        if unset := self.declaration.unset:
            starts = ", ".join(f"{name} = {self.declaration.parameters[name]:.3g}" for name in unset)
            notes.append(f"model.parameters leaves these open, so the fit starts from {starts}.")
        if self.config.training.rescale_start and (factor := rescale_start(self.system, groups)) != 1:
            notes.append(
                f"The starting rates were far from the data's time scale, and were multiplied by {factor:.3g}."
            )
        precondition(self.system, groups)
        return notes

    def progress(self, system: LatentSystem, method: Method, generator: Generator) -> dict[str, float]:
        from app.training.metrics import MarginalScores  # torchmetrics is slow to import

        test = self.study.test
        count = max(1, PROGRESS_NODES * len(test) // sum(len(group.nodes) for group in test))
        posteriors = [] if test[0].truth is None else method.posterior(system, test[:count], generator)
        return {name: float(value) for name, value in MarginalScores()(posteriors).items()}

    def conclude(self, system: LatentSystem, method: Method, generator: Generator, folder: Path) -> Outcome:
        study, started = self.study, time.perf_counter()
        posteriors = method.posterior(system, study.test, generator)
        seconds = time.perf_counter() - started
        sizes = [len(posterior.group.nodes) for posterior in posteriors]
        metrics = {
            "log_likelihood": sum(posterior.log_likelihood for posterior in posteriors),
            "ess": sum(posterior.ess * size for posterior, size in zip(posteriors, sizes, strict=True)) / sum(sizes),
            **score_marginals(posteriors),
            **score_rates(system.values(), study.true_parameters, self.rate_names),
            "seconds": seconds,
        }
        notes = []
        if method.options.method != "exact":
            metrics["step"] = method.step(system, study.test)
        if method.reports_filtering(system):
            metrics["filtering_marginals"] = 1
            notes.append(
                f"{method.options.method} has no twist, so marginals.csv holds filtering marginals, which ignore later "
                "results. For smoothing marginals set inference.marginals=paths or inference.sweeps."
            )
        write_marginals(posteriors, self.declaration.states, folder / "marginals.csv")
        free = deepcopy(self.system).to(system.rates.targets.device)  # `system` itself takes no gradients
        free.load_state_dict(system.state_dict())
        more = Assessment(self.config, self.declaration, study, free, method, posteriors, self.fitted, folder)
        more.run()
        return Outcome(metrics | more.metrics, notes + more.notes, posteriors=posteriors, findings=more.findings)


class OwnRatesProblem(GraphProblem):
    """The config's data, initial law and tests, with a rate module in place of its transitions."""

    system: OwnRatesSystem  # type: ignore[assignment]

    def __init__(self, config: Config, rates: Rates) -> None:
        super().__init__(config, None)
        self.system = OwnRatesSystem(self.declaration, rates)

    def prepare_fit(self) -> list[str]:
        if pinned := self.system.declared.named.pinned:
            raise InputError(f"model.parameters: start {', '.join(pinned)} inside the range that is allowed.")
        if not self.system.names:
            raise InputError("rates: nothing to fit. Give the module an nn.Parameter, or use infer.")
        self.fitted = self.system.names if self.config.training.rounds else []
        return []


def declaration_at(config: Config, checkpoint: Checkpoint | None, fitting: bool = False) -> Declaration:
    """The config's model, at the checkpoint's parameters if there is one."""
    declaration = declare(config, open_starts=fitting or checkpoint is not None)
    if checkpoint is None:
        return declaration
    stored = checkpoint["parameters"]
    if stored.keys() != declaration.parameters.keys():
        raise InputError(
            f"The checkpoint has the parameters {', '.join(stored) or '(none)'}, and this model has "
            f"{', '.join(declaration.parameters) or '(none)'}. Use the model in that run's config.yaml."
        )
    return replace(declaration, parameters={name: stored[name] for name in declaration.parameters}, unset=())


def build_problem(config: Config, checkpoint: Checkpoint | None = None, *, fitting: bool = False) -> Problem:
    """When `fitting`, the data give a start to the parameters that have no value."""
    torch.manual_seed(stream_seed(NETWORKS, config.seed))
    if config.data.kind in FIRE_KINDS:
        from app.runs.fire import FireProblem  # it imports this module

        return FireProblem(config, checkpoint)
    rates = OWN_RATES.get()
    return GraphProblem(config, checkpoint, fitting) if rates is None else OwnRatesProblem(config, rates)

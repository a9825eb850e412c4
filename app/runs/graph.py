"""A study on a graph, as a problem for `fit` and `infer`."""

import math
import time
from copy import deepcopy
from dataclasses import replace
from pathlib import Path

import pandas as pd
from torch import Generator

from app.config.declare import declare
from app.config.schema import Config
from app.errors import InputError
from app.inference.method import Method
from app.inference.sharing import Workers
from app.model.base import Model
from app.model.declaration import Declaration
from app.model.declared import DeclaredModel
from app.model.rates import Rates
from app.model.start import choose_starts, precondition
from app.problem import Outcome, Problem
from app.reports.curves import draw_overview
from app.reports.scores import score_marginals, score_rates
from app.reports.tables import write_marginals
from app.runs.assessment import Assessment
from app.training.checkpoints import Checkpoint
from app.training.start import rescale_start
from app.twists.build import build_method
from datamodules.panel import read_panel

PROGRESS_NODES = 512  # of the test data, for the scores during training


class GraphProblem(Problem):
    """With `rates`, the config gives the data, the initial law and the tests, and its transitions play no part."""

    def __init__(
        self, config: Config, checkpoint: Checkpoint | None, fitting: bool = False, rates: Rates | None = None
    ) -> None:
        super().__init__(config)
        self.declaration = declaration_at(config, checkpoint, fitting)
        if config.data.kind == "sirs":
            from datamodules.sirs import simulate_sirs  # networkx is slow to import

            self.study = simulate_sirs(config.data, self.declaration, config.output.every, config.seed)
        else:
            self.study = read_panel(config.data, self.declaration, config.output.every)
        if self.declaration.unset:
            self.declaration = choose_starts(self.declaration, self.study.train)
        self.model = self.declared = declared = DeclaredModel(self.declaration)
        if rates is not None:
            if shared := {name for name, _ in rates.named_parameters()} & set(self.declaration.parameters):
                raise InputError(
                    f"model.parameters.{min(shared)} is also a weight of the rate module. Rename one of them."
                )
            tests = dict(zip(declared.columns, declared.slots(len(declared.columns)), strict=True))
            self.model = Model(declared.initial, deepcopy(rates).double(), tests, declared.states)
        self.fitted: list[str] = []

    def build_method(self) -> Method:
        return build_method(self.model, self.study.train, self.config.inference, self.config.network)

    def prepare_fit(self) -> list[str]:
        for name, value in self.declared.named.pinned.items():
            raise InputError(
                f"model.parameters.{name}: a fit cannot move from {value:g}, the edge of what is allowed. "
                "Start it inside, or list it under model.fixed to hold it there."
            )
        if not self.model.names:
            remedy = "Name a rate or probability" if self.model is self.declared else "Give `rates` an nn.Parameter"
            raise InputError(f"model.parameters: nothing to fit. {remedy}, or use app.infer.")
        self.fitted = self.model.names if self.config.training.rounds else []
        groups, notes = self.study.train, []
        if unset := self.declaration.unset:
            starts = ", ".join(f"{name} = {self.declaration.parameters[name]:.3g}" for name in unset)
            notes.append(f"model.parameters leaves these open, so the fit starts from {starts}.")
        if self.config.training.rescale_start and (factor := rescale_start(self.declared, groups)) != 1:
            notes.append(
                f"The starting rates were far from the data's time scale, and were multiplied by {factor:.3g}."
            )
        precondition(self.model, groups)
        return notes

    def progress(self, model: Model, method: Method, generator: Generator) -> dict[str, float]:
        test = self.study.test
        count = max(1, PROGRESS_NODES * len(test) // sum(len(group.nodes) for group in test))
        return {} if test[0].truth is None else score_marginals(method.solve(model, test[:count], generator))

    def conclude(self, model: Model, method: Method, generator: Generator, folder: Path, workers: Workers) -> Outcome:
        study, started = self.study, time.perf_counter()
        posteriors = method.solve(model, study.test, generator, workers)
        seconds = time.perf_counter() - started
        metrics = {
            "log_likelihood": posteriors.log_likelihood,
            "ess": posteriors.ess,
            **score_marginals(posteriors),
            **score_rates(model.values(), study.true_parameters, model.rate_names),
            "seconds": seconds,
        }
        notes = []
        if (step := method.step(model, study.test)) < math.inf:
            metrics["step"] = step
        if method.reports_filtering(model):
            metrics["filtering_marginals"] = 1
            notes.append(
                f"{self.config.inference.method} has no twist, so marginals.csv holds filtering marginals, which "
                "ignore later results. For smoothing marginals set inference.marginals=paths or inference.sweeps."
            )
        write_marginals(posteriors, folder / "marginals.csv")
        free = deepcopy(self.model).to(model.device)  # `model` itself takes no gradients
        free.load_state_dict(model.state_dict())
        more = Assessment(self.config, self.declaration, study, free, method, posteriors, self.fitted, folder, workers)
        more.run()
        return Outcome(metrics | more.metrics, notes + more.notes, posteriors=posteriors, findings=more.findings)

    def overview(self, outcome: Outcome, ess: pd.DataFrame, folder: Path) -> dict[str, Path]:
        draw_overview(outcome.posteriors, self.model.states, ess, path := folder / "pictures" / "overview.png")
        return {"graph/overview": path}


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

"""A study on a graph, as a problem for `fit` and `infer`."""

import math
import time
from collections.abc import Collection
from copy import deepcopy
from dataclasses import replace
from pathlib import Path
from typing import Any

from torch import Generator

from app.answers.parameter_draws import ParameterDraws
from app.common.errors import InputError
from app.common.text import counted
from app.config.checkpoints import Checkpoint, part_of
from app.config.load import config_from_dict
from app.config.schema import Config
from app.estimation.mcmc.priors import Priors
from app.estimation.mcmc.target import divide
from app.estimation.newton import MaximumLikelihoodState
from app.inference.method import Method
from app.inference.sharing import Workers
from app.model.base import Model
from app.model.declaration import Declaration
from app.model.declared import DeclaredModel
from app.model.language.declare import declare
from app.model.language.same_model import check_same_model
from app.model.own_rates import import_rates, with_stand_ins
from app.model.ranges import out_of_range
from app.model.rates import Rates
from app.model.start import choose_starts, far_centres
from app.model.study import Group, count_nodes
from app.reports.page import ReportContent
from app.reports.scores import score_marginals, score_rates
from app.reports.summary import summarise, summary_section
from app.reports.tables import write_marginals
from app.runs.assessment import Assessment
from app.runs.draws import RunDraws
from app.runs.what_if import plan_what_if
from app.training.problem import Outcome, Problem
from app.training.scores import PosteriorScores
from app.training.start import prepare_weights, rescale_start
from app.twists.build import build_method
from datamodules.study.panel import read_panel


class GraphProblem(Problem):
    """With `rates` or `model.rates`, the config gives only the data, the initial law and the tests."""

    def __init__(
        self,
        config: Config,
        checkpoint: Checkpoint | None,
        fitting: bool = False,
        rates: Rates | None = None,
        names: Collection[str] = (),
    ) -> None:
        super().__init__(config)
        if config.model.rates and rates is not None:
            raise InputError("model.rates: `rates` is given too. Leave one out.")
        rates = import_rates(config) if config.model.rates else rates
        self.declaration = declaration_at(config, checkpoint, fitting, names, rates)
        if config.data.kind == "sirs":
            if rates is not None and not config.data.true_transitions:
                raise InputError("data.true_transitions: list the terms that draw the data, for a module cannot.")
            from datamodules.study.sirs import simulate_sirs  # networkx is slow to import

            self.study = simulate_sirs(config.data, self.declaration, config.output.every, config.seed)
            self.notes += self.declaration.notes
        else:
            self.study = read_panel(config.data, self.declaration, config.output.every)
        if fitting and not names and (centres := far_centres(self.declaration, self.study.train)):
            config.model.centres |= centres  # so that the run's config and checkpoint say what its rates mean
            self.declaration = replace(self.declaration, centres=config.model.centres)
            at = ", ".join(f"{name} = {centre:g}" for name, centre in sorted(centres.items()))
            self.notes.append(
                f"The rates are those at {at}, the mean, for 0 lies far from the data. model.centres sets this."
            )
        if self.declaration.unset:
            self.declaration = choose_starts(self.declaration, self.study.train)
        self.model = self.declared = declared = DeclaredModel(self.declaration, config)
        if rates is not None:
            if shared := {name for name, _ in rates.named_parameters()} & set(self.declaration.parameters):
                raise InputError(
                    f"model.parameters.{min(shared)} is also a weight of the rate module. Rename one of them."
                )
            self.model = Model(declared.initial, deepcopy(rates).double(), declared.tests, declared.states)
            try:
                if checkpoint is not None:
                    self.model.rates.load_state_dict(part_of(checkpoint, "final_model.rates"))
            except RuntimeError as error:
                raise InputError(f"{config.checkpoint} holds the weights of other rates than these.") from error
        self.what_if = plan_what_if(config.what_if, self.model, self.study, config.output.every)
        self.fitted: list[str] = []
        self.samples = fitting and bool(self.declaration.priors)
        self.inherited = {} if checkpoint is None else checkpoint["search"]
        self.inherited_draws = {} if checkpoint is None else checkpoint.get("parameter_draws", {})

    def build_method(self) -> Method:
        method = build_method(self.model, self.study.train, self.config.inference, self.config.network)
        if self.config.inference.method == "auto":
            self.notes.append(_choice(*method.divide(self.model, self.study.train)))
        if self.samples and not divide(self.declared, method, self.study.train)[0]:
            solved = method.divide(self.model, self.study.train)[0]
            self.notes += ["For the draws of the parameters, every group's paths are sampled."] * bool(solved)
        return method

    def prepare_fit(self) -> list[str]:
        for name, value in self.declared.named.pinned.items():
            raise InputError(
                f"model.parameters.{name}: a fit cannot move from {value:g}, the edge of what is allowed. "
                "Start it inside, or list it under model.fixed to hold it there."
            )
        if self.config.training.wake.batches == 0:  # sleep alone
            return []
        if not self.model.names:
            remedy = "Name a rate or probability" if self.model is self.declared else "Give `rates` an nn.Parameter"
            raise InputError(f"model.parameters: nothing to fit. {remedy}, or use app.infer.")
        self.fitted = self.model.names if self.config.training.rounds != 0 else []
        groups = self.study.train
        notes = []
        if unset := [name for name in self.declaration.unset if name not in self.declaration.hidden]:
            starts = ", ".join(f"{name} = {self.declaration.parameters[name]:.3g}" for name in unset)
            notes.append(f"model.parameters leaves these open, so the fit starts from {starts}.")
        if self.config.training.rescale_start and (factor := rescale_start(self.declared, groups)) != 1:
            notes.append(
                f"The starting rates were far from the data's time scale, and were multiplied by {factor:.3g}."
            )
        prepare_weights(self.model, groups)
        return notes + (Priors.of(self.model).notes() if self.samples else [])

    def progress(self, model: Model, method: Method, generator: Generator, nodes: int = 512) -> dict[str, float]:
        """On about so many nodes of the test data, if their hidden states are known."""
        test = self.study.test
        if test[0].truth is None:
            return {}
        scores = PosteriorScores(sync_on_compute=False)  # only the first rank is here
        scores.update(method.quick().solve(model, test[: max(1, nodes * len(test) // count_nodes(test))], generator))
        return {name: float(value) for name, value in scores.compute().items()}

    def conclude(self, model: Model, method: Method, generator: Generator, folder: Path, workers: Workers) -> Outcome:
        study = self.study
        notes = []
        free = deepcopy(self.model).to(model.device)  # `model` itself takes no gradients
        free.load_state_dict(model.state_dict())
        held = self.config.model.overriding
        drawn = RunDraws.of_fit(free, self.estimator_state) or RunDraws.of_checkpoint(free, self.inherited, held)
        if drawn and not method.is_continuous(model):
            drawn = None
            notes.append(f"{self.config.inference.method} takes the checkpoint's medians, and none of its draws.")
        if drawn:
            parameters = ParameterDraws(free.values(), drawn.pooled)
            findings = drawn.findings()
        else:
            parameters = ParameterDraws.restored(free.values(), self.inherited_draws, held)
            findings = ReportContent()
        search = MaximumLikelihoodState.restored(self.estimator_state) if "origin" in self.estimator_state else None
        fitted = [] if drawn else self.fitted  # draws need no curvature, and have their own diagnostics
        more = Assessment(
            self.config, self.declaration, study, free, parameters, self.what_if, folder, findings,
            method, fitted, search, workers,
        )  # fmt: skip
        more.settle()
        model.load_state_dict(free.state_dict())
        started = time.perf_counter()
        posteriors = method.solve(model, study.test, generator, workers)
        if drawn:
            posteriors = drawn.average(method, posteriors, generator)
            notes += drawn.notes
        seconds = time.perf_counter() - started
        metrics = {
            "log_likelihood": posteriors.log_likelihood,
            "ess": posteriors.ess,
            **score_marginals(posteriors),
            **score_rates(model.values(), study.true_parameters, model.rate_names),
            "seconds": seconds,
        }
        if (step := method.step(model, study.test)) < math.inf:
            metrics["step"] = step
        if method.reports_filtering(model):
            metrics["filtering_marginals"] = 1
            notes.append(
                f"{self.config.inference.method} has no twist, so marginals.csv holds filtering marginals, which "
                "ignore later results. For smoothing marginals set inference.marginals=paths or inference.sweeps."
            )
        write_marginals(posteriors, folder / "marginals.csv", study.origin)
        more.run(posteriors)
        metrics |= drawn.finish(more.findings, folder) if drawn else {}
        more.findings.opening.append(summary_section(summarise(study, model)))
        for fault in out_of_range(self.declaration, self.declaration.parameters | model.values()):
            more.findings.warnings.append(f"{fault} It was held at its limit, so do not quote these estimates.")
        stored = {"parameter_draws": more.parameters.stored()} if fitted else {}
        stored |= {"search": search.stored()} if search and search.settled else {}  # profiles may have moved its peak
        metrics |= more.metrics
        if math.isnan(posteriors.log_likelihood) and not self.config.inference.likelihood:
            metrics = {name: value for name, value in metrics.items() if "likelihood" not in name and name != "aic"}
        return Outcome(metrics, notes + more.notes, {}, posteriors, more.findings, stored=stored)


def _choice(exact: list[Group], sampled: list[Group]) -> str:
    parts = [
        f"{verb} {counted(len(groups), 'connected group')} "
        f"of up to {counted(max(len(group.nodes) for group in groups), 'node')} {how}"
        for verb, groups, how in (("solves", exact, "exactly"), ("samples", sampled, "with `guided`"))
        if groups
    ]
    return f"inference.method=auto {', and '.join(parts)}."


def declaration_at(
    config: Config,
    checkpoint: Checkpoint | None,
    fitting: bool = False,
    names: Collection[str] = (),
    rates: Rates | None = None,
) -> Declaration:
    """The config's model, at the checkpoint's parameters if there is one. `names` are never read as arithmetic."""
    stored = {} if checkpoint is None else checkpoint["parameters"]
    if checkpoint is not None:  # its rates hold at its own centres
        config.model.centres = checkpoint["config"]["model"].get("centres", {})
        if checkpoint["config"]["model"].get("rates") and rates is None:
            raise InputError(
                "The checkpoint's rates are a module, which is imported only if your own config names it. If you "
                "trust that run, give its config.yaml as --config."
            )

    def declared(config: Config, **options: Any) -> Declaration:
        return declare(config if rates is None else with_stand_ins(config, rates), **options)

    declaration = declared(config, open_starts=fitting or checkpoint is not None, stored=[*stored, *names])
    if checkpoint is None:
        if not fitting and set(declaration.weights) - config.model.parameters.keys():
            raise InputError("model: a learned response or a network has no values yet. Give a fit's `checkpoint`.")
        return declaration
    if rates is not None:  # the module's own weights come from the checkpoint's tensors
        stored = {name: value for name, value in stored.items() if name in declaration.parameters}
    if stored.keys() != declaration.parameters.keys():
        raise InputError(
            f"The checkpoint has the parameters {', '.join(stored) or '(none)'}, and this model has "
            f"{', '.join(declaration.parameters) or '(none)'}. Use the model in that run's config.yaml."
        )
    if rates is None:
        check_same_model(declare(config_from_dict(checkpoint["config"]), open_starts=True, stored=stored), declaration)
    given = declaration.parameters
    kept = config.model.overriding
    for name in set(kept) - (given.keys() - set(declaration.unset)):
        raise InputError(f"model.overriding: `{name}` has no value in model.parameters. Give it one, or remove it.")
    replaced = [
        name for name in given if name in config.model.parameters and name not in kept and given[name] != stored[name]
    ]
    config.model.parameters = {name: given[name] if name in kept else stored[name] for name in given}  # what is used
    declaration = declared(config, stored=stored)
    notes = []
    if replaced:
        notes.append(
            f"The checkpoint's values replace those that the config gives for {', '.join(replaced)}. To change one, "
            "set it on the command line, or with `parameters=` in Python."
        )
    if kept:
        notes.append(
            f"These replace the checkpoint's values: {', '.join(f'{name} = {given[name]:g}' for name in kept)}."
        )
    return replace(declaration, notes=(*declaration.notes, *notes))

"""Every config key, with its default, its limits and its line in ``--help``."""

from dataclasses import dataclass, field
from typing import Any

from app.config.data import DataOptions
from app.config.fire import FireOptions
from app.config.inference import InferenceOptions
from app.config.option import option
from app.config.training import TrainingOptions


@dataclass
class ModelOptions:
    states: list[Any] = option([], "The states' labels. With data.kind=sirs the whole model defaults to SIRS.")
    initial: Any = option(None, "State -> probability, or `observed` to condition on the first results.")
    initial_by: str | None = option(None, "A covariate. `initial` then has one law for each of its values.")
    recorded: list[Any] = option([], "States into which every jump is seen, at its exact time. See data.events.")
    stages: dict[Any, Any] = option({}, "State -> the number of equal stages in a stay, or {number, start: first}.")
    transitions: list[Any] = option([], "Terms {jump: A -> B, rate, contact, layer, covariates, ...}; they add up.")
    rates: dict[str, Any] = option({}, "{class_path, init_args}: a torch module of your own, in place of transitions.")
    emissions: dict[Any, Any] = option(
        {}, "Column -> true state -> result -> probability, or a numeric law. Default: `state`."
    )
    censored: dict[Any, Any] = option({}, "Column -> a result that only narrows it down -> the results it may be.")
    parameters: dict[str, Any] = option({}, "Name -> value: where fit starts, and what infer and simulate use.")
    derived: dict[str, Any] = option({}, "Name -> arithmetic on the parameters, as in spread / recovery: derived.csv.")
    centres: dict[str, float] = option(
        {}, "Covariate -> the value at which rates hold. Default: 0, unless that is far off."
    )
    overriding: list[str] = option([], "Parameters whose value beats a checkpoint's: those set on the command line.")
    fixed: list[str] = option([], "Parameters that fit leaves at their value.")
    priors: dict[str, Any] = option({}, "Name -> {interval: [lower, upper]}, of 95%. fit then samples the posterior.")


@dataclass
class NetworkOptions:
    encoder: str = option("sparse", "transformer: the paper's dense encoder.", choices=("sparse", "transformer"))
    width: int = option(32, "Width of a node's embedding.", at_least=1)
    layers: int = option(2, "Rounds of message passing or attention.", at_least=1)
    table_width: int = option(16, "TwistNet: width of the pooled table.", at_least=1)
    aggregator_width: int = option(0, "TwistNet: hidden units on that table; 0: it is the hidden layer.", at_least=0)
    linear_term: bool = option(True, "TwistNet: let one pooled channel bypass the MLP.")
    pair_rank: int = option(4, "TwistNet with the guide: rank of the terms on edges; 0: none.", at_least=0)
    pooling: str = option(
        "sum",
        "nasx, tag-dre: sum the nodes' own states' outputs, or average all, as the paper.",
        choices=("sum", "mean"),
    )
    results_ahead: int = option(2, "How many of each node's coming results the encoder sees.", at_least=1)
    general: bool = option(False, "Show the encoder the rates, so that it serves other parameters and tests.")
    node_features: bool = option(False, "Show the encoder the nodes' feature vectors.")
    heads: int = option(4, "transformer: attention heads.", at_least=1)
    edge_width: int = option(8, "transformer: width of an edge's embedding.", at_least=1)
    global_width: int = option(32, "transformer: width of the graph's embedding.", at_least=1)


@dataclass
class OutputOptions:
    every: float | None = option(None, "Report marginals at this spacing. Default: at the visits.", above=0)
    intervals: bool = option(True, "fit: 95% intervals in parameters.csv.")
    likelihood_error: bool = option(True, "Repeat the sampler for the log-likelihood's Monte Carlo error.")
    samples: int = option(
        10, "Histories in events.csv. 0: none, and no sources or counts of jumps.", at_least=0, at_most=100_000
    )
    report: bool = option(True, "Write report.html.")
    effort: float = option(1.0, "Scales the work allowed for the four above, and their size limits.", above=0)
    horizons: list[float] = option([], "Without contacts: transition probabilities over these times.", above=0)
    time_unit: str | None = option(None, "The report's word for one unit of time, such as week. Dates count days.")


@dataclass
class WhatIfOptions:
    scenarios: dict[str, Any] = option(
        {}, "Name -> {parameters: {spread: spread / 2}, close: [layers]}: scenarios.csv."
    )
    start: Any = option(None, "The time or date from which they hold, until data.end. Default: the last result.")
    samples: int = option(400, "Paths for each scenario.", at_least=2, at_most=100_000)


@dataclass
class WandbOptions:
    mode: str = option(
        "auto",
        "auto: online when logged in, unless W&B is set to offline or disabled.",
        choices=("auto", "online", "offline", "disabled"),
    )
    project: str = option("latent-ips", "The W&B project. WANDB_PROJECT replaces the default.")
    entity: str | None = option(None, "The W&B team or user.")
    name: str | None = option(None, "The run's name. Default: that of a numbered folder, else W&B's choice.")
    pictures: bool | None = option(None, "Whether to log pictures. Default: only of simulated data.")


@dataclass
class Config:
    out: str | None = option(None, "The run's folder. Default: a new one under runs/.", path=True)
    seed: int = option(0, "Same seed, same machine, same result.", at_least=0)
    resume: bool = option(False, "fit: go on from the last checkpoint in `out`. auto: if there is one.")
    checkpoint: str | None = option(None, "infer, simulate: take parameters and networks from this file.", path=True)
    data: DataOptions = field(default_factory=DataOptions)
    model: ModelOptions = field(default_factory=ModelOptions)
    fire: FireOptions = field(default_factory=FireOptions)
    inference: InferenceOptions = field(default_factory=InferenceOptions)
    network: NetworkOptions = field(default_factory=NetworkOptions)
    training: TrainingOptions = field(default_factory=TrainingOptions)
    output: OutputOptions = field(default_factory=OutputOptions)
    what_if: WhatIfOptions = field(default_factory=WhatIfOptions)
    wandb: WandbOptions = field(default_factory=WandbOptions)
    trainer: dict[str, Any] = option({}, "Passed to Lightning's Trainer: accelerator, devices, precision, ...")

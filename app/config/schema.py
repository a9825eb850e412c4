"""Every config key, with its default, its limits and its line in ``--help``."""

from dataclasses import dataclass, field
from typing import Any

from datamodules.options import DataOptions, option

METHODS = ("twistnet-kl", "twistnet-dre", "tag-dre", "nasx", "nasmc", "bpf", "guided", "mean-field", "exact")


@dataclass
class ModelOptions:
    states: list[Any] = option([], "The states' labels. With data.kind=sirs the whole model defaults to SIRS.")
    initial: Any = option(None, "State -> probability, or `observed` to condition on the first results.")
    transitions: list[Any] = option([], "Terms {jump: A -> B, rate: number or name, contact: state}; they add up.")
    emissions: dict[Any, Any] = option({}, "Column -> true state -> result -> probability. Default: `state`, exact.")
    parameters: dict[str, Any] = option({}, "Name -> value: where fit starts, and what infer and simulate use.")


@dataclass
class InferenceOptions:
    method: str = option("twistnet-kl", "How the posterior is computed.", choices=METHODS)
    guide: bool = option(True, "twistnet-kl: correct the guide (true), or be the whole twist as in the paper.")
    particles: int | None = option(None, "Particles per group. Default: 25, and 250 for bpf.", at_least=1)
    step: float | None = option(None, "Longest time step, in the data's unit. Default: from the rates.", above=0)
    sweeps: int | None = option(None, "Gibbs sweeps after SMC. Default: 20 with the guide, else 0.", at_least=0)
    chains: int = option(4, "Paths that the sweeps start from.", at_least=1)
    resample_below: float = option(0.5, "Resample below this ESS share; 1: at every step.", at_least=0, at_most=1)
    proposal: str = option("kernel", "euler: the paper's dt * rate * score, capped.", choices=("kernel", "euler"))
    temperature: float = option(1.0, "Power on the twist and the score.", above=0)
    marginals: str = option(
        "particles", "Without sweeps: the particles at each time, or their final paths.", choices=("particles", "paths")
    )
    guide_iterations: int = option(10, "Mean-field iterations of the guide.", at_least=1)


@dataclass
class NetworkOptions:
    encoder: str = option("sparse", "transformer: the paper's dense encoder.", choices=("sparse", "transformer"))
    width: int = option(32, "Width of a node's embedding.", at_least=1)
    layers: int = option(2, "Rounds of message passing or attention.", at_least=1)
    table_width: int = option(16, "TwistNet: width of the pooled table.", at_least=1)
    linear_term: bool = option(True, "TwistNet: let one pooled channel bypass the MLP.")
    pair_rank: int = option(4, "TwistNet with the guide: rank of the terms on edges; 0: none.", at_least=0)
    node_features: bool = option(False, "Show the encoder the nodes' feature vectors.")
    heads: int = option(4, "transformer: attention heads.", at_least=1)
    edge_width: int = option(8, "transformer: width of an edge's embedding.", at_least=1)
    global_width: int = option(32, "transformer: width of the graph's embedding.", at_least=1)


@dataclass
class SleepOptions:
    batches: int | None = option(None, "Simulated batches per round. Default: 1 with the guide, else 4.", at_least=0)
    reuse: int = option(4, "Optimizer steps on each batch.", at_least=1)
    batch_size: int | None = option(None, "Series per batch. Default: about 1,024 nodes.", at_least=1)
    times: int = option(16, "Grid steps drawn for each loss; 0: the full sum.", at_least=0)
    learning_rate: float = option(0.003, "Adam's, for the networks.", above=0)


@dataclass
class WakeOptions:
    batches: int = option(2, "Posterior batches per round, all under one lagged proposal.", at_least=1)
    reuse: int = option(1, "Optimizer steps on each batch.", at_least=1)
    batch_size: int | None = option(None, "Series per batch. Default: up to about 4,096 nodes.", at_least=1)
    times: int = option(0, "Grid steps drawn for each loss; 0: the full sum.", at_least=0)
    particles: int | None = option(None, "Default: inference.particles if set, else 10 (bpf: 250).", at_least=1)
    paths: str = option("one", "The loss on one resampled path per chain, or on all.", choices=("one", "all"))
    learning_rate: float = option(0.25, "Adam's, on log rates and log odds.", above=0)
    decay_after: int = option(12, "Batches after which that rate falls as 1 / batches; 0: never.", at_least=0)
    betas: list[float] = option([0.5, 0.9], "Adam's two decay rates.")


@dataclass
class TrainingOptions:
    rounds: int = option(30, "Rounds, each a sleep phase and a wake phase.", at_least=0)
    warmup: int | None = option(None, "Sleep batches before the first round, or before infer.", at_least=0)
    averaging: bool = option(True, "Report a running average of the weights, not the last step's.")
    rescale_start: bool = option(True, "Move starting rates that are far off the data's time scale onto it.")
    evaluate_every: int = option(10, "Rounds between scores on a few series with known truth; 0: none.", at_least=0)
    sleep: SleepOptions = field(default_factory=SleepOptions)
    wake: WakeOptions = field(default_factory=WakeOptions)


@dataclass
class OutputOptions:
    every: float | None = option(None, "Report marginals at this spacing. Default: at the visits.", above=0)


@dataclass
class WandbOptions:
    mode: str = option("auto", "auto: online when logged in.", choices=("auto", "online", "offline", "disabled"))
    project: str = option("latent-ips", "The W&B project.")
    entity: str | None = option(None, "The W&B team or user.")
    name: str | None = option(None, "The run's name. Default: its folder's.")


@dataclass
class Config:
    out: str | None = option(None, "The run's folder. Default: a new one under runs/.", path=True)
    seed: int = option(0, "Same seed, same machine, same result.", at_least=0)
    resume: bool = option(False, "fit: go on from the last checkpoint in `out`.")
    checkpoint: str | None = option(None, "infer, simulate: take parameters and networks from this file.", path=True)
    data: DataOptions = field(default_factory=DataOptions)
    model: ModelOptions = field(default_factory=ModelOptions)
    inference: InferenceOptions = field(default_factory=InferenceOptions)
    network: NetworkOptions = field(default_factory=NetworkOptions)
    training: TrainingOptions = field(default_factory=TrainingOptions)
    output: OutputOptions = field(default_factory=OutputOptions)
    wandb: WandbOptions = field(default_factory=WandbOptions)
    trainer: dict[str, Any] = option({}, "Passed to Lightning's Trainer: accelerator, devices, precision, ...")

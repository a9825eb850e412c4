"""The `training` section of a config."""

from dataclasses import dataclass, field

from app.options import option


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
    sweeps: int | None = option(None, "Default: 6 or inference.sweeps, whichever is fewer.", at_least=0)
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

"""The `training` section of a config."""

from dataclasses import dataclass, field

from app.config.option import option


@dataclass
class SleepOptions:
    batches: int | None = option(None, "Simulated batches per round. Default: 2 with the guide, else 8.", at_least=0)
    reuse: int = option(4, "Optimizer steps on each batch.", at_least=1)
    batch_size: int | None = option(None, "Series per batch. Default: about 1,024 nodes.", at_least=1)
    steps: list[float] = option([], "Each batch draws its time step from these. Default: inference.step.", above=0)
    times: int = option(16, "Grid steps drawn for each loss; 0: the full sum.", at_least=0)
    fresh_masks: bool = option(False, "Deal each visit's tests out among the nodes anew, as in the paper.")
    vary: float = option(
        0.0, "data.kind=sirs: each batch draws new graphs, visits and masks, and log rates this far off.", at_least=0
    )
    learning_rate: float = option(0.003, "Adam's, for the networks.", above=0)


@dataclass
class WakeOptions:
    batches: int | None = option(
        None,
        "Posterior batches per round, under one lagged proposal; 0: none. Default: 1 with sweeps, else 5.",
        at_least=0,
    )
    reuse: int | None = option(
        None, "Optimizer steps on each batch. Default: 2; with sweeps 10; a network: 25.", at_least=1
    )
    batch_size: int | None = option(None, "Series per batch. Default: up to about 4,096 nodes.", at_least=1)
    steps: list[float] = option([], "Each batch draws its time step from these. Default: inference.step.", above=0)
    times: int = option(0, "Without sweeps: grid steps drawn for each loss; 0: all.", at_least=0)
    particles: int | None = option(None, "Default: inference.particles if set, else 10 (bpf: 250).", at_least=1)
    paths: str = option("one", "Without sweeps: one resampled path, or all.", choices=("one", "all"))
    sweeps: int | None = option(
        None, "Before each optimizer step. Default: 2 with declared rates and sweeps.", at_least=0
    )
    learning_rate: float | None = option(None, "Adam's. Default: 0.15, and 0.03 for a network.", above=0)
    decay_after: int | None = option(
        None, "Steps after which that rate falls as 1 / steps; 0: never. Default: 25; a network: 200.", at_least=0
    )
    betas: list[float] = option([0.7, 0.9], "Adam's two decay rates.", at_least=0, below=1)

    def pace(self, for_network: bool = False) -> tuple[float, int]:
        """The learning rate, and the steps after which it decays."""
        rate, steps = (0.03, 200) if for_network else (0.15, 25)
        return self.learning_rate or rate, steps if self.decay_after is None else self.decay_after


@dataclass
class TrainingOptions:
    optimizer: str | None = option(
        None,
        "adam: gradient steps on batches. Default: newton for few parameters, unless the twist is learned.",
        choices=("adam", "newton"),
    )
    rounds: int | None = option(
        None,
        "At most; each is a sleep phase and a wake phase. Default: until the fit converges; 12 for adam.",
        at_least=0,
    )
    starts: int | None = option(
        None,
        "Climbs, all but one from random values. Default: several if two states' emissions are learned.",
        at_least=1,
    )
    draws: int = option(1000, "With model.priors: the effective draws wanted of every parameter.", at_least=1)
    warmup: int | None = option(None, "Sleep batches before the first round, or before infer.", at_least=0)
    warmup_reuse: int | None = option(None, "Optimizer steps on each of those. Default: sleep.reuse.", at_least=1)
    own_times: bool = option(False, "Each group draws its own sleep.times and wake.times, as in the paper.")
    averaging: bool = option(True, "Report a running average of the weights, not the last step's.")
    rescale_start: bool = option(True, "Move starting rates that are far off the data's time scale onto it.")
    evaluate_every: int = option(1, "Rounds between scores on a few series with known truth; 0: none.", at_least=0)
    sleep: SleepOptions = field(default_factory=SleepOptions)
    wake: WakeOptions = field(default_factory=WakeOptions)

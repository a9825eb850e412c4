"""The `inference` section of a config."""

from dataclasses import dataclass

from app.config.option import option

METHODS = ("auto", "twistnet-kl", "twistnet-dre", "tag-dre", "nasx", "nasmc", "bpf", "guided", "mean-field", "exact")


@dataclass
class InferenceOptions:
    method: str = option(
        "twistnet-kl", "How the posterior is computed. Default for your own tables: auto.", choices=METHODS
    )
    guide: bool = option(True, "twistnet-kl: correct the guide (true), or be the whole twist as in the paper.")
    twist: str | None = option(
        None, "A checkpoint, or the bundled `sirs`, whose twist needs no more training.", path=True
    )
    particles: int | None = option(None, "Particles per group. Default: 25, and 250 for bpf.", at_least=1)
    step: float | None = option(None, "Longest time step, in the data's unit. Default: from the rates.", above=0)
    sweeps: int | None = option(
        None, "Gibbs sweeps after SMC, until precise; 0: none. Default: 4 with the guide.", at_least=0
    )
    effort: float = option(1.0, "Scales the precision of those sweeps, and the work allowed for them.", above=0)
    likelihood: bool = option(True, "false: the sweeps give only the marginals, which is several times sooner.")
    resample_below: float = option(0.5, "Resample below this ESS share; 1: at every step.", at_least=0, at_most=1)
    proposal: str = option("kernel", "euler: the paper's dt * rate * score, capped.", choices=("kernel", "euler"))
    prior: str = option(
        "exponential", "euler: the paper's steps of dt * rate, and its wake loss.", choices=("exponential", "euler")
    )
    temperature: float = option(1.0, "Power on the twist and the score.", above=0)
    marginals: str = option(
        "particles", "Without sweeps: the particles at each time, or their final paths.", choices=("particles", "paths")
    )
    batch_nodes: int | None = option(
        None, "Nodes solved at once; ranks share out such chunks. Default: what suits the device.", at_least=1
    )
    memory: float = option(
        16.0, "GiB. Work is cut into chunks to fit; a connected group that cannot is refused.", above=0
    )
    guide_iterations: int | None = option(None, "Default: up to 30 for a declared model, else 10.", at_least=1)

    @property
    def guided(self) -> bool:
        """The paper's baselines never get the guide."""
        return self.method in ("auto", "guided", "mean-field") or (self.method == "twistnet-kl" and self.guide)

    @property
    def has_network(self) -> bool:
        return self.method not in ("auto", "bpf", "guided", "mean-field", "exact")

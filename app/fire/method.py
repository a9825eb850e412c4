"""The inference methods on fires: the usual ones, with encoders that read images."""

from dataclasses import replace

from jaxtyping import Float
from torch import Tensor

from app.fire.encoders import LightEncoder, UtaeEncoder
from app.fire.system import FireSystem, InitialLaw
from app.inference.method import Method
from app.inference.options import InferenceOptions
from app.model.batch import Batch, Steps
from app.twists.context import Encoder
from app.twists.learned import Dream, LearnedMethod
from app.twists.options import NetworkOptions

DEFAULT_STEP = 0.5  # days


class FireMethod(LearnedMethod):
    """Where the initial law is a prior, sleep also trains the first-observation encoder, which starts a prediction."""

    def __init__(self, system: FireSystem, options: InferenceOptions, network: NetworkOptions) -> None:
        grid, model = system.grid, system.options

        def encoder(role: str) -> Encoder:
            if model.networks == "utae":
                return UtaeEncoder(grid, model, network.width, options.guided, role)
            return LightEncoder(grid, network.width, options.guided, sees_states=role == "state")

        # A week has no edge list, so TwistNet has no terms on edges.
        super().__init__(options, replace(network, pair_rank=0), system.rates, encoder, strength=1.0)
        self.first_day = None if system.conditions_on_first_results else InitialLaw(grid, model, reads_detections=True)

    def sleep_loss(self, dream: Dream, steps: Steps, scale: float) -> Float[Tensor, ""]:
        loss = super().sleep_loss(dream, steps, scale)
        if self.first_day is None:
            return loss
        return loss - self.first_day(dream.proposal.batch).gather(1, dream.paths[:, 0, :1].long()).mean()


def build_fire_method(system: FireSystem, options: InferenceOptions, network: NetworkOptions) -> Method:
    options = replace(options, step=options.step or DEFAULT_STEP)
    return FireMethod(system, options, network) if options.has_network else Method(options)


def first_day_law(system: FireSystem, method: Method, batch: Batch) -> Float[Tensor, "node state"]:
    """The log-probabilities of the first states given the first detections. With no encoder, by Bayes' rule."""
    if isinstance(method, FireMethod) and method.first_day is not None:
        return method.first_day(batch)
    return (system.log_initial(batch) + system.log_potentials(batch.results[:, 0], batch.dtype)).log_softmax(-1)

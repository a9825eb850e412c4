"""The inference methods on fires: the usual ones, with encoders that read images."""

from dataclasses import replace
from functools import partial

from jaxtyping import Float, Int
from torch import Tensor

from app.common.errors import InputError
from app.config.inference import InferenceOptions
from app.config.schema import NetworkOptions
from app.fire.encoders import LightEncoder, UtaeEncoder
from app.fire.model import FireModel, InitialLaw
from app.inference.method import Method
from app.inference.smc.guide import Guide
from app.inference.smc.method import SMC
from app.model.batch import Batch
from app.twists.build import method_for
from app.twists.context import Encoder
from app.twists.learned import LearnedTwist, Recipe

DEFAULT_STEP = 0.5  # days


class FireTwist(LearnedTwist):
    """Where the initial law is a prior, sleep also trains the first-observation encoder, which starts a prediction."""

    def __init__(self, model: FireModel, network: NetworkOptions, recipe: Recipe, guide: Guide | None) -> None:
        grid, design = model.grid, model.options

        def encoder(role: str) -> Encoder:
            if design.networks == "utae":
                return UtaeEncoder(grid, design, network.width, guide is not None, role)
            return LightEncoder(grid, network.width, guide is not None, sees_states=role == "state")

        # A week has no edge list, so TwistNet has no terms on edges.
        super().__init__(recipe, guide, replace(network, pair_rank=0), model.rates, encoder, strength=1.0)
        self.first_day = None if model.conditions_on_first_results else InitialLaw(grid, design, reads_detections=True)

    def extra_loss(self, batch: Batch, paths: Int[Tensor, "node time path"]) -> Tensor | float:
        return 0.0 if self.first_day is None else -self.first_day(batch).gather(1, paths[:, 0, :1].long()).mean()


def build_fire_method(model: FireModel, options: InferenceOptions, network: NetworkOptions) -> Method:
    if options.method == "auto":
        raise InputError("inference.method=auto is for tables. For fires, use twistnet-kl or guided.")
    return method_for(replace(options, step=options.step or DEFAULT_STEP), partial(FireTwist, model, network))


def first_day_law(model: FireModel, sampler: SMC, batch: Batch) -> Float[Tensor, "node state"]:
    """The log-probabilities of the first states given the first detections. With no encoder, by Bayes' rule."""
    if (encoder := getattr(sampler.twist, "first_day", None)) is not None:
        return encoder(batch)
    return (model.log_initial(batch) + model.log_potentials(batch.results[:, 0], batch.dtype)).log_softmax(-1)

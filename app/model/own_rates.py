"""A user's own module as the rates of a run."""

import pkgutil
from collections.abc import Sequence
from dataclasses import replace
from itertools import permutations
from typing import Any

import torch
from jaxtyping import Float
from torch import Tensor, nn

from app.common.errors import InputError
from app.common.text import label, listing
from app.config.schema import Config
from app.model.batch import Batch, Steps
from app.model.language.formulas import Vocabulary
from app.model.language.terms import term_of
from app.model.rates import Occupancy, Rates

KEYS = ("class_path", "init_args", "jumps", "covariates")


class GraphRates(Rates):
    """Any torch-geometric network as the rates. Its outputs go through a softplus, and so are positive.

    Args:
        network: It maps each node's one-hot state, followed by its `covariates`, to one number for each jump.
        num_states: How many states a node can be in.
        jumps: As pairs of positions among the states. Default: all, in order.
        covariates: Columns of the study.
    """

    def __init__(
        self, network: nn.Module, num_states: int, jumps: Sequence[tuple[int, int]] = (), covariates: Sequence[str] = ()
    ) -> None:
        self.jumps = list(jumps or permutations(range(num_states), 2))
        super().__init__(num_states, self.jumps)
        self.network = network
        self.covariates = list(covariates)

    def forward(
        self, occupancy: Occupancy, batch: Batch, steps: Steps
    ) -> Float[Tensor, "node time particle state exit"]:
        columns = (batch.covariate(name, steps)[:, :, None].expand(occupancy.shape[:3]) for name in self.covariates)
        inputs = torch.cat([occupancy, *(each[..., None] for each in columns)], -1)
        outputs = batch.graph.convolve(self.network, inputs)
        if outputs.shape[-1] != len(self.jumps):
            raise InputError(f"rates: the network has {outputs.shape[-1]} outputs, for {len(self.jumps)} jumps.")
        places = [
            [self.jumps.index((source, target)) if target != source else 0 for target in row]
            for source, row in enumerate(self.targets.tolist())
        ]
        return nn.functional.softplus(outputs)[..., torch.tensor(places, device=outputs.device)] * self.allowed


def import_rates(config: Config) -> Rates:
    """The module that `model.rates` names. A checkpoint never supplies that key, for an import runs code."""
    given = config.model.rates
    if "class_path" not in given or given.keys() - KEYS:
        raise InputError(f"model.rates takes {listing(KEYS)}, as in {{class_path: my_rates.Threshold}}.")
    try:
        kind = pkgutil.resolve_name(str(given["class_path"]))
        if not (isinstance(kind, type) and issubclass(kind, nn.Module)):
            raise TypeError("it is no subclass of torch.nn.Module")
        module = kind(**given.get("init_args") or {})
    except (ImportError, AttributeError, TypeError, ValueError) as error:
        raise InputError(
            f"model.rates: `{given['class_path']}` cannot be built ({error}). Its file must be in the working folder "
            "or on PYTHONPATH, and init_args must suit it."
        ) from error
    states = tuple(map(label, config.model.states))
    if isinstance(module, Rates):
        for key in given.keys() & {"jumps", "covariates"}:
            raise InputError(f"model.rates.{key}: a subclass of Rates has its own. Remove the key.")
        return module
    terms = (
        term_of({"jump": jump, "rate": 1}, states, "model.rates.jumps", Vocabulary()) for jump in given.get("jumps", ())
    )
    return GraphRates(module, len(states), [term.jump for term in terms], list(map(label, given.get("covariates", ()))))


def with_stand_ins(config: Config, rates: Rates) -> Config:
    """Transitions that tell the readers which jumps and covariates there are, and that the edges matter."""
    model = config.model
    if not isinstance(rates, Rates):
        raise InputError(
            f"rates is a {type(rates).__name__}. Give a subclass of app.Rates, or wrap it in app.GraphRates."
        )
    given = {
        "transitions": model.transitions,
        "stages": model.stages,
        "priors": model.priors,
        "recorded": model.recorded,
    }
    for key in filter(given.get, given):
        raise InputError(f"Rates of your own take the place of a declared model's: leave out model.{key}, or them.")
    if config.output.horizons:
        raise InputError("output.horizons needs declared transitions. Leave out either it or `rates`.")
    if rates.num_states != len(model.states):
        raise InputError(
            f"rates has {rates.num_states} states, and model.states lists {len(model.states)}. Make them agree."
        )
    term: dict[str, Any] = {"rate": 1.0, "covariates": dict.fromkeys(rates.covariates, 0.0)}
    term |= {"contact": model.states[0]} if config.data.edges or config.data.layers else {}
    jumps = [
        f"{model.states[source]} -> {model.states[target]}" for source, row in enumerate(rates.exits) for target in row
    ]
    return replace(config, model=replace(model, transitions=[term | {"jump": jump} for jump in jumps], rates={}))

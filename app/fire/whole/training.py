"""Whole fires in the wake-sleep loop. There is no twist, and so no sleep: each round is a step of stochastic EM."""

from dataclasses import replace
from typing import Any, cast

import numpy as np
import torch
from torch import Tensor, nn

from app.common.errors import InputError
from app.estimation.estimators import Estimator, State, StepInfo
from app.fire.whole.chain import FireChain
from app.fire.whole.fitting import Fit
from app.fire.whole.learning import em_step, settled
from app.fire.whole.parameters import INTERIOR, Weights, from_numbers, named, to_numbers
from app.inference.method import Method, WakeBatch
from app.model.base import Model
from app.model.study import Group

REGRESSIONS = ("swept", "detection", "baseline")


class FireWeights(Model):
    """`Weights` as a module, for checkpoints. The kernels hold the rates and the emission, so it has no such parts."""

    complete: Tensor  # whether the regressions were fitted to these parameters
    contact_rates = None

    def __init__(self, weights: Weights, complete: bool) -> None:
        nn.Module.__init__(self)
        self.scales = weights.scales
        self.numbers = nn.Parameter(_doubles(to_numbers(weights.parameters)))
        self.take(weights, complete)

    @torch.no_grad()
    def take(self, weights: Weights, complete: bool) -> None:
        self.numbers.copy_(_doubles(to_numbers(weights.parameters)))
        self.register_buffer("complete", torch.tensor(complete))
        for name in REGRESSIONS:
            self.register_buffer(name, _doubles(getattr(weights, name)))
        # In one row, whose length is the same for weights that have none.
        own = weights.ongoing or weights
        row = _doubles([*to_numbers(own.parameters), *np.ravel(own.detection), *own.baseline])
        self.register_buffer("ongoing", row if weights.ongoing else row.new_full((len(row) + 1,), torch.nan))

    @staticmethod
    def read(state: dict[str, Tensor], scales: dict[str, list[float]]) -> Weights:
        """From a `state_dict`."""
        swept, detection, baseline = (state[name].tolist() for name in REGRESSIONS)
        weights = Weights(from_numbers(state["numbers"].tolist(), scales), swept, detection, baseline, scales)
        if state["ongoing"].isnan().any():
            return weights
        numbers, slopes, plain = state["ongoing"].split([len(state["numbers"]) + 1, np.size(detection), len(baseline)])
        own = from_numbers(numbers.tolist(), [INTERIOR, *scales])
        return replace(weights, ongoing=Weights(own, [], slopes.view(len(detection), -1).tolist(), plain.tolist()))

    @property
    def weights(self) -> Weights:
        return self.read(self.state_dict(), self.scales)

    def values(self) -> dict[str, float]:
        return named(self.weights.parameters)

    @property
    def device(self) -> torch.device:
        return self.numbers.device


class StochasticEM(Estimator):
    """Stochastic EM (Celeux and Diebolt, 1985), with one chain for each fire that is kept from round to round.

    The model holds each round's estimate, and at the end their mean over the last third, with its regressions.
    """

    model: FireWeights
    method: "FireChains"
    burn_in = 8  # steps of the chains before the first estimate

    def init(self, stored: State) -> State:
        if self.workers.count > 1:
            raise InputError("A fit on whole fires runs in one process. Leave out trainer.devices and any launcher.")
        self.fit = cast(Fit, self.method.fit)
        state = stored or {"chains": [], "estimates": _doubles([to_numbers(self.fit.start.parameters)])}
        rng = np.random.default_rng(0)  # it only jitters the first guesses
        self.chains = [FireChain(fire, self.fit.start.parameters, rng) for fire in self.fit.train]
        for chain, own in zip(self.chains, state["chains"], strict=False):
            chain.restore(own)
        return state

    def step(self, state: State, batch: WakeBatch) -> tuple[State, StepInfo]:
        rng = np.random.default_rng(batch.seed)
        for chain in self.chains:
            chain.rng = rng
        estimates = state["estimates"].tolist()
        given = from_numbers(estimates[-1], self.fit.scales)
        found = em_step(given, self.chains, 1 if state["chains"] else self.burn_in)
        estimates.append(to_numbers(found))
        if len(estimates) > (self.options.rounds or 0):
            self.model.take(self.fit.completed(settled(estimates[1:], self.fit.scales), rng), complete=True)
        else:
            self.model.take(replace(self.fit.start, parameters=found), complete=False)
        state = {"chains": [chain.stored() for chain in self.chains], "estimates": _doubles(estimates)}
        return state, StepInfo({"ignited_cells": sum(chain.lit.sum() for chain in self.chains)})


class FireChains(Method):
    """Metropolis-Hastings chains on each fire's jump times and hidden effects."""

    estimator = StochasticEM

    def __init__(self, fit: Fit | None) -> None:
        super().__init__()
        self.fit = fit

    def __deepcopy__(self, memo: dict) -> "FireChains":
        return self  # it learns nothing, and the fires are large

    def check(self, model: Model, groups: list[Group]) -> None:
        """Clutter can explain any hot spot."""


def _doubles(values: Any) -> Tensor:
    return torch.tensor(values, dtype=torch.float64)

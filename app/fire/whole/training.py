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
from app.fire.whole.learning import maximise
from app.fire.whole.parameters import INTERIOR, FireParameters, Weights, named, with_numbers
from app.inference.method import Method, WakeBatch
from app.model.base import Model
from app.model.study import Group

REGRESSIONS = ("swept", "detection", "baseline")


class FireWeights(Model):
    """`Weights` as a module, for checkpoints. The kernels hold the rates and the emission, so it has no such parts."""

    complete: Tensor  # whether the regressions were fitted to these parameters
    ongoing: Tensor

    def __init__(self, weights: Weights, complete: bool) -> None:
        nn.Module.__init__(self)
        self.scales, self.numbers = weights.scales, nn.Parameter(_doubles(list(named(weights.parameters).values())))
        self.take(weights, complete)

    @torch.no_grad()
    def take(self, weights: Weights, complete: bool) -> None:
        self.numbers.copy_(_doubles(list(named(weights.parameters).values())))
        self.register_buffer("complete", torch.tensor(complete))
        for name in REGRESSIONS:
            self.register_buffer(name, _doubles(getattr(weights, name)))
        # In one row, whose length is the same for weights that have none.
        own = weights.ongoing or weights
        row = _doubles([*named(own.parameters).values(), *np.ravel(own.detection), *own.baseline])
        self.register_buffer("ongoing", row if weights.ongoing else row.new_full((len(row) + 1,), torch.nan))

    @staticmethod
    def read(state: dict[str, Tensor], scales: dict[str, list[float]]) -> Weights:
        parameters = with_numbers(FireParameters(effects=dict.fromkeys(scales, 0.0)), state["numbers"].tolist())
        swept, detection, baseline = (state[name].tolist() for name in REGRESSIONS)
        weights = Weights(parameters, swept, detection, baseline, scales)
        if state["ongoing"].isnan().any():
            return weights
        numbers, slopes, plain = state["ongoing"].split([len(state["numbers"]) + 1, np.size(detection), len(baseline)])
        own = with_numbers(FireParameters(effects=dict.fromkeys([INTERIOR, *scales], 0.0)), numbers.tolist())
        return replace(weights, ongoing=Weights(own, [], slopes.view(len(detection), -1).tolist(), plain.tolist()))

    @property
    def weights(self) -> Weights:
        return self.read(self.state_dict(), self.scales)

    def values(self) -> dict[str, float]:
        return named(self.weights.parameters)

    @property
    def contact_rates(self) -> None:
        return None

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
        self.fit, self.chains = cast(Fit, self.method.fit), list[FireChain]()
        start = self.model.weights.parameters
        self.weights = replace(Weights.bundled(), parameters=start, scales=self.fit.scales, ongoing=None)
        return stored or {"chains": [], "estimates": self.model.numbers.detach()[None].clone()}

    def step(self, state: State, batch: WakeBatch) -> tuple[State, StepInfo]:
        rng, estimates, rounds = (
            np.random.default_rng(batch.seed),
            state["estimates"].tolist(),
            self.options.rounds or 0,
        )
        if not self.chains:
            start = np.random.default_rng(0) if state["chains"] else rng
            self.chains = [FireChain(fire, self.weights.parameters, start) for fire in self.fit.train]
            for chain, own in zip(self.chains, state["chains"], strict=False):
                chain.restore({name: each.numpy() for name, each in own.items()})
        given = with_numbers(self.weights.parameters, estimates[-1])
        for chain in self.chains:
            chain.rng = rng
            chain.model.use(given)
        for _ in range(1 if state["chains"] else self.burn_in):
            statistics = [chain.step() for chain in self.chains]
        found = maximise(given, self.chains, statistics)
        estimates.append(list(named(found).values()))
        if len(estimates) > rounds:
            mean = np.mean(estimates[-max(1, rounds // 3) :], 0)
            self.model.take(self.fit.completed(with_numbers(found, mean), rng), complete=True)
        else:
            self.model.take(replace(self.weights, parameters=found), complete=False)
        chains = [{name: torch.from_numpy(each) for name, each in chain.stored().items()} for chain in self.chains]
        ignited = sum((chain.times[:, 0] < np.inf).sum() for chain in self.chains)
        return {"chains": chains, "estimates": _doubles(estimates)}, StepInfo({"ignited_cells": ignited})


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

"""Whole fires in the wake-sleep loop. There is no twist, and so no sleep: each round is a step of stochastic EM."""

from dataclasses import dataclass, replace
from typing import Any, cast

import numpy as np
import torch
from torch import Tensor, nn

from app.common.errors import InputError
from app.fire.whole.chain import FireChain
from app.fire.whole.fitting import Fit
from app.fire.whole.learning import maximise
from app.fire.whole.parameters import INTERIOR, FireParameters, Weights, named, with_numbers
from app.inference.method import Method
from app.inference.sharing import Workers
from app.model.base import Model
from app.model.study import Group

SETTLE = 8  # steps of the chains before the first estimate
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

    def _load_from_state_dict(self, state: dict[str, Tensor], prefix: str, *others: Any) -> None:
        state.setdefault(f"{prefix}ongoing", torch.full_like(self.ongoing, torch.nan))  # older checkpoints have none
        super()._load_from_state_dict(state, prefix, *others)

    @staticmethod
    def read(state: dict[str, Tensor], scales: dict[str, list[float]]) -> Weights:
        parameters = with_numbers(FireParameters(effects=dict.fromkeys(scales, 0.0)), state["numbers"].tolist())
        swept, detection, baseline = (state[name].tolist() for name in REGRESSIONS)
        weights = Weights(parameters, swept, detection, baseline, scales)
        if "ongoing" not in state or state["ongoing"].isnan().any():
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


class FireChains(Method):
    """Metropolis-Hastings chains on each fire's jump times and hidden effects."""

    def __init__(self, fit: Fit | None, rounds: int) -> None:
        super().__init__()
        self.fit, self.rounds = fit, rounds

    def __deepcopy__(self, memo: dict) -> "FireChains":
        return self  # it learns nothing, and the fires are large

    def check(self, model: Model, groups: list[Group]) -> None:
        """Clutter can explain any hot spot."""

    def searches(self, model: Model) -> bool:
        return True

    def own_search(self, model: Model, stored: dict[str, Any], workers: Workers) -> "Rounds":
        if workers.count > 1:
            raise InputError("A fit on whole fires runs in one process. Leave out trainer.devices and any launcher.")
        return Rounds(cast(FireWeights, model), cast(Fit, self.fit), self.rounds, stored)


@dataclass
class State:
    chains: list[FireChain]  # one for each fire, kept from round to round
    estimates: list[list[float]]  # the start, then each round's
    settled = False  # the estimates never stop moving, so every round is taken

    def stored(self) -> dict[str, Any]:
        chains = [{name: torch.from_numpy(each) for name, each in chain.stored().items()} for chain in self.chains]
        return {"chains": chains, "estimates": _doubles(self.estimates)}


class Rounds:
    """The model holds each round's estimate, and at the end their mean over the last third, with its regressions."""

    def __init__(self, model: FireWeights, fit: Fit, rounds: int, stored: dict[str, Any]) -> None:
        self.model, self.fit, self.rounds, start = model, fit, rounds, model.weights.parameters
        self.weights = replace(Weights.bundled(), parameters=start, scales=fit.scales, ongoing=None)
        self.state = State([], stored["estimates"].tolist() if stored else [model.numbers.tolist()])
        if stored:
            self._begin(np.random.default_rng(0))
            for chain, own in zip(self.state.chains, stored["chains"], strict=True):
                chain.restore({name: each.numpy() for name, each in own.items()})

    def round(self, seed: int) -> dict[str, Tensor]:
        """Returns figures to log."""
        state, rng, first = self.state, np.random.default_rng(seed), not self.state.chains
        if first:
            self._begin(rng)
        given = with_numbers(self.weights.parameters, state.estimates[-1])
        for chain in state.chains:
            chain.rng = rng
            chain.model.use(given)
        for _ in range(SETTLE if first else 1):
            tallies = [chain.step() for chain in state.chains]
        found = maximise(given, state.chains, tallies)
        state.estimates.append(list(named(found).values()))
        if len(state.estimates) > self.rounds:
            mean = np.mean(state.estimates[-max(1, self.rounds // 3) :], 0)
            self.model.take(self.fit.completed(with_numbers(found, mean), rng), complete=True)
        else:
            self.model.take(replace(self.weights, parameters=found), complete=False)
        return {"ignited_cells": _doubles(sum((chain.times[:, 0] < np.inf).sum() for chain in state.chains))}

    def _begin(self, rng: np.random.Generator) -> None:
        self.state.chains = [FireChain(fire, self.weights.parameters, rng) for fire in self.fit.train]


def _doubles(values: Any) -> Tensor:
    return torch.tensor(values, dtype=torch.float64)

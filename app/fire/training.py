"""Fires in the wake-sleep loop. There is no twist, and so no sleep: each round is a step of stochastic EM."""

import json
from collections.abc import Sequence
from dataclasses import asdict, replace
from itertools import chain as joined
from pathlib import Path
from typing import cast

import numpy as np
import torch
from torch import Tensor, nn

from app.config.checkpoints import Checkpoint, part_of
from app.config.fire import FireModelOptions
from app.config.inference import InferenceOptions
from app.config.load import config_from_dict
from app.config.schema import Config, NetworkOptions
from app.estimation.estimators import GradientSteps, State, StepInfo
from app.fire import swept
from app.fire.chain import FireChain, draw_ignitions
from app.fire.effects import Effects
from app.fire.fire import Fire
from app.fire.learning import maximise, summarise
from app.fire.network import INTERIOR, FuelNetwork, Scales
from app.fire.parameters import START, FireParameters, from_numbers, named
from app.fire.wake import FuelLoss
from app.inference.method import Method, WakeBatch
from app.model.base import Model
from app.model.study import Group, count_nodes
from datamodules.fire.common import Mask


class FireModel(Model):
    """All that a fit learns. The kernels hold the rates and the emission, so it has no such parts.

    It starts from `START`, or from the `bundled` weights, which were fitted to VIIRS over North America in 2022.
    """

    numbers: Tensor  # the parameters
    swept: Tensor  # the law of swept ground
    effects: Tensor  # of each covariate on the log fuel, as a mean over the ignitions
    contact_rates = None
    has_network = True

    def __init__(self, scales: Scales, options: FireModelOptions, bundled: bool = False) -> None:
        nn.Module.__init__(self)
        stored = json.loads(Path(__file__).with_name("weights.json").read_bytes())
        self.network = FuelNetwork(scales, options)
        self.register_buffer("numbers", _doubles(named(FireParameters(**stored["parameters"]) if bundled else START)))
        self.register_buffer("swept", torch.tensor(stored["swept"], dtype=torch.float64))
        self.register_buffer("effects", torch.zeros(1 + len(scales), dtype=torch.float64))
        if bundled:
            self.network.linear.data[0, 0] = self.effects[0] = stored["effects"][INTERIOR]

    @property
    def law(self) -> FireParameters:
        return from_numbers(self.numbers.tolist())

    def fuelled(self, fire: Fire, end: float = 1e9) -> Fire:
        """With the network's fuel up to the time `end`."""
        return replace(fire, fuel=self.network.fuel(fire, end))

    def values(self) -> dict[str, float]:
        effects = zip(self.network.names, self.effects.tolist(), strict=True)
        return named(self.law) | {f"effect_{name}": value for name, value in effects}

    def as_json(self) -> str:
        """To six digits. The network's own weights are in the checkpoint alone."""
        effects = dict(zip(self.network.names, self.effects.tolist(), strict=True))
        text = json.dumps({"parameters": asdict(self.law), "effects": effects, "swept": self.swept.tolist()})
        return json.dumps(json.loads(text, parse_float=lambda text: float(f"{float(text):.6g}")), indent=1)

    @property
    def device(self) -> torch.device:
        return self.numbers.device


class StochasticEM(GradientSteps):
    """Each fire has one chain, which is kept from round to round. The ranks share the fires out.

    The parameters take an M-step, and the network takes gradient steps. In the end the parameters are their mean over
    the last third of the rounds, and the law of swept ground is fitted to any mapped fires.
    """

    model: FireModel
    method: "FireChains"
    averaged = False
    trains_network = True
    burn_in = 8  # steps of the chains before the first estimate
    batch_size = 48  # fires in a gradient step, unless `training.wake` says
    mapped_effort = 0.3  # a regression averages over cells and fires, so short chains do

    def init(self, stored: State) -> State:
        rank, ranks = self.workers.rank, self.workers.count
        by_size = sorted(range(len(self.method.fires)), key=lambda at: -len(self.method.fires[at].spots))
        rngs = {at: np.random.default_rng(at) for at in by_size[rank::ranks]}  # they only jitter the first guesses
        self.chains = {at: FireChain(self.method.fires[at], START, rng) for at, rng in rngs.items()}
        return stored or {"chains": [], "estimates": self.model.numbers.cpu()[None].clone()}

    def step(self, state: State, batch: WakeBatch) -> tuple[State, StepInfo]:
        model = self.model
        given = from_numbers(state["estimates"][-1].tolist())
        count = -(-(self.options.wake.batch_size or self.batch_size) // self.workers.count)
        fuelled = [at for at, chain in self.chains.items() if chain.fire.covariates or chain.fire.ongoing]
        chosen = np.random.default_rng(batch.seed).permutation(fuelled)[:count]
        losses = []
        found = {}
        for at, chain in self.chains.items():
            chain.rng = np.random.default_rng([batch.seed, at])
            chain.model.use(given)
            if at in fuelled:
                chain.model.fuel = cast(np.ndarray, model.network.fuel(chain.fire, chain.end))
            if state["chains"]:
                _restore(chain, state["chains"][at])
            for _ in range(1 if state["chains"] else self.burn_in):
                drawn = chain.step(by_link=at in chosen)
            if at in chosen:
                losses.append(FuelLoss(model.network, chain, drawn))
            found[at] = summarise(chain, drawn), np.flatnonzero(chain.lit), chain.times[chain.lit]

        def loss() -> Tensor:
            fit = sum(each() for each in losses) * len(fuelled) / max(len(losses), 1)
            return (fit - model.network.log_prior() / self.workers.count) / count_nodes(batch.groups)

        figures = self.descend(loss)
        shares, slopes = zip(*self.workers.each(lambda: (found, self._slopes(losses))), strict=True)
        summaries, lit, lives = zip(*(each for _, each in sorted(joined(*map(dict.items, shares)))), strict=True)
        estimates = torch.cat([state["estimates"], _doubles(named(maximise(summaries)))[None]])
        *slope, ignitions = np.sum(slopes, 0)
        model.effects.lerp_(model.effects.new_tensor(slope) / max(ignitions, 1), max(0.2, 1 / (len(estimates) - 1)))
        model.numbers.copy_(estimates[-1])
        if len(estimates) > (self.options.rounds or 0):
            model.numbers.copy_(estimates[-max(1, (len(estimates) - 1) // 3) :].mean(0))
            self._fit_swept(batch.seed)
        chains = [
            {name: torch.tensor(values) for name, values in (vars(fire.effects) | {"lit": cells, "lives": own}).items()}
            for fire, cells, own in zip(summaries, lit, lives, strict=True)
        ]
        return {"chains": chains, "estimates": estimates}, StepInfo(figures | {"ignited_cells": sum(map(len, lit))})

    def _slopes(self, losses: Sequence[FuelLoss]) -> np.ndarray:
        """The derivative of the ignitions' summed log fuel by each covariate, and last their number."""
        shift = torch.zeros(len(self.model.effects), device=self.model.device, requires_grad=True)
        total = sum((each.caused @ each.log_fuel(shift) for each in losses), 0 * shift.sum())
        return np.append(torch.autograd.grad(total, shift)[0].cpu(), sum(float(each.caused.sum()) for each in losses))

    def _fit_swept(self, seed: int) -> None:
        def examples(at: int) -> swept.Examples:
            fire, mapped, end = self.method.mapped[at]
            rng = np.random.default_rng([seed, at])
            draws = draw_ignitions(self.model.fuelled(fire, end), self.model.law, end, rng, self.mapped_effort)
            return swept.examples(fire, draws[::16], mapped)

        own = range(len(self.method.mapped))[self.workers.rank :: self.workers.count]
        if found := list(joined(*self.workers.each(lambda: [examples(at) for at in own]))):
            self.model.swept.copy_(self.model.swept.new_tensor(swept.fit_swept(found)))


class FireChains(Method):
    """Metropolis-Hastings chains on each fire's jump times and hidden effects.

    A fit learns from `fires`, and from those that were `mapped`, each with its perimeter and that one's time.
    """

    estimator = StochasticEM

    def __init__(self, fires: Sequence[Fire] = (), mapped: Sequence[tuple[Fire, Mask, float]] = ()) -> None:
        super().__init__()
        self.fires = fires
        self.mapped = mapped

    def __deepcopy__(self, memo: dict) -> "FireChains":
        return FireChains()  # copies serve for inference, and the fires are large

    def check(self, model: Model, groups: list[Group]) -> None:
        """Clutter can explain any hot spot."""


def load_model(config: Config, checkpoint: Checkpoint | None, scales: Scales, bundled: bool = False) -> FireModel:
    """A checkpoint fixes `fire.model`, which the run's own config then describes."""
    if checkpoint is not None:
        config.fire.model = config_from_dict(checkpoint["config"]).fire.model
    model = FireModel(scales, config.fire.model, bundled)
    if checkpoint is not None:
        model.load_state_dict(part_of(checkpoint, "final_model"))
    return model


def unused_settings(config: Config) -> list[str]:
    """A note, if the config has any that only the paper's model reads."""
    usual = (config.inference, config.network) == (InferenceOptions(method="auto"), NetworkOptions())
    return [] if usual else ["`inference` and `network` do not act on this fire model. See output.effort."]


def _restore(chain: FireChain, stored: dict[str, Tensor]) -> None:
    state = {name: values.cpu().numpy().copy() for name, values in stored.items()}
    chain.times[:] = np.inf
    chain.times[state.pop("lit")] = state.pop("lives")
    chain.effects = Effects(**state)


def _doubles(values: dict[str, float]) -> Tensor:
    return torch.tensor(list(values.values()), dtype=torch.float64)

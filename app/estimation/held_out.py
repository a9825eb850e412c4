"""Training a network: gradient steps on persistent chains, until series that are held out gain no more."""

from dataclasses import dataclass, field, replace

import numpy as np
import torch
from torch import Tensor

from app.estimation.estimators import GradientSteps, State, StepInfo
from app.estimation.newton import StoredState
from app.estimation.objective import Objective
from app.inference.method import WakeBatch
from app.model.study import Group
from app.model.weights import Point, get_point, set_point, with_gradient


@dataclass
class EarlyStoppingState(StoredState):
    """Gains are in nats of the held-out log-likelihood."""

    best: Point
    gained: float = 0.0  # by the best weights, over the first
    stale: int = 0  # rounds in a row that gained little
    finishing: int = 0  # rounds on all the data that are to come
    chains: list[list] = field(default_factory=lambda: [[], []])  # of the fitted and the held-out groups


class EarlyStopping(GradientSteps):
    """Stochastic approximation (Younes, 1999): each step follows the score of one sweep over the whole study.

    A round ends at the mean of its later steps. Once `patience` rounds have gained little, the last rounds start from
    the best weights, and take in the held-out series too.
    """

    averaged = False
    trains_network = True
    held_share = 5  # one series in so many
    patience = 3
    least_gain = 1.0  # nats in a round
    last_rounds = 2
    rounds_unchecked = 16  # where nothing can be held out
    colours = 12  # that a module's sweep redraws for each step

    def init(self, stored: State) -> State:
        series = list(dict.fromkeys(group.series for group in self.groups))
        by_series = len(series) >= self.held_share
        units = np.array([series.index(group.series) if by_series else at for at, group in enumerate(self.groups)])
        is_held = np.random.default_rng(0).permutation(units.max() + 1)[units] % self.held_share == self.held_share - 1
        fitted, held = (
            [group for group, out in zip(self.groups, is_held, strict=True) if out == side] for side in (0, 1)
        )
        # A few stray nodes cannot judge a fit to one large group, nor the other way round.
        share = sum(len(group.nodes) for group in held) / sum(len(group.nodes) for group in self.groups)
        self.parts = (fitted, held) if 0.05 < share < 0.5 else (self.groups, [])
        self.objectives: dict[str, Objective] = {}
        first = EarlyStoppingState(get_point(self.model), finishing=0 if self.parts[1] else self.rounds_unchecked)
        return stored if "best" in stored else first.stored()

    def step(self, state: State, batch: WakeBatch) -> tuple[State, StepInfo]:
        now = EarlyStoppingState.restored(state)
        fitted = self._objective("all", self.groups) if now.finishing else self._objective("fitted", self.parts[0])
        fitted.reseed(batch.seed, *now.chains[0])
        fitted.approach(get_point(self.model))
        points = []

        def loss() -> Tensor:
            points.append(get_point(self.model))
            reading = fitted.at(points[-1], burn_in=0)
            return -with_gradient(np.nan_to_num(reading.value), reading.score, self.model) / fitted.nodes

        figures = self.descend(loss)
        if fitted.noisy:  # sweeps give a gradient, but no value
            del figures["loss"]
        point = np.mean([*points[len(points) // 2 :], get_point(self.model)], 0)
        now.chains[0] = [fitted.paths(), fitted.gap]
        if converged := now.finishing == 1:
            now.finishing = 2  # a run that is given more rounds goes on in the same way
        if now.finishing:
            now.finishing -= 1
        else:
            figures["held_out_gain"] = self._judge(now, point, batch.seed + 1)
            if now.stale >= self.patience:
                point = now.best
                now = EarlyStoppingState(point, now.gained, finishing=self.last_rounds)
        set_point(self.model, point)
        return now.stored(), StepInfo(figures, converged)

    def _judge(self, now: EarlyStoppingState, point: Point, seed: int) -> float:
        held = self._objective("held", self.parts[1])
        held.reseed(seed, *now.chains[1])
        gain = now.gained + float(held.rise(now.best, point, places=2, sweeps=4).mean())
        now.chains[1] = [held.paths(), held.gap]
        now.stale = 0 if gain > now.gained + self.least_gain else now.stale + 1
        if gain > now.gained:
            now.best = point
            now.gained = gain
        return gain

    @torch.no_grad()
    def _objective(self, name: str, groups: list[Group]) -> Objective:
        if name not in self.objectives:
            settings = replace(self.method.sweep_settings, most_colours=None if name == "held" else self.colours)
            chains = self.workers.count if len(groups) < self.workers.count else 1
            parts = self.method.divide(self.model, groups)
            self.objectives[name] = Objective(self.model, *parts, self.workers, settings, chains, name != "held")
        return self.objectives[name]

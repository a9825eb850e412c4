"""Sampling the posterior of the parameters, a round at a time.

With an exact likelihood, the chains start around the highest peak and take independent proposals. Otherwise they
alternate between Gibbs sweeps of the paths and a Langevin step of the weights. The moves are tuned in windows that
double until the chains agree. Those draws are dropped, and the moves then stay as they are.
"""

import math
from typing import Any, cast

import numpy as np
import torch
from jaxtyping import Float
from scipy.linalg import eigh

from app.common.errors import InputError
from app.estimation.mcmc.draws import FEWEST_EFFECTIVE, MOST_R_HAT, diagnose
from app.estimation.mcmc.moves import Independent, Langevin, RandomWalk
from app.estimation.mcmc.priors import Priors
from app.estimation.mcmc.state import DrawState
from app.estimation.mcmc.target import READING_WORK, Position, PosteriorObjective, Target, divide
from app.estimation.newton import Search
from app.inference.gibbs.chains import CHAINS
from app.inference.method import Method
from app.model.base import Model
from app.model.declared import DeclaredModel
from app.model.study import Group
from app.model.weights import Point, get_point, set_point

DRAWS = 1000
# For that many effective draws: the work after which the fewest will do, and the most work or steps, if more.
USUAL_WORK, MOST_WORK, MOST_STEPS, ROUND_WORK = 5e10, 1.2e11, 1500, 1e9
FIRST_WINDOW, FEWEST_WINDOWS, WARM_R_HAT, WARM_SHARE = 12, 3, 1.2, 1 / 4
START_SPREAD, START_SWEEPS, MOST_SWEEPS = 0.5, 10, 4
WANTED_ACCEPTANCE, GAIN, WIDEST_ANGLE = 0.6, 0.1, 0.85 * math.pi
GOOD_ACCEPTANCE = 0.4  # of independent proposals, which then need no Langevin steps beside them
WALK_SHARE = 0.25  # random-walk moves in a step, for each weak weight
TRUST = 5  # a covariance counts as so many draws for each weight


class Sampling:
    """After each round the model holds the medians so far. A round depends only on its seed and on `state`."""

    def __init__(
        self, model: Model, method: Method, groups: list[Group], draws: int = DRAWS, starts: int | None = None,
        stored: dict[str, Any] | None = None,
    ) -> None:  # fmt: skip
        self.state = DrawState.restored(stored) if stored else DrawState(model.names, Priors.of(model).intervals)
        self.priors, self.model = Priors.of(model, self.state.intervals), cast(DeclaredModel, model)
        self.exact, sampled = divide(self.model, method, groups)
        self.target = Target(self.model, self.priors, self.exact, sampled, CHAINS)
        self.wanted, self.starts, self.effort = draws, starts, method.effort * max(draws / DRAWS, 1)

    def round(self, seed: int) -> dict[str, float]:
        """Returns figures to log."""
        state, target, rng = self.state, self.target, np.random.default_rng(seed)
        target.work, state.wanted, state.ended = state.work, self.wanted, ""
        if state.points is None and target.paths is None and not self._found_peak(seed):
            return {}
        if state.points is None:
            self._start(rng)
        elif target.paths is not None:
            target.paths.restore(state.paths)
        assert state.points is not None
        positions = [target.at(point, chain, state.local) for chain, point in enumerate(state.points)]
        if state.root is None:
            self._fit_curvature(positions)
        weights, values, until = list[list[Point]](), [], target.work + ROUND_WORK
        while not weights or (state.steps + len(weights) < state.due and target.work < until):
            positions = self._step(positions, rng)
            weights.append([each.point for each in positions])
            values.append([each.values for each in positions])
        state.record(np.array(weights), np.array(values))
        figures = self._judge(positions)
        state.points, state.work = np.array(weights[-1]), target.work
        state.paths = [] if target.paths is None else target.paths.state()
        self._hold_medians()
        return figures

    def _found_peak(self, seed: int) -> bool:
        search = Search(PosteriorObjective(self.target, self.exact), self.starts, 1.0)
        with torch.enable_grad():
            self.state.search = search.step(self.state.search or search.init().stored(), seed)[0].stored()
        if search.state.settled and not math.isfinite(self.target.at(get_point(self.model), 0, False).value):
            set_point(self.model, search.state.origin)  # the search takes no notice of the ranges of arithmetic
        return search.state.settled

    def _start(self, rng: np.random.Generator) -> None:
        """The chains start further apart than the posterior is wide, so that R-hat can tell if they never meet."""
        state, target, centre = self.state, self.target, get_point(self.model)
        if target.paths is not None:
            target.paths.begin(rng)
        if not math.isfinite((middle := target.at(centre, 0)).value):
            raise InputError("The posterior density is 0 where the fit starts. Give other model.parameters.")
        root = START_SPREAD * np.eye(len(centre))
        if target.paths is None:
            state.centre, state.root, state.local = centre, self._root(target.curvature(middle, 0)), False
            root = 2 * state.root
        positions = []
        for chain in range(CHAINS):
            shift = (root @ rng.standard_normal(len(centre))).clip(-2, 2)
            tried = (target.at(centre + share * shift, chain, state.local) for share in (1, -0.5, 0.1, 0))
            positions.append(next(each for each in tried if math.isfinite(each.value)))
        if target.paths is not None:
            work = target.paths.refresh([each.loaded for each in positions], START_SWEEPS, rng) / START_SWEEPS / CHAINS
            state.sweeps = int(np.clip((2 * READING_WORK + target.exact_work) / max(work, 1), 1, MOST_SWEEPS))
        state.points, state.due = np.array([each.point for each in positions]), FIRST_WINDOW

    def _step(self, positions: list[Position], rng: np.random.Generator) -> list[Position]:
        state, target, moved = self.state, self.target, []
        assert state.root is not None
        deviations = np.linalg.norm(np.linalg.solve(target.prior.basis, np.diag(target.prior.deviations)), axis=1)
        walk = RandomWalk.where_weak(state.root, deviations)
        if target.paths is not None:
            target.work += target.paths.refresh([each.loaded for each in positions], state.sweeps, rng)
        for chain, here in enumerate(positions):
            if state.centre is None:
                here = target.again(here, chain)
            else:
                here, chance = Independent(state.centre, state.root).move(target, here, chain, rng)
                state.accepted += chance
            if rng.random() < WALK_SHARE * np.count_nonzero(walk.lengths):
                here = walk.move(target, here, chain, rng)
            if state.local:
                here = target.at(here.point, chain) if np.isnan(here.score).any() else here
                here, chance = Langevin(state.root, state.angle).move(target, here, chain, rng)
                if state.warming:
                    gain = GAIN / math.sqrt(1 + state.steps / FIRST_WINDOW + state.windows)
                    state.angle = min(state.angle * math.exp(gain * (chance - WANTED_ACCEPTANCE)), WIDEST_ANGLE)
            moved.append(here)
        return moved

    def _judge(self, positions: list[Position]) -> dict[str, float]:
        """Decide how to go on, once a window or a stretch of draws is complete, or the work is spent."""
        state, work = self.state, self.target.work
        spent = min(work / MOST_WORK, state.all_steps / MOST_STEPS) / self.effort
        r_hats, bulk, tail = diagnose(state.values)
        r_hat, effective = r_hats.max(), min(bulk.min(), tail.min())
        if state.warming and (state.steps >= state.due or spent > WARM_SHARE):
            self._tune(positions)
            state.windows += 1
            state.warming = (state.windows < FEWEST_WINDOWS or r_hat > WARM_R_HAT) and spent <= WARM_SHARE
            state.begin_again(2 * state.due if state.warming else max(state.due, self.wanted // CHAINS))
        elif not state.warming and (state.steps >= state.due or spent >= 1):
            enough = self.wanted if work < self.effort * USUAL_WORK else min(self.wanted, FEWEST_EFFECTIVE)
            # Chains that agree have an R-hat of about 1 + 4 / the effective size.
            if effective >= enough and r_hat < (MOST_R_HAT if enough >= FEWEST_EFFECTIVE else 1 + 6 / enough):
                state.ended = "enough"
            elif spent >= 1:
                state.ended = "budget"
            state.due = math.ceil(state.steps * np.clip(enough / max(effective, 1), 1.15, 1.5))
        return {"r_hat": float(min(r_hat, 100)), "effective_draws": 0.0 if not state.steps else float(effective)}

    def _tune(self, positions: list[Position]) -> None:
        state = self.state
        if state.centre is None or state.root is None:
            return self._fit_curvature(positions)
        drawn, accepted = state.weights.reshape(-1, len(state.centre)), state.accepted / (CHAINS * state.steps)
        share = 1 / (1 + TRUST * len(state.centre) / (len(drawn) * max(accepted, 0.1)))
        state.centre = state.centre + share * (drawn.mean(0) - state.centre)
        spread = (drawn - state.centre).T @ (drawn - state.centre) / len(drawn)
        state.root = np.linalg.cholesky((1 - share) * state.root @ state.root.T + share * spread)
        state.local = accepted < GOOD_ACCEPTANCE

    def _fit_curvature(self, positions: list[Position]) -> None:
        """The mean over the chains, and over the windows once the first have passed."""
        state, target = self.state, self.target
        curvature = np.mean([target.curvature(each, chain) for chain, each in enumerate(positions)], axis=0)
        if state.root is not None and state.windows >= FEWEST_WINDOWS - 1:
            curvature = (curvature + np.linalg.inv(state.root @ state.root.T)) / 2
        state.root = self._root(curvature)

    def _root(self, curvature: Float[np.ndarray, "weight weight"]) -> Float[np.ndarray, "weight weight"]:
        """Of the inverse, made no wider than the prior."""
        prior = self.target.prior.basis / self.target.prior.deviations[:, None]
        ratios, axes = eigh(curvature, prior.T @ prior)
        return np.ascontiguousarray(axes / np.sqrt(np.abs(ratios).clip(min=1)))  # as a checkpoint would give it back

    def _hold_medians(self) -> None:
        try:
            self.model.named.assign(np.median(self.state.values, axis=(0, 1)))
        except InputError:  # the medians of three or more probabilities can sum to over 1
            middle: Point = np.median(self.state.weights, axis=(0, 1))
            set_point(self.model, middle)

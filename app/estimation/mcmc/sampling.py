"""Sampling the posterior of the parameters, a round at a time.

With an exact likelihood, the chains start around the highest peak and take independent proposals. Otherwise they
alternate between Gibbs sweeps of the paths and a Langevin step of the weights. The moves are tuned in windows that
double until the chains agree. Those draws are dropped, and the moves then stay as they are.
"""

import math
from collections.abc import Callable
from copy import deepcopy
from dataclasses import dataclass, replace
from itertools import count
from typing import Any, cast

import numpy as np
import torch
from scipy.linalg import eigh

from app.common.errors import InputError, check_positive
from app.common.seeding import TRAINING, stream_seed
from app.estimation.mcmc.draws import FEWEST_EFFECTIVE, MOST_R_HAT, Draws, DrawState, diagnose, draws_of
from app.estimation.mcmc.moves import Independent, Langevin, RandomWalk
from app.estimation.mcmc.priors import Priors, has_priors
from app.estimation.mcmc.target import READING_WORK, Position, PosteriorObjective, Target, divide
from app.estimation.newton import MaximumLikelihood
from app.inference.auto import Auto
from app.inference.gibbs.chains import CHAINS
from app.inference.method import Method
from app.inference.sharing import Workers
from app.model.base import Model
from app.model.declared import DeclaredModel
from app.model.start import precondition
from app.model.study import Group, StudyData
from app.model.weights import Matrix, get_point, set_point


@dataclass(frozen=True)
class SamplerSettings:
    """Work is in the units of `Chains.work`. More `draws` allow more of it, in proportion."""

    draws: int = 1000
    usual_work: float = 5e10  # after which the fewest effective draws will do
    most_work: float = 1.2e11
    most_steps: int = 1500  # if they take more than that
    round_work: float = 1e9
    first_window: int = 12  # steps
    fewest_windows: int = 3
    warm_r_hat: float = 1.2
    warm_share: float = 1 / 4  # of the budget, at most


SAMPLER = SamplerSettings()


class PosteriorSampler:
    """After each round the model holds the medians so far. A round depends only on its seed and on `state`.

    With `workers`, all take each round together, and share out the chains.
    """

    def __init__(
        self, model: Model, method: Method, groups: list[Group], draws: int = SAMPLER.draws, starts: int | None = None,
        stored: dict[str, Any] | None = None, workers: Workers | None = None,
    ) -> None:  # fmt: skip
        self.state = DrawState.restored(stored) if stored else DrawState(model.names, Priors.of(model).intervals)
        self.priors = Priors.of(model, self.state.intervals)
        self.model = cast(DeclaredModel, model)
        self.exact, sampled = divide(self.model, method, groups)
        self.workers = workers
        self.teams = math.gcd(CHAINS, workers.count if workers else 1)  # further ranks only repeat their work
        self.team = workers.rank % self.teams if workers else 0
        self.target = Target(self.model, self.priors, self.exact, sampled, CHAINS // self.teams)
        self.wanted = draws
        self.starts = starts
        self.effort = method.effort * max(draws / SAMPLER.draws, 1)

    def round(self, seed: int) -> dict[str, float]:
        """Returns figures to log."""
        state = self.state
        target = self.target
        rng = np.random.default_rng([seed, self.team] if self.team else seed)
        target.work = state.work
        state.wanted = self.wanted
        state.ended = ""
        if state.points is None and target.paths is None and not self._found_peak(seed):
            return {}
        if state.points is None:
            self._start(rng)
        elif target.paths is not None:
            target.paths.restore(self._own(state.paths))
        assert state.points is not None
        positions = [target.at(point, chain, state.local) for chain, point in enumerate(self._own(state.points))]
        if state.root is None:
            self._fit_curvature(positions)
        accepted = state.accepted
        steps: list[list[Position]] = []

        def advance(count: int) -> list[float]:
            before = target.work
            for _ in range(count):
                steps.append(self._step(steps[-1] if steps else positions, rng))
                steps[-2:-1] = [[replace(each, loaded=[]) for each in own] for own in steps[-2:-1]]  # to free them
            return [target.work - before]

        step_work = max(sum(self._joined(lambda: advance(1))), 1)
        self._joined(lambda: advance(min(state.due - state.steps - 1, int(SAMPLER.round_work / step_work))))
        chains = self._joined(lambda: [[(each.point, each.values) for each in own] for own in zip(*steps, strict=True)])
        weights, values = np.transpose(chains, (2, 1, 0, 3))
        spent, gained, angles = np.transpose(
            self._joined(lambda: [(target.work - state.work, state.accepted - accepted, state.angle)])
        )
        state.work = target.work = state.work + float(spent.sum())
        state.accepted = accepted + float(gained.sum())
        state.angle = float(angles.mean())
        state.record(weights, values)
        figures = self._judge(steps[-1])
        state.points = weights[-1].copy()
        state.paths = [] if (paths := target.paths) is None else self._joined(paths.state)
        try:
            self.model.named.assign(np.median(state.values, axis=(0, 1)))
        except InputError:  # the medians of three or more probabilities can sum to over 1
            set_point(self.model, np.median(state.weights, axis=(0, 1)))
        return figures

    def _joined(self, work: Callable[[], list]) -> list:
        """Every team's list, end to end."""
        return [item for own in (self.workers.each(work) if self.workers else [work()])[: self.teams] for item in own]

    def _own(self, items: Any) -> Any:
        """This team's part of such a list."""
        size = len(items) // self.teams
        return items[self.team * size : (self.team + 1) * size]

    def _found_peak(self, seed: int) -> bool:
        search = MaximumLikelihood(PosteriorObjective(self.target, self.exact), self.starts, 1.0)
        with torch.enable_grad():
            self.state.search = search.step(self.state.search or search.init().stored(), seed)[0].stored()
        if search.state.settled and not math.isfinite(self.target.at(get_point(self.model), 0, False).value):
            set_point(self.model, search.state.origin)  # the search takes no notice of the ranges of arithmetic
        return search.state.settled

    def _start(self, rng: np.random.Generator, spread: float = 0.5, sweeps: int = 10, most_sweeps: int = 4) -> None:
        """The chains start further apart than the posterior is wide, so that R-hat can tell if they never meet."""
        state = self.state
        target = self.target
        centre = get_point(self.model)
        if target.paths is not None:
            target.paths.begin(rng)
        if not math.isfinite((middle := target.at(centre, 0)).value):
            raise InputError("The posterior density is 0 where the fit starts. Give other model.parameters.")
        root = spread * np.eye(len(centre))
        if target.paths is None:
            state.centre = centre
            state.root = self._root(target.curvature(middle, 0))
            state.local = False
            root = 2 * state.root
        positions = []
        for chain in range(CHAINS // self.teams):
            shift = (root @ rng.standard_normal(len(centre))).clip(-2, 2)
            tried = (target.at(centre + share * shift, chain, state.local) for share in (1, -0.5, 0.1, 0))
            positions.append(next(each for each in tried if math.isfinite(each.value)))
        if target.paths is not None:
            paths = target.paths
            work = sum(self._joined(lambda: [paths.refresh([each.loaded for each in positions], sweeps, rng)]))
            work /= sweeps * CHAINS
            state.sweeps = int(np.clip((2 * READING_WORK + target.exact_work) / max(work, 1), 1, most_sweeps))
        state.points = np.array(self._joined(lambda: [each.point for each in positions]))
        state.due = SAMPLER.first_window

    def _step(
        self, positions: list[Position], rng: np.random.Generator, walk_share: float = 0.25, acceptance: float = 0.6,
        first_gain: float = 0.1, widest_angle: float = 0.85 * math.pi,
    ) -> list[Position]:  # fmt: skip
        """Each weak weight adds `walk_share` to the chance of a random-walk move. The rest tune the Langevin steps."""
        state = self.state
        target = self.target
        moved = []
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
            if rng.random() < walk_share * np.count_nonzero(walk.lengths):
                here = walk.move(target, here, chain, rng)
            if state.local:
                here = target.at(here.point, chain) if np.isnan(here.score).any() else here
                here, chance = Langevin(state.root, state.angle).move(target, here, chain, rng)
                if state.warming:
                    gain = first_gain / math.sqrt(1 + state.steps / SAMPLER.first_window + state.windows)
                    state.angle = min(state.angle * math.exp(gain * (chance - acceptance)), widest_angle)
            moved.append(here)
        return moved

    def _judge(self, positions: list[Position]) -> dict[str, float]:
        """Decide how to go on, once a window or a stretch of draws is complete, or the work is spent."""
        state = self.state
        work = self.target.work
        spent = min(work / SAMPLER.most_work, state.all_steps / SAMPLER.most_steps) / self.effort
        r_hats, bulk, tail = diagnose(state.values)
        r_hat = r_hats.max()
        effective = min(bulk.min(), tail.min())
        if state.warming and (state.steps >= state.due or spent > SAMPLER.warm_share):
            self._tune(positions)
            state.windows += 1
            state.warming = (
                state.windows < SAMPLER.fewest_windows or r_hat > SAMPLER.warm_r_hat
            ) and spent <= SAMPLER.warm_share
            state.due = 2 * state.due if state.warming else max(state.due, self.wanted // CHAINS)
            # The present draws stay until the next are recorded, for a run that is cut short here.
            state.steps = 0
            state.spacing = 1
            state.accepted = 0.0
        elif not state.warming and (state.steps >= state.due or spent >= 1):
            enough = self.wanted if work < self.effort * SAMPLER.usual_work else min(self.wanted, FEWEST_EFFECTIVE)
            # Chains that agree have an R-hat of about 1 + 4 / the effective size.
            if effective >= enough and r_hat < (MOST_R_HAT if enough >= FEWEST_EFFECTIVE else 1 + 6 / enough):
                state.ended = "enough"
            elif spent >= 1:
                state.ended = "budget"
            state.due = math.ceil(state.steps * np.clip(enough / max(effective, 1), 1.15, 1.5))
        return {"r_hat": float(min(r_hat, 100)), "effective_draws": 0.0 if not state.steps else float(effective)}

    def _tune(self, positions: list[Position], trust: int = 5, good_acceptance: float = 0.4) -> None:
        """The covariance so far counts as `trust` draws a weight. Proposals that do well need no Langevin steps."""
        state = self.state
        if state.centre is None or state.root is None:
            return self._fit_curvature(positions)
        drawn = state.weights.reshape(-1, len(state.centre))
        accepted = state.accepted / (CHAINS * state.steps)
        share = 1 / (1 + trust * len(state.centre) / (len(drawn) * max(accepted, 0.1)))
        state.centre = state.centre + share * (drawn.mean(0) - state.centre)
        spread = (drawn - state.centre).T @ (drawn - state.centre) / len(drawn)
        state.root = np.linalg.cholesky((1 - share) * state.root @ state.root.T + share * spread)
        state.local = accepted < good_acceptance

    def _fit_curvature(self, positions: list[Position]) -> None:
        """The mean over the chains, and over the windows once the first have passed."""
        state = self.state
        target = self.target
        own = enumerate(positions)
        curvature = np.mean(self._joined(lambda: [target.curvature(each, chain) for chain, each in own]), axis=0)
        if state.root is not None and state.windows >= SAMPLER.fewest_windows - 1:
            curvature = (curvature + np.linalg.inv(state.root @ state.root.T)) / 2
        state.root = self._root(curvature)

    def _root(self, curvature: Matrix) -> Matrix:
        """Of the inverse, made no wider than the prior."""
        prior = self.target.prior.basis / self.target.prior.deviations[:, None]
        ratios, axes = eigh(curvature, prior.T @ prior)
        return np.ascontiguousarray(axes / np.sqrt(np.abs(ratios).clip(min=1)))  # as a checkpoint would give it back


def sample_posterior(
    model: Model, study: StudyData, method: Method | None = None, *, draws: int = SAMPLER.draws, seed: int = 0
) -> Draws:
    """Draw the parameters from their posterior, with four Markov chains.

    Args:
        model: From `declare`, with ``priors``. Its values are where the chains start, and it is left as it is.
        study: The data. Series that are held out play no part.
        method: ``Exact()``, ``SMC(Guide())`` or, by default, ``Auto()``.
        draws: The effective draws wanted of every parameter, in the bulk and in the tails.
        seed: The same seed gives the same result.
    """
    method = Auto() if method is None else method
    if not isinstance(model, Model) or not isinstance(study, StudyData) or not isinstance(method, Method):
        raise InputError("sample_posterior: give a Model, a Study, and optionally a method such as Exact().")
    if not has_priors(model) or not model.names:
        raise InputError("sample_posterior: declare the model with `priors`, and with a parameter that is not fixed.")
    for name, value in (pair for each in model.declared_parameters for pair in each.pinned.items()):
        raise InputError(f"parameters.{name}: the chains cannot move from {value:g}. Start it inside, or fix it.")
    check_positive(draws=draws)
    model = deepcopy(model)
    method.check(model, study.train)
    precondition(model, study.train)
    sampler = PosteriorSampler(model, method, study.train, draws)
    rounds = count()
    while not sampler.state.ended:
        sampler.round(stream_seed(TRAINING, seed, next(rounds)))
    return draws_of(sampler.state, sampler.priors)

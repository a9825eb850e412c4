"""The log-likelihood and its score at any weights: exactly for some groups, and from Gibbs sweeps for the others."""

import math
from functools import cached_property, reduce
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from app.common.errors import InputError
from app.inference.exact.solver import ExactLikelihood
from app.inference.gibbs.chains import Chains
from app.inference.gibbs.gaps import memory, shortened
from app.inference.gibbs.integral import integrate
from app.inference.sharing import Workers
from app.model.base import Model
from app.model.step_size import exit_rate
from app.model.study import Group, count_nodes
from app.model.weights import Matrix, Point, gradient, set_point


class ScoreEstimate(NamedTuple):
    """The log-likelihood at one point, and its gradient as each chain found it."""

    value: float  # NaN on a noisy objective
    scores: Float[np.ndarray, "chain weight"]

    @property
    def score(self) -> Point:
        """The mean over the chains."""
        return self.scores.mean(0)

    @property
    def noise(self) -> Matrix:
        """The Monte Carlo covariance of `score`."""
        return np.atleast_2d(np.cov(self.scores.T)) / len(self.scores)


class Objective:
    """Reading it moves the model's weights. With `workers`, all must read together, and the first runs the chains."""

    def __init__(self, model: Model, exact: list[Group], sampled: list[Group], workers: Workers | None = None) -> None:
        if sampled and not model.contact_rates:
            raise InputError("Some groups are too large to solve exactly, and the rates are no declared ones. Use SMC.")
        rank, count = (0, 1) if workers is None else (workers.rank, workers.count)
        self.model = model
        self.workers = workers
        self.groups = exact + sampled
        self.nodes = count_nodes(self.groups)
        self.solved = exact[rank::count]
        self.chains: Chains | None = None
        self.sampled = sampled if rank == 0 else []
        self.gap = math.nan
        self._shorten(math.inf)
        self.noisy = bool(model.contact_rates and model.contact_rates.channels) and any(
            len(g.nodes) > 1 for g in sampled
        )
        self.large = count_nodes(sampled) >= 1000  # then a few sweeps read a score well, and each sweep is dear
        self.started, self.work, self.sweep_work = False, 0.0, 0.0  # the last is of one sweep of every chain

    @cached_property
    def exact(self) -> ExactLikelihood | None:
        return ExactLikelihood(self.model, self.solved) if self.solved else None

    def reseed(self, seed: int, paths: list | None = None, gap: float = math.inf) -> None:
        """What follows depends only on the seed and on `paths`, so a resumed run repeats an unbroken one."""
        self._shorten(gap)
        if self.chains is not None:
            self.chains.rng = np.random.default_rng(seed)
            if paths:
                self.chains.restore(paths)
            self.started = bool(paths)

    def approach(self, point: Point, spare: float = 1.15) -> None:
        """Before readings far from the last ones: fit the gaps to the rates there, and let the chains catch up.

        The gaps are `spare` times too long, so that probes beside the point, and small steps, need no others.
        """
        if not self.noisy:
            return
        set_point(self.model, point)
        if self.chains is not None:
            needed = memory(self.model, self.sampled, int(self.chains.rng.integers(2**32)))
            if not needed <= self.gap <= 2 * needed:
                self._shorten(spare * needed)
            self.chains.fit_pools()
        self.at(point)

    def _shorten(self, gap: float) -> None:
        if self.sampled and gap != self.gap:
            before = self.chains
            self.chains = Chains(self.model, shortened(self.model, self.sampled, gap))
            self.chains.rng = (before or self.chains).rng
            self.gap = gap
            self.started = False

    def speed(self, point: Point) -> float:
        """The `exit_rate` there, with which a reading's cost grows."""
        set_point(self.model, point)
        return exit_rate(self.model, self.groups)

    def paths(self) -> list:
        return self.chains.state() if self.chains is not None and self.noisy and self.started else []

    def at(self, point: Point, sweeps: int = 1) -> ScoreEstimate:
        """For sampled groups, the score is the mean of the paths' over so many `sweeps` (Fisher's identity)."""
        set_point(self.model, point)
        shares = [self._share(sweeps)] if self.workers is None else self.workers.each(lambda: self._share(sweeps))
        values, scores, work = zip(*shares, strict=True)
        self.work = self.work + work[0]
        self.sweep_work = work[0] / (sweeps + _burn_in(sweeps))
        total = reduce(np.add, scores)
        if not np.isfinite(total).all():
            raise InputError("The likelihood has no finite slope at these parameters. Start from other values.")
        return ScoreEstimate(math.nan if self.noisy else sum(values), total)

    def integral(self, point: Point, effort: float) -> tuple[float, float]:
        """The log-likelihood on a noisy objective, and its error. The chains are left far from the posterior."""
        self.approach(point)
        assert self.chains is not None and self.workers is None
        found = integrate(self.chains, effort)
        self.started = False
        return found.log_likelihood.sum() + (0.0 if self.exact is None else self.exact().sum().item()), found.error

    def _share(self, sweeps: int) -> tuple[float, np.ndarray, int]:
        value = 0.0
        scores = np.zeros((1, len(self.model.names)))
        work = 0
        if self.exact is not None:
            total = self.exact().sum()
            value = total.item()
            scores = gradient(total, self.model)[None]
        if (chains := self.chains) is not None:
            chains.load()
            if not self.started:
                chains.start()
                self.started = True
            before = chains.work
            statistics = chains.sweep(_burn_in(sweeps), sweeps)
            if chains.stuck:
                raise InputError("The model gives some results probability 0 at these parameters.")
            for shard, own in zip(chains.shards, statistics, strict=True):
                value = value + own[0].evidence.sum() + shard.log_scales.sum()
                scores = scores + shard.scores(own)
            work = chains.work - before
        return value, scores, work


def _burn_in(sweeps: int, fewest: int = 6) -> int:
    return max(fewest, sweeps // 4)

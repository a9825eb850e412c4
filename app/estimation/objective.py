"""The log-likelihood and its score at any weights: exactly for some groups, and from Gibbs sweeps for the others."""

import math
from collections.abc import Callable
from functools import cached_property, partial, reduce
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float

from app.common.errors import InputError
from app.inference.exact.solver import ExactLikelihood
from app.inference.gibbs.chains import CHAINS, Chains
from app.inference.gibbs.gaps import memory, shortened
from app.inference.gibbs.integral import integrate
from app.inference.gibbs.shard import SweepSettings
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
    """Reading it moves the model's weights. If it is `penalised`, it includes the prior of curves and networks.

    With `workers`, all must read together. They share the chains as far as those go round, and then the groups.
    """

    def __init__(
        self, model: Model, exact: list[Group], sampled: list[Group], workers: Workers | None = None,
        settings: SweepSettings = SweepSettings(), chains: int | None = None, penalised: bool = True,
    ) -> None:  # fmt: skip
        self.rank, self.ranks = (0, 1) if workers is None else (workers.rank, workers.count)
        self.model = model
        self.workers = workers
        self.settings = settings
        self.penalised = penalised and bool(model.contact_rates and model.contact_rates.declaration.weights)
        self.groups = exact + sampled
        self.nodes = count_nodes(self.groups)
        self.solved = exact[self.rank :: self.ranks]
        is_coupled = bool(model.contact_rates and model.contact_rates.channels)
        self.noisy = any(not model.contact_rates or (is_coupled and len(group.nodes) > 1) for group in sampled)
        self.large = count_nodes(sampled) >= 1000  # then a few sweeps read a score well, and each sweep is dear
        # Each of a curve's many weights takes readings of its own, and a module's sweeps are dear.
        self.frugal = self.penalised or not model.contact_rates
        chains = chains or CHAINS // (1 + (not model.contact_rates or (self.frugal and self.large)))
        teams = math.gcd(self.ranks, chains) if self.noisy else 1
        self.own_chains = np.arange(chains if self.noisy else 1) % teams == self.rank % teams
        by_size = sorted(sampled, key=lambda group: -len(group.nodes)) if teams < self.ranks else sampled
        self.sampled = by_size[self.rank // teams :: self.ranks // teams]
        self.chains: Chains | None = None
        self.gap = math.nan
        self._shorten(math.inf)
        self.started, self.work, self.sweep_work = False, 0.0, 0.0  # the last is of one sweep of every chain

    @cached_property
    def exact(self) -> ExactLikelihood | None:
        return ExactLikelihood(self.model, self.solved) if self.solved else None

    def reseed(self, seed: int, paths: list | None = None, gap: float = math.inf) -> None:
        """What follows depends only on the seed and on `paths`, so a resumed run repeats an unbroken one."""
        self._shorten(gap)
        by_rank = paths if paths and isinstance(paths[0], list) else [paths]
        paths = by_rank[self.rank] if len(by_rank) == self.ranks else None  # other ranks had other shares
        if self.chains is not None:
            self.chains.rng = np.random.default_rng([seed, self.rank] if self.rank else seed)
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
        chains = self.chains
        needed = max(
            self._each(lambda: memory(self.model, self.sampled, int(chains.rng.integers(2**32))) if chains else 0)
        )
        if not needed <= self.gap <= 2 * needed:
            self._shorten(spare * needed)
        if self.chains is not None:
            self.chains.fit_step()
        self.at(point)

    def _shorten(self, gap: float) -> None:
        if self.sampled and gap != self.gap:
            before = self.chains
            groups = shortened(self.model, self.sampled, gap)
            self.chains = Chains(self.model, groups, int(self.own_chains.sum()), settings=self.settings)
            self.chains.rng = (before or self.chains).rng
            self.started = False
        self.gap = gap

    def _each(self, work: Callable[[], Any]) -> list[Any]:
        return [work()] if self.workers is None else self.workers.each(work)

    def speed(self, point: Point) -> float:
        """The `exit_rate` there, with which a reading's cost grows."""
        set_point(self.model, point)
        return exit_rate(self.model, self.groups)

    def paths(self) -> list:
        """For a checkpoint. With several ranks, a list for each."""
        by_rank = self._each(lambda: self.chains.state() if self.chains and self.noisy and self.started else [])
        return by_rank if self.ranks > 1 else by_rank[0]

    def at(self, point: Point, sweeps: int = 1, burn_in: int | None = None) -> ScoreEstimate:
        """For sampled groups, the score is the mean of the paths' over so many `sweeps` (Fisher's identity)."""
        set_point(self.model, point)
        burn_in = max(6, sweeps // 4) if burn_in is None else burn_in
        values, scores, work = zip(*self._each(partial(self._share, burn_in, sweeps)), strict=True)
        self.work = self.work + sum(work)
        self.sweep_work = sum(work) / (sweeps + burn_in)
        value = sum(values)
        total = reduce(np.add, scores)
        if self.penalised:
            prior = self.model.log_prior()
            value += prior.item()
            total = total + gradient(prior, self.model)
        if not np.isfinite(total).all():
            raise InputError("The likelihood has no finite slope at these parameters. Start from other values.")
        return ScoreEstimate(math.nan if self.noisy else value, total)

    def rise(self, start: Point, end: Point, places: int, sweeps: int) -> Float[np.ndarray, " chain"]:
        """From one point to another. On a noisy objective it is the integral of the score, read at so many `places`."""
        if not self.noisy:
            return np.array([-self.at(start).value + self.at(end).value])
        nodes, weights = np.polynomial.legendre.leggauss(places)
        readings = []
        for point in (end + (1 + node) / 2 * (start - end) for node in nodes):
            self.approach(point)
            readings.append(self.at(point, sweeps, burn_in=0).scores @ (end - start))
        return weights @ np.array(readings) / 2

    def integral(self, point: Point, effort: float) -> tuple[float, float]:
        """The log-likelihood on a noisy objective, and its error. The chains are left far from the posterior."""
        self.approach(point)
        assert self.chains is not None and self.workers is None
        found = integrate(self.chains, effort)
        self.started = False
        return found.log_likelihood.sum() + (0.0 if self.exact is None else self.exact().sum().item()), found.error

    def _share(self, burn_in: int, sweeps: int) -> tuple[float, np.ndarray, int]:
        value = 0.0
        scores = np.zeros((len(self.own_chains), len(self.model.names)))
        work = 0
        if self.exact is not None:
            total = self.exact().sum()
            value = total.item()
            scores += gradient(total, self.model)
        if (chains := self.chains) is not None:
            chains.load()
            if not self.started:
                chains.start()
                self.started = True
            before = chains.work
            statistics = chains.sweep(burn_in, sweeps)
            if chains.stuck:
                raise InputError("The model gives some results probability 0 at these parameters.")
            for shard, own in zip(chains.shards, statistics, strict=True):
                value = value + own[0].evidence.sum() + shard.log_scales.sum()
                scores[self.own_chains] += shard.scores(own)
            work = chains.work - before
        return value, scores, work

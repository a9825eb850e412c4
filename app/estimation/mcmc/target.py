"""The density that the chains follow: the prior, the exact groups' likelihood, and the sampled groups' paths."""

import math
from copy import copy
from dataclasses import dataclass, field, replace

import numpy as np
import torch
from jaxtyping import Float

from app.common.errors import InputError
from app.estimation.mcmc.priors import PriorDensity, Priors
from app.estimation.objective import Objective, ScoreEstimate
from app.inference.exact.complete import is_complete
from app.inference.exact.solver import ExactLikelihood, count_knots
from app.inference.gibbs.chains import Chains, unweighted
from app.inference.gibbs.shard import Shard
from app.inference.method import Method
from app.model.counters import ExtendedStates
from app.model.declared import DeclaredModel
from app.model.ranges import out_of_range
from app.model.study import Group, count_nodes
from app.model.weights import Matrix, Point, gradient, set_point

# In the units of `Chains.work`: reading a part and its gradient; one step of the exact solver; an entry of its chain.
READING_WORK = 1.5e5
STEP_WORK = 2.5e4
ENTRY_WORK = 3.0
GRADIENT_COST = 3
LINK_WORK = 0.1  # in each step of a path that is wholly known

Loaded = list[Shard]  # at one point


@dataclass(frozen=True)
class Position:
    """A point, with the log density there for one chain's present paths. A score may be left out as NaN."""

    point: Point
    value: float
    score: Point
    values: Float[np.ndarray, " parameter"]  # the parameters themselves
    pathless: tuple[float, Point] | None = None  # the share of `value` and `score` that no sweep changes
    loaded: Loaded = field(default_factory=list)


def is_coupled(model: DeclaredModel, group: Group) -> bool:
    """Whether its nodes act on each other."""
    return len(group.nodes) > 1 and bool(model.rates.channels)


def divide(
    model: DeclaredModel, method: Method, groups: list[Group], mostly: float = 0.75
) -> tuple[list[Group], list[Group]]:
    """The groups whose exact likelihood is read at every step, and those whose paths are sampled.

    Sampled groups force short steps, and a sweep costs far less than an exact likelihood. Beside them, exact groups
    only pay if they hold most of the study.
    """
    if not method.is_continuous(model):
        raise InputError(
            "model.priors need the exact likelihood or sweeps in continuous time. Use inference.method=auto, exact or "
            "guided, and leave inference.sweeps out."
        )
    coupled = {each for each in method.divide(model, groups)[1] if is_coupled(model, each)}
    if any(each.pools for each in coupled):
        raise InputError(
            "model.priors: a layer has sets too large to follow pair by pair, which the posterior of the parameters "
            "needs. Raise data.largest_paired, or fit without priors."
        )
    exact = [each for each in groups if each not in coupled]
    if count_nodes(exact) < mostly * count_nodes(groups) and not any(each.pools for each in exact):
        return [], groups
    return exact, [each for each in groups if each in coupled]


def exact_work(model: DeclaredModel, groups: list[Group], reports: bool = False) -> float:
    """Of one exact likelihood, without its gradient."""
    steps = dict[int, int]()
    work = 0.0
    states = ExtendedStates(model.rates, groups).size
    for group in groups:
        size = len(group.nodes)
        own = 1 + count_knots(group) + len(model.rates.changes) + reports * len(group.report_times)
        if size > 1 and is_complete(model, group):
            work += own * (ENTRY_WORK * size + group.num_links * LINK_WORK)
            continue
        steps[size] = max(steps.get(size, 0), own)
        work += ENTRY_WORK * own * states**size * (1 + size * model.rates.num_exits)
    return work + STEP_WORK * (4 * max(len(steps), bool(groups)) + sum(steps.values()))


class ChainPaths(Chains):
    """The hidden paths of a posterior over parameters."""

    def __init__(self, model: DeclaredModel, groups: list[Group], count: int) -> None:
        super().__init__(model, [_until_last_news(group) for group in groups], count, apart=True)

    def begin(self, rng: np.random.Generator) -> None:
        """Paths that are possible at the model's present weights."""
        self.rng = rng
        self.load()
        self.start()

    def loaded(self) -> Loaded:
        """Copies of the shards, which keep the model's present weights."""
        self.load()
        return list(map(copy, self.shards))

    def density(self, number: int, loaded: Loaded) -> tuple[float, Point]:
        """The log density of one chain's paths and the results, and its gradient."""
        found = (shard.log_density(own[number].paths) for shard, own in zip(loaded, self.chains, strict=True))
        values, scores = zip(*found, strict=True)
        return sum(values), np.sum(scores, 0)

    def refresh(self, loaded: list[Loaded], sweeps: int, rng: np.random.Generator) -> int:
        """Sweep every chain at its own values. Returns the work."""
        before = self.work
        self.rng = rng
        self.run([unweighted(np.ones(sweeps))] * self.count, shards=loaded)
        return self.work - before


def _until_last_news(group: Group) -> Group:
    """The paths of a forecast say nothing about the parameters, and would slow them down."""
    times = [
        group.visit_times,
        group.entry,
        *([group.record.latest, group.record.until.ravel()] if group.record else []),
    ]
    return replace(group, end=min(float(np.concatenate(times).max()), group.end), report_times=group.report_times[:0])


class Target:
    """Reading it moves the model's weights."""

    def __init__(
        self, model: DeclaredModel, priors: Priors, exact: list[Group], sampled: list[Group], chains: int
    ) -> None:
        self.model = model
        self.prior = PriorDensity(priors, model.named)
        self.work = 0.0
        self.exact = ExactLikelihood(model, exact, compiled=True) if exact else None
        self.paths = ChainPaths(model, sampled, chains) if sampled else None
        self.exact_work = exact_work(model, exact)
        self.has_arithmetic = bool(model.declaration.expressions)

    def at(self, point: Point, chain: int, scored: bool = True) -> Position:
        """The density is 0 wherever the model breaks down, or arithmetic takes a number out of its range."""
        model = self.model
        set_point(model.named, point)
        with torch.set_grad_enabled(scored), model.named.computed_once() as parameters:
            nowhere = Position(point, -math.inf, np.zeros_like(point), parameters.detach().cpu().numpy())
            if not np.isfinite(nowhere.values).all() or (
                self.has_arithmetic and out_of_range(model.declaration, model.named.values())
            ):
                return nowhere
            value, score = self.prior()
            if self.exact is not None:
                self.work += self.exact_work * (GRADIENT_COST if scored else 1)
                try:
                    total = self.exact().sum()
                except InputError:
                    return nowhere
                value = value + total.item()
                score = score + (gradient(total, model, retain=True) if scored else np.nan)
            found = replace(nowhere, value=value, score=score, pathless=(value, score))
            if self.paths is not None:
                found = self.again(replace(found, loaded=self.paths.loaded()), chain)
        sound = math.isfinite(found.value) and (not scored or np.isfinite(found.score).all())
        return found if sound else nowhere

    def again(self, position: Position, chain: int) -> Position:
        """With the chain's present paths."""
        assert self.paths is not None and position.pathless is not None
        self.work += READING_WORK * len(position.loaded)
        value, score = self.paths.density(chain, position.loaded)
        return replace(position, value=position.pathless[0] + value, score=position.pathless[1] + score)

    def curvature(self, position: Position, chain: int, nudge: float = 1e-4) -> Matrix:
        """With the paths held still. It is 0 along a weight that cannot be nudged."""
        nudged = (self.at(position.point + shift, chain) for shift in nudge * np.eye(len(position.point)))
        slopes = np.array([(position.score - each.score) / nudge * math.isfinite(each.value) for each in nudged])
        return (slopes + slopes.T) / 2


class PosteriorObjective(Objective):
    """The exact likelihood times the prior, for a search."""

    def __init__(self, target: Target, groups: list[Group]) -> None:
        super().__init__(target.model, groups, [], penalised=False)
        self.prior = target.prior

    def at(self, point: Point, sweeps: int = 1, burn_in: int | None = None) -> ScoreEstimate:
        likelihood = super().at(point)
        value, score = self.prior()
        return ScoreEstimate(likelihood.value + value, likelihood.scores + score)

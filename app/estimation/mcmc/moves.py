"""Three Metropolis-Hastings moves of the weights. Each leaves the target as it is, however badly it is tuned."""

import math
from dataclasses import dataclass

import numpy as np

from app.estimation.mcmc.target import Position, Target
from app.model.weights import Matrix, Point


@dataclass(frozen=True)
class Langevin:
    """A step that turns by `angle` about the mean of a normal density with covariance ``root @ root.T``.

    The mean is where a Newton step leads. A right angle is a new draw, and a wider one over-relaxes (Adler, 1981),
    which up to halves the time that weights and paths need to move each other along.
    """

    root: Matrix
    angle: float
    short_share: float = 0.1  # of the steps are much shorter, for places where the density is narrower than usual
    steepest: float = 4.0  # standard deviations beyond the usual, at which a slope is cut: far out it would overshoot

    def move(self, target: Target, here: Position, chain: int, rng: np.random.Generator) -> tuple[Position, float]:
        """The next position, and the probability with which the proposal was taken."""
        angle = self.angle * rng.uniform(0.75, 1) * (0.25 if rng.random() < self.short_share else 1)
        pull = 1 - math.cos(angle)
        spread = math.sin(angle)
        noise = rng.standard_normal(len(here.point))
        step = pull * self._slope(here) + spread * noise
        there = target.at(here.point + self.root @ step, chain)
        back = (step + pull * self._slope(there)) / spread
        return _choose(here, there, (noise @ noise - back @ back) / 2, rng)

    def _slope(self, position: Position) -> Point:
        slope = position.score @ self.root
        return slope / max(1.0, float(np.linalg.norm(slope)) / (math.sqrt(len(slope)) + self.steepest))


@dataclass(frozen=True)
class Independent:
    """A draw from a Student law, whatever the present point (Tierney, 1994). It needs no gradient."""

    centre: Point
    root: Matrix

    @property
    def degrees(self) -> int:
        """Of freedom."""
        return max(5, len(self.centre))

    def move(self, target: Target, here: Position, chain: int, rng: np.random.Generator) -> tuple[Position, float]:
        """As for `Langevin`."""
        noise = rng.standard_normal(len(self.centre)) * math.sqrt(self.degrees / rng.chisquare(self.degrees))
        there = target.at(self.centre + self.root @ noise, chain, scored=False)
        return _choose(here, there, self._log_density(here.point) - self._log_density(there.point), rng)

    def _log_density(self, point: Point) -> float:
        noise = np.linalg.solve(self.root, point - self.centre)
        return -(self.degrees + len(point)) / 2 * math.log1p(noise @ noise / self.degrees)


@dataclass(frozen=True)
class RandomWalk:
    """A step of any length up to the scale of the prior, in one weight or in several together.

    A rate with few events behind it has a long tail towards 0 that only the prior ends, and so has a probability near
    0 or 1. Rates that the visits hardly resolve have one in which they all grow together. The other moves are tuned
    to the bulk: they would seldom find such a tail, and then stay at one point in it.
    """

    lengths: Point  # 0 for a weight that takes none

    @classmethod
    def where_weak(
        cls, root: np.ndarray, prior_deviations: Point, weak: float = 0.2, wide: float = 1.0, longest: float = 2.5
    ) -> "RandomWalk":
        """For weights with a `wide` prior and a `weak` posterior, by `root`. All three are standard deviations."""
        chosen = (np.linalg.norm(root, axis=1) > weak) & (prior_deviations > wide)
        return cls(prior_deviations.clip(max=longest) * chosen)

    def move(self, target: Target, here: Position, chain: int, rng: np.random.Generator) -> Position:
        """The next position. Sampled paths pin each rate down, so with them one weight moves alone, and far."""
        weak = np.flatnonzero(self.lengths)
        alone = target.paths is not None
        moved = rng.choice(weak, 1 if alone else rng.choice([1, 2, len(weak)]).clip(max=len(weak)), replace=False)
        point = here.point.copy()
        share = 1.0 if alone else rng.choice([0.1, 1.0, 1.0])
        point[moved] += share * self.lengths[moved].min() * rng.standard_normal()
        return _choose(here, target.at(point, chain, scored=alone), 0.0, rng)[0]


def _choose(here: Position, there: Position, correction: float, rng: np.random.Generator) -> tuple[Position, float]:
    chance = math.exp(min(there.value - here.value + correction, 0.0)) if math.isfinite(there.value) else 0.0
    return there if rng.random() < chance else here, chance

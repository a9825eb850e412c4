"""Three Metropolis-Hastings moves of the weights. Each leaves the target as it is, however badly it is tuned."""

import math
from dataclasses import dataclass

import numpy as np
from jaxtyping import Float

from app.estimation.mcmc.target import Position, Target
from app.model.weights import Point

STEEPEST = 4.0  # standard deviations beyond the usual, at which a slope is cut: far out it would overshoot
SHORT_SHARE, SHORT = 0.1, 0.25  # some steps are much shorter, for places where the density is narrower than usual
FEWEST_DEGREES = 5
WIDE_PRIOR, LONGEST_WALK = 1.0, 2.5  # standard deviations of a weight


@dataclass(frozen=True)
class Langevin:
    """A step that turns by `angle` about the mean of a normal density with covariance ``root @ root.T``.

    The mean is where a Newton step leads. A right angle is a new draw, and a wider one over-relaxes (Adler, 1981),
    which up to halves the time that weights and paths need to move each other along.
    """

    root: Float[np.ndarray, "weight weight"]
    angle: float

    def move(self, target: Target, here: Position, chain: int, rng: np.random.Generator) -> tuple[Position, float]:
        """The next position, and the probability with which the proposal was taken."""
        angle = self.angle * rng.uniform(0.75, 1) * (SHORT if rng.random() < SHORT_SHARE else 1)
        pull, spread, noise = 1 - math.cos(angle), math.sin(angle), rng.standard_normal(len(here.point))
        step = pull * self._slope(here) + spread * noise
        there = target.at(here.point + self.root @ step, chain)
        back = (step + pull * self._slope(there)) / spread
        return _choose(here, there, (noise @ noise - back @ back) / 2, rng)

    def _slope(self, position: Position) -> Point:
        slope = position.score @ self.root
        return slope / max(1.0, float(np.linalg.norm(slope)) / (math.sqrt(len(slope)) + STEEPEST))


@dataclass(frozen=True)
class Independent:
    """A draw from a Student law, whatever the present point. It needs no gradient."""

    centre: Point
    root: Float[np.ndarray, "weight weight"]

    @property
    def degrees(self) -> int:
        return max(FEWEST_DEGREES, len(self.centre))

    def move(self, target: Target, here: Position, chain: int, rng: np.random.Generator) -> tuple[Position, float]:
        noise = rng.standard_normal(len(self.centre)) * math.sqrt(self.degrees / rng.chisquare(self.degrees))
        there = target.at(self.centre + self.root @ noise, chain, scored=False)
        return _choose(here, there, self._log_density(here.point) - self._log_density(there.point), rng)

    def _log_density(self, point: Point) -> float:
        noise = np.linalg.solve(self.root, point - self.centre)
        return -(self.degrees + len(point)) / 2 * math.log1p(noise @ noise / self.degrees)


@dataclass(frozen=True)
class RandomWalk:
    """A long step in one weight, on the scale of its prior.

    A rate with few events behind it has a long tail towards 0 that only the prior ends, and so has a probability near
    0 or 1. The other moves are tuned to the bulk, and would creep along it.
    """

    lengths: Point  # 0 for a weight that takes none

    @classmethod
    def where_weak(cls, root: np.ndarray, prior_deviations: Point, weak: float) -> "RandomWalk":
        """For weights with a wide prior, whose deviation by `root` is over `weak`."""
        chosen = (np.linalg.norm(root, axis=1) > weak) & (prior_deviations > WIDE_PRIOR)
        return cls(prior_deviations.clip(max=LONGEST_WALK) * chosen)

    def move(self, target: Target, here: Position, chain: int, rng: np.random.Generator) -> Position:
        point, at = here.point.copy(), rng.choice(np.flatnonzero(self.lengths))
        point[at] += self.lengths[at] * rng.standard_normal()
        return _choose(here, target.at(point, chain, scored=target.paths is not None), 0.0, rng)[0]


def _choose(here: Position, there: Position, correction: float, rng: np.random.Generator) -> tuple[Position, float]:
    chance = math.exp(min(there.value - here.value + correction, 0.0)) if math.isfinite(there.value) else 0.0
    return there if rng.random() < chance else here, chance

"""The observed information, from the slope of the score.

Sampled paths can hold a hundred times the information of the results. Louis' identity is then a small difference of
two large terms, whose noise grows with that ratio. The noise of a slope grows only with its square root.
"""

from dataclasses import dataclass, replace
from itertools import combinations_with_replacement

import numpy as np
from jaxtyping import Float, Int

from app.estimation.objective import Objective
from app.model.weights import Point

EXACT_NUDGE = 1e-4
PROBED_ERRORS, FIRST_LENGTH, LONGEST = 1.5, 0.15, 0.45  # how far a probe goes: in standard errors, and in weights
MOST_LOPSIDED = 0.7
FLAT = 0.5  # a curvature below this need only be known to be small
FIRST_SWEEPS, FEWEST_SWEEPS, MOST_SWEEPS, GROWTH = 10, 40, 50_000, 4
FEWEST_WORK = 4e6  # of a final reading: on a small study, more precision costs nothing
CHEAP_WORK, MOST_EXTRA = 1e10, 3
WANTED_ERROR, ROUGH_ERROR, WANTED_LOSS = 0.1, 0.35, 0.04  # of a curvature, as a share; and nats lost to a noisy score


@dataclass(frozen=True)
class Information:
    """The Monte Carlo variance of a linear function of `matrix` is its sum of squares over `noise`."""

    matrix: Float[np.ndarray, "weight weight"]
    score: Point  # the log-likelihood's gradient
    noise: Float[np.ndarray, "part weight weight"]
    score_noise: Float[np.ndarray, "part weight"]
    log_likelihood: float = np.nan
    paths: int = 0  # per group; 0 where nothing was sampled
    share: float = 1.0  # of the nodes. Under 1, `matrix` is scaled up and the score and likelihood are of that share

    def errors(self, covariance: np.ndarray, basis: np.ndarray) -> Float[np.ndarray, " weight"]:
        """The Monte Carlo error of each standard error of ``basis @ weights``, as a share of it."""
        rows = basis @ covariance
        changes = np.einsum("ai,kij,aj->ka", rows, self.noise, rows)
        return np.linalg.norm(changes, axis=0) / (2 * np.diag(rows @ basis.T))

    def principal(self) -> "Principal":
        curvatures, axes = np.linalg.eigh(self.matrix)
        errors = np.linalg.norm(np.einsum("ia,kij,ja->ka", axes, self.noise, axes), axis=0)
        return Principal(axes, curvatures, errors, self.score @ axes, ((self.score_noise @ axes) ** 2).sum(0))


@dataclass(frozen=True)
class Principal:
    """The information along its eigenvectors, the flattest first."""

    axes: Float[np.ndarray, "weight axis"]
    curvatures: Float[np.ndarray, " axis"]
    errors: Float[np.ndarray, " axis"]
    slopes: Float[np.ndarray, " axis"]
    variances: Float[np.ndarray, " axis"]  # of the slopes

    @property
    def safe(self) -> Float[np.ndarray, " axis"]:
        """Positive curvatures, and none smaller than noise could hide."""
        return np.maximum(np.maximum(np.abs(self.curvatures), 2 * self.errors), 1e-9)

    @property
    def loss(self) -> float:
        """The nats by which a Newton step is expected to miss the peak, for the noise in the score."""
        return float((self.variances / np.maximum(self.safe, FLAT)).sum() / 2)

    @property
    def relative_error(self) -> float:
        return float((self.errors / np.maximum(self.curvatures, FLAT)).max())

    def step(self, reach: float) -> tuple[Float[np.ndarray, " axis"], float]:
        """A Newton step of at most `reach` along each axis, and the nats that it promises."""
        step = (self.slopes / np.maximum(self.safe, FLAT / 10)).clip(-reach, reach)
        uphill = self.curvatures < -np.maximum(3 * self.errors, FLAT)  # a saddle, where the slope may be 0
        step = np.where(uphill, np.copysign(np.maximum(np.abs(step), min(reach, LONGEST)), step), step)
        return step, float((self.slopes * step - np.where(uphill, self.curvatures, self.safe) * step**2 / 2).sum())


@dataclass(frozen=True)
class Stencil:
    """Where to read a noisy objective: at a point, and to either side of it along each axis.

    A ridge is seldom straight, so a probe `length` along an axis also goes ``length ** 2 * bend`` across it.
    """

    axes: Float[np.ndarray, "weight axis"]
    lengths: Float[np.ndarray, " axis"]
    bends: Float[np.ndarray, "weight axis"]
    sweeps: Int[np.ndarray, " reading"]  # along each axis, and last at the point itself
    spread: Float[np.ndarray, "weight weight"]  # the covariance of a reading's score, times its sweeps

    @classmethod
    def first(cls, size: int, sweeps: int = FIRST_SWEEPS) -> "Stencil":
        empty = np.zeros((size, size))
        return cls(np.eye(size), np.full(size, FIRST_LENGTH), empty, np.full(size + 1, sweeps), empty)

    @property
    def total_sweeps(self) -> float:
        return 1.25 * (2 * self.sweeps.sum() - self.sweeps[-1])

    def precise(self, found: Principal, objective: Objective, effort: float) -> bool:
        slack = 1.2 / np.sqrt(self._aim(found, objective, effort))
        enough = self.sweeps.min() >= 0.7 * self._fewest(found, objective, effort)
        return bool(enough and found.relative_error < slack * WANTED_ERROR and found.loss < slack**2 * WANTED_LOSS)

    def refined(
        self, found: Principal, objective: Objective, effort: float, distance: float = 0.0, setbacks: int = 0
    ) -> "Stencil":
        """Along the axes that were found. While the peak is `distance` nats away, a rough reading will do.

        After `setbacks`, steps that lost height, the readings are longer: the chains may have lagged.
        """
        if distance:
            wanted, fewest = self._needed(found, ROUGH_ERROR, distance / 10), FIRST_SWEEPS * 2 ** min(setbacks, 3)
        else:
            wanted = self._needed(found, WANTED_ERROR, WANTED_LOSS) * self._aim(found, objective, effort)
            fewest = max(self._fewest(found, objective, effort), FIRST_SWEEPS * 2 ** min(setbacks, 3))
        sweeps = np.maximum(np.minimum(1.1 * wanted, min(GROWTH * self.sweeps.max(), MOST_SWEEPS)), fewest)
        lengths = _lengths(found)
        across = found.axes.T @ self.bends @ (self.axes.T @ found.axes) ** 2 * _stiffer(lengths)
        return Stencil(found.axes, lengths, found.axes @ across.clip(-1, 1), sweeps.astype(int), self.spread)

    def _needed(self, found: Principal, error: float, loss: float) -> Float[np.ndarray, " reading"]:
        spread, curvatures = np.einsum("ia,ij,ja->a", found.axes, self.spread, found.axes), np.maximum(found.safe, FLAT)
        along = spread / (2 * (_lengths(found) * error * curvatures) ** 2)
        return np.append(along, max((spread / curvatures).sum() / (2 * loss), along.max() / 2))

    def _fewest(self, found: Principal, objective: Objective, effort: float) -> int:
        """A chain must have time to follow a probe, or the curvature comes out as that of the paths."""
        usual = float(FEWEST_SWEEPS)
        if objective.large:  # there it pays to tell fast chains from slow ones, which their noise does
            usual = min(usual, 2 * self._needed(found, WANTED_ERROR, WANTED_LOSS)[:-1].max())
        cheap = min(effort * FEWEST_WORK / max(objective.sweep_work, 1), 400)
        return int(max(usual * min(effort, 1), FIRST_SWEEPS, cheap))

    def _aim(self, found: Principal, objective: Objective, effort: float) -> float:
        """`effort`, and more where that is cheap."""
        needed = 2.5 * self._needed(found, WANTED_ERROR, WANTED_LOSS).sum() * objective.sweep_work
        return effort * float(np.clip(CHEAP_WORK / max(needed, 1.0), 1, MOST_EXTRA))


def _lengths(found: Principal) -> Float[np.ndarray, " axis"]:
    return np.minimum(PROBED_ERRORS / np.sqrt(found.safe), LONGEST)


def updated_inverse(inverse: np.ndarray, step: Point, drop: Point, noise: np.ndarray) -> np.ndarray:
    """BFGS, for the inverse curvature. A `drop` of the score that its `noise` could explain changes nothing."""
    if drop @ step <= 3 * np.sqrt(2 * max(step @ noise @ step, 0.0)):
        return inverse
    turn = np.eye(len(step)) - np.outer(step, drop) / (drop @ step)
    return turn @ inverse @ turn.T + np.outer(step, step) / (drop @ step)


def exact_information(objective: Objective, point: Point) -> Information:
    """By central differences of the exact gradient, which are good to about eight digits."""
    shifts = EXACT_NUDGE * np.eye(len(point))
    matrix = np.array([objective.at(point - each).score - objective.at(point + each).score for each in shifts])
    here, matrix = objective.at(point), (matrix + matrix.T) / (4 * EXACT_NUDGE)
    return Information(matrix, here.score, np.zeros((1, *matrix.shape)), np.zeros((1, len(point))), here.value)


def probe(objective: Objective, point: Point, stencil: Stencil) -> tuple[Information, Stencil]:
    """The information, and the same probes with what was learned of their bends and noise."""
    axes, lengths, sweeps = stencil.axes, stencil.lengths, stencil.sweeps
    readings, counts = [objective.at(point, sweeps[-1]).scores], np.append(sweeps[-1], sweeps[:-1].repeat(2))
    for axis, bend, length, count in zip(axes.T, stencil.bends.T, lengths, sweeps, strict=False):
        readings += [objective.at(point + side * axis + length**2 * bend, count).scores for side in (length, -length)]
    scores = np.array(readings) @ axes  # reading, chain, axis
    chains, means = scores.shape[1], scores.mean(1)
    # Only separate chains count as independent, so slow mixing shows as noise. Long readings show it best.
    deviations = scores - means[:, None]
    spread = np.einsum("r,rca,rcb->ab", counts**2, deviations, deviations) / (counts.sum() * chains * (chains - 1))
    odd, even = (means[1::2] - means[2::2]).T / 2, (means[1::2] + means[2::2]).T / 2  # component, axis
    slopes, noise = -odd / lengths, np.diag(spread)[:, None] / (2 * sweeps[:-1])
    variances = noise / lengths**2 + 1e-12 * lengths**2
    matrix = (slopes / variances + slopes.T / variances.T) / (1 / variances + 1 / variances.T)
    variances = np.where(np.eye(len(axes)), variances, 1 / (1 / variances + 1 / variances.T))
    # What pushes both probes the same way across a stiffer axis shows how the ridge bends.
    push = even - means[0][:, None]
    trust = (1 - 2 * (noise + np.diag(spread)[:, None] / sweeps[-1]) / (push**2).clip(min=1e-300)).clip(min=0)
    more = trust * push / np.maximum(np.diag(matrix), FLAT)[:, None] / lengths**2
    bends = (axes.T @ stencil.bends + more * _stiffer(lengths)).clip(-1, 1)
    matrix -= np.diag(2 * (bends * even).sum(0))
    lopsided = np.diag(push) + 2 * lengths * (bends * odd).sum(0)
    unsure = np.diag(noise) + np.diag(spread) / sweeps[-1]
    matrix[np.diag_indices_from(matrix)] *= _at_the_middle(np.diag(matrix) * lengths, lopsided, unsure)
    pairs = combinations_with_replacement(range(len(axes)), 2)
    parts = [np.sqrt(variances[a, b]) * _both_ways(axes[:, a], axes[:, b]) / (1 + (a == b)) for a, b in pairs]
    sizes, directions = np.linalg.eigh(spread / sweeps[-1])
    score_noise = (axes @ directions * np.sqrt(sizes.clip(min=0))).T
    found = Information(
        axes @ matrix @ axes.T, axes @ means[0], np.array(parts), score_noise, paths=int(chains * counts.sum())
    )
    return found, replace(stencil, bends=axes @ bends, spread=axes @ spread @ axes.T)


def measure(objective: Objective, point: Point, most_work: float, effort: float) -> tuple[Information, Stencil]:
    """The information at one point, as precisely as `most_work` allows."""
    stencil = Stencil.first(len(point))
    if not objective.noisy:
        return exact_information(objective, point), stencil
    for _ in range(10):
        found, stencil = probe(objective, point, stencil)
        principal = found.principal()
        more = stencil.refined(principal, objective, effort)
        if (
            stencil.precise(principal, objective, effort)
            or objective.work + more.total_sweeps * objective.sweep_work > most_work
        ):
            break
        stencil = more
    return found, stencil


def _at_the_middle(drop: np.ndarray, lopsided: np.ndarray, variance: np.ndarray) -> Float[np.ndarray, " axis"]:
    """The curvature at the point, over its mean between the probes, if it changes exponentially as a rate's does.

    The score falls by `drop` on average to either side, and by `lopsided` more on one.
    """
    ratio = np.sqrt(((lopsided**2 - variance) / np.maximum(drop**2, 1e-300)).clip(1e-12, MOST_LOPSIDED**2))
    return np.where(drop > 2 * np.sqrt(variance), np.arctanh(ratio) * (1 - ratio**2) / ratio, 1.0)


def _stiffer(lengths: Float[np.ndarray, " axis"]) -> np.ndarray:
    """[across, along]"""
    return lengths[:, None] < 0.6 * lengths


def _both_ways(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    return np.outer(first, second) + np.outer(second, first)

"""The observed information, from the slope of the score.

Sampled paths can hold a hundred times the information of the results. Louis' identity is then a small difference of
two large terms, whose noise grows with that ratio. The noise of a slope grows only with its square root.
"""

from dataclasses import dataclass, replace

import numpy as np
from jaxtyping import Float, Int

from app.estimation.objective import Objective
from app.model.weights import Matrix, Point

ByAxis = Float[np.ndarray, " axis"]
FLAT = 0.5  # a curvature below this need only be known to be small


@dataclass(frozen=True)
class Information:
    """The Monte Carlo variance of a linear function of `matrix` is its sum of squares over `noise`."""

    matrix: Matrix
    score: Point  # the log-likelihood's gradient
    noise: Float[np.ndarray, "part weight weight"]
    score_noise: Float[np.ndarray, "part weight"]
    log_likelihood: float = np.nan
    paths: int = 0  # per group; 0 where nothing was sampled

    def errors(self, covariance: np.ndarray, basis: np.ndarray) -> Float[np.ndarray, " weight"]:
        """The Monte Carlo error of each standard error of ``basis @ weights``, as a share of it."""
        rows = basis @ covariance
        changes = np.einsum("ai,kij,aj->ka", rows, self.noise, rows)
        return np.linalg.norm(changes, axis=0) / (2 * np.diag(rows @ basis.T))

    def principal(self) -> "PrincipalAxes":
        """The same along its eigenvectors."""
        curvatures, axes = np.linalg.eigh(self.matrix)
        errors = np.linalg.norm(np.einsum("ia,kij,ja->ka", axes, self.noise, axes), axis=0)
        return PrincipalAxes(axes, curvatures, errors, self.score @ axes, ((self.score_noise @ axes) ** 2).sum(0))


@dataclass(frozen=True)
class PrincipalAxes:
    """The information along its eigenvectors, the flattest first."""

    axes: Float[np.ndarray, "weight axis"]
    curvatures: ByAxis
    errors: ByAxis
    slopes: ByAxis
    variances: ByAxis  # of the slopes

    @property
    def safe(self) -> ByAxis:
        """Positive curvatures, and none smaller than noise could hide."""
        return np.maximum(np.maximum(np.abs(self.curvatures), 2 * self.errors), 1e-9)

    @property
    def loss(self) -> float:
        """The nats by which a Newton step is expected to miss the peak, for the noise in the score."""
        return float((self.variances / np.maximum(self.safe, FLAT)).sum() / 2)

    @property
    def relative_error(self) -> float:
        """The Monte Carlo error of the worst curvature, as a share of it."""
        return float((self.errors / np.maximum(self.curvatures, FLAT)).max())

    def covariance(self, flattest: float = 0.0) -> Matrix:
        """The inverse of the information, with no curvature taken to be under `flattest`."""
        return (self.axes / np.maximum(self.safe, flattest)) @ self.axes.T

    def step(self, reach: float, off_saddle: float = 0.45) -> tuple[ByAxis, float]:
        """A Newton step of at most `reach` along each axis, and the nats that it promises."""
        step = (self.slopes / np.maximum(self.safe, FLAT / 10)).clip(-reach, reach)
        uphill = self.curvatures < -np.maximum(3 * self.errors, FLAT)  # a saddle, where the slope may be 0
        step = np.where(uphill, np.copysign(np.maximum(np.abs(step), min(reach, off_saddle)), step), step)
        return step, float((self.slopes * step - np.where(uphill, self.curvatures, self.safe) * step**2 / 2).sum())


@dataclass(frozen=True)
class Stencil:
    """Where to read a noisy objective: at a point, and to either side of it along each axis.

    A ridge is seldom straight, so a probe `length` along an axis also goes ``length ** 2 * bend`` across it.
    """

    axes: Float[np.ndarray, "weight axis"]
    lengths: ByAxis
    bends: Float[np.ndarray, "weight axis"]
    sweeps: Int[np.ndarray, " reading"]  # along each axis, and last at the point itself
    spread: Matrix  # the covariance of a reading's score, times its sweeps

    @classmethod
    def first(cls, size: int, sweeps: int = 10, length: float = 0.15) -> "Stencil":
        """Along each weight, before anything is known."""
        empty = np.zeros((size, size))
        return cls(np.eye(size), np.full(size, length), empty, np.full(size + 1, sweeps), empty)

    @property
    def total_sweeps(self) -> float:
        """Of all its readings, with their burn-in."""
        return 1.25 * (2 * self.sweeps.sum() - self.sweeps[-1])


@dataclass(frozen=True)
class StencilPrecision:
    """What one `stencil` has `found`, and how long the readings of the next must be."""

    objective: Objective
    effort: float
    stencil: Stencil
    found: PrincipalAxes
    wanted_error: float = 0.1  # of a curvature, as a share
    rough_error: float = 0.35  # the same, far from the peak
    wanted_loss: float = 0.04  # nats lost to a noisy score
    fewest_sweeps: int = 10

    @property
    def reached(self) -> bool:
        """Whether these readings were precise enough to be the last."""
        slack = (2.4 if self.objective.frugal else 1.2) / np.sqrt(self._aim())
        return bool(
            self.stencil.sweeps.min() >= 0.7 * self._fewest()
            and self.found.relative_error < slack * self.wanted_error
            and self.found.loss < slack**2 * self.wanted_loss
        )

    def refined(self, distance: float = 0.0, setbacks: int = 0, growth: int = 4, most_sweeps: int = 50_000) -> Stencil:
        """Along the axes that were found. While the peak is `distance` nats away, a rough reading will do.

        After `setbacks`, steps that lost height, the readings are longer: the chains may have lagged.
        """
        stencil = self.stencil
        axes = self.found.axes
        fewest = self.fewest_sweeps * 2 ** min(setbacks, 3)
        if distance:
            wanted = self._needed(self.rough_error, distance / 10)
        else:
            wanted = self._final * self._aim()
            fewest = max(self._fewest(), fewest)
        sweeps = np.minimum(1.1 * wanted, min(growth * stencil.sweeps.max(), most_sweeps)).clip(min=fewest)
        lengths = self._lengths()
        across = axes.T @ stencil.bends @ (stencil.axes.T @ axes) ** 2 * _stiffer(lengths)
        return Stencil(axes, lengths, axes @ across.clip(-1, 1), sweeps.astype(int), stencil.spread)

    def _lengths(self, errors: float = 1.5, longest: float = 0.45) -> ByAxis:
        """How far a probe goes: so many standard errors, up to `longest` in the weights."""
        return np.minimum(errors / np.sqrt(self.found.safe), longest)

    def _needed(self, error: float, loss: float) -> Float[np.ndarray, " reading"]:
        """Sweeps."""
        axes = self.found.axes
        spread = np.einsum("ia,ij,ja->a", axes, self.stencil.spread, axes)
        curvatures = np.maximum(self.found.safe, FLAT)
        along = spread / (2 * (self._lengths() * error * curvatures) ** 2)
        return np.append(along, max((spread / curvatures).sum() / (2 * loss), along.max() / 2))

    @property
    def _final(self) -> Float[np.ndarray, " reading"]:
        return self._needed(self.wanted_error, self.wanted_loss)

    def _fewest(self, usual: float = 40, free_work: float = 4e6) -> int:
        """A chain must have time to follow a probe, or the curvature comes out as that of the paths."""
        if self.objective.large:  # there it pays to tell fast chains from slow ones, which their noise does
            usual = min(usual / (1 + self.objective.frugal), 2 * self._final[:-1].max())
        free = min(self.effort * free_work / max(self.objective.sweep_work, 1), 400)  # on a small study
        return int(max(usual * min(self.effort, 1), self.fewest_sweeps, free))

    def _aim(self, cheap_work: float = 1e10, most_extra: float = 3) -> float:
        """`effort`, and more where that is cheap."""
        if self.objective.frugal:
            cheap_work /= 4
        needed = 2.5 * self._final.sum() * self.objective.sweep_work
        return self.effort * np.clip(cheap_work / max(needed, 1.0), 0.25 if self.objective.frugal else 1, most_extra)


def updated_inverse(inverse: np.ndarray, step: Point, drop: Point, noise: np.ndarray) -> np.ndarray:
    """The BFGS update of the inverse curvature (Nocedal and Wright, 2006, chapter 6).

    A `drop` of the score that its `noise` could explain changes nothing.
    """
    if drop @ step <= 3 * np.sqrt(2 * max(step @ noise @ step, 0.0)):
        return inverse
    turn = np.eye(len(step)) - np.outer(step, drop) / (drop @ step)
    return turn @ inverse @ turn.T + np.outer(step, step) / (drop @ step)


def exact_information(objective: Objective, point: Point, nudge: float = 1e-4) -> Information:
    """By central differences of the exact gradient, which are good to about eight digits."""
    shifts = nudge * np.eye(len(point))
    matrix = np.array([objective.at(point - each).score - objective.at(point + each).score for each in shifts])
    matrix = (matrix + matrix.T) / (4 * nudge)
    here = objective.at(point)
    return Information(matrix, here.score, np.zeros((1, *matrix.shape)), np.zeros((1, len(point))), here.value)


def read_stencil(objective: Objective, point: Point, stencil: Stencil) -> tuple[Information, Stencil]:
    """The information, and the same stencil with what was learned of its bends and noise."""
    axes = stencil.axes
    lengths = stencil.lengths
    sweeps = stencil.sweeps
    readings = [objective.at(point, sweeps[-1]).scores]
    counts = np.append(sweeps[-1], sweeps[:-1].repeat(2))
    for axis, bend, length, count in zip(axes.T, stencil.bends.T, lengths, sweeps, strict=False):
        readings += [objective.at(point + side * axis + length**2 * bend, count).scores for side in (length, -length)]
    scores = np.array(readings) @ axes  # reading, chain, axis
    chains = scores.shape[1]
    means = scores.mean(1)
    # Only separate chains count as independent, so slow mixing shows as noise. Long readings show it best.
    deviations = scores - means[:, None]
    spread = np.einsum("r,rca,rcb->ab", counts**2, deviations, deviations) / (counts.sum() * chains * (chains - 1))
    odd, even = (means[1::2] - means[2::2]).T / 2, (means[1::2] + means[2::2]).T / 2  # component, axis
    scatter = np.diag(spread)
    slopes = -odd / lengths
    noise = scatter[:, None] / (2 * sweeps[:-1])
    variances = noise / lengths**2 + 1e-12 * lengths**2
    precision = 1 / variances + 1 / variances.T
    matrix = (slopes / variances + slopes.T / variances.T) / precision
    variances = np.where(np.eye(len(axes)), variances, 1 / precision)
    # What pushes both probes the same way across a stiffer axis shows how the ridge bends.
    push = even - means[0][:, None]
    trust = (1 - 2 * (noise + scatter[:, None] / sweeps[-1]) / (push**2).clip(min=1e-300)).clip(min=0)
    more = trust * push / np.maximum(np.diag(matrix), FLAT)[:, None] / lengths**2
    bends = (axes.T @ stencil.bends + more * _stiffer(lengths)).clip(-1, 1)
    matrix -= np.diag(2 * (bends * even).sum(0))
    lopsided = np.diag(push) + 2 * lengths * (bends * odd).sum(0)
    unsure = np.diag(noise) + scatter / sweeps[-1]
    matrix[np.diag_indices_from(matrix)] *= _at_the_middle(np.diag(matrix) * lengths, lopsided, unsure)
    # Each entry of the symmetric matrix has noise of its own.
    a, b = np.triu_indices(len(axes))
    parts = np.einsum("k,ik,jk->kij", np.sqrt(variances[a, b]) / (1 + (a == b)), axes[:, a], axes[:, b])
    parts = parts + parts.swapaxes(1, 2)
    sizes, directions = np.linalg.eigh(spread / sweeps[-1])
    score_noise = (axes @ directions * np.sqrt(sizes.clip(min=0))).T
    found = Information(axes @ matrix @ axes.T, axes @ means[0], parts, score_noise, paths=int(chains * counts.sum()))
    return found, replace(stencil, bends=axes @ bends, spread=axes @ spread @ axes.T)


def measure(objective: Objective, point: Point, most_work: float, effort: float) -> tuple[Information, Stencil]:
    """The information at one point, as precisely as `most_work` allows."""
    stencil = Stencil.first(len(point))
    if not objective.noisy:
        return exact_information(objective, point), stencil
    for _ in range(10):
        found, stencil = read_stencil(objective, point, stencil)
        precision = StencilPrecision(objective, effort, stencil, found.principal())
        more = precision.refined()
        if precision.reached or objective.work + more.total_sweeps * objective.sweep_work > most_work:
            break
        stencil = more
    return found, stencil


def _at_the_middle(drop: np.ndarray, lopsided: np.ndarray, variance: np.ndarray, most: float = 0.7) -> ByAxis:
    """The curvature at the point, over its mean between the probes, if it changes exponentially as a rate's does.

    The score falls by `drop` on average to either side, and by `lopsided` more on one.
    """
    ratio = np.sqrt(((lopsided**2 - variance) / np.maximum(drop**2, 1e-300)).clip(1e-12, most**2))
    return np.where(drop > 2 * np.sqrt(variance), np.arctanh(ratio) * (1 - ratio**2) / ratio, 1.0)


def _stiffer(lengths: ByAxis) -> np.ndarray:
    """[across, along]"""
    return lengths[:, None] < 0.6 * lengths

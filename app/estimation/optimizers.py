"""Maximising from one start, a round at a time: by L-BFGS on an exact objective, and by Newton steps on a noisy one."""

from dataclasses import dataclass, field, replace

import numpy as np
import torch
from scipy.optimize import minimize

from app.common.errors import InputError
from app.estimation.curvature import FLAT, Information, Stencil, StencilPrecision, read_stencil, updated_inverse
from app.estimation.objective import Objective
from app.model.study import visit_gap
from app.model.weights import Point


@dataclass(frozen=True)
class NewtonSettings:
    """Of Newton's method on a noisy objective."""

    reach: float = 1.0  # the furthest that a weight moves in one step
    most_rounds: int = 60
    near: float = 0.04  # nats to the peak
    near_each: float = 0.1  # or for each weight, where readings are dear: under half a standard error
    far: float = 1.5  # nats, beyond which rough readings will do
    short_step: float = 0.04  # in the weights
    level: float = 0.1  # a slope that is not followed, once there are `many_jumps` between two visits
    many_jumps: float = 12
    short_reading: int = 3  # sweeps, in a large study
    most_secants: int = 12  # quasi-Newton steps between two rounds, or two for each weight


NEWTON = NewtonSettings()


@dataclass
class OptimizerRun:
    """Where one run of the optimizer stands."""

    point: Point
    value: float = np.nan  # on an exact objective
    rounds: int = 0
    ended: str = ""  # "peak"; "budget", if the work ran out first; or "near", for a rough run that is close
    stencil: Stencil | None = None
    information: Information | None = None  # of the latest round, which took its step from there
    reach: float = NEWTON.reach
    setbacks: int = 0
    last_step: Point = field(default_factory=lambda: np.zeros(0))
    promised: float = np.nan  # the nats that the latest step was expected to gain


def optimize_from(objective: Objective, point: Point, most_work: float, effort: float) -> OptimizerRun:
    """All the rounds to the nearest peak."""
    run = OptimizerRun(point)
    most_work += objective.work
    while not run.ended:
        if objective.noisy:
            objective.approach(run.point)
            newton_round(objective, run, most_work, effort, rough=False)
        else:
            exact_round(objective, run)
    return run


def exact_round(
    objective: Objective,
    run: OptimizerRun,
    steps: int = 50,
    reach: float = 3.0,
    settled: float = 1e-6,
    level: float = 0.008,
) -> None:
    """So many `steps` of L-BFGS-B (Byrd, Lu, Nocedal and Zhu, 1995). It ends once they gain under `settled` nats.

    No log rate moves further than `reach`, for a line search must not try rates that take hours.
    """
    first = objective.at(run.point)
    # Within bounds, the first step is the whole gradient. Unscaled, it can leap over the peak onto a plateau.
    scale = max(float(np.linalg.norm(first.score)), 1.0)

    def loss(point: Point) -> tuple[float, Point]:
        try:
            reading = first if np.array_equal(point, run.point) else objective.at(point)
        except InputError:
            return (2 * abs(first.value) + 1) / scale, np.zeros_like(point)  # a trial step went too far: send it back
        return -reading.value / scale, -reading.score / scale

    bounds = np.stack([run.point - reach, run.point + reach], axis=1)
    stopping = {"maxiter": steps, "ftol": 1e-13, "gtol": 1e-4 / scale}
    found = minimize(loss, run.point, jac=True, method="L-BFGS-B", bounds=bounds, options=stopping)
    run.point = found.x
    run.value = -float(found.fun) * scale
    run.promised = run.value - first.value
    run.rounds += 1
    # A rate that runs off to infinity has about its slope left to gain, and each step costs more than the last.
    levelled = np.abs(found.jac).sum() * scale < level and too_fast(objective, run.point)
    # Where rounding hides the slope, no step is taken, though a trial may seem higher.
    run.ended = "peak" if run.promised < settled or levelled or not found.nit else ""


def ascend(objective: Objective, point: Point, effort: float, rate: float = 0.15, decay_after: int = 40) -> Point:
    """Adam on single sweeps. From afar, all its steps cost less than one of Newton's, and are safer."""
    steps = int(np.clip(240 * effort, 30, 240))
    weights = torch.tensor(point)
    optimizer = torch.optim.Adam([weights], rate, (0.9, 0.95), maximize=True)
    points = []
    for step in range(1, steps + 1):
        weights.grad = torch.tensor(objective.at(weights.numpy(), burn_in=0).score)
        optimizer.param_groups[0]["lr"] = rate * min(1, decay_after / step)
        optimizer.step()
        points.append(weights.numpy().copy())
    objective.approach(point := np.mean(points[-steps // 4 :], 0))
    return point


def too_fast(objective: Objective, point: Point, jumps: float = 30) -> bool:
    """Whether the rates there make so many `jumps` between two visits."""
    return objective.speed(point) * visit_gap(objective.groups) > jumps


def newton_round(objective: Objective, run: OptimizerRun, most_work: float, effort: float, rough: bool) -> None:
    """Read the score and its slopes, and step. The readings lengthen as the peak comes near, until they are precise."""
    before = run.information
    if before is not None and run.stencil is not None and objective.large and run.promised > NEWTON.far:
        if _quasi_newton(objective, run, before) and not rough:
            run.stencil = StencilPrecision(objective, effort, run.stencil, before.principal()).refined(
                0.0, run.setbacks
            )
        before = None
    first = Stencil.first(len(run.point), NEWTON.short_reading if objective.large else StencilPrecision.fewest_sweeps)
    run.information, used = read_stencil(objective, run.point, run.stencil or first)
    found = run.information.principal()
    precision = StencilPrecision(objective, effort, used, found)
    if before is not None:  # the mean of the slopes at both ends says what the last step really gained
        gained = (before.score + run.information.score) @ run.last_step / 2
        noise = sum(np.linalg.norm(each.score_noise @ run.last_step) for each in (before, run.information))
        run.setbacks += bool(gained < -noise - NEWTON.far)
        run.reach = min(run.reach * (0.4 if gained < -noise else 1.5), NEWTON.reach)

    step, run.promised = found.step(run.reach)
    flat = found.curvatures < FLAT
    level = flat & (np.abs(found.slopes) < NEWTON.level)
    if level.any() and too_fast(objective, run.point, NEWTON.many_jumps):
        step[level] = 0.0
    distance = found.step(NEWTON.reach)[1]
    far = distance > NEWTON.far + 4 * found.loss
    stencil = precision.refined(distance if far or rough else 0.0, run.setbacks)
    run.last_step = found.axes @ step + stencil.bends @ step**2
    run.point = run.point + run.last_step
    run.rounds += 1

    # The curvature was read before this step, and can change by a tenth within a short one.
    short = np.abs(step) < np.maximum(NEWTON.short_step, 1.5 * np.sqrt(found.variances) / found.safe)
    near = not far and (short | flat).all() and (short.all() or distance < NEWTON.near + 2 * found.loss)
    near = near or (objective.frugal and distance < NEWTON.near_each * len(step) + 2 * found.loss)
    affordable = (most_work - objective.work) / objective.sweep_work
    if near and precision.reached:
        run.ended = "peak"
    elif rough and distance < 0.3 + 2 * found.loss:
        run.ended = "near"
    elif run.rounds >= NEWTON.most_rounds or affordable < min(stencil.total_sweeps, used.total_sweeps):
        run.ended = "budget"
    if affordable < stencil.total_sweeps:
        shrunk = np.maximum(stencil.sweeps * affordable / stencil.total_sweeps, used.sweeps.min())
        stencil = replace(stencil, sweeps=shrunk.astype(int))
    run.stencil = stencil


def _quasi_newton(objective: Objective, run: OptimizerRun, before: Information) -> bool:
    """Quasi-Newton steps, with one reading each where a round takes two for every weight. Says if it came near."""
    score = before.score
    step = run.last_step
    inverse = before.principal().covariance(FLAT)
    for _ in range(max(NEWTON.most_secants, 2 * len(score))):
        reading = objective.at(run.point, NEWTON.short_reading)
        if (score + reading.score) @ step < -2 * NEWTON.far:  # the step lost height
            run.last_step = step / 2
            run.point = run.point - run.last_step
            run.reach *= 0.4
            run.setbacks += 1
            return False
        noise = reading.noise
        inverse = updated_inverse(inverse, step, score - reading.score, noise)
        score = reading.score
        step = inverse @ score
        near = score @ step / 2 < NEWTON.far + 2 * np.trace(inverse @ noise)
        step /= max(1.0, np.abs(step).max() / run.reach)
        run.point = run.point + step
        if near:
            return True
    return False

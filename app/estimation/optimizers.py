"""Climbing to one peak, a round at a time: by L-BFGS on an exact objective, and by Newton steps on a noisy one."""

from dataclasses import dataclass, field, replace

import numpy as np
from scipy.optimize import minimize

from app.common.errors import InputError
from app.estimation.curvature import FIRST_SWEEPS, FLAT, Information, Stencil, probe, updated_inverse
from app.estimation.objective import Objective
from app.model.study import visit_gap
from app.model.weights import Point

STEPS_PER_ROUND = 50
REACH = 3.0  # the furthest a log rate moves in one round of L-BFGS: a line search must not try rates that take hours
SETTLED = 1e-6  # nats gained in such a round
LEVEL, MANY_JUMPS = 0.008, 30  # a slope, and jumps between two visits
NOISY_LEVEL, NOISY_MANY_JUMPS = 0.1, 12
NEWTON_REACH, MOST_NEWTON_ROUNDS = 1.0, 60
SHORT_READING, MOST_SECANTS = 3, 12  # sweeps, and steps
NEAR, SHORT_STEP, FAR = 0.04, 0.04, 1.5  # nats to the peak; weights; and nats beyond which rough readings will do


@dataclass
class Climb:
    """Where one climb stands."""

    point: Point
    value: float = np.nan  # on an exact objective
    rounds: int = 0
    ended: str = ""  # "peak"; "budget", if the work ran out first; or "near", for a rough climb that is close
    probes: Stencil | None = None
    information: Information | None = None  # of the latest round, which took its step from there
    reach: float = NEWTON_REACH
    setbacks: int = 0
    last_step: Point = field(default_factory=lambda: np.zeros(0))
    promised: float = np.nan  # the nats that the latest step was expected to gain


def exact_round(objective: Objective, climb: Climb) -> None:
    first = objective.at(climb.point)
    # Within bounds, the first step is the whole gradient. Unscaled, it can leap over the peak onto a plateau.
    scale = max(float(np.linalg.norm(first.score)), 1.0)

    def loss(point: Point) -> tuple[float, Point]:
        try:
            reading = first if np.array_equal(point, climb.point) else objective.at(point)
        except InputError:
            return (2 * abs(first.value) + 1) / scale, np.zeros_like(point)  # a trial step went too far: send it back
        return -reading.value / scale, -reading.score / scale

    bounds = np.stack([climb.point - REACH, climb.point + REACH], axis=1)
    stopping = {"maxiter": STEPS_PER_ROUND, "ftol": 1e-13, "gtol": 1e-4 / scale}
    found = minimize(loss, climb.point, jac=True, method="L-BFGS-B", bounds=bounds, options=stopping)
    climb.point, climb.value = found.x, -float(found.fun) * scale
    climb.promised, climb.rounds = climb.value - first.value, climb.rounds + 1
    # A rate that runs off to infinity has about its slope left to gain, and each step costs more than the last.
    levelled = np.abs(found.jac).sum() * scale < LEVEL and too_fast(objective, climb.point)
    climb.ended = "peak" if climb.promised < SETTLED or levelled else ""


def too_fast(objective: Objective, point: Point, jumps: float = MANY_JUMPS) -> bool:
    return objective.speed(point) * visit_gap(objective.groups) > jumps


def newton_round(objective: Objective, climb: Climb, most_work: float, effort: float, rough: bool) -> None:
    """Read the score and its slopes, and step. The readings lengthen as the peak comes near, until they are precise."""
    before, first = (
        climb.information,
        Stencil.first(len(climb.point), SHORT_READING if objective.large else FIRST_SWEEPS),
    )
    if before is not None and climb.probes is not None and objective.large and climb.promised > FAR:
        if _close_in(objective, climb, before) and not rough:
            climb.probes = climb.probes.refined(before.principal(), objective, effort, 0.0, climb.setbacks)
        before = None
    climb.information, used = probe(objective, climb.point, climb.probes or first)
    found = climb.information.principal()
    if before is not None:  # the mean of the slopes at both ends says what the last step really gained
        gained = (before.score + climb.information.score) @ climb.last_step / 2
        noise = sum(np.linalg.norm(each.score_noise @ climb.last_step) for each in (before, climb.information))
        climb.setbacks += bool(gained < -noise - FAR)
        climb.reach = min(climb.reach * (0.4 if gained < -noise else 1.5), NEWTON_REACH)
    step, climb.promised = found.step(climb.reach)
    if (level := (np.abs(found.slopes) < NOISY_LEVEL) & (found.curvatures < FLAT)).any() and too_fast(
        objective, climb.point, NOISY_MANY_JUMPS
    ):
        step = np.where(level, 0.0, step)
    distance = found.step(NEWTON_REACH)[1]
    far = distance > FAR + 4 * found.loss
    stencil = used.refined(found, objective, effort, distance if far or rough else 0.0, climb.setbacks)
    climb.last_step = found.axes @ step + stencil.bends @ step**2
    climb.point, climb.rounds = climb.point + climb.last_step, climb.rounds + 1
    # The curvature was read before this step, and can change by a tenth within SHORT_STEP.
    short = np.abs(step) < np.maximum(SHORT_STEP, 1.5 * np.sqrt(found.variances) / found.safe)
    near = not far and (short | (found.curvatures < FLAT)).all() and (short.all() or distance < NEAR + 2 * found.loss)
    affordable = (most_work - objective.work) / (stencil.total_sweeps * objective.sweep_work)
    if near and used.precise(found, objective, effort):
        climb.ended = "peak"
    elif rough and distance < 0.3 + 2 * found.loss:
        climb.ended = "near"
    elif climb.rounds >= MOST_NEWTON_ROUNDS or affordable * stencil.total_sweeps < min(
        stencil.total_sweeps, used.total_sweeps
    ):
        climb.ended = "budget"
    shrunk = np.maximum(stencil.sweeps * min(affordable, 1.0), used.sweeps.min()) if affordable < 1 else stencil.sweeps
    climb.probes = replace(stencil, sweeps=shrunk.astype(int))


def _close_in(objective: Objective, climb: Climb, before: Information) -> bool:
    """Quasi-Newton steps, with one reading each where a round takes two for every weight. Says if it came near."""
    found, score, step = before.principal(), before.score, climb.last_step
    inverse = (found.axes / np.maximum(found.safe, FLAT)) @ found.axes.T
    for _ in range(MOST_SECANTS):
        reading = objective.at(climb.point, SHORT_READING)
        if (score + reading.score) @ step < -2 * FAR:  # the step lost height
            climb.point, climb.last_step = climb.point - step / 2, step / 2
            climb.reach, climb.setbacks = 0.4 * climb.reach, climb.setbacks + 1
            return False
        noise = np.atleast_2d(np.cov(reading.scores.T)) / len(reading.scores)
        inverse, score = updated_inverse(inverse, step, score - reading.score, noise), reading.score
        step = inverse @ score
        near = score @ step / 2 < FAR + 2 * np.trace(inverse @ noise)
        step /= max(1.0, np.abs(step).max() / climb.reach)
        climb.point = climb.point + step
        if near:
            return True
    return False

"""Maximum likelihood: one run of the optimizer from the given start, and more where peaks may be several."""

from dataclasses import dataclass, field, fields, is_dataclass
from typing import Any, Self

import numpy as np
import torch
from torch import Tensor

from app.common.errors import InputError
from app.estimation.curvature import Information, PrincipalAxes, Stencil, exact_information
from app.estimation.objective import Objective
from app.estimation.optimizers import OptimizerRun, ascend, exact_round, newton_round, too_fast
from app.model.base import MOST_NAMED, Model
from app.model.weights import Point, free_weights, get_point, gradient, set_point


@dataclass(frozen=True)
class MultiStartSettings:
    """Heights are in nats, and work is in the units of `Chains.work`."""

    most_work: float = 3e10  # the budget is the larger: this,
    most_sweeps: int = 1500  # or so many sweeps of every chain
    exact_starts: int = 16
    sampled_starts: int = 4
    agreeing: int = 4  # so many runs that end at one peak are enough,
    small_study: int = 20_000  # but for a study with fewer visits times joint states
    start_spread: float = 1.5  # in the weights
    plateau: float = 0.05  # a curvature
    same_height: float = 0.01
    same_noisy_height: float = 1.0


MULTI_START = MultiStartSettings()


class StoredState:
    """A dataclass that goes into a checkpoint."""

    def stored(self) -> dict[str, Any]:
        """In plain containers and tensors."""
        return _stored(self)

    @classmethod
    def restored(cls, stored: dict[str, Any]) -> Self:
        return _restored(stored, cls)


@dataclass
class MaximumLikelihoodState(StoredState):
    """All that `MaximumLikelihood` needs to go on."""

    run: OptimizerRun
    origin: Point
    best: OptimizerRun | None = None
    heights: list[float] = field(default_factory=list)  # of each run's end, over the first one's
    gained: float = 0.0  # the height of the best
    polishing: bool = False  # the last run of a noisy search, from the best of the rough ones
    work: float = 0.0
    budget: float = 0.0
    paths: list[Tensor] = field(default_factory=list)
    gap: float = np.inf  # the longest in the study that those paths belong to
    settled: bool = False


class MaximumLikelihood:
    """After each round the model holds the best weights so far."""

    def __init__(self, objective: Objective, starts: int | None, effort: float) -> None:
        self.objective = objective
        self.model = objective.model
        self.effort = effort
        self.chosen = starts is not None
        several = MULTI_START.sampled_starts if objective.noisy else MULTI_START.exact_starts
        self.starts = starts or (several if _labels_are_learned(self.model) else 1)
        if self.starts > 1 and objective.exact is not None:
            objective.exact.compile()
        # Four runs that agree can still miss a peak, so a study that is quick to climb gets them all.
        size = sum(len(g.visit_times) * len(self.model.states) ** min(len(g.nodes), 20) for g in objective.groups)
        self.insists = self.chosen or (not objective.noisy and size < MULTI_START.small_study)

    def init(self) -> MaximumLikelihoodState:
        """From the model's present weights."""
        point = get_point(self.model)
        return MaximumLikelihoodState(OptimizerRun(point), point)

    def step(self, stored: dict[str, Any], seed: int) -> tuple[MaximumLikelihoodState, dict[str, Any]]:
        """One round. It also returns figures to log."""
        self.state = MaximumLikelihoodState.restored(stored)
        state = self.state
        objective = self.objective
        run = self.state.run
        objective.reseed(seed, state.paths, state.gap)
        objective.work = state.work
        try:
            if objective.noisy:
                rough = self.starts > 1 and not state.polishing
                objective.approach(run.point)
                if not state.budget:
                    state.budget = self.effort * max(
                        MULTI_START.most_work, MULTI_START.most_sweeps * objective.sweep_work
                    )
                if objective.frugal and not run.rounds and not state.polishing:
                    run.point = ascend(objective, run.point, self.effort)
                newton_round(objective, run, state.budget, self.effort, rough)
            else:
                exact_round(objective, run)
        except InputError:
            if state.best is None:
                raise
            run.ended, run.value = "failed", -np.inf  # a random start may be impossible
        if run.ended:
            self._end_run(np.random.default_rng([seed, 1]))
        state.work = objective.work
        state.paths = objective.paths()
        state.gap = objective.gap
        shown = state.run if state.best is None else state.best
        set_point(self.model, shown.point)
        figures = {"expected_gain": run.promised}
        if not objective.noisy:
            figures |= {"loss": -shown.value / objective.nodes, "log_likelihood": shown.value}
        return state, figures

    def _end_run(self, rng: np.random.Generator) -> None:
        state = self.state
        run = self.state.run
        if state.polishing:
            state.settled = True
            return
        rise = self._rise()
        tolerance = MULTI_START.same_noisy_height if self.objective.noisy else MULTI_START.same_height
        escape = None  # a start beside a saddle, or back from a plateau
        state.heights.append(state.gained + rise)
        if state.best is None or rise > tolerance:
            state.best = run
            state.gained = state.gained + rise
            if not self.objective.noisy and len(run.point) <= MOST_NAMED:
                run.information = exact_information(self.objective, run.point)
                escape = _escape(run.point, run.information.principal(), state.origin)
        alike = np.abs(np.array(state.heights) - state.gained) <= tolerance
        one_peak = len(alike) >= MULTI_START.agreeing and alike.all() and not self.insists
        spent = self.objective.noisy and self.objective.work > state.budget / 2
        if escape is not None:
            state.run = OptimizerRun(escape)
        elif len(state.heights) < self._wanted_runs() and not one_peak and not spent:
            state.run = OptimizerRun(state.origin + MULTI_START.start_spread * rng.standard_normal(len(run.point)))
            self.objective.started = False
        elif state.best.ended == "near":
            state.run = state.best
            state.best = None
            state.polishing = True
            state.run.ended = ""
            state.run.rounds = 0
            self.objective.started = False
        else:
            state.run = state.best
            state.settled = True

    def _wanted_runs(self) -> int:
        """A rate that has run off to infinity stands on a plateau, which may lie below a true peak."""
        best = self.state.best
        if self.chosen or self.objective.noisy or best is None or best.information is None:
            return self.starts
        ran_off = best.information.principal().curvatures[0] < MULTI_START.plateau and too_fast(
            self.objective, best.point
        )
        return max(self.starts, MULTI_START.agreeing) if ran_off else self.starts

    def _rise(self) -> float:
        """From the best peak to the latest. On a noisy objective it is the integral of the score between them."""
        best = self.state.best
        run = self.state.run
        if best is None:
            return 0.0
        if run.ended == "failed":
            return -np.inf
        if not self.objective.noisy:
            return run.value - best.value
        assert run.stencil is not None
        rises = self.objective.rise(best.point, run.point, 16, max(int(run.stencil.sweeps[-1]), 24))
        mean = rises.mean()
        return float(mean - np.sign(mean) * min(abs(mean), rises.std(ddof=1)))


def _escape(point: Point, found: PrincipalAxes, origin: Point, off_saddle: float = 0.5) -> Point | None:
    """A further start, if the run may have ended on a saddle or a plateau, where the slope is 0 as at a peak."""
    if found.curvatures[0] < -1e-3:
        return point + off_saddle * found.axes[:, 0]
    flat = found.axes[:, found.curvatures < MULTI_START.plateau]
    back = flat @ (flat.T @ (origin - point))
    return point + 0.7 * back if np.linalg.norm(back) > 1 else None


def _labels_are_learned(model: Model) -> bool:
    """Peaks are commonly several where the data must say what two or more states look like."""
    learned = 0
    with torch.enable_grad():
        for table in model.emission_tables():
            marks = torch.arange(table.shape[1], device=table.device).sqrt()
            learned = max(learned, sum(bool(gradient((row * marks).sum(), model, retain=True).any()) for row in table))
    numeric = [each for each in model.tests.values() if not each.labels]
    return learned > 1 or any(free_weights(each) for each in numeric)


_NESTED = {"run": OptimizerRun, "best": OptimizerRun, "stencil": Stencil, "information": Information}
_EARLIER_NAMES = {"climb": "run", "probes": "stencil"}


def _stored(value: Any) -> Any:
    if is_dataclass(value):
        return {each.name: _stored(getattr(value, each.name)) for each in fields(value)}
    if isinstance(value, list):
        return list(map(_stored, value))
    if isinstance(value, np.ndarray):
        return torch.tensor(value.copy())
    return value.item() if isinstance(value, np.generic) else value


def _restored(value: Any, kind: Any) -> Any:
    """By the names of the fields, so that a class may be renamed."""
    if kind and isinstance(value, dict):
        given = {
            _EARLIER_NAMES.get(name) or name: each
            for name, each in value.items()
            if name not in ("kind", "escape", "share")
        }
        return kind(**{name: _restored(each, _NESTED.get(name)) for name, each in given.items()})
    return value.cpu().numpy() if isinstance(value, Tensor) else list(value) if isinstance(value, list) else value

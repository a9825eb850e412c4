"""The search for the likelihood's highest peak: one climb from the given start, and more where peaks may be several."""

from dataclasses import dataclass, field, fields, is_dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor

from app.common.errors import InputError
from app.estimation.curvature import Information, Principal, Stencil, exact_information
from app.estimation.objective import Objective
from app.estimation.optimizers import Climb, exact_round, newton_round, too_fast
from app.model.base import MOST_NAMED, Model
from app.model.weights import Point, free_weights, get_point, gradient, set_point

MOST_WORK, MOST_SWEEPS = 3e10, 1500  # the budget is the larger: this work, or so many sweeps of every chain
EXACT_STARTS, SAMPLED_STARTS, AGREEING = 16, 4, 4  # at most; and so many in a row that end the search at one peak
SMALL_STUDY = 20_000  # visits times joint states
START_SPREAD, OFF_SADDLE, PLATEAU = 1.5, 0.5, 0.05
SAME_HEIGHT, SAME_NOISY_HEIGHT = 0.01, 1.0  # nats


@dataclass
class SearchState:
    """All that a search needs to go on."""

    climb: Climb
    origin: Point
    best: Climb | None = None
    heights: list[float] = field(default_factory=list)  # of each climb's end, over the first one's
    gained: float = 0.0  # the height of the best
    escape: Point | None = None  # a start beside a saddle, or back from a plateau
    polishing: bool = False  # the last climb of a noisy search, from the best of the rough ones
    work: float = 0.0
    budget: float = 0.0
    paths: list[Tensor] = field(default_factory=list)
    gap: float = np.inf  # the longest in the study that those paths belong to
    settled: bool = False

    def stored(self) -> dict[str, Any]:
        """In plain containers and tensors."""
        return _stored(self)

    @staticmethod
    def restored(stored: dict[str, Any]) -> "SearchState":
        return _restored(stored, SearchState)


class Search:
    """After each round the model holds the best weights so far."""

    def __init__(self, objective: Objective, starts: int | None, effort: float) -> None:
        self.objective, self.model, self.effort, self.insists = objective, objective.model, effort, starts is not None
        usual = (SAMPLED_STARTS if objective.noisy else EXACT_STARTS) if _labels_are_learned(self.model) else 1
        self.starts, self.chosen = starts or usual, starts is not None
        if self.starts > 1 and objective.exact is not None:
            objective.exact.compile()
        # Four climbs that agree can still miss a peak, so a study that is quick to climb gets them all.
        size = sum(len(g.visit_times) * len(self.model.states) ** min(len(g.nodes), 20) for g in objective.groups)
        self.insists |= not objective.noisy and size < SMALL_STUDY

    def init(self) -> SearchState:
        """From the model's present weights."""
        point = get_point(self.model)
        return SearchState(Climb(point), point)

    def step(self, stored: dict[str, Any], seed: int) -> tuple[SearchState, dict[str, Any]]:
        """One round. It also returns figures to log."""
        self.state = SearchState.restored(stored)
        state, objective, climb = self.state, self.objective, self.state.climb
        objective.reseed(seed, state.paths, state.gap)
        objective.work = state.work
        try:
            if objective.noisy:
                rough = self.starts > 1 and not state.polishing
                objective.approach(climb.point)
                if not state.budget:
                    state.budget = self.effort * max(MOST_WORK, MOST_SWEEPS * objective.sweep_work)
                newton_round(objective, climb, state.budget, self.effort, rough)
            else:
                exact_round(objective, climb)
        except InputError:
            if state.best is None:
                raise
            climb.ended, climb.value = "failed", -np.inf  # a random start may be impossible
        if climb.ended:
            self._arrive(np.random.default_rng([seed, 1]))
        state.work, state.paths, state.gap = objective.work, objective.paths(), objective.gap
        shown = state.climb if state.best is None else state.best
        set_point(self.model, shown.point)
        figures = {"expected_gain": climb.promised}
        if not objective.noisy:
            figures |= {"loss": -shown.value / objective.nodes, "log_likelihood": shown.value}
        return state, figures

    def _arrive(self, rng: np.random.Generator) -> None:
        state, climb = self.state, self.state.climb
        if state.polishing:
            state.settled = True
            return
        rise, tolerance = self._rise(), SAME_NOISY_HEIGHT if self.objective.noisy else SAME_HEIGHT
        state.heights.append(state.gained + rise)
        if state.best is None or rise > tolerance:
            state.best, state.gained = climb, state.gained + rise
            if not self.objective.noisy and len(climb.point) <= MOST_NAMED:
                climb.information = exact_information(self.objective, climb.point)
                state.escape = _escape(climb.point, climb.information.principal(), state.origin)
        alike = np.abs(np.array(state.heights) - state.gained) <= tolerance
        one_peak = len(alike) >= AGREEING and alike.all() and not self.insists
        spent = self.objective.noisy and self.objective.work > state.budget / 2
        if state.escape is not None:
            state.climb, state.escape = Climb(state.escape), None
        elif len(state.heights) < self._wanted_climbs() and not one_peak and not spent:
            state.climb, self.objective.started = (
                Climb(state.origin + START_SPREAD * rng.standard_normal(len(climb.point))),
                False,
            )
        elif state.best.ended == "near":
            state.climb, state.best, state.polishing = state.best, None, True
            state.climb.ended, state.climb.rounds, self.objective.started = "", 0, False
        else:
            state.climb, state.settled = state.best, True

    def _wanted_climbs(self) -> int:
        """A rate that has run off to infinity stands on a plateau, which may lie below a true peak."""
        best = self.state.best
        if self.chosen or self.objective.noisy or best is None or best.information is None:
            return self.starts
        ran_off = best.information.principal().curvatures[0] < PLATEAU and too_fast(self.objective, best.point)
        return max(self.starts, AGREEING) if ran_off else self.starts

    def _rise(self) -> float:
        """From the best peak to the latest. On a noisy objective it is the integral of the score between them."""
        best, climb = self.state.best, self.state.climb
        if best is None:
            return 0.0
        if not self.objective.noisy or climb.ended == "failed":
            return climb.value - best.value if climb.ended != "failed" else -np.inf
        assert climb.probes is not None
        places, weights = np.polynomial.legendre.leggauss(16)
        way, sweeps = climb.point - best.point, max(int(climb.probes.sweeps[-1]), 24)
        readings = []
        for point in (climb.point - (1 + place) / 2 * way for place in places):
            self.objective.approach(point)
            readings.append(self.objective.at(point, sweeps).scores @ way)
        rises = weights @ np.array(readings) / 2
        return float(rises.mean() - np.sign(rises.mean()) * min(abs(rises.mean()), rises.std(ddof=1)))


def _escape(point: Point, found: Principal, origin: Point) -> Point | None:
    """A further start, if the climb may have ended on a saddle or a plateau, where the slope is 0 as at a peak."""
    if found.curvatures[0] < -1e-3:
        return point + OFF_SADDLE * found.axes[:, 0]
    flat = found.axes[:, found.curvatures < PLATEAU]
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


_FIELDS = {"climb": Climb, "best": Climb, "probes": Stencil, "information": Information}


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
    if isinstance(value, dict):
        return kind(**{name: _restored(each, _FIELDS.get(name)) for name, each in value.items() if name != "kind"})
    return value.cpu().numpy() if isinstance(value, Tensor) else list(value) if isinstance(value, list) else value

"""Profile likelihood: how far one parameter can go, with the others refitted, before the fit gets clearly worse."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Literal

import numpy as np
from jaxtyping import Float
from scipy import linalg
from scipy.optimize import minimize

from app.common.errors import InputError
from app.estimation.curvature import FLAT, Principal, updated_inverse
from app.estimation.objective import Objective
from app.model.study import visit_gap
from app.model.weights import Point

QUANTILE = 1.959964
DROP = QUANTILE**2 / 2  # of the log-likelihood, at the end of a 95% interval
FURTHEST, LONGEST_STEP, SHORTEST_STEP = 30.0, 3.0, 0.7  # in the weights
LEVEL, NOISY_LEVEL = 0.04, 0.12  # slopes that count as none
LEVEL_FOR, NOISY_LEVEL_FOR = 3.0, 5.5  # and how far they must stay so
MOST_REFITS, FEWEST_SWEEPS, READINGS = 8, 24, 200  # readings are kept short enough for so many to be affordable
SURE, LOST = 3, 1.0  # standard errors; and an error of one step, in nats, at which the profile's height is unknown
SPARE = 100  # readings that must still be affordable, for one to be repeated at greater length
STEP_NOISE, LAG = 0.05, 0.15  # nats: the noise wanted of one step, and what chains that lag and rough refits may hide
# No rate is followed beyond both so many jumps between two visits, and so many times the estimate.
FASTEST, NOISY_FASTEST = (100, 5), (25, 4)
STILL_FALLING = 0.4  # a slope that, where the rates get too fast, leaves the end unknown
HARDLY_FASTER = 1.2  # a step may always raise the rates by this factor, even beyond those limits
Obstacle = Literal["noise", "work", "speed"]


class Blocked(Exception):
    """Its argument is an `Obstacle`."""


@dataclass(frozen=True)
class Station:
    distance: float
    point: Point
    height: float  # over the estimate
    slope: float
    variance: float = 0.0  # of the height, by Monte Carlo error
    scores: Float[np.ndarray, "chain weight"] | None = None  # on a noisy objective


@dataclass
class Profile:
    """Of ``row @ weights``, where `row` has length 1 in the parameter's own scale."""

    objective: Objective
    estimate: Point
    found: Principal
    row: Point
    sweeps: int
    most_work: float
    stations: dict[int, list[Station]] = field(default_factory=dict)
    near_ends: list[Station] = field(default_factory=list)
    unfinished: dict[int, Obstacle] = field(default_factory=dict)  # by side

    def __post_init__(self) -> None:
        found, free = self.found, linalg.null_space(self.row[None])
        matrix = (found.axes * np.maximum(found.safe, FLAT)) @ found.axes.T
        # The others' directions, scaled so that their curvature is about 1.
        self.others: Float[np.ndarray, "weight other"] = (
            free @ np.linalg.inv(np.linalg.cholesky(free.T @ matrix @ free)).T
        )
        self.along = np.linalg.solve(matrix, self.row)
        self.along /= self.row @ self.along
        self.objective.approach(self.estimate)
        affordable = (self.most_work - self.objective.work) / (READINGS * max(self.objective.sweep_work, 1))
        self.sweeps = max(FEWEST_SWEEPS, int(min(self.sweeps, affordable)))
        here = self.objective.at(self.estimate, self.sweeps)
        gap, speed = visit_gap(self.objective.groups), self.objective.speed(self.estimate)
        self.fastest, self.fastest_if_falling = (
            max(jumps / gap, factor * speed)
            for jumps, factor in (NOISY_FASTEST if self.objective.noisy else FASTEST, FASTEST)
        )
        self.level = here.value
        self.origin = Station(0.0, self.estimate, 0.0, float(here.score @ self.along), scores=here.scores)

    def ends(self, known: Sequence[Station] = ()) -> list[Point | None]:
        """The weights at the lower and the upper end. None where the data set no limit, or none is known.

        Each side goes on from the furthest of `known`, the stations of other profiles: a refit alone could not bring
        a parameter back from a boundary.
        """
        known = [replace(each, distance=float((each.point - self.estimate) @ self.row), slope=1.0) for each in known]
        for side in (1, -1) if self.origin.slope > 0 else (-1, 1):  # uphill first, for the top may lie there
            beyond = sorted(
                (each for each in known if side * each.distance > SHORTEST_STEP), key=lambda x: abs(x.distance)
            )
            self.stations[side] = [self.origin, *beyond[-1:]]
            try:
                self._march(side)
            except Blocked as error:
                self.unfinished[side] = error.args[0]
        return [self._extrapolated(side) if side in self.unfinished else self._crossing(side) for side in (-1, 1)]

    def inside(self) -> list[Station]:
        """Those that were seen to fit about as well as the best."""
        return [each for side in (*self.stations.values(), self.near_ends) for each in side if each.height > self.floor]

    def error(self) -> float:
        """The Monte Carlo error of the two ends together, in the parameter's own scale.

        A sampled height above the estimate's may be all error. Where the profile falls slowly, that moves an end far.
        """
        total = 0.0
        for stations in self.stations.values():
            if len(stations) > 1 and -math.inf < (last := stations[-1]).height <= self.floor:
                slope = (stations[-2].height - last.height) / (last.distance - stations[-2].distance)
                total += (last.variance + max(LAG, self.top) ** 2 * self.objective.noisy) / slope**2
        return math.sqrt(total)

    @property
    def top(self) -> float:
        """The greatest height that was seen for sure, over the estimate's."""
        return max(each.height - SURE * math.sqrt(each.variance) for side in self.stations.values() for each in side)

    @property
    def floor(self) -> float:
        return self.top - DROP

    def _march(self, side: int) -> None:
        stations, level_since = self.stations[side], 0.0
        self.inverse = np.eye(self.others.shape[1])  # of the others' curvature, which changes along the way
        while (last := stations[-1]).height > self.floor and abs(last.distance) < FURTHEST:
            # A slope can grow e-fold with each unit, so it sets how far is safe.
            step = min(
                max(math.log(0.5 / max(abs(last.slope), 1e-9)), 0.6), LONGEST_STEP if not self.objective.noisy else 1.5
            )
            while (
                station := self._station(stations, last, last.distance + side * step)
            ) is None and step > SHORTEST_STEP:
                step /= 2
            if station is None:
                if side * last.slope < -STILL_FALLING:
                    self.unfinished[side] = "speed"
                return
            stations.append(station)
            fading = abs(station.slope) < min(0.7 * abs(last.slope), LEVEL)
            level = abs(station.slope) < NOISY_LEVEL if self.objective.noisy else fading
            level_since = level_since if level else abs(station.distance)
            needed = NOISY_LEVEL_FOR if self.objective.noisy else LEVEL_FOR
            if abs(station.distance) - level_since >= needed and station.height > self.floor + 0.2:
                return

    def _extrapolated(self, side: int) -> Point | None:
        """Along the last step, if the profile was still falling there."""
        *before, last = self.stations[side]
        if not before or (fall := -side * last.slope) < STILL_FALLING:
            return None
        way = (last.point - before[-1].point) / abs(last.distance - before[-1].distance)
        return last.point + way * (last.height - self.floor) / fall

    def _crossing(self, side: int) -> Point | None:
        stations = self.stations[side]
        if (
            beyond := next(
                (
                    at
                    for at, each in enumerate(stations)
                    if at and each.height <= self.floor and stations[at - 1].height > self.floor
                ),
                None,
            )
        ) is None:
            # Where a far higher point lies on the other side, the end lies between it and the estimate.
            return self.estimate if all(each.height <= self.floor for each in stations) else None
        inside, outside = stations[beyond - 1 : beyond + 1]
        for _ in range(4):
            drops = [math.log(max(self.top - each.height, 0.0) + 0.3) for each in (inside, outside)]
            share = min((math.log(DROP + 0.3) - drops[0]) / (drops[1] - drops[0]), 1.0) if drops[1] < math.inf else 0.5
            point = inside.point + share * (outside.point - inside.point)
            if (
                self.objective.noisy
                or (between := self._station([inside], inside, (point - self.estimate) @ self.row, point)) is None
            ):
                break
            self.near_ends.append(between)
            inside, outside = (between, outside) if between.height > self.floor else (inside, between)
        return point

    def _station(
        self, before: list[Station], last: Station, distance: float, guess: Point | None = None
    ) -> Station | None:
        """None where the rates are too fast to follow."""
        objective, step = self.objective, distance - last.distance
        along = (
            self.along if len(before) < 2 else (last.point - before[-2].point) / (last.distance - before[-2].distance)
        )
        point = last.point + step * along if guess is None else guess
        falling = np.sign(step) * last.slope < -STILL_FALLING  # then the end is near, and worth dear sweeps
        if objective.speed(point) > (fastest := self.fastest_if_falling if falling else self.fastest):
            # The fast rate may be another one, which has only drifted along.
            along = self.row / (self.row @ self.row)
            point = last.point + step * along
            if objective.speed(point) > max(fastest, HARDLY_FASTER * objective.speed(last.point)):
                return None
        try:
            objective.approach(point)
            if not self._affordable(3 * self.sweeps):
                raise Blocked("work")
            if objective.noisy:
                refitted = self._roughly_refit(point)
                return None if refitted is None else self._integrated(last, distance, refitted, along)
            point, value, scores = self._refit(point)
        except InputError:
            return Station(distance, point, -math.inf, 0.0)
        return Station(distance, point, value - self.level, float(scores.mean(0) @ along))

    def _integrated(self, last: Station, distance: float, point: Point, along: Point) -> Station:
        """The height is the score's integral along the straight way from `last`, by Simpson's rule.

        That holds however the ridge bends, and however rough the refits were.
        """
        assert last.scores is not None
        way, sweeps = point - last.point, self.sweeps
        for _ in range(4):
            middle, scores = (self.objective.at(at, sweeps).scores for at in (point - way / 2, point))
            rises = (4 * middle + scores) @ way / 6
            if rises.std(ddof=1) / math.sqrt(len(rises)) < STEP_NOISE or not self._affordable(SPARE * sweeps):
                break
            sweeps *= 3
        rises += last.scores @ way / 6
        if rises.std(ddof=1) / math.sqrt(len(rises)) > LOST and rises.max() > -DROP:
            raise Blocked("noise")
        height, variance = last.height + float(rises.mean()), last.variance + rises.var(ddof=1) / len(rises)
        return Station(distance, point, height, float(scores.mean(0) @ along), variance, scores)

    def _affordable(self, sweeps: int) -> bool:
        return self.objective.work + sweeps * self.objective.sweep_work * self.objective.noisy <= self.most_work

    def _roughly_refit(self, point: Point) -> Point | None:
        """By quasi-Newton steps. None if they need rates that are too fast."""
        others, shift, before, start = self.others, None, None, point
        fastest = max(self.fastest_if_falling, HARDLY_FASTER * self.objective.speed(point))
        for _ in range(MOST_REFITS if others.size else 0):
            pulls = self.objective.at(point, self.sweeps).scores @ others
            pull, noise = pulls.mean(0), np.atleast_2d(np.cov(pulls.T)) / len(pulls)
            if shift is not None:
                self.inverse = updated_inverse(self.inverse, shift, before - pull, noise)
            before, shift = pull, self.inverse @ pull
            promised = pull @ shift / 2
            shift /= max(1.0, np.abs(others @ shift).max())
            moved = point + others @ shift
            if self.objective.speed(moved) > fastest:
                return None if promised > LAG else point
            if np.abs(moved - start).max() > LONGEST_STEP:  # Simpson's rule would not hold
                break
            point = moved
            if promised < STEP_NOISE + np.trace(self.inverse @ noise) or not self._affordable(3 * self.sweeps):
                break
        return point

    def _refit(self, point: Point) -> tuple[Point, float, Float[np.ndarray, "chain weight"]]:
        objective, others = self.objective, self.others
        if not others.size:
            return point, *objective.at(point)
        latest = {}

        def loss(shift: np.ndarray) -> tuple[float, np.ndarray]:
            reading = latest[shift.tobytes()] = objective.at(point + others @ shift)
            return -reading.value, -reading.score @ others

        reach = 3 / np.abs(others).max(0)
        stopping = {"maxiter": 30, "gtol": 0.02}
        best = minimize(
            loss, 0 * reach, jac=True, method="L-BFGS-B", bounds=np.stack([-reach, reach], 1), options=stopping
        ).x
        reading = latest.get(best.tobytes()) or objective.at(point + others @ best)
        return point + others @ best, reading.value, reading.scores

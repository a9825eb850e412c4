"""Profile likelihood: how far one parameter can go, with the others refitted, before the fit gets clearly worse.

The profile is walked outwards from the estimate, as in Bates and Watts (1988, section 6.1).
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from itertools import pairwise
from typing import Literal, NamedTuple

import numpy as np
from jaxtyping import Float
from scipy import linalg
from scipy.optimize import minimize

from app.common.errors import InputError
from app.estimation.curvature import FLAT, PrincipalAxes, updated_inverse
from app.estimation.objective import Objective
from app.model.study import visit_gap
from app.model.weights import Point

QUANTILE = 1.959964  # of the normal law, at 97.5%
DROP = QUANTILE**2 / 2  # of the log-likelihood, at the end of a 95% interval
Obstacle = Literal["noise", "work"]


class Blocked(Exception):
    """Its argument is an `Obstacle`."""


@dataclass(frozen=True)
class ProfilePoint:
    """One point of a profile."""

    distance: float  # from the estimate, in the parameter's own scale
    point: Point
    height: float  # over the estimate
    slope: float = 0.0
    variance: float = 0.0  # of the height, by Monte Carlo error
    scores: Float[np.ndarray, "chain weight"] | None = None  # on a noisy objective

    @property
    def sure_height(self) -> float:
        """Three standard errors lower."""
        return self.height - 3 * math.sqrt(self.variance)


class ProfileTrace(NamedTuple):
    """A profile's path through the weights, by the signed root of the likelihood-ratio statistic."""

    row: Point
    roots: Float[np.ndarray, " station"]  # rising
    points: Float[np.ndarray, "station weight"]
    onward: Float[np.ndarray, "2 weight"]  # its direction past the lower and the upper end; 0 where that is closed


@dataclass
class Profile:
    """Of ``row @ weights``, where `row` has length 1 in the parameter's own scale."""

    objective: Objective
    estimate: Point
    found: PrincipalAxes
    sweeps: int  # of a reading
    most_work: float
    row: Point
    longest_step: float = 3.0  # in the weights
    shortest_step: float = 0.7
    falling: float = 0.4  # a slope from which the end is near, and so worth fast rates and extra work
    step_noise: float = 0.05  # nats, wanted of one step
    lag: float = 0.15  # nats that chains that lag, and rough refits, may hide
    lost: float = 1.0  # an error of one step, in nats, at which the height is unknown
    # A level profile is not followed beyond both so many jumps between two visits, and so many times the estimate.
    fastest: tuple[float, float] = (100, 5)
    noisy_fastest: tuple[float, float] = (25, 4)
    stations: dict[int, list[ProfilePoint]] = field(default_factory=dict)  # by side, in order
    others_seen: list[ProfilePoint] = field(default_factory=list)  # around the ends, and by other profiles
    unfinished: dict[int, Obstacle] = field(default_factory=dict)  # by side

    def __post_init__(self) -> None:
        objective = self.objective
        covariance = self.found.covariance(FLAT)
        free = linalg.null_space(self.row[None])
        curvature = free.T @ np.linalg.solve(covariance, free)
        # The others' directions, scaled so that their curvature is about 1.
        self.others: Float[np.ndarray, "weight other"] = free @ np.linalg.inv(np.linalg.cholesky(curvature)).T
        self.along = covariance @ self.row / (self.row @ covariance @ self.row)
        objective.approach(self.estimate)
        # The readings are kept short enough for 200 to be affordable.
        affordable = (self.most_work - objective.work) / (200 * max(objective.sweep_work, 1))
        self.sweeps = max(24, int(min(self.sweeps, affordable)))
        here = objective.at(self.estimate, self.sweeps)
        self.level = here.value
        self.origin = ProfilePoint(0.0, self.estimate, 0.0, here.score @ self.along, scores=here.scores)
        gap = visit_gap(objective.groups)
        speed = objective.speed(self.estimate)
        self.speed_limit, self.high_limit = (
            max(jumps / gap, factor * speed)
            for jumps, factor in (self.noisy_fastest if objective.noisy else self.fastest, self.fastest)
        )

    def ends(self, known: Sequence[ProfilePoint] = ()) -> list[Point | None]:
        """The weights at the lower and the upper end. None where the data set no limit, or none is known.

        Each side goes on from the furthest of `known`, the stations of other profiles: a refit alone could not bring
        a parameter back from a boundary.
        """
        known = [replace(each, distance=self._distance(each.point), slope=1.0) for each in known]
        for side in (1, -1) if self.origin.slope > 0 else (-1, 1):  # uphill first, for the top may lie there
            beyond = [each for each in known if side * each.distance > self.shortest_step]
            self.others_seen += beyond
            self.stations[side] = [self.origin, *sorted(beyond, key=lambda each: abs(each.distance))[-1:]]
            try:
                self._walk(side)
            except Blocked as error:
                self.unfinished[side] = error.args[0]
        return [self._crossing(side) for side in (-1, 1)]

    @property
    def seen(self) -> list[ProfilePoint]:
        """Every station, in no order."""
        return sum(self.stations.values(), self.others_seen)

    @property
    def highest(self) -> ProfilePoint:
        """The highest station that was seen for sure."""
        return max(self.seen, key=lambda each: each.sure_height)

    @property
    def floor(self) -> float:
        """The height of the interval's ends."""
        return self.highest.sure_height - DROP

    def error(self) -> float:
        """The Monte Carlo error of the two ends together, in the parameter's own scale.

        A sampled height above the estimate's may be all error. Where the profile falls slowly, that moves an end far.
        """
        total = 0.0
        hidden = max(self.lag, self.highest.sure_height) * self.objective.noisy
        for *before, last in self.stations.values():
            if before and -math.inf < last.height <= self.floor:
                slope = (before[-1].height - last.height) / (last.distance - before[-1].distance)
                total += (last.variance + hidden**2) / slope**2
        return math.sqrt(total)

    def trace(self, ends: Sequence[Point | None], peak: Point) -> ProfileTrace:
        """From the `peak` through the `ends`, and through each station that is higher than all those further out."""
        top = self.highest.sure_height
        stations = self.seen + [ProfilePoint(self._distance(at), at, self.floor) for at in ends if at is not None]
        points = {0.0: peak}
        onward = []
        for side, end in zip((-1, 1), ends, strict=True):
            highest = -math.inf
            for each in sorted(stations, key=lambda each: -side * each.distance):
                if side * (each.distance - self._distance(peak)) > 0 and each.height > highest and highest < top:
                    highest = each.height
                    points[side * math.sqrt(2 * max(top - highest, 1e-12))] = each.point
            onward.append(side * self._direction(self.stations[side]) * (end is None))
        roots = sorted(points)
        return ProfileTrace(self.row, np.array(roots), np.array([points[root] for root in roots]), np.array(onward))

    def _distance(self, point: Point) -> float:
        return float((point - self.estimate) @ self.row)

    def _direction(self, stations: list[ProfilePoint]) -> Point:
        """How the weights moved in the last step, for each unit of distance."""
        *before, last = stations
        return (last.point - before[-1].point) / (last.distance - before[-1].distance) if before else self.along

    def _walk(self, side: int, furthest: float = 30.0) -> None:
        """Until the profile has fallen far enough, or has levelled off."""
        stations = self.stations[side]
        noisy = self.objective.noisy
        level_since = 0.0
        self.inverse = np.eye(self.others.shape[1])  # of the others' curvature, which changes along the way
        while (last := stations[-1]).height > self.floor and abs(last.distance) < furthest:
            # A slope can grow e-fold with each unit, so it sets how far is safe.
            step = np.clip(math.log(0.5 / max(abs(last.slope), 1e-9)), 0.6, self.longest_step / (1 + noisy))
            while (station := self._next_point(stations, last.distance + side * step)) is None:
                if step <= self.shortest_step:
                    return
                step /= 2
            stations.append(station)
            if abs(station.slope) >= (0.12 if noisy else min(0.7 * abs(last.slope), 0.04)):
                level_since = abs(station.distance)
            if abs(station.distance) - level_since >= (5.5 if noisy else 3.0) and station.height > self.floor + 0.2:
                return

    def _crossing(self, side: int) -> Point | None:
        """Where the profile first falls through its floor."""
        stations = self.stations[side]
        floor = self.floor
        pairs = [pair for pair in pairwise(stations) if pair[0].height > floor >= pair[1].height]
        if not pairs:
            # Where a far higher point lies on the other side, the end lies between it and the estimate.
            return self.estimate if all(each.height <= floor for each in stations) else None
        inside, outside = pairs[0]
        for _ in range(12):
            near, far = (math.log(max(floor + DROP - each.height, 0.0) + 0.3) for each in (inside, outside))
            share = min((math.log(DROP + 0.3) - near) / (far - near), 1.0) if far < math.inf else 0.5
            way = outside.point - inside.point
            if self.objective.noisy:
                return inside.point + share * way
            # Each trial takes a tenth off the bracket at least, for a plateau can end in a cliff.
            between = self._refitted(inside.point + np.clip(share, 0.1, 0.9) * way, self.along)
            self.others_seen.append(between)
            if abs(between.height - floor) < 0.01:
                break
            inside, outside = (between, outside) if between.height > floor else (inside, between)
        return between.point

    def _next_point(self, before: list[ProfilePoint], distance: float) -> ProfilePoint | None:
        """The next one. None where the profile is about level, and the rates are too fast to follow."""
        speed = self.objective.speed
        last = before[-1]
        along = self._direction(before)
        step = distance - last.distance
        falls = np.sign(step) * last.slope < -self.falling
        limit = self.high_limit if falls else self.speed_limit
        point = last.point + step * along
        if speed(point) > limit:
            # The fast rate may be another one, which has only drifted along.
            along = self.row / (self.row @ self.row)
            point = last.point + step * along
            if not falls and speed(point) > max(limit, 1.2 * speed(last.point)):
                return None
        if not self.objective.noisy:
            return self._refitted(point, along)
        try:
            self.objective.approach(point)
            if not self._affordable(3 * self.sweeps, falls):
                raise Blocked("work")
            refitted = self._roughly_refit(point, falls)
            return None if refitted is None else self._integrated(last, refitted, along)
        except InputError:
            return ProfilePoint(distance, point, -math.inf)

    def _integrated(self, last: ProfilePoint, point: Point, along: Point) -> ProfilePoint:
        """The height is the score's integral along the straight way from `last`, by Simpson's rule.

        That holds however the ridge bends, and however rough the refits were.
        """
        assert last.scores is not None
        way = point - last.point
        sweeps = self.sweeps
        for _ in range(4):
            middle, scores = (self.objective.at(at, sweeps).scores for at in (point - way / 2, point))
            rises = (4 * middle + scores) @ way / 6
            if _error(rises) < self.step_noise or not self._affordable(100 * sweeps):
                break
            sweeps *= 3
        rises += last.scores @ way / 6
        if _error(rises) > self.lost and rises.max() > -DROP:
            raise Blocked("noise")
        height = last.height + rises.mean()
        variance = last.variance + _error(rises) ** 2
        return ProfilePoint(self._distance(point), point, height, scores.mean(0) @ along, variance, scores)

    def _affordable(self, sweeps: int, falls: bool = False) -> bool:
        return self.objective.work + sweeps * self.objective.sweep_work <= (1 + 3 * falls) * self.most_work

    def _roughly_refit(self, point: Point, falls: bool, most_steps: int = 8) -> Point | None:
        """By quasi-Newton steps. None if they need rates that are too fast, unless the profile `falls`."""
        others = self.others
        shift = None
        before = None
        start = point
        limit = max(self.high_limit, (5 if falls else 1.2) * self.objective.speed(point))
        for _ in range(most_steps if others.size else 0):
            reading = self.objective.at(point, self.sweeps)
            pull = reading.score @ others
            noise = others.T @ reading.noise @ others
            if shift is not None:
                self.inverse = updated_inverse(self.inverse, shift, before - pull, noise)
            before = pull
            shift = self.inverse @ pull
            promised = pull @ shift / 2
            shift /= max(1.0, np.abs(others @ shift).max())
            moved = point + others @ shift
            if self.objective.speed(moved) > limit:
                return point if falls or promised <= self.lag else None
            if np.abs(moved - start).max() > self.longest_step:  # Simpson's rule would not hold
                break
            point = moved
            settled = promised < self.step_noise + np.trace(self.inverse @ noise)
            if settled or not self._affordable(3 * self.sweeps, falls):
                break
        return point

    def _refitted(self, point: Point, along: Point) -> ProfilePoint:
        """On an exact objective, by L-BFGS-B within a box. The box moves on while a fall may be the refit's fault."""
        others = self.others
        height = -math.inf

        def loss(shift: np.ndarray) -> tuple[float, np.ndarray]:
            reading = self.objective.at(point + others @ shift)
            return -reading.value, -reading.score @ others

        reach = self.longest_step / np.abs(others).max(0)
        box = {"bounds": np.stack([-reach, reach], 1), "options": {"maxiter": 30, "gtol": 0.02}}
        try:
            while True:
                if others.size:
                    point = point + others @ minimize(loss, 0 * reach, jac=True, method="L-BFGS-B", **box).x
                here = self.objective.at(point)
                before = height
                height = here.value - self.level
                if height > self.floor or height < before + self.step_noise:
                    return ProfilePoint(self._distance(point), point, height, here.score @ along)
        except InputError:
            return ProfilePoint(self._distance(point), point, -math.inf)


def _error(by_chain: Float[np.ndarray, " chain"]) -> float:
    return by_chain.std(ddof=1) / math.sqrt(len(by_chain))

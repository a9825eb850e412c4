"""95% intervals: symmetric on each parameter's unconstrained scale, or by profile where that would mislead."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from itertools import compress
from typing import Literal

import numpy as np
from jaxtyping import Float

from app.estimation.curvature import FLAT, Information
from app.estimation.profile import QUANTILE, Obstacle, Profile, Station
from app.model.base import Model
from app.model.weights import Point, get_point, set_point

WEAK = 1.0  # a standard error in logs or logits, or per deviation of a covariate: an interval of a factor of 50
FRAGILE = 0.5  # likewise
UNSETTLED = 0.5  # nats short of the peak, beyond which a profile would describe the fit and not the data
FAR = 200.0
DRAGGED = 0.8  # in the same units: so far, and out of its interval, another profile may take a parameter
OPEN_WIDTH = 3.0  # in logs or logits: what a profile's error is a share of, for its width may be infinite
State = Literal["regular", "profile", "one-sided", "unidentified", "unresolved", "posterior"]
PROFILED: tuple[State, ...] = "profile", "one-sided", "unidentified"  # by the number of open ends


@dataclass(frozen=True)
class Interval:
    """An "unresolved" one is very wide by the curvature, and no profile could say whether the data are the cause."""

    lower: float
    upper: float
    state: State = "regular"
    error: float = 0.0  # the Monte Carlo error of its width, as a share
    weak: bool = False  # whether its width changes much with a small change in the estimate
    higher: float = 0.0  # the nats by which some point of its profile fits better than the estimate
    dragged: bool = False  # whether another parameter's sampled profile takes this one far along with it
    obstacle: Obstacle | None = None  # what kept its profile from an end


def shortfall(information: Information) -> float:
    """The nats that one more Newton step promises, beyond what noise would. It is 0 for a thinned study."""
    found = information.principal()
    return max(found.step(1.0)[1] - 3 * found.loss, 0.0) * (information.share == 1)


def find_intervals(
    model: Model,
    names: Sequence[str],
    information: Information,
    profile: Callable[[Point], Profile] | None,
    basis: Float[np.ndarray, "parameter weight"],
) -> dict[str, Interval]:
    """The unconstrained values of `names` are ``basis @ free weights``. `profile` is called with a row of it."""
    estimate, found = get_point(model), information.principal()
    of_weights = (found.axes / found.safe) @ found.axes.T
    covariance, errors = basis @ of_weights @ basis.T, information.errors(of_weights, basis)
    stray = information.score_noise @ of_weights @ basis.T
    hidden = found.curvatures < 2 * found.errors  # noise may be all of such a curvature
    widest = basis @ (found.axes / np.where(hidden, np.minimum(found.safe, FLAT), found.safe)) @ found.axes.T @ basis.T
    axes, settled = np.linalg.inv(basis).T, shortfall(information) < UNSETTLED

    def values(point: Point) -> Float[np.ndarray, " parameter"]:
        set_point(model, point)
        named = model.values()
        return np.array([named[name] for name in names])

    def limit(index: int, side: int) -> float:
        near, far = (values(estimate + side * reach * axes[index])[index] for reach in (FAR / 2, FAR))
        return round(far, 12) if abs(far - near) < 1e-12 else math.copysign(math.inf, far - near)

    slopes = np.stack([values(estimate + 1e-4 * axis) - values(estimate - 1e-4 * axis) for axis in axes], axis=1)
    signed = {name for each in model.declared_parameters for name in compress(each.names, each.is_signed.tolist())}
    # An intercept moves with the effects of its covariates, however well it is known.
    units = np.where([name in signed for name in names], np.linalg.norm(basis, axis=1), np.abs(np.diag(basis)))
    plausible, reached, noisy = list[Station](), list[Point](), information.paths > 0

    def by_curvature(index: int) -> Interval:
        # Probabilities of one distribution move together. This is the delta method for the logit of one of them.
        direction = slopes[index] / slopes[index, index] if slopes[index, index] else np.eye(len(names))[index]
        direction[np.abs(direction) < 1e-8] = 0  # rounding
        deviation, at_most = (math.sqrt(direction @ each @ direction) / units[index] for each in (covariance, widest))
        reach = min(QUANTILE * (at_most if at_most > WEAK else deviation), FAR / 4) * units[index]
        lower, upper = sorted(values(estimate + side * reach * axes[index])[index] for side in (-1, 1))
        if at_most > WEAK:
            return Interval(lower, upper, "unresolved", weak=deviation > FRAGILE)
        # A weak parameter's curvature changes with the estimate, which has noise of its own.
        moves = float(np.linalg.norm(stray @ direction)) / units[index] * (deviation > FRAGILE)
        return Interval(lower, upper, "regular", math.hypot(errors[index], moves), deviation > FRAGILE)

    def by_profile(index: int, otherwise: Interval, known: Sequence[Station] = ()) -> Interval:
        if profile is None or not settled:
            return otherwise
        points = (walked := profile(basis[index] / units[index])).ends(known)
        guessed = sorted((otherwise.lower, otherwise.upper), reverse=bool(slopes[index, index] < 0))
        lower, upper = sorted(
            values(at)[index] if at is not None else guess if side in walked.unfinished else limit(index, side)
            for side, at, guess in zip((-1, 1), points, guessed, strict=True)
        )
        plausible.extend(walked.inside())
        reached.extend([*(each.point for each in walked.inside()), *(at for at in points if at is not None)])
        if walked.unfinished:
            return replace(otherwise, lower=lower, upper=upper, obstacle=max(walked.unfinished.values()))
        state = PROFILED[sum(at is None for at in points)]
        higher = walked.top - noisy  # sampled heights may be a nat off
        return Interval(lower, upper, state, walked.error() / OPEN_WIDTH, otherwise.weak, higher)

    def widened(index: int, each: Interval) -> Interval:
        seen = [values(point)[index] for point in reached]
        return replace(each, lower=min([each.lower, *seen]), upper=max([each.upper, *seen]))

    try:
        intervals = [by_curvature(index) for index in range(len(names))]
        intervals = [by_profile(at, each) if each.state == "unresolved" else each for at, each in enumerate(intervals)]
        # The curvature cannot see how a parameter trades off with one that lies on a boundary. That one's profile has.
        for index, each in enumerate(intervals):
            far = [point for point in reached if abs(basis[index] @ (point - estimate)) > DRAGGED * units[index]]
            if each.state == "regular" and any(not each.lower <= values(point)[index] <= each.upper for point in far):
                intervals[index] = replace(by_profile(index, each, tuple(plausible)), dragged=noisy)
        return {name: widened(index, intervals[index]) for index, name in enumerate(names)}
    finally:
        set_point(model, estimate)

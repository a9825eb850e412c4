"""95% intervals: symmetric on each parameter's unconstrained scale, or by profile where that would mislead."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from itertools import compress
from typing import Literal

import numpy as np
from jaxtyping import Float

from app.common.errors import InputError
from app.estimation.curvature import FLAT, Information
from app.estimation.profile import QUANTILE, Obstacle, Profile, ProfilePoint, ProfileTrace
from app.model.base import Model
from app.model.weights import Point, get_point, set_point

UNSETTLED = 0.5  # nats short of the peak, beyond which a profile would describe the fit and not the data
State = Literal["regular", "profile", "one-sided", "unidentified", "unresolved", "posterior"]
PROFILED: tuple[State, ...] = "profile", "one-sided", "unidentified"  # by the number of open ends


@dataclass(frozen=True)
class Interval:
    """An "unresolved" one is very wide by the curvature, and no profile could say whether the data are the cause."""

    lower: float
    upper: float
    state: State = "regular"
    error: float = 0.0  # the Monte Carlo error of its width, as a share
    higher: ProfilePoint | None = None  # a point of its profile that fits clearly better than the estimate
    dragged: bool = False  # whether another parameter's sampled profile takes this one far along with it
    obstacle: Obstacle | None = None  # what kept its profile from an end
    trace: ProfileTrace | None = None


def shortfall(information: Information) -> float:
    """The nats that one more Newton step promises, beyond what noise would."""
    found = information.principal()
    return max(found.step(1.0)[1] - 3 * found.loss, 0.0)


def find_intervals(
    model: Model,
    information: Information,
    profile: Callable[[Point], Profile] | None = None,
    walks: dict | None = None,
    weak: float = 1.0,
    fragile: float = 0.5,
    dragged: float = 0.8,
    far: float = 200.0,
) -> dict[str, Interval]:
    """For each of the model's names. `profile` is called with a row of its basis.

    `walks` gains each profile with its ends. Those that it already has are not walked again.
    The other arguments are in logs or logits, or per deviation of a covariate.

    Args:
        weak: A standard error from which the interval is by profile. 1 is an interval of a factor of 50.
        fragile: One from which the width changes much with the estimate.
        dragged: So far, and out of its interval, another profile may take a parameter before it gets its own.
        far: Where a value has reached its limit.
    """
    if not np.isfinite(information.matrix).all():
        raise InputError("The likelihood has no finite curvature at the estimates. Fit from other starting values.")
    walks = {} if walks is None else walks
    names = model.names
    basis = model.basis()
    estimate = get_point(model)
    found = information.principal()
    of_weights = found.covariance()
    covariance = basis @ of_weights @ basis.T
    errors = information.errors(of_weights, basis)
    stray = information.score_noise @ of_weights @ basis.T
    hidden = found.curvatures < 2 * found.errors  # noise may be all of such a curvature
    widest = basis @ (found.axes / np.where(hidden, np.minimum(found.safe, FLAT), found.safe)) @ found.axes.T @ basis.T
    axes = np.linalg.inv(basis).T
    settled = not shortfall(information) > UNSETTLED

    def values(point: Point) -> Float[np.ndarray, " parameter"]:
        set_point(model, point)
        named = model.values()
        return np.array([named[name] for name in names])

    def limit(index: int, side: int) -> float:
        near, last = (values(estimate + side * reach * axes[index])[index] for reach in (far / 2, far))
        return round(last, 12) if abs(last - near) < 1e-12 else math.copysign(math.inf, last - near)

    slopes = np.stack([values(estimate + 1e-4 * axis) - values(estimate - 1e-4 * axis) for axis in axes], axis=1)
    signed = {name for each in model.declared_parameters for name in compress(each.names, each.is_signed.tolist())}
    # An intercept moves with the effects of its covariates, however well it is known.
    units = np.where([name in signed for name in names], np.linalg.norm(basis, axis=1), np.abs(np.diag(basis)))
    plausible = list[ProfilePoint]()
    reached = list[Point]()
    noisy = information.paths > 0
    held_by_prior = model.contact_rates.declaration.weights if model.contact_rates else ()

    def by_curvature(index: int) -> Interval:
        # Probabilities of one distribution move together. This is the delta method for the logit of one of them.
        direction = slopes[index] / slopes[index, index] if slopes[index, index] else np.eye(len(names))[index]
        direction[np.abs(direction) < 1e-8] = 0  # rounding
        deviation, at_most = (math.sqrt(direction @ each @ direction) / units[index] for each in (covariance, widest))
        reach = min(QUANTILE * (at_most if at_most > weak else deviation), far / 4) * units[index]
        lower, upper = sorted(values(estimate + side * reach * axes[index])[index] for side in (-1, 1))
        if at_most > weak and names[index] not in held_by_prior:
            return Interval(lower, upper, "unresolved")
        # A weak parameter's curvature changes with the estimate, which has noise of its own.
        moves = float(np.linalg.norm(stray @ direction)) / units[index] * (deviation > fragile)
        return Interval(lower, upper, "regular", math.hypot(errors[index], moves))

    def by_profile(index: int, otherwise: Interval, known: Sequence[ProfilePoint] = ()) -> Interval:
        if profile is None or not settled:
            return otherwise
        if fresh := index not in walks:
            walked = profile(basis[index] / units[index])
            walks[index] = walked, walked.ends(known)
        walked, points = walks[index]
        guessed = sorted((otherwise.lower, otherwise.upper), reverse=bool(slopes[index, index] < 0))
        lower, upper = sorted(
            values(at)[index] if at is not None else guess if side in walked.unfinished else limit(index, side)
            for side, at, guess in zip((-1, 1), points, guessed, strict=True)
        )
        inside = [each for each in walked.seen if each.height > walked.floor]
        plausible.extend(inside)
        reached.extend([each.point for each in inside] + [at for at in points if at is not None])
        own = replace(otherwise, lower=lower, upper=upper, trace=walked.trace(points, estimate))
        if walked.unfinished:
            return replace(own, obstacle=max(walked.unfinished.values()))
        state = PROFILED[sum(at is None for at in points)]
        # Sampled heights may be off by more than their error says.
        higher = walked.highest if fresh and walked.highest.sure_height > (UNSETTLED if noisy else 0.05) else None
        error = walked.error() / 3  # as a share of three logs or logits, for the width may be infinite
        return replace(own, state=state, error=error, higher=higher)

    try:
        intervals = [by_curvature(index) for index in range(len(names))]
        intervals = [by_profile(at, each) if each.state == "unresolved" else each for at, each in enumerate(intervals)]
        # The curvature cannot see how a parameter trades off with one that lies on a boundary. That one's profile has.
        for index, each in enumerate(intervals):
            moved = [point for point in reached if abs(basis[index] @ (point - estimate)) > dragged * units[index]]
            moved *= names[index] not in held_by_prior
            if each.state == "regular" and any(not each.lower <= values(point)[index] <= each.upper for point in moved):
                intervals[index] = replace(by_profile(index, each, tuple(plausible)), dragged=noisy)
        return {
            name: replace(each, lower=min([each.lower, *seen]), upper=max([each.upper, *seen]))
            for name, each, *seen in zip(names, intervals, *map(values, reached), strict=True)
        }
    finally:
        set_point(model, estimate)

"""95% intervals: symmetric on each parameter's unconstrained scale, or by profile where that would mislead."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from itertools import compress
from typing import Literal

import numpy as np
from jaxtyping import Float

from app.inference.likelihood.curvature import FLAT, Information
from app.inference.likelihood.profile import QUANTILE, OutOfWork, Profile
from app.model.base import Model
from app.model.weights import Point, get_point, set_point

WEAK = 1.0  # a standard error in logs or logits, or per deviation of a covariate: an interval of a factor of 50
FRAGILE = 0.5  # likewise
UNSETTLED = 0.5  # nats short of the peak, beyond which a profile would describe the fit and not the data
FAR = 200.0
DRAGGED = 0.8  # likewise
OPEN_WIDTH = 3.0  # in logs or logits: what a profile's error is a share of, for its width may be infinite
State = Literal["regular", "profile", "one-sided", "unidentified", "unresolved", "posterior"]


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
    intervals, plausible, moved = {}, list[np.ndarray](), np.zeros(len(names))
    try:
        for index, name in enumerate(names):
            # Probabilities of one distribution move together. This is the delta method for the logit of one of them.
            direction = slopes[index] / slopes[index, index] if slopes[index, index] else np.eye(len(names))[index]
            direction[np.abs(direction) < 1e-8] = 0  # rounding
            unit, deviation = abs(basis[index, index]), math.sqrt(direction @ covariance @ direction)
            if name in signed:  # an intercept moves with the effects of its covariates, however well it is known
                unit = float(np.linalg.norm(basis[index]))
            at_most = math.sqrt(direction @ widest @ direction)
            state: State = "regular" if at_most <= WEAK * unit else "unresolved"
            reach = QUANTILE * (at_most if state == "unresolved" else deviation)
            ends = [values(estimate + side * min(reach, FAR / 4 * unit) * axes[index])[index] for side in (-1, 1)]
            higher, weak, error = 0.0, deviation > FRAGILE * unit, float(errors[index]) * (state == "regular")
            if weak and state == "regular":  # its curvature changes with the estimate, which has noise of its own
                error = math.hypot(error, float(np.linalg.norm(stray @ direction)) / unit)
            if state == "unresolved" and profile is not None and settled:
                try:
                    points = (walked := profile(basis[index] / unit)).ends()
                except OutOfWork:
                    pass
                else:
                    ends = [
                        limit(index, side) if at is None else values(at)[index]
                        for side, at in zip((-1, 1), points, strict=True)
                    ]
                    state = ("profile", "one-sided", "unidentified")[sum(at is None for at in points)]
                    higher = walked.top - walked.surface.noisy  # sampled heights may be a nat off
                    plausible += map(values, [*walked.inside(), *(at for at in points if at is not None)])
                    error = walked.error() / OPEN_WIDTH
                    if walked.surface.noisy:
                        shifts = np.abs((np.array(walked.inside()) - estimate) @ basis.T).max(0)
                        moved = np.maximum(moved, shifts / np.linalg.norm(basis, axis=1) * (np.array(names) != name))
            intervals[name] = Interval(min(ends), max(ends), state, error, weak, higher)
    finally:
        set_point(model, estimate)
    # The curvature cannot see how a parameter trades off with one that lies on a boundary. That one's profile has.
    for name, seen, shift in zip(names, np.transpose(plausible), moved, strict=False):
        if (each := intervals[name]).state != "unresolved":
            lower, upper = min(each.lower, seen.min()), max(each.upper, seen.max())
            dragged = bool(shift > DRAGGED) and each.state in ("regular", "profile")
            intervals[name] = replace(each, lower=lower, upper=upper, dragged=dragged)
    return intervals

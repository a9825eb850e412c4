"""95% intervals from the observed information, symmetric on each parameter's unconstrained scale."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Literal

import numpy as np
from jaxtyping import Bool, Float

from app.inference.information import Information
from app.model.base import Model
from app.model.weights import moved

QUANTILE = 1.959964
DROP = QUANTILE**2 / 2  # of the log-likelihood, at the end of a 95% interval
FLAT = 1e-5  # an eigenvalue of the information, scaled to a unit diagonal, that counts as 0
WEAK = 1.5  # a standard error on the log or logit scale: the interval spans a factor of 360
WHOLE_RANGE = 20.0  # on that scale
FAR = 200.0


@dataclass(frozen=True)
class Interval:
    lower: float
    upper: float
    state: Literal["regular", "unidentified", "boundary"] = "regular"
    error: float = 0.0  # the Monte Carlo error of its width, as a share
    offset: float = 0.0  # standard errors from the estimate to the likelihood's peak, beyond Monte Carlo noise


def find_intervals(
    model: Model,
    names: Sequence[str],
    information: Information,
    log_likelihood: Callable[[], float],
    basis: Float[np.ndarray, "parameter weight"] | None = None,
) -> dict[str, Interval]:
    """The unconstrained values of `names` are ``basis @ free weights``, by default the weights themselves.

    `log_likelihood` is taken at the model's present weights, and is NaN where it cannot be had. It is called only
    to tell a boundary from a flat likelihood.
    """
    basis = np.eye(len(names)) if basis is None else basis
    of_weights, flat = _invert(information, basis)
    covariance, errors = basis @ of_weights @ basis.T, information.errors(of_weights, basis)
    newton, axes = of_weights @ basis.T, np.linalg.inv(basis).T
    offsets = np.abs(information.score @ newton) - 2 * np.linalg.norm(information.score_noise @ newton, axis=0)
    offsets = offsets.clip(min=0) / np.sqrt(np.diag(covariance)) * (information.share == 1)

    def values(index: int, distance: float) -> Float[np.ndarray, " weight"]:
        with moved(model, distance * axes[index]):
            found = model.values()
        return np.array([found[name] for name in names])

    slopes = np.stack([values(index, 1e-4) - values(index, -1e-4) for index in range(len(names))], axis=1)
    intervals = {}
    for index, name in enumerate(names):
        # Probabilities of one distribution move together. This is the delta method for the logit of one of them.
        direction = slopes[index] / slopes[index, index] if slopes[index, index] else np.eye(len(names))[index]
        direction[np.abs(direction) < 1e-8] = 0  # rounding
        deviation = math.sqrt(direction @ covariance @ direction)
        limits = {sign: values(index, sign * FAR)[index] for sign in (-1, 1)}
        edges = [sign for sign, limit in limits.items() if abs(limit - values(index, sign * FAR / 2)[index]) < 1e-12]
        if not flat[index] and not (edges and deviation > WEAK):
            lower, upper = sorted(values(index, sign * QUANTILE * deviation)[index] for sign in (-1, 1))
            intervals[name] = Interval(lower, upper, "regular", errors[index], offsets[index])
            continue
        reach = QUANTILE * deviation
        if edges:
            reach = WHOLE_RANGE if flat[index] else min(reach, WHOLE_RANGE)
        lower, upper = sorted(values(index, sign * reach)[index] for sign in (-1, 1))
        intervals[name] = Interval(lower, upper, "unidentified")
        for sign in edges:
            if (inner := _inner_end(model, axes[index], sign, log_likelihood)) is not None:
                lower, upper = sorted((round(limits[sign], 12), values(index, inner)[index]))
                intervals[name] = Interval(lower, upper, "boundary")
    return intervals


def _invert(
    information: Information, basis: Float[np.ndarray, "parameter weight"]
) -> tuple[Float[np.ndarray, "weight weight"], Bool[np.ndarray, " parameter"]]:
    """The covariance, and which parameters owe most of their variance to directions with no curvature to be seen.

    Such a direction gets the least curvature that could have been seen, so the result is positive definite.
    """
    unsure = np.linalg.norm(np.einsum("kii->ki", information.noise), axis=0)
    scale = np.sqrt(np.maximum(np.abs(np.diag(information.matrix)), unsure).clip(min=1e-30))
    curvatures, directions = np.linalg.eigh(information.matrix / np.outer(scale, scale))
    directions = directions / scale[:, None]
    noise = np.linalg.norm(np.einsum("ia,kij,ja->ka", directions, information.noise, directions), axis=0)
    least = np.maximum(2 * noise, FLAT)
    kept = np.maximum(np.abs(curvatures), least)
    shares = (basis @ directions) ** 2 / kept
    return (directions / kept) @ directions.T, shares[:, curvatures < least].sum(1) > shares.sum(1) / 2


def _inner_end(model: Model, axis: np.ndarray, outward: int, log_likelihood: Callable[[], float]) -> float | None:
    """How far inward the likelihood falls by DROP, the other weights held, if the edge fits as well as the estimate."""

    def at(distance: float) -> float:
        with moved(model, distance * axis):
            return log_likelihood()

    here, edge = at(0.0), at(outward * 10.0)
    if not edge > here - 0.5:
        return None
    level, inside = max(here, edge) - DROP, 0.0
    while (value := at(inside - 2 * outward)) > level:
        inside -= 2 * outward
        if abs(inside) > 2 * WHOLE_RANGE:
            return None
    if math.isnan(value):
        return None
    for half in (1.0, 0.5, 0.25, 0.125, 0.0625, 0.03125):
        inside -= half * outward * (at(inside - half * outward) > level)
    return inside - 0.03125 * outward

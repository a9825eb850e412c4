"""Logistic regressions on maps of detections: their blurred inputs, and their fit."""

from collections.abc import Iterable
from functools import lru_cache

import numpy as np
from jaxtyping import Float
from scipy.ndimage import gaussian_filter1d
from scipy.optimize import minimize
from scipy.special import expit


def blurred_logs(maps: Float[np.ndarray, "*map row column"], widths: Iterable[int] = (1, 2, 4, 8)) -> list[np.ndarray]:
    """The maps' logs after a Gaussian blur of each width. Two matrix products are faster than a wide filter."""
    *_, rows, columns = maps.shape
    return [np.log(_blur(rows, width) @ maps @ _blur(columns, width) + 1e-4) for width in widths]


@lru_cache(16)
def _blur(size: int, width: int) -> np.ndarray:
    return gaussian_filter1d(np.eye(size), width, mode="constant")


def fit_logistic(
    inputs: Float[np.ndarray, "row input"],
    outcome: Float[np.ndarray, " row"],
    weight: Float[np.ndarray, " row"],
    ridge: float,
) -> Float[np.ndarray, " input"]:
    """By Newton's method in a trust region. The `ridge` keeps a perfect fit finite."""

    def loss(slopes: np.ndarray) -> tuple[float, np.ndarray]:
        score = inputs @ slopes
        value = ridge * slopes @ slopes / 2 + weight @ (np.logaddexp(0, score) - outcome * score)
        return value, ridge * slopes + (weight * (expit(score) - outcome)) @ inputs

    def curvature(slopes: np.ndarray) -> np.ndarray:
        chance = expit(inputs @ slopes)
        return (inputs.T * (weight * chance * (1 - chance))) @ inputs + ridge * np.eye(len(slopes))

    return minimize(loss, np.zeros(inputs.shape[1]), method="trust-exact", jac=True, hess=curvature).x

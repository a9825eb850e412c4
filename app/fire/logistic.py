"""A weighted logistic regression."""

import numpy as np
from jaxtyping import Float
from scipy.special import expit


def fit_logistic(
    inputs: Float[np.ndarray, "row input"],
    outcome: Float[np.ndarray, " row"],
    weight: Float[np.ndarray, " row"],
    ridge: float,
    *,
    start: np.ndarray | float = 0.0,
    tolerance: float = 1e-10,
) -> Float[np.ndarray, " input"]:
    """By Newton's method, with steps halved until they gain. `outcome` may be a share."""

    def loss(slopes: np.ndarray) -> float:
        score = inputs @ slopes
        return ridge * slopes @ slopes / 2 + weight @ (np.logaddexp(0, score) - outcome * score)

    slopes = start + np.zeros(inputs.shape[1])
    current = loss(slopes)
    for _ in range(100):
        chance = expit(inputs @ slopes)
        gradient = inputs.T @ (weight * (outcome - chance)) - ridge * slopes
        curvature = (inputs.T * (weight * chance * (1 - chance))) @ inputs + ridge * np.eye(len(slopes))
        step = np.linalg.solve(curvature, gradient)
        if gradient @ step < tolerance:
            break
        while (trial := loss(slopes + step)) > current:
            step /= 2
        slopes += step
        current = trial
    return slopes

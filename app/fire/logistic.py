"""A weighted logistic regression."""

import numpy as np
from jaxtyping import Float
from scipy.special import expit, log_expit


def fit_logistic(
    inputs: Float[np.ndarray, "row input"], outcome: np.ndarray, weight: Float[np.ndarray, " row"], ridge: float = 0.1
) -> Float[np.ndarray, " input"]:
    """By Newton's method, with steps halved until they gain. `outcome` may be a share."""

    def loss(slopes: np.ndarray) -> float:
        score = inputs @ slopes
        return ridge * slopes @ slopes / 2 - weight @ (log_expit(score) - (1 - outcome) * score)

    slopes = np.zeros(inputs.shape[1])
    for _ in range(50):
        chance = expit(inputs @ slopes)
        before = loss(slopes)
        curvature = (inputs.T * (weight * chance * (1 - chance))) @ inputs + ridge * np.eye(len(slopes))
        step = np.linalg.solve(curvature, inputs.T @ (weight * (outcome - chance)) - ridge * slopes)
        while loss(slopes + step) > before and np.abs(step).max() > 1e-6:
            step /= 2
        slopes += step
        if np.abs(step).max() < 1e-5:
            break
    return slopes

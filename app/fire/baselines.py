"""Forecasts that a fire model must beat. Each is a logistic regression per scored day, fitted on the train weeks.

`constant` has no inputs. `persistence` sees the cell's value in the nearest given day before the scored one and,
if there is one, after it. `logistic` adds whether the cell has burned on any earlier given day, and the logs of
those maps, blurred.
"""

from collections.abc import Iterable
from functools import lru_cache

import numpy as np
from jaxtyping import Float
from scipy.ndimage import gaussian_filter1d
from scipy.optimize import minimize
from scipy.special import expit

from app.fire.scores import Maps, Weeks, score_task, task_queries

BASELINES = ("constant", "persistence", "logistic")
SKILL_TASKS = ("prediction", "next_day", "gap")  # in reconstruction a baseline would copy the answer


def baseline_scores(train: Weeks, test: Weeks) -> dict[str, float]:
    """`BASELINE/TASK/SCORE` for every task that measures skill."""
    return {
        f"{baseline}/{name}": value
        for baseline in BASELINES
        for task in SKILL_TASKS
        for name, value in score_task(task, baseline_maps(baseline, task, train, test), test).items()
    }


def baseline_maps(baseline: str, task: str, train: Weeks, test: Weeks, *, most_cells: int = 1_000_000) -> Maps:
    """Probabilities of detection for the test weeks. Days that the task does not score are 0.

    The train weeks are thinned evenly to `most_cells` a day, to bound time and memory.
    """
    train = train[:: -(-train[:, 0].size // most_cells)]
    maps = np.zeros(test.shape, np.float32)
    for query in task_queries(task, test.shape[1]):
        for day in query.scored:
            if (train[:, day] < 0).all():  # nothing to fit on this day: fall back on the rate over the other days
                maps[:, day] = (train == 1).sum() / max((train >= 0).sum(), 1)
                continue
            slopes = _fit(_features(baseline, train, query.given, day), train[:, day])
            maps[:, day] = expit(np.tensordot(slopes, _features(baseline, test, query.given, day), 1))
    return maps


def _features(
    baseline: str, weeks: Weeks, given: tuple[int, ...], day: int
) -> Float[np.ndarray, "feature fire row column"]:
    before = [other for other in given if other < day]
    after = [other for other in given[::-1] if other > day]
    maps = [_last_seen(weeks[:, side]) for side in (before, after) if side and baseline != "constant"]
    if baseline == "logistic":
        if len(before) > 1:
            maps.append((weeks[:, before] == 1).any(1))
        maps += [each for seen in maps for each in blurred_logs(seen)]
    return np.stack([np.ones(weeks[:, 0].shape), *maps])


def _last_seen(weeks: Weeks) -> Float[np.ndarray, "fire row column"]:
    """Each cell's value on the last of these days on which it was observed."""
    latest = np.zeros(weeks[:, 0].shape)
    for seen in weeks.swapaxes(0, 1):
        np.copyto(latest, seen, where=seen >= 0)
    return latest


def _fit(features: np.ndarray, target: np.ndarray, *, ridge: float = 0.01) -> Float[np.ndarray, " feature"]:
    # Most cells are far from any fire and undetected, and so alike: one weighted cell stands for them all.
    least = features.min((1, 2, 3))
    quiet = (target == 0) & (features == least[:, None, None, None]).all(0)
    own = (target >= 0) & ~quiet
    weight = np.append(np.ones(own.sum()), quiet.sum())
    inputs = np.column_stack([features[:, own], least]).T
    return fit_logistic(inputs, np.append(target[own], 0), weight, ridge)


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

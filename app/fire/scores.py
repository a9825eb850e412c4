"""The wildfire tasks, and scores of daily probability maps against the detections."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from jaxtyping import Float, Int
from scipy.sparse import coo_array

TASKS = ("reconstruction", "prediction", "next_day", "gap")
CLIP = 1e-4  # scores keep probabilities this far from 0 and 1

Weeks = Int[np.ndarray, "fire day row column"]
Maps = Float[np.ndarray, "fire day row column"]


@dataclass(frozen=True)
class Query:
    """Predict the `scored` days from the detections of the `given` days. Days count from 0."""

    given: tuple[int, ...]
    scored: tuple[int, ...]


def task_queries(task: str, days: int) -> list[Query]:
    """No day is scored by two queries of a task, so their answers fill one array of maps."""
    week = tuple(range(days))
    middle = days // 2
    return {
        "reconstruction": [Query(week, week)],
        "prediction": [Query(week[:1], week[1:])],
        "next_day": [Query(week[:day], (day,)) for day in week[1:]],
        "gap": [Query(week[:middle] + week[middle + 1 :], (middle,))],
    }[task]


def score_task(task: str, probabilities: Maps, fire: Weeks) -> dict[str, float]:
    """`score_cells` on the observed cells of the task's scored days. Other days of `probabilities` are not read."""
    days = [day for query in task_queries(task, fire.shape[1]) for day in query.scored]
    observed = fire[:, days] >= 0
    chance = probabilities[:, days][observed]
    if not np.isfinite(chance).all():
        raise ValueError(f"The maps for {task} are not finite on a scored day.")
    counts = observed.sum((1, 2, 3))
    counts = counts[counts > 0]
    owner = np.repeat(range(len(counts)), counts)
    return score_cells(task, owner, chance, fire[:, days][observed] == 1) if len(chance) else {}


def score_cells(
    name: str, fire: np.ndarray, chance: np.ndarray, hit: np.ndarray, *, most_folds: int = 100
) -> dict[str, float]:
    """`NAME/bce`, `NAME/ap` and `NAME/brier`, each with `_se` if the cells are of several fires, numbered from 0.

    With more fires than `most_folds`, the jackknife leaves them out in groups.
    """
    fold = fire % most_folds
    chance = chance.astype(float).clip(CLIP, 1 - CLIP)
    # Precision matters only at the values that detected cells were given, so counts at those values say it all.
    thresholds = np.unique(chance[hit])
    rank = len(thresholds) - thresholds.searchsorted(chance, "right")
    counts = coo_array((np.ones(len(hit)), (fold, hit, rank)), (fold.max() + 1, 2, len(thresholds) + 1)).toarray()
    return (
        pooled_ratio(f"{name}/bce", fold, log_loss(chance, hit))
        | _jackknife(f"{name}/ap", _average_precision, counts)
        | pooled_ratio(f"{name}/brier", fold, np.square(chance - hit))
    )


def log_loss(chance: np.ndarray, hit: np.ndarray) -> np.ndarray:
    """The binary cross-entropy of each cell."""
    return -np.log(np.where(hit, chance, 1 - chance).clip(CLIP, 1 - CLIP))


def pooled_ratio(name: str, fire: np.ndarray, top: Any, bottom: Any = None) -> dict[str, float]:
    """The sum of `top` over that of `bottom`, or else its mean, and the standard error over the rows' fires."""
    return _jackknife(name, np.divide, np.column_stack([np.bincount(fire, top), np.bincount(fire, bottom)]))


def _jackknife(name: str, score: Callable, sums: np.ndarray) -> dict[str, float]:
    """`score` of the two sums over all fires, and `NAME_se` from leaving out each. What is not finite is left out."""
    total = sums.sum(0)
    with np.errstate(all="ignore"):
        variance = (len(sums) - 1) * np.var([score(*others) for others in total - sums])
        found = {name: score(*total), f"{name}_se": np.sqrt(variance)}
    return {key: float(value) for key, value in found.items() if np.isfinite(value)}


def _average_precision(misses: np.ndarray, hits: np.ndarray) -> float:
    """From the cells at each threshold, highest first. Tied cells pass one together; with no detection it is 0."""
    passed = (misses + hits).cumsum()
    return hits @ (hits.cumsum() / np.maximum(passed, 1)) / max(hits.sum(), 1) if passed[-1] else np.nan

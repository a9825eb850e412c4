"""The wildfire tasks, and scores of daily probability maps against the detections."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from jaxtyping import Float, Int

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


def score_task(task: str, probabilities: Maps, fire: Weeks, *, most_folds: int = 100) -> dict[str, float]:
    """`TASK/bce`, `TASK/ap` and `TASK/brier`, pooled over the observed cells of the scored days, each with `_se`.

    Other days of `probabilities` are not read. What cannot be computed is left out: the standard errors where
    only one fire has an observed cell, and everything where none has. With more fires than `most_folds`, the
    jackknife leaves them out in groups.
    """
    days = [day for query in task_queries(task, fire.shape[1]) for day in query.scored]
    fires = []
    for maps, seen in zip(probabilities, fire, strict=True):
        observed = seen[days] >= 0
        chance = maps[days][observed].astype(np.float64)
        if not np.isfinite(chance).all():
            raise ValueError(f"The maps for {task} are not finite on a scored day.")
        if observed.any():
            fires.append((chance.clip(CLIP, 1 - CLIP), seen[days][observed] == 1))
    if not fires:
        return {}

    # Precision matters only at the values that detected cells were given, so counts at those values say it all.
    thresholds = np.unique(np.concatenate([chance[hit] for chance, hit in fires]))
    folds = min(len(fires), most_folds)
    losses = np.zeros((folds, 2))
    counts = np.zeros((folds, 2, len(thresholds) + 1), np.int64)
    for index, (chance, hit) in enumerate(fires):
        losses[index % folds] += log_loss(chance, hit).sum(), np.square(chance - hit).sum()
        rank = len(thresholds) - np.searchsorted(thresholds, chance, side="right")
        counts[index % folds] += [np.bincount(ranks, minlength=counts.shape[2]) for ranks in (rank, rank[hit])]

    names = [f"{task}/{name}" for name in ("bce", "ap", "brier")]
    scores = _pooled(losses.sum(0), counts.sum(0))
    if folds > 1:
        names += [f"{name}_se" for name in names]
        scores += tuple(jackknife_error(list(map(_pooled, losses.sum(0) - losses, counts.sum(0) - counts))))
    return dict(zip(names, map(float, scores), strict=True))


def log_loss(chance: np.ndarray, hit: np.ndarray) -> np.ndarray:
    """The binary cross-entropy of each cell."""
    return -np.log(np.where(hit, chance, 1 - chance).clip(CLIP, 1 - CLIP))


def jackknife_error(estimates: Any) -> np.ndarray:
    """The standard error, from the estimates that each leave one fire out, along the first axis."""
    return np.sqrt((len(estimates) - 1) * np.var(estimates, axis=0))


def _pooled(losses: Float[np.ndarray, " 2"], counts: Int[np.ndarray, "2 threshold"]) -> tuple:
    """BCE, average precision and Brier score. Tied cells pass a threshold together; with no detection AP is 0."""
    cells, hits = counts
    precision = hits.cumsum() / np.maximum(cells.cumsum(), 1)
    return losses[0] / cells.sum(), hits @ precision / max(hits.sum(), 1), losses[1] / cells.sum()

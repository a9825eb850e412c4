"""Forecasts that a fire model must beat. Each is a logistic regression per scored day, fitted on the train weeks.

`constant` has no inputs. `persistence` sees the cell's value in the nearest given day before the scored one and,
if there is one, after it. `logistic` adds whether the cell has burned on any earlier given day, and the logs of
those maps, blurred.
"""

import numpy as np
from jaxtyping import Float, Int
from scipy.ndimage import gaussian_filter1d
from scipy.special import expit, logit

from app.fire.scores import CLIP, score_task, task_queries

BASELINES = ("constant", "persistence", "logistic")
SKILL_TASKS = ("prediction", "next_day", "gap")  # in reconstruction a baseline would copy the answer
BLURS = (1, 2, 4, 8)  # Gaussian deviations, in cells
FLOOR = 1e-4  # added to a blurred map before its log
RIDGE = 1e-2  # keeps the weights finite where a few fires can be fitted perfectly
MOST_CELLS = 1_000_000  # per fit; larger training sets are thinned evenly by fire, to bound time and memory

Weeks = Int[np.ndarray, "fire day row column"]


def baseline_scores(train: Weeks, test: Weeks) -> dict[str, dict[str, float]]:
    """For each baseline, the scores of every task that measures skill, named as `score_task` names them."""
    return {
        baseline: {
            name: value
            for task in SKILL_TASKS
            for name, value in score_task(task, baseline_maps(baseline, task, train, test), test).items()
        }
        for baseline in BASELINES
    }


def baseline_maps(baseline: str, task: str, train: Weeks, test: Weeks) -> Float[np.ndarray, "fire day row column"]:
    """Probabilities of detection for the test weeks. Days that the task does not score are 0."""
    if baseline not in BASELINES or task not in SKILL_TASKS:
        raise ValueError(f"There is no baseline {baseline} for {task}: use one of {BASELINES} for {SKILL_TASKS}.")
    train = train[:: -(-train[:, 0].size // MOST_CELLS)]
    maps = np.zeros(test.shape, np.float32)
    for query in task_queries(task, test.shape[1]):
        for day in query.scored:
            target = train[:, day].ravel()
            observed = target >= 0
            if not observed.any():  # nothing to fit on this day: fall back on the rate over the other days
                maps[:, day] = (train == 1).sum() / max((train >= 0).sum(), 1)
                continue
            weights = _fit(_features(baseline, train, query.given, day).compress(observed, axis=1), target[observed])
            maps[:, day] = expit(weights @ _features(baseline, test, query.given, day)).reshape(maps[:, day].shape)
    return maps


def _features(baseline: str, weeks: Weeks, given: tuple[int, ...], day: int) -> Float[np.ndarray, "feature cell"]:
    before = [other for other in given if other < day]
    after = [other for other in given[::-1] if other > day]
    maps = [_last_seen(weeks[:, side]) for side in (before, after) if side and baseline != "constant"]
    if baseline == "logistic":
        if len(before) > 1:
            maps.append((weeks[:, before] == 1).any(1).astype(np.float64))
        maps += [np.log(_blur(seen, width) + FLOOR) for seen in maps for width in BLURS]
    return np.stack([np.ones(weeks[:, 0].shape), *maps]).reshape(1 + len(maps), -1)


def _last_seen(weeks: Weeks) -> Float[np.ndarray, "fire row column"]:
    """Each cell's value on the last of these days on which it was observed."""
    latest = np.zeros(weeks[:, 0].shape)
    for seen in weeks.swapaxes(0, 1):
        np.copyto(latest, seen, where=seen >= 0)
    return latest


def _blur(maps: Float[np.ndarray, "fire row column"], width: float) -> Float[np.ndarray, "fire row column"]:
    # As two matrix products, which at these sizes are several times faster than a wide filter.
    down, across = (gaussian_filter1d(np.eye(size), width, axis=0, mode="constant") for size in maps.shape[1:])
    return down @ maps @ across.T


def _fit(
    features: Float[np.ndarray, "feature cell"], target: Int[np.ndarray, " cell"]
) -> Float[np.ndarray, " feature"]:
    """Newton's method, with steps halved until the loss falls."""
    weights = np.zeros(len(features))
    weights[0] = logit(np.clip(target.mean(), CLIP, 1 - CLIP))
    if len(features) == 1:
        return weights
    # Most cells are far from any fire and undetected, and so alike: one weighted cell stands for them all.
    quiet = (target == 0) & (features == features.min(1, keepdims=True)).all(0)
    count = np.append(np.ones((~quiet).sum()), quiet.sum())
    features = np.column_stack([features.compress(~quiet, axis=1), features.min(1)])
    target = np.append(target[~quiet], 0)

    def loss(weights: np.ndarray) -> float:
        logits = weights @ features
        return count @ (np.logaddexp(0, logits) - target * logits) + RIDGE * weights @ weights / 2

    current = loss(weights)
    for _ in range(100):
        chance = expit(weights @ features)
        gradient = features @ (count * (chance - target)) + RIDGE * weights
        curvature = (features * (count * chance * (1 - chance))) @ features.T + RIDGE * np.eye(len(weights))
        step = np.linalg.solve(curvature, gradient)
        if gradient @ step < 1e-4:
            break
        while (trial := loss(weights - step)) > current:
            step /= 2
        weights = weights - step
        current = trial
    return weights

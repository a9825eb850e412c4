"""Scores against a known truth."""

from collections.abc import Collection, Iterable

import numpy as np
from jaxtyping import Float

from app.inference.posterior import GroupPosterior
from app.model.study import NO_RESULT

SMOOTHING = 0.001  # of the uniform distribution, mixed into the marginals
SCORES = ("cross_entropy", "brier")


def site_scores(posterior: GroupPosterior, nodes: slice = slice(None)) -> Float[np.ndarray, "score site"]:
    """`SCORES` at each node and time whose hidden state is known."""
    if posterior.group.truth is None:
        return np.empty((len(SCORES), 0))
    truth = posterior.group.truth[:, nodes].T.ravel()
    count = posterior.marginals.shape[-1]
    smoothed = np.multiply(posterior.marginals[:, nodes].swapaxes(0, 1), 1 - SMOOTHING, dtype=float, order="C")
    smoothed = smoothed.reshape(-1, count) + SMOOTHING / count
    known = np.flatnonzero(truth != NO_RESULT)
    of_truth = smoothed.take(known * count + truth[known])
    squares = np.square(smoothed) @ np.ones(count)
    return np.stack([-np.log(of_truth), squares[known] - 2 * of_truth + 1])


def score_marginals(posteriors: Iterable[GroupPosterior]) -> dict[str, float]:
    """Means over series, nodes and times. Empty where no hidden state is known."""
    totals = np.zeros(len(SCORES))
    count = 0
    for scores in (site_scores(each, nodes) for each in posteriors for nodes in each.node_runs()):
        totals += scores.sum(1)
        count += scores.shape[1]
    return dict(zip(SCORES, (totals / count).tolist(), strict=True)) if count else {}


def score_rates(estimates: dict[str, float], truth: dict[str, float], rates: Collection[str]) -> dict[str, float]:
    """The relative parameter error, ``sum |estimate - truth| / truth`` over the rates. Empty if none is known."""
    errors = [abs(estimates[name] - truth[name]) / truth[name] for name in rates if truth.get(name)]
    return {"rpe": sum(errors)} if errors else {}

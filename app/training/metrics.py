"""Scores against a known truth."""

from collections.abc import Collection, Iterable

import torch
from jaxtyping import Float, Int
from torch import Tensor
from torchmetrics import Metric, MetricCollection

from app.inference.posterior import GroupPosterior
from app.model.study import NO_RESULT

SMOOTHING = 0.001  # of the uniform distribution, mixed into the marginals


class _MarginalScore(Metric):
    full_state_update = False
    higher_is_better = False
    total: Tensor
    count: Tensor

    def __init__(self) -> None:
        super().__init__(sync_on_compute=False)
        self.add_state("total", torch.zeros((), dtype=torch.float64), dist_reduce_fx="sum")
        self.add_state("count", torch.zeros((), dtype=torch.long), dist_reduce_fx="sum")

    def update(self, marginals: Float[Tensor, "site state"], truth: Int[Tensor, " site"]) -> None:
        smoothed = (1 - SMOOTHING) * marginals.double() + SMOOTHING / marginals.shape[-1]
        self.total += self.score(smoothed, smoothed.gather(1, truth[:, None])[:, 0]).sum()
        self.count += len(truth)

    def compute(self) -> Tensor:
        return self.total / self.count

    def score(self, marginals: Tensor, of_truth: Tensor) -> Tensor:
        raise NotImplementedError


class CrossEntropy(_MarginalScore):
    def score(self, marginals: Tensor, of_truth: Tensor) -> Tensor:
        return -of_truth.log()


class Brier(_MarginalScore):
    def score(self, marginals: Tensor, of_truth: Tensor) -> Tensor:
        return marginals.square().sum(-1) - 2 * of_truth + 1


def score_marginals(posteriors: Iterable[GroupPosterior]) -> dict[str, float]:
    """Means over series, nodes and times. Empty where no hidden state is known."""
    scores = MetricCollection({"cross_entropy": CrossEntropy(), "brier": Brier()}, compute_groups=False)
    scored = False
    for posterior in posteriors:
        truth = posterior.group.truth
        if truth is not None and (known := truth != NO_RESULT).any():
            scores.update(torch.as_tensor(posterior.marginals[known]), torch.as_tensor(truth[known]).long())
            scored = True
    return {name: float(value) for name, value in scores.compute().items()} if scored else {}


def score_rates(estimates: dict[str, float], truth: dict[str, float], rates: Collection[str]) -> dict[str, float]:
    """The relative parameter error, ``sum |estimate - truth| / truth`` over the rates. Empty if none is known."""
    errors = [abs(estimates[name] - truth[name]) / truth[name] for name in rates if truth.get(name)]
    return {"rpe": sum(errors)} if errors else {}

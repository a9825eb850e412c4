"""The scores that are logged during training, as torchmetrics."""

from collections.abc import Iterable

import torch
from torch import Tensor
from torchmetrics import Metric

from app.inference.posterior import GroupPosterior
from app.reports.scores import SCORES, site_scores


class MarginalScores(Metric):
    """Cross-entropy and Brier score. One rank computes them, so nothing is synchronised."""

    full_state_update = False
    higher_is_better = False
    totals: Tensor
    count: Tensor

    def __init__(self) -> None:
        super().__init__(sync_on_compute=False)
        self.add_state("totals", torch.zeros(len(SCORES), dtype=torch.float64), dist_reduce_fx="sum")
        self.add_state("count", torch.zeros((), dtype=torch.long), dist_reduce_fx="sum")

    def update(self, posteriors: Iterable[GroupPosterior]) -> None:
        for scores in map(site_scores, posteriors):
            self.totals += torch.from_numpy(scores.sum(1))
            self.count += scores.shape[1]

    def compute(self) -> dict[str, Tensor]:
        return dict(zip(SCORES, self.totals / self.count, strict=True)) if self.count else {}

"""The scores of a posterior, as a torchmetrics metric."""

import torch
from torch import Tensor
from torchmetrics import Metric

from app.inference.posterior import Posterior
from app.reports.scores import SCORES, site_scores


class PosteriorScores(Metric):
    """The log-likelihood and the ESS; and the cross-entropy and Brier score, where hidden states are known."""

    full_state_update = False
    errors: Tensor  # the sums of `SCORES`, then their count
    totals: Tensor  # the log-likelihood, the ESS summed over the nodes, and their count

    def __init__(self) -> None:
        super().__init__()
        self.add_state("errors", torch.zeros(len(SCORES) + 1, dtype=torch.float64), dist_reduce_fx="sum")
        self.add_state("totals", torch.zeros(3, dtype=torch.float64), dist_reduce_fx="sum")

    def update(self, posterior: Posterior) -> None:
        for each in posterior:
            scores, nodes = site_scores(each), len(each.group.nodes)
            self.errors += self.errors.new_tensor([*scores.sum(1), scores.shape[1]])
            self.totals += self.totals.new_tensor([each.log_likelihood, each.ess * nodes, nodes])

    def compute(self) -> dict[str, Tensor]:
        errors = dict(zip(SCORES, self.errors[:-1] / self.errors[-1], strict=True)) if self.errors[-1] else {}
        return {"log_likelihood": self.totals[0], "ess": self.totals[1] / self.totals[2], **errors}

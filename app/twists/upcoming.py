"""Where on the grid each node's next results lie."""

import torch
from jaxtyping import Int
from torch import Tensor

from app.model.batch import Batch, Steps
from app.model.own_steps import at_steps


class Upcoming:
    def __init__(self, batch: Batch, ahead: int) -> None:
        (node, time), most = batch.result_index, 1 + max(len(group.visit_times) for group in batch.groups)
        self.batch, self.passed = batch, batch.observed.cumsum(1)
        self.in_order = time.new_full((batch.graph.num_nodes, most + ahead), batch.num_steps + 1)
        self.in_order[node, self.passed[node, time] - 1] = time
        self.offsets = torch.arange(ahead, device=batch.device)

    def after(self, times: Steps) -> Int[Tensor, "node time ahead"]:
        """One past the grid where the node has no more."""
        ranks = at_steps(self.passed, self.batch, times)[..., None] + self.offsets
        return self.in_order.gather(1, ranks.flatten(1)).view(ranks.shape)

"""What the later detections say about a day that was missed."""

import torch
from jaxtyping import Float
from torch import Tensor, nn

from app.fire.cells import CellNetwork, Surroundings, log_count
from app.fire.grid import ACTIVE, BURNED, Grid
from app.model.batch import Batch
from app.model.study import NO_RESULT

SCALES = (1.0, 2.5, 6.0)


class Hindsight(nn.Module):
    """The backward half of a two-filter smoother: a learned factor on the odds that a cell was active.

    It plays the part of a twist, but learns on real weeks, each inner day of which serves as a gap.
    """

    def __init__(self, grid: Grid, width: int) -> None:
        super().__init__()
        self.grid = grid
        self.near = Surroundings(grid.rows, grid.columns, SCALES)
        self.network = CellNetwork(3 * (len(SCALES) + 2) + 3, width, 1)

    def forward(self, batch: Batch, forecast: Float[Tensor, "later_day state node"]) -> Float[Tensor, "inner_day node"]:
        """The probability of being active on each day but the first and last, from all the other days."""
        results = self.grid.results(batch)
        detected = (results == 1).to(batch.dtype)
        later = torch.cat([detected.flip(0).cumsum(0).flip(0)[3:].clamp(max=1), torch.zeros_like(detected[:1])])
        maps = torch.stack([detected[:-2], detected[2:], later])
        sizes = maps.sum((-2, -1), keepdim=True).log1p() / 3
        before = forecast[:-1].unflatten(-1, results.shape[1:])
        odds = before[:, ACTIVE].logit(eps=1e-7)
        channels = [*maps, *sizes, *(each for near in self.near(maps) for each in log_count(near))]
        channels += [odds / 5 + 1, before[:, BURNED], (results[2:] == NO_RESULT).to(batch.dtype)]
        return (odds + self.network(channels)[0]).sigmoid().flatten(1)

"""How fast a cell ignites, burns out and rekindles. No cell jumps between unburned and burned."""

import torch
from jaxtyping import Float
from torch import Tensor, nn

from app.config.fire import FireModelOptions
from app.fire.paper.cells import FAINT, MOORE, CellNetwork, Surroundings, log_count
from app.fire.paper.grid import ACTIVE, BURNED, UNBURNED, Grid, clock, make_utae, on_day
from app.model.batch import Batch, Steps
from app.model.rates import Occupancy, Rates
from datamodules.fire.week import STATES

Field = Float[Tensor, "time particle fire row column"]

MOST_LOG_RATE = 5.0  # 150 a day: certain within any step, and far from overflow


class FireRates(Rates):
    """A subclass writes `fields`. Only the strict model has the jump from active back to unburned."""

    any_precision = takes_own_steps = True

    def __init__(self, grid: Grid, strict: bool) -> None:
        jumps = [(UNBURNED, ACTIVE), (ACTIVE, BURNED), (BURNED, ACTIVE)]
        super().__init__(len(STATES), [*jumps, (ACTIVE, UNBURNED)] if strict else jumps)
        self.grid = grid
        self.strict = strict

    def fields(self, active: Field, burned: Field, batch: Batch, steps: Steps) -> tuple[Field, ...]:
        """The rates of ignition, burning out, rekindling, and return to unburned."""
        raise NotImplementedError

    def forward(
        self, occupancy: Occupancy, batch: Batch, steps: Steps
    ) -> Float[Tensor, "node time particle state exit"]:
        _, active, burned = (maps.contiguous() for maps in self.grid.images(occupancy).unbind(2))
        *first, back = self.fields(active, burned, batch, steps)
        table = torch.stack(first, dim=2)[:, :, :, None]
        if self.strict:
            none = torch.zeros_like(back)
            table = torch.cat([table, torch.stack([none, back, none], dim=2)[:, :, :, None]], dim=3)
        return self.grid.cells(table).to(batch.dtype)


class LightRates(FireRates):
    """``ignition = active neighbours * exp(a) + exp(b)``, where the strict model drops `b`, the spotting.

    The logs of the rates come from the fire around the cell at several scales, the fire's size and age, and the
    covariates. One more input, the *variance*, is 0 at any real state. Where the rates are asked at marginals, it lets
    the network correct for the mean of the rates not being the rates at the mean.
    """

    active_scales = MOORE, 1.5, 3.0, 8.0  # in cells
    burned_scales = MOORE, 2.5, 7.0
    terrain_channels = 4  # that it makes of the covariates

    def __init__(self, grid: Grid, options: FireModelOptions) -> None:
        super().__init__(grid, options.strict)
        self.near_active = Surroundings(grid.rows, grid.columns, self.active_scales)
        self.near_burned = Surroundings(grid.rows, grid.columns, self.burned_scales)
        self.near_doubt = Surroundings(grid.rows, grid.columns, self.active_scales[2:3])
        inputs = len(self.active_scales) + len(self.burned_scales) + 5
        if grid.bands:
            inputs += grid.bands + self.terrain_channels
            self.terrain = nn.Sequential(
                nn.Conv2d(2 * grid.bands, 2 * self.terrain_channels, 3, padding=1, padding_mode="replicate"),
                nn.ReLU(),
                nn.Conv2d(2 * self.terrain_channels, self.terrain_channels, 1),
            )
        self.network = CellNetwork(inputs, options.width or 1, 4)
        with torch.no_grad():  # a slow front that burns for a day, and rare spotting that fades with distance
            self.network.linear.bias.copy_(torch.tensor([-2.0, 0.0, -3.0, -3.0 if self.strict else -8.0]))
            self.network.linear.weight[3, 2:4] = 0.0 if self.strict else 1.0

    def fields(self, active: Field, burned: Field, batch: Batch, steps: Steps) -> tuple[Field, ...]:
        now, day = clock(batch, steps)
        age = now[:, None, :, None, None]
        near = self.near_active(active)
        with torch.no_grad():
            variance = self.near_doubt(active * (1 - active))[0] / (near[2] + FAINT)
        sizes = [maps.sum((-2, -1), keepdim=True).log1p() / 3 for maps in (active, burned)]
        channels = [
            *map(log_count, near + self.near_burned(burned)),
            *sizes,
            variance,
            torch.exp(-age),
            (age / 6).tanh(),
        ]
        if self.grid.bands:
            channels += on_day(self._daily(batch), day)[:, :, None].unbind(1)
        spread, burn_out, rekindle, other = self.network(channels).float().clamp(max=MOST_LOG_RATE).exp()
        if self.strict:
            return near[0] * spread, burn_out, near[0] * rekindle, other
        return near[0] * spread + other, burn_out, rekindle, other

    def _daily(self, batch: Batch) -> Float[Tensor, "day channel fire row column"]:
        """Each day's bands, and an encoding of them beside their mean over the visible days."""
        kept = {} if self.kept is None else self.kept
        if batch.features not in kept:
            bands = self.grid.covariates(batch)
            count = torch.arange(1, len(bands) + 1, device=batch.device).view(-1, 1, 1, 1, 1)
            mean = bands.mean(0).expand_as(bands) if self.grid.sees_ahead else bands.cumsum(0) / count
            images = torch.cat([bands, mean], dim=1).transpose(1, 2)
            encoded = self.terrain(images.flatten(0, 1)).unflatten(0, images.shape[:2]).transpose(1, 2)
            kept[batch.features] = torch.cat([bands, encoded], dim=1)
        return kept[batch.features]


class UtaeRates(FireRates):
    """The paper's: a U-TAE reads the state beside each day's covariates, and gives the log rate into each state."""

    def __init__(self, grid: Grid, options: FireModelOptions) -> None:
        super().__init__(grid, options.strict)
        self.neighbours = Surroundings(grid.rows, grid.columns, [MOORE])
        self.network = make_utae(options, grid.bands + len(STATES), len(STATES), "rates")

    def fields(self, active: Field, burned: Field, batch: Batch, steps: Steps) -> tuple[Field, ...]:
        images = torch.stack([1 - active - burned, active, burned], dim=3)[:, :, :, None]
        visible = None
        if self.grid.bands:
            bands = self.grid.covariates(batch).movedim(2, 0).expand(*active.shape[:2], -1, -1, -1, -1, -1)
            images = torch.cat([bands, images.expand(-1, -1, -1, self.grid.days, -1, -1, -1)], dim=4)
            visible = self.grid.visible(clock(batch, steps)[1])[:, None].expand(images.shape[:4]).flatten(0, 2)
        log_rates = self.network(images.flatten(0, 2), visible=visible).unflatten(0, active.shape[:3]).float()
        back, ignite, burn_out = log_rates.clamp(max=MOST_LOG_RATE).exp().unbind(3)
        # Without the strict rule, spotting starts a thousand times slower than the front, and is learned from there.
        ignite = ignite * self.neighbours(active)[0].clamp(min=0 if self.strict else 1e-3, max=1)
        return ignite, burn_out, ignite, back

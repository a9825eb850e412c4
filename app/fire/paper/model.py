"""A fire as a latent model: an initial law, neural rates, and a satellite that misses some active cells."""

from typing import cast

import torch
from jaxtyping import Float
from torch import Tensor, nn

from app.config.fire import FireModelOptions
from app.fire.paper.cells import CellNetwork, Surroundings, log_count
from app.fire.paper.grid import ACTIVE, Grid, make_utae
from app.fire.paper.rates import FireRates, LightRates, UtaeRates
from app.model.base import Model
from app.model.batch import Batch
from app.model.emissions import Labelled, ResultTable
from app.model.study import NO_RESULT
from datamodules.fire.week import STATES


class InitialLaw(nn.Module):
    """The states on the first day, from the covariates. The *first-observation encoder* also reads its detections."""

    usual: Float[Tensor, "2 state"]

    def __init__(
        self, grid: Grid, options: FireModelOptions, reads_detections: bool, *, scales: tuple = (1.0, 3.0)
    ) -> None:
        super().__init__()
        self.grid = grid
        self.reads_detections = reads_detections
        # The logits that the network corrects, in cells without and with a detection.
        usual = [[0.0, -9.0, -9.0], [0.0, 5.0, -2.0]] if reads_detections else [[0.0, -5.0, -7.0]] * 2
        self.register_buffer("usual", torch.tensor(usual), persistent=False)
        self.near = Surroundings(grid.rows, grid.columns, scales)
        inputs = 2 + len(scales) + grid.bands
        light = options.networks == "light"
        self.network = CellNetwork(inputs, 8, len(STATES)) if light else make_utae(options, inputs, 3, "start")

    def forward(self, batch: Batch) -> Float[Tensor, "node state"]:
        first = self.grid.images(batch.results[:, 0, 0])
        detected, unobserved = (((first == code) & self.reads_detections).to(batch.dtype) for code in (1, NO_RESULT))
        channels = [detected, unobserved, *map(log_count, self.near(detected))]
        bands = self.grid.covariates(batch)[: None if self.grid.sees_ahead and self.grid.bands else 1]
        if isinstance(self.network, CellNetwork):
            logits = self.network([*channels, *bands.mean(0)])
        else:
            images = torch.cat([torch.stack(channels).expand(len(bands), -1, -1, -1, -1), bands], dim=1)
            logits = self.network(images.movedim(2, 0)).transpose(0, 1)
        without, with_one = self.usual.view(2, -1, 1, 1, 1)
        usual = torch.lerp(without, with_one, detected)
        return self.grid.cells((logits.to(batch.dtype) + usual).log_softmax(0)).contiguous()


class Satellite(Labelled):
    """It detects an active cell with a learned probability, and any other by a false alarm."""

    labels = ("0", "1")

    def __init__(self, false_alarm: float) -> None:
        super().__init__()
        self.false_alarm = false_alarm
        self.logit = nn.Parameter(torch.tensor(1.5))

    def detected(self, active: Float[Tensor, "*site"]) -> Float[Tensor, "*site"]:
        """The probability of a detection, from that of being active."""
        return self.false_alarm + (self.logit.clamp(max=12).sigmoid() - self.false_alarm) * active

    def table(self) -> ResultTable:
        detection = self.detected(torch.arange(len(STATES), device=self.logit.device) == ACTIVE)
        return torch.stack([1 - detection, detection], dim=1)


class PaperModel(Model):
    """The paper's wildfire model (Migliorini & Smyth 2026), with its U-TAE or with light networks."""

    rates: FireRates
    initial: InitialLaw

    def __init__(self, grid: Grid, options: FireModelOptions) -> None:
        rates = (LightRates if options.networks == "light" else UtaeRates)(grid, options)
        initial = InitialLaw(grid, options, reads_detections=options.start == "first-day")
        super().__init__(initial, rates, {"fire": Satellite(options.false_alarm)}, STATES)
        self.grid = grid
        self.options = options
        self.conditions_on_first_results = initial.reads_detections

    def log_initial(self, batch: Batch) -> Float[Tensor, "node state"]:
        if not self.conditions_on_first_results:
            return self.initial(batch)
        # The law has read the first detections already, and inference multiplies by their potential.
        return self.initial(batch) - self.log_first_potentials(batch)

    @property
    def satellite(self) -> Satellite:
        return cast(Satellite, self.emissions[0])

    def values(self) -> dict[str, float]:
        return {"detection": float(self.satellite.logit.detach().sigmoid())}

    def rough_marginals(self, batch: Batch, *, fading: float = 1.4) -> Float[Tensor, "node time state"]:
        """Cells are active around the times of their detections, and burned afterwards.

        At this daily rate of `fading`, a quarter of the detected cells are seen again a day later.
        """
        detected = (self.grid.cells(self.grid.results(batch)) == 1).to(batch.dtype)
        days = torch.arange(detected.shape[1], device=batch.device)
        active = (detected @ torch.exp(-fading * (batch.elapsed[0] - days[:, None]).abs())).clamp(max=1)
        reached = active.cummax(1).values
        return torch.stack([1 - reached, active, reached - active], dim=-1)

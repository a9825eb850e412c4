"""A batch of fire weeks seen as images. All weeks of a batch share one time grid, in days from the first pass."""

from dataclasses import dataclass

import numpy as np
import torch
from jaxtyping import Bool, Float, Int, Shaped
from torch import Tensor

from app.config.fire import FireModelOptions
from app.fire.utae import UTAE
from app.model.batch import Batch, Steps
from app.model.own_steps import are_own
from datamodules.fire.week import FireWeek

UNBURNED, ACTIVE, BURNED = range(3)


@dataclass(frozen=True)
class Grid:
    """The sizes of a week, and the ways between a batch's nodes and its images."""

    days: int
    bands: int  # covariate channels, the flags of missing values included
    rows: int
    columns: int
    sees_ahead: bool  # whether the covariates of later days are visible

    @classmethod
    def of(cls, week: FireWeek, options: FireModelOptions) -> "Grid":
        days, rows, columns = week.fire.shape
        bands = 0 if week.covariates is None else week.covariates.shape[1]
        return cls(days, bands, rows, columns, options.covariates == "week")

    def images(self, values: Shaped[Tensor, "node *rest"]) -> Shaped[Tensor, "*rest fire row column"]:
        return values.movedim(0, -1).unflatten(-1, (-1, self.rows, self.columns))

    def cells(self, images: Shaped[Tensor, "*rest fire row column"]) -> Shaped[Tensor, "node *rest"]:
        return images.flatten(-3).movedim(-1, 0)

    def covariates(self, batch: Batch) -> Float[Tensor, "day band fire row column"]:
        return batch.features.T.reshape(self.days, self.bands, len(batch.groups), self.rows, self.columns)

    def results(self, batch: Batch) -> Int[Tensor, "day fire row column"]:
        return self.images(batch.results[:, passes(batch), 0])

    def visible(self, day: Int[Tensor, "time #fire"]) -> Bool[Tensor, "time #fire day"]:
        """The days whose covariates may be read during each of these days."""
        return (torch.arange(self.days, device=day.device) <= day[..., None]) | self.sees_ahead


def passes(batch: Batch) -> list[int]:
    """The grid position of each day's satellite pass."""
    return np.searchsorted(batch.times[0], np.arange(round(batch.times[0, -1]) + 1)).tolist()


def clock(batch: Batch, times: Steps) -> tuple[Float[Tensor, "time #fire"], Int[Tensor, "time #fire"]]:
    """The time, and the day of the latest pass. Fires differ in these only if each has its own steps."""
    now = batch.elapsed.gather(1, times).T if are_own(times) else batch.elapsed[0, times, None]
    return now, now.floor().long()


def on_day(daily: Float[Tensor, "day channel fire row column"], day: Int[Tensor, "time #fire"]) -> Tensor:
    """The same, with time in place of the day."""
    if day.shape[1] == 1:
        return daily.index_select(0, day[:, 0])
    return daily[day, :, torch.arange(day.shape[1], device=day.device)].transpose(1, 2)


def make_utae(options: FireModelOptions, inputs: int, outputs: int, role: str) -> UTAE:
    """The network for the "rates", for an initial law ("start"), or for a twist or score, which sees the time."""
    widths = options.encoder_widths, options.decoder_widths
    if role == "start":
        widths = options.start_encoder_widths, options.start_decoder_widths
    attention = options.rate_attention if role == "rates" else options.attention
    depth = {"rates": options.rate_depth, "context": options.twistnet_depth}.get(role, 1)
    return UTAE(inputs, outputs, *widths, attention, options.heads, role not in ("rates", "start"), depth)

"""The inference methods on fires: the usual ones, with encoders that read images."""

from dataclasses import replace
from functools import partial

import torch
from jaxtyping import Float, Int
from torch import Tensor

from app.common.errors import InputError
from app.config.fire import FireModelOptions
from app.config.inference import InferenceOptions
from app.config.schema import NetworkOptions
from app.fire.paper.cells import MOORE, CellNetwork, Surroundings, log_count
from app.fire.paper.grid import ACTIVE, BURNED, Grid, clock, make_utae, on_day
from app.fire.paper.model import InitialLaw, PaperModel
from app.inference.method import Method
from app.inference.smc.guide import Guide
from app.inference.smc.method import SMC
from app.model.batch import Batch, Steps
from app.model.own_steps import at_steps
from app.model.rates import Occupancy
from app.model.study import NO_RESULT
from app.twists.build import method_for
from app.twists.context import Context, Encoder
from app.twists.learned import LearnedTwist, Recipe
from datamodules.fire.week import STATES

GUIDE_CHANNELS = 4
DEFAULT_STEP = 0.5  # days


class LightEncoder(Encoder):
    """The wide filters run once per day. Only a small network at each cell sees the time and the state."""

    result_scales = 1.0, 3.0  # in cells
    state_scales = MOORE, 3.0

    def __init__(self, grid: Grid, width: int, guided: bool, sees_states: bool) -> None:
        super().__init__()
        self.grid = grid
        self.width = width
        self.near_results = Surroundings(grid.rows, grid.columns, self.result_scales)
        self.near_active = Surroundings(grid.rows, grid.columns, self.state_scales)
        inputs = 6 + 2 * len(self.result_scales) + grid.bands + GUIDE_CHANNELS * guided
        self.network = CellNetwork(inputs + (2 + len(self.state_scales)) * sees_states, width, width, gain=1.0)

    def forward(
        self, context: Context, times: Steps, occupancy: Occupancy | None = None
    ) -> Float[Tensor, "node time particle width"]:
        now, day = clock(context.batch, times)
        daily = context.keep("coming detections", lambda: self._coming(context.batch))
        due, detected, quiet, *channels = on_day(daily, day)[:, :, None].unbind(1)
        left = (due - now[:, None, :, None, None]).clamp(min=1e-3)
        channels += [detected, quiet, detected * left.log(), quiet * left.log(), torch.exp(-left)]
        channels += _guide_channels(self.grid, context, times)
        if occupancy is not None:
            _, active, burned = self.grid.images(occupancy).unbind(2)
            channels += [active, burned, *map(log_count, self.near_active(active))]
        return self.grid.cells(self.network(channels).movedim(0, 2))

    def _coming(self, batch: Batch) -> Float[Tensor, "day channel fire row column"]:
        """After each day's pass: when each cell is next observed, with what result, and whether it is lit later."""
        results = self.grid.results(batch)
        due = detected = quiet = later = torch.zeros_like(results[0], dtype=batch.dtype)
        days = []
        for day in reversed(range(len(results))):
            days.append(torch.stack([due, detected, quiet, later]))
            seen = results[day] != NO_RESULT
            later = torch.maximum(later, detected * seen)
            due = torch.where(seen, day, due)
            detected = torch.where(seen, results[day] == 1, detected)
            quiet = torch.where(seen, results[day] == 0, quiet)
        coming = torch.stack(days[::-1])
        around = map(log_count, self.near_results(coming[:, 1::2]))
        return torch.cat([coming, *around, self.grid.covariates(batch)[: len(results)]], dim=1)


class UtaeEncoder(Encoder):
    """The paper's: a U-TAE over the days, each with its detections and covariates, and a copy of the state."""

    def __init__(self, grid: Grid, options: FireModelOptions, width: int, guided: bool, role: str) -> None:
        super().__init__()
        self.grid = grid
        self.width = width
        self.timed = role != "start"
        inputs = 2 + grid.bands + GUIDE_CHANNELS * guided + len(STATES) * (role == "state")
        self.network = make_utae(options, inputs, width, role)

    def forward(
        self, context: Context, times: Steps, occupancy: Occupancy | None = None
    ) -> Float[Tensor, "node time particle width"]:
        batch = context.batch
        grid = self.grid
        now, day = clock(batch, times)
        results = grid.results(batch)
        days = len(results)
        # Each channel is laid out as [time, particle, day, fire, row, column].
        later = (torch.arange(days, device=batch.device)[:, None] > day[:, None])[:, None, :, :, None, None]
        visible = grid.visible(day).mT[:, None, :days, :, None, None]
        channels = [((results == result) & later).to(batch.dtype) for result in (0, 1)]
        channels += [torch.where(visible, band, 0.0) for band in grid.covariates(batch)[:days].unbind(1)]
        states = [] if occupancy is None else grid.images(occupancy).unbind(2)
        channels += [maps[:, :, None] for maps in (*_guide_channels(grid, context, times), *states)]
        images = torch.stack(torch.broadcast_tensors(*channels), dim=4).transpose(2, 3)
        sites = images.shape[:3]
        time = now[:, None].expand(sites).flatten() if self.timed else None
        return grid.cells(self.network(images.flatten(0, 2), time).unflatten(0, sites).transpose(2, 3))


def _guide_channels(grid: Grid, context: Context, times: Steps) -> list[Float[Tensor, "time 1 fire row column"]]:
    if context.guide is None:
        return []
    marginals, log_twist = (
        grid.images(at_steps(values, context.batch, times)[:, :, None]) for values in context.guide[:2]
    )
    tilts = [(log_twist[:, :, state] - log_twist[:, :, 0]).clamp(-10, 10) / 5 for state in (ACTIVE, BURNED)]
    return [marginals[:, :, ACTIVE], marginals[:, :, BURNED], *tilts]


class FireTwist(LearnedTwist):
    """Where the initial law is a prior, sleep also trains the first-observation encoder, which starts a prediction."""

    def __init__(self, model: PaperModel, network: NetworkOptions, recipe: Recipe, guide: Guide | None) -> None:
        grid = model.grid
        design = model.options

        def encoder(role: str) -> Encoder:
            if design.networks == "utae":
                return UtaeEncoder(grid, design, network.width, guide is not None, role)
            return LightEncoder(grid, network.width, guide is not None, sees_states=role == "state")

        # A week has no edge list, so TwistNet has no terms on edges.
        super().__init__(recipe, guide, replace(network, pair_rank=0), model.rates, encoder, strength=1.0)
        self.first_day = None if model.conditions_on_first_results else InitialLaw(grid, design, reads_detections=True)

    def extra_loss(self, batch: Batch, paths: Int[Tensor, "node time path"]) -> Tensor | float:
        return 0.0 if self.first_day is None else -self.first_day(batch).gather(1, paths[:, 0, :1].long()).mean()


def build_fire_method(model: PaperModel, options: InferenceOptions, network: NetworkOptions) -> Method:
    """SMC with the twist or proposal that `options` names."""
    if options.sweeps:
        raise InputError("inference.sweeps: the paper's fire model has no Gibbs sweeps. Leave it out.")
    return method_for(replace(options, step=options.step or DEFAULT_STEP, sweeps=0), partial(FireTwist, model, network))


def first_day_law(model: PaperModel, sampler: SMC, batch: Batch) -> Float[Tensor, "node state"]:
    """The log-probabilities of the first states given the first detections. With no encoder, by Bayes' rule."""
    if (encoder := getattr(sampler.twist, "first_day", None)) is not None:
        return encoder(batch)
    return (model.log_initial(batch) + model.log_first_potentials(batch)).log_softmax(-1)

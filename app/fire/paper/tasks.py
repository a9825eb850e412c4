"""Answering the wildfire tasks. A hidden day is taken out of the data before any network sees it."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import cast

import numpy as np
import torch
from jaxtyping import Float, Int
from scipy.special import erfc
from torch import Generator, Tensor

from app.config.schema import Config
from app.fire.paper.grid import ACTIVE, BURNED, UNBURNED, passes
from app.fire.paper.method import first_day_law
from app.fire.paper.model import PaperModel
from app.fire.scores import Maps, Query, score_task, task_queries
from app.inference.method import Method
from app.inference.posterior import GroupPosterior
from app.inference.sharing import Workers, solve_chunks
from app.inference.smc.gridded import GridMethod
from app.inference.smc.history import systematic
from app.inference.smc.method import SMC
from app.model.base import Model
from app.model.batch import Batch
from app.model.kernel import categorical, step_kernel, sum_exits
from app.model.rates import lookup
from app.model.study import Group
from datamodules.fire.week import FireWeek


@dataclass(frozen=True)
class Forecaster:
    """Probabilities of detection: the emission model, applied to a posterior or to a forecast of the states."""

    model: PaperModel
    method: Method
    config: Config
    generator: Generator
    workers: Workers | None = None

    @property
    def sampler(self) -> SMC:
        return cast(GridMethod, self.method).sampler()

    @torch.no_grad()
    def maps(self, task: str, weeks: Sequence[FireWeek]) -> Maps:
        """NaN on the days that the task does not score."""
        maps = np.full((len(weeks), *weeks[0].fire.shape), np.nan, np.float32)
        for query in task_queries(task, maps.shape[1]):
            maps[:, query.scored] = self._solve(partial(_answer_chunk, self.config, query), weeks, query.given)
        return maps

    def scores(self, task: str, weeks: Sequence[FireWeek]) -> dict[str, float]:
        """See `score_task`."""
        return score_task(task, self.maps(task, weeks), np.stack([week.fire for week in weeks]))

    def posteriors(self, weeks: Sequence[FireWeek]) -> list[GroupPosterior]:
        """Given every day."""
        return self._solve(type(self.method).solve, weeks)

    def detections(self, posteriors: Sequence[GroupPosterior]) -> Maps:
        """The probabilities of detection that these posteriors give."""
        grid = self.model.grid
        by_state = self.model.satellite.table()[:, 1].numpy(force=True)
        return np.reshape([each.marginals @ by_state for each in posteriors], (-1, grid.days, grid.rows, grid.columns))

    @torch.no_grad()
    def posterior_path(
        self, week: FireWeek, step: float = 1 / 6
    ) -> tuple[Float[np.ndarray, " time"], Int[np.ndarray, "time row column"]]:
        """One draw of the whole week, on a grid at least as fine as `step`."""
        batch, path = self._draw([week.group()], step)
        return batch.times[0], self.model.grid.images(path[:, :, 0])[:, 0].cpu().numpy()

    @torch.no_grad()
    def band_effects(self, weeks: Sequence[FireWeek]) -> list[float]:
        """For each band, the mean change in the log rate of ignition at the front, per standard deviation."""
        grid = self.model.grid
        if not grid.bands:
            return []
        # Half a deviation of one band on every day. The other half of the channels flags missing values.
        shifts = torch.eye(grid.bands // 2, grid.bands, device=self.model.device).repeat(1, grid.days) / 2
        changes = []
        for groups in self._chunks(weeks):
            batch, path = self._draw(groups)
            for step in range(batch.num_steps):
                steps = slice(step, step + 1)
                images = grid.images(path[:, step, 0])
                beside = torch.max_pool2d((images == ACTIVE).float(), 3, stride=1, padding=1)
                front = grid.cells(beside * (images == UNBURNED)) > 0
                shifted = (replace(batch, features=batch.features + shift) for shift in (*shifts, *-shifts))
                rates = [self.model.rates.leaving(path[:, steps], other, steps)[front, 0, 0, 0] for other in shifted]
                high, low = torch.stack(rates).log().chunk(2)
                changes.append(high - low)
        return torch.cat(changes, 1).mean(1).nan_to_num().tolist()

    def _draw(self, groups: list[Group], step: float = np.inf) -> tuple[Batch, Int[Tensor, "node time 1"]]:
        batch = self._batch(groups, step)
        return batch, self.sampler.sample(self.model, batch, self.generator).draw_paths(1, self.generator).long()

    def _answer(self, query: Query, groups: list[Group]) -> Maps:
        model = self.model
        last = query.given[-1]
        if query.scored[-1] <= last:
            return self.detections(self.method.solve(model, groups, self.generator))[:, query.scored]
        batch = self._batch(groups)
        days = range(query.scored[0], query.scored[-1] + 1)
        active = simulate_activity(model, batch, self._states_on(last, batch), days, self.generator)
        return model.grid.images(model.satellite.detected(active).T).transpose(0, 1).cpu().numpy()

    def _states_on(self, day: int, batch: Batch) -> Tensor:
        """Equally weighted draws, given the detections up to that day."""
        count = self.config.fire.samples
        if day == 0:
            law = first_day_law(self.model, self.sampler, batch)
            return categorical(law[:, None, None].expand(-1, 1, count, -1), self.generator)
        times = np.arange(day + 1.0)
        groups = [
            replace(group, end=day, visit_times=times, report_times=times, results=group.results[: day + 1])
            for group in batch.groups
        ]
        history = self.sampler.sample(self.model, self._batch(groups), self.generator)
        chosen = batch.graph.to_nodes(systematic(history.final_weights, self.generator, count))
        return history.states[:, -1].gather(1, chosen)[:, None].long()

    def _batch(self, groups: list[Group], step: float = np.inf) -> Batch:
        return self.model.batch(groups, min(step, self.method.step(self.model, groups)), reports=True)

    def _solve(self, work: Callable, weeks: Sequence[FireWeek], given: Sequence[int] | None = None) -> list:
        """An answer for each week. The ranks share the work."""
        parts = solve_chunks(work, self.method, self.model, self._chunks(weeks, given), self.generator, self.workers)
        return [answer for part in parts for answer in part]

    def _chunks(
        self, weeks: Sequence[FireWeek], given: Sequence[int] | None = None, *, cells: int = 2**14
    ) -> list[list[Group]]:
        size = max(1, (self.method.batch_nodes or cells) // weeks[0].fire[0].size)
        groups = [week.group(given, self.model.options.covariates == "past") for week in weeks]
        return [groups[first : first + size] for first in range(0, len(weeks), size)]


def simulate_activity(
    model: Model, batch: Batch, states: Int[Tensor, "node 1 particle"], days: range, generator: Generator
) -> Float[Tensor, "day node"]:
    """The probability of being active, from draws for the day before. The last step to a pass is summed exactly."""
    positions = passes(batch)
    chances = []
    with model.rates.frozen():
        for day in days:
            for step in range(positions[day - 1], positions[day]):
                steps = slice(step, step + 1)
                before = states
                targets = lookup(model.rates.targets, before)
                kernel = step_kernel(model.rates.leaving(before, batch, steps), batch.widths[:, steps, None])
                states = kernel.sample(before, targets, generator).states
            active = kernel.log_stay.exp() * (before == ACTIVE) + sum_exits(kernel.log_jump.exp() * (targets == ACTIVE))
            chances.append(active.mean((1, 2)))
    return torch.stack(chances)


def _answer_chunk(
    config: Config, query: Query, method: Method, model: PaperModel, groups: list[Group], generator: Generator
) -> Maps:
    return Forecaster(model, method, config, generator)._answer(query, groups)


@dataclass(frozen=True)
class Smoothed:
    """The hidden states of weeks, as a mean over independent runs of SMC."""

    posteriors: list[GroupPosterior]  # the first run's, with the mean marginals of all
    paths: float  # the independent draws of the burned cells that one run is worth
    unsettled: float  # the cells that another seed would `move`, as an expected share of the burned area
    warnings: list[str]


def smooth(
    first: list[GroupPosterior],
    again: Callable[[], list[GroupPosterior]],
    runs: int,
    *,
    collapsed: float = 2.0,
    move: float = 0.3,
) -> Smoothed:
    """On thousands of cells the particles of one run soon share one ancestor, so a run is a draw and no probability.

    There is a warning if a run is worth fewer independent paths than `collapsed`.
    """
    count = max(runs, 2)  # it takes a second run to tell whether one is a mere draw
    total = np.stack([each.marginals for each in first]).astype(float)
    squares = np.square(total[..., BURNED])
    for _ in range(count - 1):
        marginals = np.stack([each.marginals for each in again()])
        total += marginals
        squares += np.square(marginals[..., BURNED], dtype=float)
    mean = total / count
    burned = mean[..., BURNED]
    between = np.maximum((squares - count * burned**2) / (count - 1), 1e-12)
    # A mean of n draws varies by p (1 - p) / n. The second term undoes the bias of p (1 - p) at an estimated p.
    paths = float((burned * (1 - burned) + between / count).sum() / between.sum())
    unsettled = float(erfc(move / np.sqrt(4 * between / runs)).sum() / max(burned.sum(), 1))
    warnings = []
    if first[0].particles and paths < collapsed and between.max() > 1e-6:
        warnings.append(
            f"The particles' paths have collapsed: a run of {first[0].particles} is worth {paths:.1f} independent "
            f"histories. `active` and `burned` are means over {runs} runs (fire.runs), so another seed should move "
            f"about {unsettled:.1%} of the burned area by {move}. But they follow the proposal more than the exact "
            "posterior, and log_likelihood is too low. --config wildfire samples without particles."
        )
    posteriors = [replace(each, marginals=own.astype(np.float32)) for each, own in zip(first, mean, strict=True)]
    return Smoothed(posteriors if runs > 1 else first, paths, unsettled, warnings)

"""Wake-sleep with twisted SMC (Algorithms 1 and 2 of the paper), for every method and every model."""

from collections.abc import Callable
from functools import partial
from typing import Any, cast

import torch
from torch import Generator, Tensor, nn

from app.common.seeding import TRAINING, make_generator, stream_seed
from app.config.training import TrainingOptions
from app.estimation.mcmc.sampling import Sampling
from app.estimation.newton import Search
from app.estimation.objective import Objective
from app.inference.diagnosis import check_alive
from app.inference.method import Method
from app.inference.smc.gridded import Draws, GridMethod
from app.inference.smc.method import SMC
from app.inference.smc.sleep import Simulation
from app.model.base import Model
from app.model.batch import Batch
from app.model.own_steps import draw_own_steps
from app.model.paths import draw_steps
from app.model.study import Group, count_nodes
from app.model.weights import Point, free_weights, get_point, set_point
from app.training.faults import check_parameters, check_skips
from app.training.learner import Learner
from app.training.schedule import Schedule, Task
from datamodules.request import Request

AVERAGING_POWER = 3  # step t counts as t**3 in the average, which so forgets the start without knowing the end
DEATHS_IN_A_ROW = 5
GUIDED_RESIDUAL_EVERY = 4  # rounds


class Steps(Learner):
    """One batch is one sleep or wake batch, with all the optimizer steps that reuse it.

    Randomness and learning rates follow from the iteration, so a resumed run repeats an unbroken one.
    """

    def __init__(self, model: Model, method: Method, options: TrainingOptions, schedule: Schedule, seed: int) -> None:
        super().__init__(model, method, options, schedule, seed)
        self.adams: dict[str, Any] = {}  # by phase, once training has begun

    def requests(self) -> list[Request]:
        """The batches of the next epoch, which the data module draws."""
        return self.schedule.requests(self.options, self.counters["iteration"])

    def on_fit_start(self) -> None:
        self.search: Search | None = None
        self.sampling: Sampling | None = None

    def make_optimizers(self, kind: Callable[..., Any]) -> None:
        """`kind` takes the arguments of ``torch.optim.Adam``."""
        sleep, wake = self.options.sleep, self.options.wake
        fused = self.model.device.type in ("cpu", "cuda")  # torch has no such kernel elsewhere
        self.adams = {
            phase: kind(free_weights(self.method), sleep.learning_rate, foreach=not fused, fused=fused)
            if phase == "sleep"
            else kind(free_weights(self.model), wake.learning_rate, (wake.betas[0], wake.betas[1]))
            for phase in self.phases
        }
        for phase in self.adams.keys() & self.optimizer_states.keys():
            self.adams[phase].load_state_dict(self.optimizer_states[phase])

    def training_step(self, batch: tuple[int, list[Group]]) -> dict[str, Any]:
        iteration, groups = batch
        task = self.schedule.task(iteration)
        generator = make_generator(self.model.device, TRAINING, self.seed, self.ranks.rank, iteration)
        figures = (self.sleep if task.asleep else self.wake)(groups, task, generator)
        self.counters["iteration"] = iteration + 1
        return {"task": task, "figures": figures, "nodes": count_nodes(groups)}

    def sleep(self, groups: list[Group], task: Task, generator: Generator) -> dict[str, Tensor]:
        method, options = cast(SMC, self.method), self.options.sleep  # no other has networks
        design = self._on_grid(groups, options.steps)
        simulation = Simulation(method, self.model, design, generator)
        draw = draw_own_steps if self.options.own_times else draw_steps
        figures = self._descend(task, groups, lambda: simulation.loss(*draw(design, options.times, generator)))
        # With the guide, the residual costs as much as a batch.
        due = task.round % (GUIDED_RESIDUAL_EVERY if method.guided else 1) == 0
        if due and self.schedule.closes_sleep(task) and simulation.twist.looks_ahead:
            figures["reset_residual"] = simulation.reset_residual(generator)
        return figures

    def wake(self, groups: list[Group], task: Task, generator: Generator) -> dict[str, Tensor]:
        if "wake" in self.phases and self.schedule.searches:
            return self._sample() if self.schedule.samples else self._climb()
        options = self.options.wake
        if task.opens_phase:
            self.lagged.load_state_dict(self.model.state_dict())
        lagged = self.model if task.opens_phase else self.lagged
        batch = self._on_grid(groups, options.steps)
        draws = Draws(options.particles, options.sweeps, options.paths == "all", options.times, self.options.own_times)
        posterior = cast(GridMethod, self.method).objective(self.model, lagged, batch, draws, generator)
        alive = posterior.log_likelihood.isfinite()
        # A group that dies now and then is left out of that step. One that keeps dying would bias the estimate.
        died = self.ranks.largest(not alive.all())
        self.counters["deaths_in_a_row"] = self.counters["deaths_in_a_row"] + 1 if died else 0
        if posterior.history is not None and self.counters["deaths_in_a_row"] >= DEATHS_IN_A_ROW:
            self.ranks.together(partial(check_alive, self.model, posterior.history))
        figures = self._descend(task, groups, lambda: posterior.loss() + self.model.extra_loss(batch))
        figures["log_likelihood"] = posterior.log_likelihood.where(alive, torch.nan).nanmean() * len(self.study.train)
        if posterior.history is not None:
            figures["ess"] = posterior.history.ess.mean()
        return figures

    def _climb(self) -> dict[str, Tensor]:
        """A round of the search for the whole study's peak."""
        self.search = self.search or self.method.own_search(self.model, self.search_state, self.ranks)
        if self.search is None:
            surface = Objective(self.model, *self.method.divide(self.model, self.study.train), self.ranks)
            self.search = Search(surface, self.options.starts, self.method.effort, self.search_state)
        figures = self.search.round(stream_seed(TRAINING, self.seed, self.counters["iteration"]))
        self._end_round(self.search.state.stored(), self.search.state.settled)
        return figures

    def _sample(self) -> dict[str, Tensor]:
        """A round of draws from the parameters' posterior. The first rank runs the chains."""

        def work() -> tuple[dict[str, float], dict[str, Any], Point]:
            if self.sampling is None:
                settings = self.options.draws, self.options.starts, self.search_state
                self.sampling = Sampling(self.model, self.method, self.study.train, *settings)
            figures = self.sampling.round(stream_seed(TRAINING, self.seed, self.counters["iteration"]))
            return figures, self.sampling.state.stored(), get_point(self.model)

        figures, state, point = self.ranks.from_first(work)
        set_point(self.model, point)
        self._end_round(state, bool(state["ended"]))
        return {name: torch.tensor(value) for name, value in figures.items()}

    def _end_round(self, state: dict[str, Any], settled: bool) -> None:
        self.final_model.load_state_dict(self.model.state_dict())
        self.search_state, self.counters["settled"] = state, int(settled)

    def _optimizer(self, phase: str) -> Any:
        return self.adams[phase]

    def _backward(self, loss: Tensor) -> None:
        loss.backward()

    def _on_grid(self, groups: list[Group], steps: list[float]) -> Batch:
        draw = stream_seed(TRAINING, self.seed, self.counters["iteration"])
        step = steps[draw % len(steps)] if steps else cast(GridMethod, self.method).step(self.model, self.study.train)
        return self.model.batch(groups, step)

    def _descend(self, task: Task, groups: list[Group], loss: Callable[[], Tensor]) -> dict[str, Tensor]:
        phase = "sleep" if task.asleep else "wake"
        if phase not in self.phases:
            return {}
        optimizer = self._optimizer(phase)
        # Losses are per node and ranks are averaged, so each counts by its share of the batch's nodes.
        losses, share = [], self.ranks.count * count_nodes(groups) / self.ranks.total(count_nodes(groups))
        for step in self.schedule.steps(self.options, task):
            optimizer.param_groups[0]["lr"] = self._learning_rate(task, step)
            optimizer.zero_grad()
            value = loss() if share == 1 else share * loss()
            with torch.autocast("cuda" if value.is_cuda else "cpu", enabled=False):  # or it would halve every product
                self._backward(value)
            gradients = [weight.grad for weight in optimizer.param_groups[0]["params"] if weight.grad is not None]
            norm = nn.utils.get_total_norm(gradients)
            # Gradients are already averaged over the ranks, but each has a loss of its own.
            finite_loss, skips = not self.ranks.largest(not value.isfinite()), f"{phase}_skips_in_a_row"
            if finite_loss and norm.isfinite():
                optimizer.step()
                self.counters[skips] = 0
            else:
                self.counters["skipped_steps"] += 1
                self.counters[skips] += 1
                check_skips(task, self.counters[skips], finite_loss, self.model)
            if not task.asleep:
                check_parameters(task, self.model)
            self._average(task, step)
            losses.append(value.detach())
        return {"loss": torch.stack(losses).mean(), "gradient_norm": norm}

    def _learning_rate(self, task: Task, step: int) -> float:
        if task.asleep:
            return self.options.sleep.learning_rate
        wake = self.options.wake
        return wake.learning_rate * (min(1.0, wake.decay_after / (step + 1)) if wake.decay_after else 1.0)

    @torch.no_grad()
    def _average(self, task: Task, step: int) -> None:
        average, latest = (self.final_method, self.method) if task.asleep else (self.final_model, self.model)
        share = (AVERAGING_POWER + 1) / (step + AVERAGING_POWER + 1) if self.options.averaging else 1.0
        torch._foreach_lerp_(list(average.parameters()), list(latest.parameters()), share)

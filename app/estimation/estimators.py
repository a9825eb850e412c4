"""What the wake phase calls. Each estimator has `init` and `step`, as the algorithms of BlackJAX do."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple, SupportsFloat

from torch import Tensor

from app.config.training import TrainingOptions
from app.estimation.mcmc.sampling import PosteriorSampler
from app.estimation.newton import MaximumLikelihood
from app.estimation.objective import Objective
from app.inference.diagnosis import check_alive
from app.inference.method import Method, WakeBatch
from app.inference.sharing import Workers
from app.model.base import Model
from app.model.study import Group, count_nodes

State = dict[str, Any]  # plain containers and tensors, for a checkpoint


class StepInfo(NamedTuple):
    """What a step reports, beside its state."""

    figures: dict[str, SupportsFloat]
    converged: bool = False


@dataclass(eq=False)
class Estimator(ABC):
    """It learns the weights of `model` in place, from `groups`, which are the whole training set."""

    model: Model
    method: Method
    groups: list[Group]
    options: TrainingOptions
    workers: Workers
    averaged = False  # whether a run reports a running average of the weights
    trains_network = False  # which takes a lower learning rate

    @abstractmethod
    def init(self, stored: State) -> State:
        """Get ready to go on from a checkpoint's state, or to begin if that is empty."""

    @abstractmethod
    def step(self, state: State, batch: WakeBatch) -> tuple[State, StepInfo]:
        """The result depends only on the state, the weights and the batch, so a resumed run repeats an unbroken one."""


class GradientSteps(Estimator):
    """Gradient steps on batches of the real data: the wake phase of the paper's Algorithm 2.

    `descend` takes the optimizer's steps on a loss, which it calls anew for each, and returns figures to log.
    """

    descend: Callable[[Callable[[], Tensor]], dict]
    averaged = True
    most_deaths = 5  # batches in a row

    def init(self, stored: State) -> State:
        return {"deaths_in_a_row": stored.get("deaths_in_a_row", 0)}

    def step(self, state: State, batch: WakeBatch) -> tuple[State, StepInfo]:
        loss, history, needs_particles = self.method.wake_loss(self.model, batch)
        # A group whose particles die now and then is left out. One that keeps dying would bias the estimate.
        died = needs_particles and history is not None and not history.log_likelihood.isfinite().all()
        deaths = state["deaths_in_a_row"] + 1 if any(self.workers.each(lambda: died)) else 0
        if deaths >= self.most_deaths:
            self.workers.each(partial(check_alive, self.model, history) if history else list)
        figures = self.descend(lambda: loss() / count_nodes(batch.groups))
        if history is not None:
            alive = history.log_likelihood[history.log_likelihood.isfinite()]
            figures |= {"log_likelihood": alive.mean() * len(self.groups), "ess": history.ess.mean()}
        return {"deaths_in_a_row": deaths}, StepInfo(figures)


class Newton(Estimator):
    """Maximum likelihood on the whole study: Newton steps on a sampled score, or L-BFGS on an exact one."""

    def init(self, stored: State) -> State:
        parts = self.method.divide(self.model, self.groups)
        objective = Objective(self.model, *parts, self.workers, self.method.sweep_settings)
        self.search = MaximumLikelihood(objective, self.options.starts, self.method.effort)
        return stored if "origin" in stored else self.search.init().stored()

    def step(self, state: State, batch: WakeBatch) -> tuple[State, StepInfo]:
        found, figures = self.search.step(state, batch.seed)
        return found.stored(), StepInfo(figures, found.settled)


class MCMC(Estimator):
    """Draws from the posterior of the parameters, whose medians the model holds."""

    def init(self, stored: State) -> State:
        self.sampler = PosteriorSampler(
            self.model, self.method, self.groups, self.options.draws, self.options.starts, stored, self.workers
        )
        return self.sampler.state.stored()

    def step(self, state: State, batch: WakeBatch) -> tuple[State, StepInfo]:
        self.sampler.state = self.sampler.state.restored(state)
        figures = self.sampler.round(batch.seed)
        return self.sampler.state.stored(), StepInfo(dict(figures), bool(self.sampler.state.ended))

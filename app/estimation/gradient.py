"""Gradient steps on batches of the real data: the wake phase of the paper's Algorithm 2."""

from collections.abc import Callable
from functools import partial

from torch import Tensor

from app.estimation.estimators import Estimator, State, StepInfo
from app.inference.diagnosis import check_alive
from app.inference.method import WakeBatch
from app.model.study import count_nodes


class GradientSteps(Estimator):
    """`descend` takes the optimizer's steps on a loss, which it calls anew for each, and returns figures to log."""

    descend: Callable[[Callable[[], Tensor]], dict]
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

"""Maximising the exact likelihood."""

import numpy as np
import torch
from scipy.optimize import minimize
from torch import Generator, Tensor

from app.errors import InputError
from app.inference.exact import ExactLikelihood
from app.inference.sharing import Workers
from app.model.base import Model
from app.model.study import Group, count_nodes
from app.model.weights import get_point, gradient, set_point

STEPS_PER_ROUND = 50
REACH = 3.0  # the furthest a log rate moves in one round: a line search must not try rates that take hours
SETTLED = 1e-6  # nats gained in a round


class ExactSearch:
    """Each round is a run of L-BFGS on all the data, shared among the ranks. It ends once a round gains nothing."""

    def __init__(self, model: Model, groups: list[Group], workers: Workers) -> None:
        own = groups[workers.rank :: workers.count]
        self.model, self.workers, self.nodes, self.settled = model, workers, count_nodes(groups), False
        self.likelihood = ExactLikelihood(model, own) if own else None

    def round(self, generator: Generator) -> dict[str, Tensor]:
        start, losses = get_point(self.model), list[float]()

        def own_share() -> np.ndarray:
            """The loss of this rank's groups, then its gradient."""
            if self.likelihood is None:
                return np.zeros(1 + len(start))
            loss = -self.likelihood().sum()
            return np.append(loss.item(), gradient(loss, self.model))

        def objective(point: np.ndarray) -> tuple[float, np.ndarray]:
            set_point(self.model, point)
            try:
                total = np.sum(self.workers.each(own_share), axis=0)
            except InputError:
                if not losses:
                    raise
                return 2 * abs(losses[0]) + 1, np.zeros_like(point)  # a trial step went too far: send it back
            losses.append(float(total[0]))
            return losses[-1], total[1:]

        bounds = np.stack([start - REACH, start + REACH], axis=1)
        stopping = {"maxiter": STEPS_PER_ROUND, "ftol": 1e-13, "gtol": 1e-4}
        found = minimize(objective, start, jac=True, method="L-BFGS-B", bounds=bounds, options=stopping)
        set_point(self.model, found.x)
        self.settled = bool(losses[0] - found.fun < SETTLED)
        loss = torch.tensor(found.fun)
        return {"loss": loss / self.nodes, "log_likelihood": -loss}

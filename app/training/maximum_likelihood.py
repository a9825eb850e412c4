"""Fitting with the exact solver, where the likelihood can be maximised directly."""

from functools import cached_property

import numpy as np
import torch
from scipy.optimize import minimize
from torch import Generator, Tensor
from torch.nn.utils import parameters_to_vector, vector_to_parameters

from app.errors import InputError
from app.inference.exact import ExactLikelihood
from app.model.study import Group
from app.training.module import WakeSleep
from app.training.schedule import Task

STEPS_PER_ROUND = 50
REACH = 3.0  # the furthest a log rate moves in one round: a line search must not try rates that take hours
SETTLED = 1e-6  # nats gained in a round


class MaximumLikelihood(WakeSleep):
    """Each round is a run of L-BFGS on all the data, shared among the ranks. It ends once a round gains nothing."""

    @cached_property
    def likelihood(self) -> ExactLikelihood | None:
        """Of this rank's groups."""
        own = self.groups[self.ranks.rank :: self.ranks.count]
        return ExactLikelihood(self.system, own) if own else None

    def wake(self, groups: list[Group], task: Task, generator: Generator) -> dict[str, Tensor]:
        weights = list(self.system.parameters())
        losses: list[float] = []
        start = parameters_to_vector(weights).detach()

        def own_share() -> np.ndarray:
            """The loss of this rank's groups, then its gradient."""
            if self.likelihood is None:
                return np.zeros(1 + len(start))
            loss = -self.likelihood().sum()
            return np.append(loss.item(), parameters_to_vector(torch.autograd.grad(loss, weights)).cpu().numpy())

        def objective(point: np.ndarray) -> tuple[float, np.ndarray]:
            vector_to_parameters(torch.tensor(point).to(start), weights)
            try:
                total = np.sum(self.ranks.each(own_share), axis=0)
            except InputError:
                if not losses:
                    raise
                return 2 * abs(losses[0]) + 1, np.zeros_like(point)  # a trial step went too far: send it back
            losses.append(float(total[0]))
            return losses[-1], total[1:]

        point = start.double().cpu().numpy()
        bounds = np.stack([point - REACH, point + REACH], axis=1)
        stopping = {"maxiter": STEPS_PER_ROUND, "ftol": 1e-13, "gtol": 1e-4}
        found = minimize(objective, point, jac=True, method="L-BFGS-B", bounds=bounds, options=stopping)
        vector_to_parameters(torch.tensor(found.x).to(start), weights)
        self.final_system.load_state_dict(self.system.state_dict())
        self.trainer.should_stop = bool(losses[0] - found.fun < SETTLED)
        self.counters["settled"] = int(self.trainer.should_stop)
        loss = torch.tensor(found.fun)
        return {"loss": loss / sum(len(group.nodes) for group in self.groups), "log_likelihood": -loss}

"""The exact solver, as a method."""

import math

from torch import Generator

from app.inference.exact.solver import ExactLikelihood, check_constant, check_size, exact_posterior
from app.inference.method import Method, WakeBatch, WakeLoss
from app.inference.posterior import GroupPosterior, Posterior
from app.inference.sharing import Workers
from app.model.base import Model
from app.model.study import Group, count_nodes


class Exact(Method):
    """The forward-backward algorithm on each connected group's joint states, up to 8,192, in continuous time.

    Args:
        batch_nodes: Nodes solved at once. Default: an equal share for each process.
    """

    def check(self, model: Model, groups: list[Group]) -> None:
        check_size(model, groups)
        super().check(model, groups)
        check_constant(model, groups)

    def solve(
        self, model: Model, groups: list[Group], generator: Generator, workers: Workers | None = None
    ) -> Posterior:
        # Nothing is random, so the chunks may follow the number of workers.
        nodes = math.ceil(count_nodes(groups) / (1 if workers is None else workers.count))
        return self._in_chunks(type(self)._solve, model, groups, nodes, generator, workers)

    def is_continuous(self, model: Model) -> bool:
        return True

    def wake_loss(self, model: Model, batch: WakeBatch) -> WakeLoss:
        likelihood = ExactLikelihood(model, batch.groups)
        return WakeLoss(lambda: -likelihood().sum())

    def divide(self, model: Model, groups: list[Group]) -> tuple[list[Group], list[Group]]:
        return groups, []

    def _solve(self, model: Model, groups: list[Group], generator: Generator) -> list[GroupPosterior]:
        return exact_posterior(model, groups)

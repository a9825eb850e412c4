"""An inference method: from a model and its data to a posterior, and to a way of learning its parameters."""

import math
from collections.abc import Callable
from dataclasses import replace
from typing import Any, NamedTuple

import torch
from torch import Generator, Tensor, nn

from app.common.errors import InputError
from app.common.seeding import EVALUATION, make_generator
from app.config.training import TrainingOptions
from app.inference.diagnosis import check_histories
from app.inference.gibbs.shard import SweepSettings
from app.inference.posterior import GroupPosterior, Posterior
from app.inference.sharing import Workers, solve_chunks
from app.inference.smc.history import History
from app.model.base import Model
from app.model.study import Group, StudyData, count_nodes, runs_of

CHECKED_NODES = 2**17  # at once


class WakeBatch(NamedTuple):
    """The real data of one wake batch, and how to sample its posterior."""

    groups: list[Group]
    step: float  # the longest on a time grid
    lagged: Model  # the twist and the proposal are built on it
    options: TrainingOptions
    generator: Generator  # this rank's own
    seed: int  # the same on every rank


class WakeLoss(NamedTuple):
    """The gradient of `loss` estimates minus that of the log-likelihood. It may be called after each optimizer step."""

    loss: Callable[[], Tensor]
    history: History | None = None  # of the particles, if there were any
    needs_particles: bool = True  # whether a group whose particles all died is left out of the loss


class Method(nn.Module):
    """What `Exact`, `MeanField` and `SMC` share."""

    effort = 1.0  # scales the precision of what is sampled, and the work allowed for it
    sweep_settings = SweepSettings()
    estimator: Any = None  # a class of `Estimator`, for a method that none of the usual ones can fit

    def __init__(self, batch_nodes: int | None = None) -> None:
        super().__init__()
        self.batch_nodes = batch_nodes

    def posterior(self, model: Model, study: StudyData, seed: int = 0) -> Posterior:
        """The marginals at the study's report times, and its log-likelihood.

        Args:
            model: At its present parameters.
            study: The data. Where series are held out, the posterior is theirs.
            seed: The same seed gives the same result.
        """
        if not isinstance(model, Model) or not isinstance(study, StudyData):
            raise InputError("posterior: give a Model, then a Study. Study.from_frames makes one from tables.")
        self.check(model, study.test)
        return self.solve(model, study.test, make_generator(model.device, EVALUATION, seed))

    @torch.no_grad()
    def check(self, model: Model, groups: list[Group]) -> None:
        """Refuse, before any work is done, what this method cannot serve or the model cannot explain."""
        model.check_fits(groups)
        for chunk in even_chunks(groups, CHECKED_NODES):
            check_histories(model, model.batch(chunk))

    def solve(
        self, model: Model, groups: list[Group], generator: Generator, workers: Workers | None = None
    ) -> Posterior:
        """`posterior` for groups that have been checked."""
        raise NotImplementedError

    @property
    def guided(self) -> bool:
        return False

    def step(self, model: Model, groups: list[Group]) -> float:
        """The longest time step, which is infinite in continuous time."""
        return math.inf

    def reports_filtering(self, model: Model) -> bool:
        return False

    def sweeps(self, model: Model) -> int:
        return 0

    def wake_sweeps(self, model: Model, asked: int | None) -> int:
        """Before each gradient step. A module's are dear, so that it gets none unasked."""
        usual = min(2, self.sweeps(model)) if model.contact_rates else 0
        return usual if asked is None else asked

    def approximates(self, model: Model, groups: list[Group]) -> bool:
        """Whether no amount of work would bring it to the true posterior."""
        return False

    def quick(self) -> "Method":
        """A method with the same networks, for training and its scores, which need not be precise."""
        return self

    def is_continuous(self, model: Model) -> bool:
        """Whether its posterior and likelihood are those in continuous time, or as near as a module's come."""
        return False

    def wake_loss(self, model: Model, batch: WakeBatch) -> WakeLoss:
        """What gradient steps descend."""
        raise NotImplementedError

    def divide(self, model: Model, groups: list[Group]) -> tuple[list[Group], list[Group]]:
        """For that likelihood: the groups that are solved exactly, and those that are sampled."""
        return [], groups

    @torch.no_grad()
    def _in_chunks(
        self,
        work: Callable[..., list[GroupPosterior]],
        model: Model,
        groups: list[Group],
        nodes: float,
        generator: Generator,
        workers: Workers | None,
    ) -> Posterior:
        chunks = even_chunks(
            groups, self.batch_nodes or nodes, workers.count if workers and not self.batch_nodes else 1
        )
        parts = solve_chunks(work, self, model, chunks, generator, workers)
        found = (each for part in parts for each in part)
        if model.has_stages:
            found = (replace(each, marginals=model.without_stages(each.marginals)) for each in found)
        return Posterior(found, model.states)


def even_chunks(groups: list[Group], nodes: float, ranks: int = 1) -> list[list[Group]]:
    """Runs of groups of about equal size, each near or under `nodes`, and as many for each rank. No group is split."""
    total = count_nodes(groups)
    return runs_of(groups, total / (ranks * max(1, math.ceil(total / nodes / ranks))))

"""Exact where that is cheap, and sampled elsewhere."""

import torch
from torch import Generator

from app.inference.exact.complete import is_complete
from app.inference.exact.solver import MAX_JOINT_STATES, Exact, count_knots, first_variation
from app.inference.method import Method, WakeBatch, WakeLoss
from app.inference.posterior import Posterior
from app.inference.sharing import Workers
from app.inference.smc.guide import Guide
from app.inference.smc.method import SMC
from app.model.base import Model
from app.model.counters import ExtendedStates
from app.model.study import Group


class Auto(Method):
    """Solves each connected group exactly where that is cheap, and samples the others.

    Args:
        sampler: For the groups that are too large. Default: ``SMC(Guide())``.
    """

    cheap_joint_states = 256  # up to here a group is solved sooner than it is sampled, however many there are
    spare_work = 3e6  # for larger ones together, in joint states times moves times visits

    def __init__(self, sampler: SMC | None = None) -> None:
        sampler = sampler or SMC(Guide())
        super().__init__(sampler.batch_nodes)
        self.exact = Exact(self.batch_nodes)
        self.sampler = sampler
        self.effort = sampler.effort
        self.sweep_settings = sampler.sweep_settings

    @classmethod
    def divide(cls, model: Model, groups: list[Group]) -> tuple[list[Group], list[Group]]:
        """The groups to solve, and those to sample. A module that varies smoothly with time has none to solve."""
        if first_variation(model, groups):
            return [], groups
        states = ExtendedStates(model.rates, groups).size
        spare = cls.spare_work
        largest = 1
        for size in sorted({len(group.nodes) for group in groups}):
            if states**size > MAX_JOINT_STATES:
                break
            if states**size > cls.cheap_joint_states:
                visits = sum(1 + count_knots(group) for group in groups if len(group.nodes) == size)
                if (spare := spare - states**size * size * model.rates.num_exits * visits) < 0:
                    break
            largest = size
        solved = {group for group in groups if len(group.nodes) <= largest or is_complete(model, group)}
        return [group for group in groups if group in solved], [group for group in groups if group not in solved]

    def check(self, model: Model, groups: list[Group]) -> None:
        for method, own in zip((self.exact, self.sampler), self.divide(model, groups), strict=True):
            if own:
                method.check(model, own)

    def solve(
        self, model: Model, groups: list[Group], generator: Generator, workers: Workers | None = None
    ) -> Posterior:
        parts = zip((self.exact, self.sampler), self.divide(model, groups), strict=True)
        found = {
            each.group: each for method, own in parts if own for each in method.solve(model, own, generator, workers)
        }
        return Posterior((found[group] for group in groups), model.states)

    def quick(self) -> "Auto":
        return Auto(self.sampler.quick())

    def is_continuous(self, model: Model) -> bool:
        return not model.potentials

    def wake_loss(self, model: Model, batch: WakeBatch) -> WakeLoss:
        exact, sampled = self.divide(model, batch.groups)
        parts = [self.exact.wake_loss(model, batch._replace(groups=exact))] if exact else []
        if sampled:
            step = min(batch.step, self.sampler.quick().step(model, sampled))
            parts.append(self.sampler.wake_loss(model, batch._replace(groups=sampled, step=step)))
        return WakeLoss(lambda: torch.stack([part.loss() for part in parts]).sum())

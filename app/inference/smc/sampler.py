"""Paths from the posterior, whatever the run's method, with their cost in the units of `cost.work`."""

import math

import numpy as np
import torch
from jaxtyping import Int
from torch import Generator, Tensor

from app.inference.cost import work
from app.inference.diagnosis import check_alive
from app.inference.smc.filter import run_smc
from app.inference.smc.grid_gibbs import sweep
from app.inference.smc.method import SMC
from app.inference.smc.proposals import Proposal
from app.model.base import Model
from app.model.study import Group

SMC_COST = 35  # of the guide and one run, per node and step
STEP_COST = 250  # of a step of the SMC loop itself, in nodes
RESTART_WORK, MOST_RUNS = 1.5e7, 8  # spent on starting the chains from separate runs


class PathSampler:
    """Chains of paths: guided SMC starts them and Gibbs sweeps move them. Without sweeps, each path is a new run."""

    def __init__(self, model: Model, method: SMC, groups: list[Group], step: float, chains: int) -> None:
        self.method, self.model, self.groups, self.step, self.chains = method, model, groups, step, chains
        self.batch = model.batch(groups, step)
        self.paths: Tensor | None = None
        self.proposal: Proposal | None = None
        self.log_likelihood = math.nan  # from the latest run

    @torch.no_grad()
    def draw(self, sweeps: int, generator: Generator) -> Int[Tensor, "node time chain"]:
        if not self.model.contact_rates:
            copies = self._run(self.chains, 1, generator)
            return copies[..., 0].unflatten(0, (self.chains, -1)).movedim(0, 2)
        if self.paths is None:
            # The paths of one run share their early ancestors, which sweeps may be slow to part.
            cost = SMC_COST * (work(self.groups, self.step) + STEP_COST * self.batch.num_steps)
            runs = max(1, min(int(RESTART_WORK / cost), MOST_RUNS, self.chains))
            counts = [len(part) for part in np.array_split(np.arange(self.chains), runs)]
            self.paths = torch.cat([self._run(1, count, generator) for count in counts], dim=2)
        self.paths = sweep(self.model, self.batch, self.paths, sweeps, generator, marginals=False).paths
        return self.paths

    def _run(self, copies: int, count: int, generator: Generator) -> Int[Tensor, "node time path"]:
        method, model = self.method, self.model
        if self.proposal is None:
            batch = self.batch if copies == 1 else model.batch(self.groups * copies, self.step)
            self.proposal = method.proposal(model, batch)
        particles = max(method.particles, count)
        history = run_smc(model, self.proposal, particles, generator, method.resample_below)
        check_alive(model, history)
        self.log_likelihood = float(history.log_likelihood.sum()) / copies
        return history.draw_paths(count, generator)


def path_cost(model: Model, sweeps: float) -> float:
    """Of one more path, per unit of `work`."""
    return sweeps if model.contact_rates else SMC_COST

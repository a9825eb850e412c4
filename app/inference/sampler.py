"""Paths from the posterior, whatever the run's method, and what they cost.

Costs are counted, not timed, so that a seed gives one result. The unit is one node and step of a Gibbs sweep.
"""

import math
from dataclasses import replace

import numpy as np
import torch
from jaxtyping import Int
from torch import Generator, Tensor

from app.inference.diagnosis import check_alive
from app.inference.gibbs import sweep
from app.inference.method import Method
from app.inference.options import InferenceOptions
from app.inference.proposals import Proposal
from app.inference.smc import run_smc
from app.model.declared import DeclaredSystem
from app.model.study import Group
from app.model.system import LatentSystem

EDGES_PER_NODE = 20  # that cost as much as the node itself
SMC_COST = 35  # of the guide and one run, per node and step
STEP_COST = 250  # of a step of the SMC loop itself, in nodes
RESTART_WORK, MOST_RUNS = 1.5e7, 8  # spent on starting the chains from separate runs


class PathSampler:
    """Chains of paths: guided SMC starts them and Gibbs sweeps move them. Without sweeps, each path is a new run."""

    def __init__(
        self, system: LatentSystem, options: InferenceOptions, groups: list[Group], step: float, chains: int
    ) -> None:
        particles = options.particles if options.guided else None
        self.method = Method(replace(options, method="guided", particles=particles, proposal="kernel", temperature=1))
        self.system, self.groups, self.step, self.chains = system, groups, step, chains
        self.batch = self.method.batch(system, groups, step, reports=False)
        self.paths: Tensor | None = None
        self.proposal: Proposal | None = None
        self.log_likelihood = math.nan  # from the latest run

    @torch.no_grad()
    def draw(self, sweeps: int, generator: Generator) -> Int[Tensor, "node time chain"]:
        if not isinstance(self.system, DeclaredSystem):
            copies = self._run(self.chains, 1, generator)
            return copies[..., 0].unflatten(0, (self.chains, -1)).movedim(0, 2)
        if self.paths is None:
            # The paths of one run share their early ancestors, which sweeps may be slow to part.
            cost = SMC_COST * (work(self.groups, self.step) + STEP_COST * self.batch.num_steps)
            runs = max(1, min(int(RESTART_WORK / cost), MOST_RUNS, self.chains))
            counts = [len(part) for part in np.array_split(np.arange(self.chains), runs)]
            self.paths = torch.cat([self._run(1, count, generator) for count in counts], dim=2)
        self.paths = sweep(self.system, self.batch, self.paths, sweeps, generator, marginals=False).paths
        return self.paths

    def _run(self, copies: int, count: int, generator: Generator) -> Int[Tensor, "node time path"]:
        method, system = self.method, self.system
        if self.proposal is None:
            batch = self.batch if copies == 1 else method.batch(system, self.groups * copies, self.step, reports=False)
            self.proposal = method.proposal(system, batch)
        particles = max(method.options.num_particles, count)
        history = run_smc(system, self.proposal, particles, generator, method.options.resample_below)
        check_alive(system, history)
        self.log_likelihood = float(history.log_likelihood.sum()) / copies
        return history.draw_paths(count, generator)


def work(groups: list[Group], step: float) -> float:
    """The cost of one sweep over these groups side by side, each padded to the longest grid."""
    steps = max((group.end - group.start) / step + len(group.visit_times) for group in groups) + 1
    return steps * sum(len(group.nodes) + len(group.edge_weight) / EDGES_PER_NODE for group in groups)


def path_cost(system: LatentSystem, sweeps: float) -> float:
    """Of one more path, per unit of `work`."""
    return sweeps if isinstance(system, DeclaredSystem) else SMC_COST


def thin(groups: list[Group], step: float, most: float) -> list[Group]:
    """The groups, or a fixed random share of them whose `work` is at most `most`. It may be empty."""
    order, kept = np.random.default_rng(0).permutation(len(groups)), groups
    while kept and (needed := work(kept, step)) > most:
        count = min(len(kept) - 1, int(len(kept) * most / needed))
        kept = [groups[position] for position in np.sort(order[:count])]
    return kept


def count_nodes(groups: list[Group]) -> int:
    return sum(len(group.nodes) for group in groups)


def effective_groups(groups: list[Group]) -> float:
    """How many groups of equal size would average out noise as well as these do."""
    return count_nodes(groups) ** 2 / sum(len(group.nodes) ** 2 for group in groups)

"""Independent paths from the posterior of the stepped model, for rates that have no Gibbs sweeps."""

import math

import torch
from jaxtyping import Int
from torch import Generator, Tensor

from app.inference.diagnosis import check_alive
from app.inference.smc.filter import run_smc
from app.inference.smc.method import SMC
from app.model.base import Model
from app.model.study import Group

SMC_COST = 35  # of the guide and one run, in the units of `cost.work`


class PathSampler:
    """Each of the `chains` paths of a draw comes from its own run of SMC."""

    @torch.no_grad()
    def __init__(self, model: Model, method: SMC, groups: list[Group], step: float, chains: int) -> None:
        self.method, self.model, self.chains = method, model, chains
        self.batch = model.batch(groups, step)
        self.proposal = method.proposal(model, model.batch(groups * chains, step))
        self.log_likelihood = math.nan  # from the latest draw

    def draw(self, generator: Generator) -> Int[Tensor, "node time chain"]:
        history = run_smc(self.model, self.proposal, self.method.particles, generator, self.method.resample_below)
        check_alive(self.model, history)
        self.log_likelihood = float(history.log_likelihood.sum()) / self.chains
        return history.draw_paths(1, generator)[..., 0].unflatten(0, (self.chains, -1)).movedim(0, 2)

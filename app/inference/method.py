"""An inference method: from a system and its data to a posterior."""

import math
from dataclasses import replace
from functools import partial

import numpy as np
import torch
from jaxtyping import Float
from torch import Generator, Tensor, nn

from app.errors import InputError
from app.inference.compiled.proposal import CompiledProposal
from app.inference.diagnosis import check_alive, check_histories
from app.inference.exact import check_size, exact_posterior
from app.inference.gibbs import sweep
from app.inference.guide import Guide, compute_guide
from app.inference.history import History
from app.inference.limits import bytes_per_site, check_grid
from app.inference.options import InferenceOptions
from app.inference.posterior import GroupPosterior
from app.inference.proposals import EulerProposal, Proposal, TwistedProposal
from app.inference.sharing import solve_chunks, worker_count
from app.inference.smc import run_smc
from app.inference.twist import Learned, Twist
from app.model.batch import Batch, make_batch
from app.model.declared import DeclaredSystem
from app.model.step_size import choose_step
from app.model.study import Group, runs_of
from app.model.system import LatentSystem

CPU_SITES = 2**17  # nodes times particles in one step: about what stays in a CPU's cache
CHUNK_SHARE = 1 / 8  # of inference.memory; the data, the results and the libraries need room too


class Method(nn.Module):
    """Serves `bpf`, `guided`, `mean-field` and `exact`. Methods with networks add `learned` to it."""

    def __init__(self, options: InferenceOptions) -> None:
        super().__init__()
        self.options = options

    def learned(self, batch: Batch, guide: Guide | None) -> Learned | None:
        return None

    def check(self, system: LatentSystem, groups: list[Group]) -> None:
        """Refuse, before any work is done, what this method cannot serve or the model cannot explain."""
        if self.options.sweeps and not isinstance(system, DeclaredSystem):
            raise InputError("inference.sweeps: Gibbs sweeps need a declared model. Set inference.sweeps=0.")
        if self.options.method == "exact":
            check_size(system, groups)
        else:
            check_grid(system, groups, self.options, self.step(system, groups))
        with torch.no_grad():
            for chunk in _chunks(groups, CPU_SITES):
                check_histories(system, make_batch(chunk, math.inf, reports=False, device=system.rates.targets.device))

    def step(self, system: LatentSystem, groups: list[Group]) -> float:
        return self.options.step or choose_step(system, groups)

    def batch(self, system: LatentSystem, groups: list[Group], step: float, reports: bool = True) -> Batch:
        rates = system.rates
        return make_batch(groups, step, rates.longest_chain, reports=reports, device=rates.targets.device)

    def guide(self, system: LatentSystem, batch: Batch) -> Guide | None:
        return compute_guide(system, batch, self.options.guide_iterations) if self.options.guided else None

    def proposal(self, system: LatentSystem, batch: Batch, power: float | None = None) -> Proposal:
        guide = self.guide(system, batch)
        sites = None if guide is None else guide.log_twist
        twist = Twist(batch, sites, self.learned(batch, guide), power or self.options.temperature)
        if self.options.method == "bpf":
            return Proposal(system, twist)
        if self.options.proposal == "euler":
            return EulerProposal(system, twist)
        compiled = batch.device.type == "cpu" and isinstance(system, DeclaredSystem) and twist.power <= 1
        return (CompiledProposal if compiled else TwistedProposal)(system, twist)

    def sample(
        self,
        system: LatentSystem,
        batch: Batch,
        generator: Generator,
        particles: int | None = None,
        lagged: LatentSystem | None = None,
    ) -> History:
        """Run SMC for `system`, with the twist and the proposal built on `lagged` where that is given."""
        proposal = self.proposal(system if lagged is None else lagged, batch)
        particles = particles or self.options.num_particles
        return run_smc(system, proposal, particles, generator, self.options.resample_below)

    def sweeps(self, system: LatentSystem) -> int:
        samples = self.options.method not in ("exact", "mean-field")
        return self.options.num_sweeps if samples and isinstance(system, DeclaredSystem) else 0

    def reports_filtering(self, system: LatentSystem) -> bool:
        """With no twist, the particles at each time have not seen the later results."""
        untwisted = self.options.method in ("bpf", "nasmc")
        return untwisted and self.options.marginals == "particles" and not self.sweeps(system)

    @torch.no_grad()
    def posterior(self, system: LatentSystem, groups: list[Group], generator: Generator) -> list[GroupPosterior]:
        """Marginals at each group's report times, and its log-likelihood."""
        if self.options.method == "exact":  # nothing is random, so the chunks may follow the number of workers
            step, nodes = math.inf, math.ceil(sum(len(group.nodes) for group in groups) / worker_count())
        else:
            step = self.step(system, groups)
            nodes = self._chunk_nodes(system, groups, step)
        chunks = _chunks(groups, self.options.batch_nodes or nodes)
        parts = solve_chunks(partial(type(self)._solve, step=step), self, system, chunks, generator)
        return [posterior for part in parts for posterior in part]

    def _chunk_nodes(self, system: LatentSystem, groups: list[Group], step: float) -> int:
        steps = max((g.end - g.start) / step + len(g.visit_times) + len(g.report_times) for g in groups) + 1
        nodes = CHUNK_SHARE * self.options.memory * 2**30 / (steps * bytes_per_site(system, self.options))
        if system.rates.targets.device.type == "cpu":
            nodes = min(nodes, CPU_SITES / self.options.num_particles)
        return math.ceil(nodes)

    def _solve(
        self, system: LatentSystem, groups: list[Group], generator: Generator, step: float
    ) -> list[GroupPosterior]:
        if self.options.method == "exact":
            return exact_posterior(system, groups)
        batch = self.batch(system, groups, step)
        if self.options.method == "mean-field":
            guide = compute_guide(system, batch, self.options.guide_iterations)
            if not guide.log_likelihood.isfinite().all():  # particles can say where the trouble lies
                check_alive(system, self.sample(system, batch, generator))
            return _split(batch, guide.marginals, guide.log_likelihood, torch.ones_like(guide.log_likelihood))
        history = self.sample(system, batch, generator)
        check_alive(system, history)
        marginals = None
        if self.sweeps(system) and isinstance(system, DeclaredSystem):
            paths = history.draw_paths(self.options.chains, generator)
            marginals = sweep(system, batch, paths, self.sweeps(system), generator).marginals
        if marginals is None:
            marginals = history.marginals(system.rates.num_states, from_paths=self.options.marginals == "paths")
        found = _split(batch, marginals, history.log_likelihood, history.ess)
        curves = np.stack([batch.times, history.ess_over_time.cpu().numpy()], axis=-1)
        lengths = (batch.times < batch.times[:, -1:]).sum(1) + 1  # without the padding
        return [replace(each, ess_over_time=curves[row, : lengths[row]]) for row, each in enumerate(found)]


def _split(
    batch: Batch, marginals: Float[Tensor, "node time state"], log_likelihood: Tensor, ess: Tensor
) -> list[GroupPosterior]:
    values = marginals.cpu().numpy()
    parts = batch.groups, batch.node_slices(), batch.report_positions, log_likelihood.tolist(), ess.tolist()
    return [
        GroupPosterior(group, values[nodes].take(positions, 1).transpose(1, 0, 2), total, share)
        for group, nodes, positions, total, share in zip(*parts, strict=True)
    ]


def _chunks(groups: list[Group], nodes: float) -> list[list[Group]]:
    """Runs of groups of about equal size, each near or under `nodes`. A group is never split."""
    total = sum(len(group.nodes) for group in groups)
    return runs_of(groups, total / math.ceil(total / nodes))

"""Twisted sequential Monte Carlo, as a method."""

import math
from copy import copy
from dataclasses import replace

import numpy as np
import torch
from torch import Generator

from app.common.errors import InputError, check_positive
from app.inference.cost import effective_groups
from app.inference.diagnosis import check_alive
from app.inference.gibbs.chains import CHAINS, Chains
from app.inference.gibbs.shard import SweepSettings
from app.inference.gibbs.smoothing import smooth
from app.inference.kernel_inputs import new_seed
from app.inference.method import WakeBatch, WakeLoss
from app.inference.posterior import GroupPosterior, Posterior
from app.inference.sharing import Workers, solve_chunks
from app.inference.smc.filter import run_smc
from app.inference.smc.gridded import GridMethod, by_group, refuse_records
from app.inference.smc.guide import has_kernels
from app.inference.smc.history import History
from app.inference.smc.proposals import Proposal, TabledProposal, TwistedProposal
from app.inference.smc.twist import LookAhead, Twist
from app.inference.smc.wake import loss_by_sweeps, loss_on_grid
from app.model.base import Model
from app.model.batch import Batch
from app.model.events import events_on_grid
from app.model.kernel import EXPONENTIAL, STEPPINGS
from app.model.study import Group, count_nodes


class SMC(GridMethod):
    """Twisted sequential Monte Carlo (the paper's Algorithm 3), for graphs of any size.

    Args:
        twist: What steers the particles towards the later results. With none, this is the bootstrap filter.
        particles: For each connected group. Default: 25, and 250 with no twist.
        proposal: A subclass of `Proposal`. Default: `TwistedProposal`, or the prior with no twist.
        prior: A node leaves its state in a step with probability ``1 - exp(-step * rate)`` if ``"exponential"``, or
            ``step * rate`` if ``"euler"``, as in the paper. That allows no sweeps.
        step: The longest time step. Default: from the rates.
        sweeps: Whether, and at least how long, Gibbs sweeps follow the particles: in continuous time, for declared
            rates. They go on until precise, and give the log-likelihood too. Default: 4 with the guide, else 0.
        effort: Scales the precision of those sweeps, and the work that they may take.
        likelihood: Whether the sweeps give the log-likelihood, which takes most of their time. If not, it is NaN.
        resample_below: Resample when the effective share of the particles falls below this.
        temperature: A power on the twist.
        marginals: Without sweeps, whether they come from the ``"particles"`` at each time or the final ``"paths"``.
        memory: GiB. Work is cut into chunks to fit.
        batch_nodes: Nodes solved at once. Default: what suits the device.
    """

    chain_count = CHAINS
    rough = False  # whether the sweeps stop after a few, and give no log-likelihood

    def __init__(
        self,
        twist: Twist | None = None,
        *,
        particles: int | None = None,
        proposal: type[Proposal] | None = None,
        prior: str = "exponential",
        step: float | None = None,
        sweeps: int | None = None,
        effort: float = 1.0,
        likelihood: bool = True,
        resample_below: float = 0.5,
        temperature: float = 1.0,
        marginals: str = "particles",
        memory: float = 16.0,
        batch_nodes: int | None = None,
    ) -> None:
        super().__init__(step, memory, batch_nodes)
        check_positive(particles=particles, temperature=temperature, effort=effort)
        if not isinstance(twist, Twist | None) or marginals not in ("particles", "paths"):
            raise InputError('SMC: `twist` is an instance of Twist, and `marginals` is "particles" or "paths".')
        if not 0 <= resample_below <= 1:
            raise InputError(f"resample_below is a share, from 0 to 1, not {resample_below}.")
        if prior not in STEPPINGS:
            raise InputError(f'SMC: `prior` is "exponential" or "euler", not {prior!r}.')
        self.stepping = STEPPINGS[prior]
        self.twist = twist
        self.kind = proposal or (Proposal if twist is None else TwistedProposal)
        self.particles = particles or (250 if twist is None else 25)
        self.wake_particles = particles or (250 if twist is None else 10)
        self.asked_sweeps = sweeps
        self.sweep_settings = SweepSettings(step=step)
        self.from_paths = marginals == "paths"
        self.effort = effort
        self.likelihood = likelihood
        self.resample_below = resample_below
        self.temperature = temperature

    @property
    def guided(self) -> bool:
        return self.twist is not None and self.twist.guided

    def sweeps(self, model: Model) -> int:
        usual = 4 if self.guided and not model.potentials else 0
        return usual if self.asked_sweeps is None else self.asked_sweeps

    def is_continuous(self, model: Model) -> bool:
        return self.sweeps(model) > 0

    def step(self, model: Model, groups: list[Group], coarser: float = 4) -> float:
        """The sweeps forget the grid, so rough particles may take longer steps."""
        coarse = self.rough and self.is_continuous(model) and self.longest_step is None
        return super().step(model, groups) * (coarser if coarse else 1)

    def quick(self) -> "SMC":
        other = copy(self)  # it shares the networks
        other.rough = True
        return other

    def without_sweeps(self) -> "SMC":
        """The same particles alone."""
        other = copy(self)
        other.asked_sweeps = 0
        return other

    def sampler(self) -> "SMC":
        return self

    def reports_filtering(self, model: Model) -> bool:
        """With no twist, the particles at each time have not seen the later results."""
        untwisted = self.twist is None or not self.twist.looks_ahead
        return untwisted and not self.from_paths and not self.sweeps(model)

    def check(self, model: Model, groups: list[Group]) -> None:
        self._check_stepping(self.sweeps(model))
        super().check(model, groups)

    def proposal(self, model: Model, batch: Batch, power: float | None = None) -> Proposal:
        power = power or self.temperature
        kind = self.kind
        twist = LookAhead(batch) if self.twist is None else self.twist.look_ahead(model, batch, power)
        if kind is TwistedProposal and batch.device.type != "cpu":
            kind = TabledProposal
        elif (
            kind is TwistedProposal
            and power <= 1
            and self.stepping == EXPONENTIAL
            and has_kernels(model, batch.groups, batch.device)
        ):
            from app.inference.smc.kernels.proposal import CompiledProposal

            kind = CompiledProposal
        proposal = kind(model, twist)
        proposal.stepping = self.stepping
        return proposal

    @torch.no_grad()
    def sample(
        self,
        model: Model,
        batch: Batch,
        generator: Generator,
        particles: int | None = None,
        lagged: Model | None = None,
    ) -> History:
        """Run SMC for `model`, with the twist and the proposal built on `lagged` where that is given."""
        refuse_records(batch.groups)
        proposal = self.proposal(model if lagged is None else lagged, batch)
        return run_smc(model, proposal, particles or self.particles, generator, self.resample_below)

    def wake_loss(self, model: Model, batch: WakeBatch) -> WakeLoss:
        groups, step, lagged, options, generator, _ = batch
        sweeps = self.wake_sweeps(model, options.wake.sweeps)
        particles = options.wake.particles or self.wake_particles
        self._check_stepping(sweeps)
        if not sweeps:
            history = self.sample(model, model.batch(groups, step), generator, particles, lagged)
            return WakeLoss(loss_on_grid(model, history, options, self.stepping.density, generator), history)
        started = self._start(model, groups, step, generator, particles, lagged)
        chains = self._chains(model, groups, started, generator)
        log_likelihood = 0.0 if started is None else float(started.log_likelihood.nan_to_num(neginf=0.0).sum())
        return WakeLoss(loss_by_sweeps(chains, sweeps, log_likelihood), started, needs_particles=False)

    def chains(self, model: Model, groups: list[Group], generator: Generator) -> Chains:
        """Gibbs chains that start from its particles."""
        started = self._start(model, groups, self.step(model, groups), generator)
        return self._chains(model, groups, started, generator)

    def _check_stepping(self, sweeps: int) -> None:
        if sweeps and self.stepping != EXPONENTIAL:
            raise InputError("inference.prior=euler allows no Gibbs sweeps. Leave it out, or set the sweeps to 0.")

    def solve(
        self, model: Model, groups: list[Group], generator: Generator, workers: Workers | None = None
    ) -> Posterior:
        """Where one group is most of the study, each rank runs some of its chains."""
        ranks = 1 if workers is None or self.batch_nodes or self.rough or not self.sweeps(model) else workers.count
        if effective_groups(groups) * 1.5 > ranks:
            return super().solve(model, groups, generator, workers)
        share = copy(self)
        share.effort /= ranks
        share.chain_count = max(2, CHAINS // ranks)
        parts = solve_chunks(SMC.solve, share, model, [groups] * ranks, generator, workers)
        return Posterior(map(GroupPosterior.mean, zip(*parts, strict=True)), model.states)

    def _solve(
        self, model: Model, groups: list[Group], generator: Generator, step: float, nodes: int
    ) -> list[GroupPosterior]:
        if not self.sweeps(model):
            batch = model.batch(groups, step, reports=True)
            history = self.sample(model, batch, generator)
            check_alive(model, history)
            marginals = history.marginals(model.rates.num_states, self.from_paths)
            return self._with_ess(by_group(batch, marginals, history.log_likelihood), history)
        started = self._start(model, groups, step, generator)
        chains = self._chains(model, groups, started, generator, reports=True)
        if self.rough:
            means = (each.mean(0) for each in chains.marginals(burn_in=2, sweeps=6))
            found = [GroupPosterior(group, own, math.nan) for group, own in zip(groups, means, strict=True)]
        else:
            found = smooth(
                chains, 4 * (self.asked_sweeps or 0), self.effort, count_nodes(groups) / nodes, self.likelihood
            )
        return found if started is None else self._with_ess(found, started)

    def _start(
        self, model: Model, groups: list[Group], step: float, generator: Generator, particles: int | None = None,
        lagged: Model | None = None, most_steps: int = 5000,
    ) -> History | None:  # fmt: skip
        """Particles for the sweeps to start from. None where the grid cannot hold them, or they would not help."""
        if any(group.record or group.pools for group in groups) or all(len(group.nodes) == 1 for group in groups):
            return None
        if max(group.end - group.start for group in groups) / step > most_steps:
            return None
        try:
            self.check_grid(model, groups, step, model.device)
        except InputError:
            return None
        return self.sample(model, model.batch(groups, step), generator, particles, lagged)

    def _with_ess(self, found: list[GroupPosterior], history: History) -> list[GroupPosterior]:
        times = history.batch.times
        means = history.ess.tolist()
        curves = np.stack([times, history.ess_over_time.cpu().numpy()], axis=-1)
        lengths = (times < times[:, -1:]).sum(1) + 1  # without the padding
        return [
            replace(each, ess=means[row], ess_over_time=curves[row, : lengths[row]], particles=self.particles)
            for row, each in enumerate(found)
        ]

    def _chains(
        self, model: Model, groups: list[Group], history: History | None, generator: Generator, reports: bool = False
    ) -> Chains:
        """Gibbs chains that hold the particles' paths. Where there are none, or all died, they find their own."""
        chains = Chains(
            model, groups, self.chain_count, reports, seed=new_seed(generator), settings=self.sweep_settings
        )
        alive = [False] if history is None else history.log_likelihood.isfinite().tolist()
        if not all(alive):
            chains.start()
        if history is not None:
            paths = history.draw_paths(chains.count, generator).cpu().numpy()
            for number in range(chains.count):
                drawn = events_on_grid(history.batch, paths[..., number], chains.rng)
                chains.place(number, [path if lives else None for path, lives in zip(drawn, alive, strict=True)])
            chains.restore_feasibility()
        return chains

"""Twisted sequential Monte Carlo, as a method."""

import math
from copy import copy
from dataclasses import replace

import numpy as np
import torch
from torch import Generator

from app.common.errors import InputError, check_positive
from app.inference.diagnosis import check_alive
from app.inference.gibbs.chains import CHAINS
from app.inference.gibbs.smoothing import smooth
from app.inference.kernel_inputs import new_seeds
from app.inference.method import Method
from app.inference.posterior import GroupPosterior, Posterior
from app.inference.sharing import Workers
from app.inference.smc.filter import run_smc
from app.inference.smc.grid_gibbs import sweep
from app.inference.smc.gridded import Draws, GridMethod, by_group
from app.inference.smc.history import History
from app.inference.smc.likelihood_error import likelihood_error
from app.inference.smc.limits import Footprint, check_grid, refuse_records
from app.inference.smc.proposals import Proposal, TabledProposal, TwistedProposal
from app.inference.smc.twist import LookAhead, Twist
from app.inference.smc.wake import WakeLoss, path_objective
from app.model.base import Model
from app.model.batch import Batch
from app.model.events import events_on_grid
from app.model.kernel import EXPONENTIAL, STEPPINGS
from app.model.study import Group, count_nodes

PARTICLES, WAKE_PARTICLES, BOOTSTRAP_PARTICLES = 25, 10, 250
SWEEPS, WAKE_SWEEPS = 4, 2
MOST_STARTING_STEPS = 5000  # on a longer grid, sweeps in continuous time find their own start sooner


class SMC(GridMethod):
    """Twisted sequential Monte Carlo (the paper's Algorithm 3), for graphs of any size.

    Args:
        twist: What steers the particles towards the later results. With none, this is the bootstrap filter.
        particles: For each connected group. Default: 25, and 250 with no twist.
        proposal: A subclass of `Proposal`. Default: `TwistedProposal`, or the prior with no twist.
        prior: A node leaves its state in a step with probability ``1 - exp(-step * rate)`` if ``"exponential"``, or
            ``step * rate`` if ``"euler"``, as in the paper. That allows no sweeps.
        step: The longest time step. Default: from the rates.
        sweeps: Gibbs sweeps over the particles' paths, for declared rates. Default: 4 with the guide, else none.
        continuous: With the guide and sweeps: whether the sweeps run in continuous time, go on until they are
            precise, and give the log-likelihood too. The particles then only start them.
        effort: Scales the precision of those sweeps, and the work that they may take.
        chains: The paths that sweeps on the time grid start from.
        resample_below: Resample when the effective share of the particles falls below this.
        temperature: A power on the twist.
        marginals: Without sweeps, whether they come from the ``"particles"`` at each time or the final ``"paths"``.
        memory: GiB. Work is cut into chunks to fit.
        batch_nodes: Nodes solved at once. Default: what suits the device.
    """

    def __init__(
        self,
        twist: Twist | None = None,
        *,
        particles: int | None = None,
        proposal: type[Proposal] | None = None,
        prior: str = "exponential",
        step: float | None = None,
        sweeps: int | None = None,
        continuous: bool = True,
        effort: float = 1.0,
        chains: int = 16,
        resample_below: float = 0.5,
        temperature: float = 1.0,
        marginals: str = "particles",
        memory: float = 16.0,
        batch_nodes: int | None = None,
    ) -> None:
        super().__init__(step, memory, batch_nodes)
        check_positive(particles=particles, chains=chains, temperature=temperature, effort=effort)
        if not isinstance(twist, Twist | None) or marginals not in ("particles", "paths"):
            raise InputError('SMC: `twist` is an instance of Twist, and `marginals` is "particles" or "paths".')
        if not 0 <= resample_below <= 1:
            raise InputError(f"resample_below is a share, from 0 to 1, not {resample_below}.")
        if prior not in STEPPINGS:
            raise InputError(f'SMC: `prior` is "exponential" or "euler", not {prior!r}.')
        self.stepping = STEPPINGS[prior]
        self.twist, self.kind = twist, proposal or (Proposal if twist is None else TwistedProposal)
        self.particles = particles or (BOOTSTRAP_PARTICLES if twist is None else PARTICLES)
        self.wake_particles = particles or (BOOTSTRAP_PARTICLES if twist is None else WAKE_PARTICLES)
        self.asked_sweeps, self.chains, self.from_paths = sweeps, chains, marginals == "paths"
        self.continuous, self.effort = continuous, effort
        self.resample_below, self.temperature = resample_below, temperature

    @property
    def guided(self) -> bool:
        return self.twist is not None and self.twist.guided

    def sweeps(self, model: Model) -> int:
        usual = SWEEPS if self.guided and model.contact_rates else 0
        return usual if self.asked_sweeps is None else self.asked_sweeps

    def searches(self, model: Model) -> bool:
        """That is, whether its sweeps run in continuous time."""
        return self.continuous and self.guided and self.sweeps(model) > 0

    def quick(self) -> "SMC":
        other = copy(self)  # it shares the networks
        other.continuous = False
        return other

    def sampler(self) -> "SMC":
        return self

    def reports_filtering(self, model: Model) -> bool:
        """With no twist, the particles at each time have not seen the later results."""
        untwisted = self.twist is None or not self.twist.looks_ahead
        return untwisted and not self.from_paths and not self.sweeps(model)

    def check(self, model: Model, groups: list[Group]) -> None:
        if self.asked_sweeps and not model.contact_rates:
            raise InputError("inference.sweeps: Gibbs sweeps need a declared model. Set inference.sweeps=0.")
        self._check_stepping(self.sweeps(model))
        if not self.searches(model):
            return super().check(model, groups)
        check_grid(model, groups, self.footprint(model), math.inf, self.memory)  # particles are optional
        Method.check(self, model, groups)

    def footprint(self, model: Model) -> Footprint:
        return Footprint.of(model, self.particles, self.chains if self.sweeps(model) else 0)

    def proposal(self, model: Model, batch: Batch, power: float | None = None) -> Proposal:
        from app.inference.smc.kernels.proposal import CompiledProposal

        power = power or self.temperature
        twist = LookAhead(batch) if self.twist is None else self.twist.look_ahead(model, batch, power)
        kernels = model.contact_rates is not None and model.contact_rates.has_kernels(batch)
        compiled = self.kind is TwistedProposal and batch.device.type == "cpu" and kernels and power <= 1
        kind = TabledProposal if self.kind is TwistedProposal and batch.device.type != "cpu" else self.kind
        proposal = (CompiledProposal if compiled and self.stepping == EXPONENTIAL else kind)(model, twist)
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

    def likelihood_error(
        self,
        model: Model,
        posterior: Posterior,
        generator: Generator,
        effort: float = 1.0,
        workers: Workers | None = None,
    ) -> float | None:
        if (known := posterior.log_likelihood_error) is not None:
            return known
        bare = self.quick()
        bare.asked_sweeps = 0
        return likelihood_error(model, bare, posterior, generator, effort, workers)

    def objective(self, model: Model, lagged: Model, batch: Batch, draws: Draws, generator: Generator) -> WakeLoss:
        history = self.sample(model, batch, generator, draws.particles or self.wake_particles, lagged)
        sweeps = min(WAKE_SWEEPS, self.sweeps(model)) if draws.sweeps is None else draws.sweeps
        count = None if draws.all_paths else self.chains if sweeps else 1
        self._check_stepping(sweeps)
        return path_objective(
            model, history, count, sweeps, draws.times, generator, draws.own_times, self.stepping.density
        )

    def _check_stepping(self, sweeps: int) -> None:
        if sweeps and self.stepping != EXPONENTIAL:
            raise InputError("inference.prior=euler allows no Gibbs sweeps. Leave it out, or set the sweeps to 0.")

    def _solve(
        self, model: Model, groups: list[Group], generator: Generator, step: float, nodes: int
    ) -> list[GroupPosterior]:
        if self.searches(model):
            return self._solve_continuous(model, groups, generator, step, count_nodes(groups) / nodes)
        batch = model.batch(groups, step, reports=True)
        history = self.sample(model, batch, generator)
        check_alive(model, history)
        marginals = None
        if sweeps := self.sweeps(model):
            marginals = sweep(model, batch, history.draw_paths(self.chains, generator), sweeps, generator).marginals
        if marginals is None:
            marginals = history.marginals(model.rates.num_states, self.from_paths)
        return self._with_ess(by_group(batch, marginals, history.log_likelihood, history.ess), history)

    def _solve_continuous(
        self, model: Model, groups: list[Group], generator: Generator, step: float, share: float
    ) -> list[GroupPosterior]:
        history, starts = None, []
        if any(len(group.nodes) > 1 for group in groups) and self.grid_suits(model, groups, step):
            history = self.sample(model, model.batch(groups, step), generator)
            paths, alive = (
                history.draw_paths(CHAINS, generator).cpu().numpy(),
                history.log_likelihood.isfinite().tolist(),
            )
            rng = np.random.default_rng(new_seeds(1, generator))
            drawn = (events_on_grid(history.batch, paths[..., number], rng) for number in range(CHAINS))
            starts = [[path if lives else None for path, lives in zip(each, alive, strict=True)] for each in drawn]
        fewest = (self.asked_sweeps or 0) * self.chains
        found = smooth(model, groups, starts, int(new_seeds(1, generator)[0]), fewest, self.effort, share)
        return found if history is None else self._with_ess(found, history)

    def grid_suits(self, model: Model, groups: list[Group], step: float) -> bool:
        """Whether particles can start the sweeps in continuous time."""
        if any(group.record or group.pools for group in groups):
            return False
        try:
            check_grid(model, groups, self.footprint(model), step, self.memory)
        except InputError:
            return False
        return max(group.end - group.start for group in groups) / step <= MOST_STARTING_STEPS

    def _with_ess(self, found: list[GroupPosterior], history: History) -> list[GroupPosterior]:
        times, means = history.batch.times, history.ess.tolist()
        curves = np.stack([times, history.ess_over_time.cpu().numpy()], axis=-1)
        lengths = (times < times[:, -1:]).sum(1) + 1  # without the padding
        return [
            replace(each, ess=means[row], ess_over_time=curves[row, : lengths[row]], particles=self.particles)
            for row, each in enumerate(found)
        ]

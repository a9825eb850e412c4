"""Several chains of paths over a whole study."""

import itertools
import math
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
import torch
from jaxtyping import Float
from scipy.special import expit

from app.common.errors import InputError
from app.inference.gibbs.chain import Chain
from app.inference.gibbs.kernels.arrays import SufficientStatistics
from app.inference.gibbs.module_chain import ModuleChain
from app.inference.gibbs.module_shard import ModuleShard
from app.inference.gibbs.shard import BaseShard, Shard, SweepSettings
from app.kernels.threads import in_steps
from app.model.base import Model
from app.model.batch import make_batch
from app.model.events import Events
from app.model.step_size import sweep_step
from app.model.study import Group

CHAINS = 4
Schedule = tuple[Float[np.ndarray, " sweep"], Float[np.ndarray, " sweep"]]
"""Each sweep's inverse temperature, and its weight in the statistics."""


def unweighted(betas: Float[np.ndarray, " sweep"]) -> Schedule:
    """Sweeps that only move the paths."""
    return betas, np.zeros(len(betas))


class Chains:
    """The Gibbs sampler. Groups are cut into shards of similar length, and each shard has `count` chains.

    One sweep solves a shard in which no nodes interact, exactly. Such a shard has a single chain, unless the chains
    run `apart`, each at its own parameters or pace.
    """

    def __init__(
        self, model: Model, groups: list[Group], count: int = CHAINS, reports: bool = False, apart: bool = False,
        seed: int | np.random.Generator = 0, settings: SweepSettings = SweepSettings(),
    ) -> None:  # fmt: skip
        if model.potentials:
            raise InputError("Gibbs sweeps cannot see a model's potentials. Use Exact(), or SMC with no sweeps.")
        self.model = model
        self.groups = groups
        self.count = count
        self.apart = apart
        self.settings = settings
        self.rng = np.random.default_rng(seed)
        self.members = list(_partition(model, groups, settings, reports))
        self.step = sweep_step(model, groups, settings.step)
        self.regrid(math.inf, reports)
        kind: Any = Chain if model.contact_rates else ModuleChain
        self.chains = [[kind(shard) for _ in range(count if shard.interacts or apart else 1)] for shard in self.shards]
        self.interacts = any(shard.interacts for shard in self.shards)

        sizes = [len(group.nodes) for group in groups]
        nodes = np.split(np.arange(sum(sizes)), np.cumsum(sizes))
        self.nodes = np.concatenate([nodes[at] for members in self.members for at in members])  # shard by shard
        self.origins = np.repeat([group.start for group in groups], sizes)

    def regrid(self, step: float, reports: bool = False) -> None:
        """Other knots. They change the statistics and, pools and modules aside, not the paths or their law."""
        self.grid = step, reports
        self.shards: list[Any] = []
        model = self.model
        for members in self.members:
            groups = [self.groups[at] for at in members]
            if not model.contact_rates:
                batch = model.batch(groups, min(step, self.step), reports=reports)
                self.shards.append(ModuleShard(model, batch, self.settings))
                continue
            longest = min(step, self.step) if any(group.pools for group in groups) else step
            # Unlike `Model.batch`, this leaves no room for chains of jumps, which would only add knots.
            batch = make_batch(
                groups, longest, reports=reports, changes=model.rates.changes, device=model.device, dtype=torch.float64
            )
            self.shards.append(Shard(model, batch, self.settings))

    def fit_step(self) -> None:
        """Suit the steps of pools and modules to the present rates."""
        if (step := sweep_step(self.model, self.groups, self.settings.step)) != self.step:
            self.step = step
            self.regrid(*self.grid)

    def keep(self, count: int) -> None:
        """Drop all but the first chains."""
        self.count = count
        self.chains = [chains[:count] for chains in self.chains]

    def load(self, exactly: bool = False) -> None:
        """Take the model's present weights: see `Shard.load`."""
        for shard in self.shards:
            shard.load(exactly)

    @property
    def huge(self) -> bool:
        """Whether a sweep of every chain takes over a second, so that first stages should be short."""
        return sum(shard.size for shard in self.shards if shard.interacts) > self.settings.huge_cells

    @property
    def work(self) -> int:
        """So far. Two hundred million take about a second of one core."""
        return sum(chain.work for chain in self._each())

    @property
    def stuck(self) -> bool:
        """Whether the last sweep found a node with no possible path."""
        return any(chain.stuck for chain in self._each())

    def run(
        self, schedules: list[Schedule], scores: bool = False, shards: Sequence[list[Shard]] = ()
    ) -> list[list[SufficientStatistics]]:
        """Sweep each chain by its own schedule. Returns the statistics by shard and chain.

        With `shards`, each chain has its own copies of them, loaded at its own parameters.
        """
        statistics = [list[SufficientStatistics]() for _ in self.shards]
        jobs = []
        for number, (betas, weights) in enumerate(schedules):
            loaded = shards[number] if shards else self.shards
            for shard, chains, own in zip(loaded, self.chains, statistics, strict=True):
                if number >= len(chains):
                    continue
                own.append(shard.new_statistics(scores))
                if len(betas):  # seeds are drawn here, so the threads' order changes nothing
                    sweeps: Schedule = (betas, weights) if shard.interacts else (np.ones(1), weights.sum(keepdims=True))
                    jobs.append(chains[number].sweeping(shard, *sweeps, own[-1], int(self.rng.integers(2**62))))
        # A module is not safe in several threads, and torch has its own.
        in_steps(jobs if self.model.contact_rates else [itertools.chain(*jobs)])
        return statistics

    def sweep(self, burn_in: int, sweeps: int, scores: bool = True) -> list[list[SufficientStatistics]]:
        """Means over so many sweeps of the posterior, after others that are left out."""
        weights = np.append(np.zeros(burn_in), np.full(sweeps, 1 / max(sweeps, 1)))
        return self.run([(np.ones(len(weights)), weights)] * self.count, scores)

    def marginals(self, burn_in: int, sweeps: int) -> list[Float[np.ndarray, "chain report node state"]]:
        """Of each group, from `sweep`. The chains must have been made with `reports`."""
        return self.at_reports(self.sweep(burn_in, sweeps, scores=False))

    def at_reports(self, by_shard: list[list[SufficientStatistics]]) -> list[np.ndarray]:
        """The marginals in these statistics, like those of `marginals`."""
        found = []
        for shard, statistics in zip(self.shards, by_shard, strict=True):
            values = np.array([shard.extended.summed(each.marginals) for each in statistics], np.float32)
            groups = zip(shard.batch.node_slices(), shard.batch.report_positions, strict=True)
            found.append([values[:, nodes].take(positions, 2).swapaxes(1, 2) for nodes, positions in groups])
        return self.in_order(found)

    def start(self) -> None:
        """Anneal from independent nodes to the posterior. A jump that needs a contact is at first merely unlikely."""
        self.run([unweighted(np.zeros(1))] * self.count)
        self.run([unweighted(expit(np.linspace(-3, 9, 20))[:: 1 + self.huge])] * self.count)
        self.restore_feasibility()

    def restore_feasibility(self, attempts: int = 12) -> None:
        """Reheat and anneal, for longer each time, until every chain's paths are possible."""
        for attempt in range(attempts):
            self.sweep(2, 0)
            if not self.stuck:
                return
            betas = expit(np.linspace(3, 14, 8)).repeat(int(1.7**attempt))
            stuck = {number for chains in self.chains for number, chain in enumerate(chains) if chain.stuck}
            self.run([unweighted(betas if number in stuck else betas[:0]) for number in range(self.count)])
        self.sweep(2, 0)
        for shard, chains in zip(self.shards, self.chains, strict=True):
            if not (possible := [chain for chain in chains if not chain.stuck]):
                raise _no_history(shard, chains[0].blamed)
            for chain in chains:
                if chain.stuck:
                    chain.place(*possible[0].held())

    def in_order(self, by_shard: list[Any]) -> list[Any]:
        """From a value for each group of each shard, to the order of the groups."""
        values = [value for own in by_shard for value in own]
        return [values[at] for at in np.concatenate(self.members).argsort()]

    def history(self, number: int) -> Events:
        """One chain's present paths, with the nodes of all groups side by side, and the jumps node by node."""
        held = (chains[number % len(chains)].held() for chains in self.chains)
        first, jumps, times, states = map(np.concatenate, zip(*held, strict=True))
        initial = np.empty_like(first)
        nodes = self.nodes.repeat(jumps)
        initial[self.nodes] = first
        count = self.model.rates.num_states  # the paths are in extended states
        return Events(initial % count, self.origins[nodes] + times, nodes, states % count)

    def place(self, number: int, paths: Sequence[Events | None]) -> None:
        """Give a chain a path of each group, or None to keep its own. `restore_feasibility` mends impossible ones."""
        for members, shard, chains in zip(self.members, self.shards, self.chains, strict=True):
            if not shard.interacts:
                continue
            first, counts, times, states = chains[number].held()
            nodes = np.arange(len(first)).repeat(counts)
            kept = np.array([paths[at] is None for at in members])[shard.group[nodes]]
            jumps = [(nodes[kept], times[kept], states[kept])]
            for at, own in zip(members, shard.batch.node_slices(), strict=True):
                if (path := paths[at]) is not None:
                    first[own] = path.initial
                    jumps.append((path.nodes + own.start, path.times - self.groups[at].start, path.states))
            nodes, times, states = map(np.concatenate, zip(*jumps, strict=True))
            order = np.lexsort((times, nodes))
            chains[number].place(first, np.bincount(nodes, minlength=len(first)), times[order], states[order])

    def state(self) -> list[torch.Tensor]:
        """The paths, for a checkpoint."""
        return [torch.from_numpy(each) for chain in self._each() for each in chain.held()]

    def restore(self, state: list[torch.Tensor]) -> None:
        """The inverse of `state`."""
        arrays = (each.cpu().numpy() for each in state)
        for chain in self._each():
            chain.place(*(next(arrays) for _ in range(4)))

    def _each(self) -> list[Chain]:
        """In the order that checkpoints hold: by shard, or by number if the chains run apart."""
        return [chain for row in (zip(*self.chains, strict=True) if self.apart else self.chains) for chain in row]


def _partition(model: Model, groups: list[Group], settings: SweepSettings, reports: bool) -> Iterator[list[int]]:
    contacts = bool(model.contact_rates and model.contact_rates.channels)
    cells = settings.shard_cells if model.contact_rates or model.device.type != "cpu" else settings.module_cells
    reports |= bool(model.contact_rates)  # there it hardly matters, and stored paths rest on the partition
    knots = [
        16 + len(g.visit_times) + reports * len(g.report_times) + (0 if g.is_plain else len(g.changes)) for g in groups
    ]
    for coupled in (True, False):
        members = list[int]()
        nodes = 0
        for at in sorted(range(len(groups)), key=knots.__getitem__):
            size = len(groups[at].nodes)
            if (contacts and size > 1) == coupled:
                if members and (nodes >= settings.shard_nodes or (nodes + size) * knots[at] > cells):
                    yield members
                    members = []
                    nodes = 0
                members.append(at)
                nodes += size
        if members:
            yield members


def _no_history(shard: BaseShard, node: int) -> InputError:
    index, own = shard.batch.graph.locate(node)
    group = shard.batch.groups[index]
    return InputError(
        f"Series {group.series}, node {group.nodes[own]}: "
        "the sampler found no history that explains its results together with its neighbours'. There may be "
        "none. Allow for test error in model.emissions, or add a term without `contact` to model.transitions."
        + " Or raise data.largest_paired: a pool misses a source that lasts less than a step."
        * bool(group.pools)
    )

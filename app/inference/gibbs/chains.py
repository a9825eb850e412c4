"""Several chains of paths over a whole study."""

import math
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import numpy as np
import torch
from jaxtyping import Float
from scipy.special import expit

from app.common.errors import InputError
from app.inference.gibbs.chain import Chain
from app.inference.gibbs.kernels.arrays import SufficientStatistics
from app.inference.gibbs.shard import Shard
from app.kernels.threads import in_steps
from app.model.base import Model
from app.model.batch import make_batch
from app.model.events import Events
from app.model.step_size import pool_step
from app.model.study import Group, count_nodes

CHAINS = 4
FEWEST_IN_SHARD = 500  # nodes, that are worth a thread of their own
SHARD_SIZE = 2**21  # nodes times knots, padding included
HUGE = 2**20  # likewise: from here on, a sweep of every chain takes over a second, and the first stages are kept short
# The log odds of the inverse temperature, in the sweeps that lead from independent nodes to a first path.
ANNEALING, REANNEALING, MOST_ATTEMPTS = np.linspace(-3, 9, 20), np.linspace(3, 14, 8), 12
Schedule = tuple[Float[np.ndarray, " sweep"], Float[np.ndarray, " sweep"]]  # the inverse temperatures, and the weights


class Chains:
    """Groups are cut into shards of similar length. One sweep solves a shard in which no nodes interact, exactly.

    Such a shard has one chain. If the chains are to run `apart`, each has its own, and shards enough for two threads.
    """

    def __init__(
        self, model: Model, groups: list[Group], count: int = CHAINS, reports: bool = False, apart: bool = False
    ) -> None:
        self.model, self.groups, self.count = model, groups, count
        most = max(count_nodes(groups) / 2, FEWEST_IN_SHARD) if apart else math.inf
        self.members = list(_partition(model, groups, most))
        self.pool_step, self.grid = pool_step(model, groups), (math.inf, reports)
        self.regrid(*self.grid)
        self.chains = [[Chain(shard) for _ in range(count if shard.interacts or apart else 1)] for shard in self.shards]
        self.interacts = any(shard.interacts for shard in self.shards)
        self.rng = np.random.default_rng(0)

    def regrid(self, step: float, reports: bool = False) -> None:
        """Other knots. They change what is tallied and, pools aside, not the paths or their law."""
        self.grid, self.shards = (step, reports), []
        # Unlike `Model.batch`, it leaves no room for chains of jumps, which would only add knots.
        lay = partial(make_batch, changes=self.model.rates.changes, device=self.model.device)
        for groups in ([self.groups[at] for at in members] for members in self.members):
            longest = min(step, self.pool_step) if any(group.pools for group in groups) else step
            self.shards.append(Shard(self.model, lay(groups, longest, reports=reports, dtype=torch.float64)))

    def fit_pools(self) -> None:
        """Suit the pools' steps to the present rates."""
        if (step := pool_step(self.model, self.groups)) != self.pool_step:
            self.pool_step = step
            self.regrid(*self.grid)

    def keep(self, count: int) -> None:
        """Drop all but the first chains."""
        self.count, self.chains = count, [chains[:count] for chains in self.chains]

    def load(self) -> None:
        for shard in self.shards:
            shard.load()

    @property
    def huge(self) -> bool:
        return sum(shard.reference[..., 0].size for shard in self.shards if shard.interacts) > HUGE

    @property
    def work(self) -> int:
        """So far. Two hundred million take about a second of one core."""
        return sum(chain.work for chains in self.chains for chain in chains)

    def run(
        self, schedule: Callable[[int], Schedule], statistics: list[list[SufficientStatistics]] | None = None
    ) -> list[list[SufficientStatistics]]:
        """Sweep each chain as `schedule` says for its number. Returns a tally for each shard and chain."""
        statistics = statistics or self._new_statistics(scores=True)
        in_steps(self._tasks(schedule, statistics).values())
        return statistics

    def run_in_turn(
        self, schedules: list[Callable[[int], Schedule]]
    ) -> tuple[list[list[SufficientStatistics]], Float[np.ndarray, "schedule shard chain"]]:
        """`run` each schedule into the same tallies, with no chain waiting for another.

        Also returns each tally's summed score in the inverse temperature, as it stood after each schedule.
        """
        statistics, sums = self._new_statistics(scores=True), np.zeros((len(schedules), len(self.shards), self.count))
        turns = [self._tasks(schedule, statistics) for schedule in schedules]

        def job(shard: int, number: int) -> Iterator[None]:
            for turn, tasks in enumerate(turns):
                yield from tasks.get((shard, number), ())
                sums[turn, shard, number] = statistics[shard][number].beta_gradient.sum()
                yield

        in_steps(job(shard, number) for shard, own in enumerate(statistics) for number in range(len(own)))
        return statistics, sums

    def _tasks(
        self, schedule: Callable[[int], Schedule], statistics: list[list[SufficientStatistics]]
    ) -> dict[tuple[int, int], Iterator[None]]:
        """By shard and chain. Their seeds are drawn here, so the threads' order changes nothing."""
        tasks: dict[tuple[int, int], Iterator[None]] = {}
        for number in range(self.count):
            betas, weights = schedule(number)
            for at, (shard, chains, own) in enumerate(zip(self.shards, self.chains, statistics, strict=True)):
                if number < len(chains) and len(betas):
                    sweeps: Schedule = betas, weights
                    if not shard.interacts:
                        sweeps = np.ones(1), weights.sum(keepdims=True)
                    seed = int(self.rng.integers(2**62))
                    tasks[at, number] = chains[number].sweeping(shard, *sweeps, own[number], seed)
        return tasks

    def sweep(self, burn_in: int, sweeps: int, scores: bool = True) -> list[list[SufficientStatistics]]:
        """Means over so many sweeps of the posterior, after others that are left out."""
        weights = np.append(np.zeros(burn_in), np.full(sweeps, 1 / max(sweeps, 1)))
        return self.run(lambda number: (np.ones(len(weights)), weights), self._new_statistics(scores))

    def _new_statistics(self, scores: bool) -> list[list[SufficientStatistics]]:
        return [
            [shard.new_statistics(scores) for _ in own] for shard, own in zip(self.shards, self.chains, strict=True)
        ]

    def start(self) -> None:
        """Anneal from independent nodes to the posterior. A jump that needs a contact is at first merely unlikely."""
        self.run(lambda number: (np.zeros(1), np.zeros(1)))
        odds = ANNEALING[:: 1 + self.huge]
        self.run(lambda number: (expit(odds), 0 * odds))
        self.restore_feasibility()

    def restore_feasibility(self) -> None:
        """Reheat and anneal, for longer each time, until every chain's paths are possible."""
        for attempt in range(MOST_ATTEMPTS):
            self.sweep(2, 0)
            if not self.stuck:
                return
            odds = REANNEALING.repeat(int(1.7**attempt))
            stuck = [
                any(chains[number].stuck for chains in self.chains if number < len(chains))
                for number in range(self.count)
            ]
            self.run(lambda number: (expit(odds) if stuck[number] else odds[:0], 0 * odds))  # noqa: B023
        self.sweep(2, 0)
        for shard, chains in zip(self.shards, self.chains, strict=True):
            if possible := [chain for chain in chains if not chain.stuck]:
                for chain in chains:
                    if chain.stuck:
                        chain.place(*possible[0].held())
                continue
            node, index = chains[0].blamed, shard.topology.group[chains[0].blamed]
            group = shard.batch.groups[index]
            raise InputError(
                f"Series {group.series}, node {group.nodes[node - int(shard.batch.graph.first_node[index])]}: "
                "the sampler found no history that explains its results together with its neighbours'. There may be "
                "none. Allow for test error in model.emissions, or add a term without `contact` to model.transitions."
                + " Or raise data.largest_paired: a pool misses a source that lasts less than a step."
                * bool(group.pools)
            )

    @property
    def stuck(self) -> bool:
        return any(chain.stuck for chains in self.chains for chain in chains)

    def in_order(self, by_shard: list[Any]) -> list[Any]:
        """From a value for each group of each shard, to the order of the groups."""
        found = dict(
            pair
            for members, values in zip(self.members, by_shard, strict=True)
            for pair in zip(members, values, strict=True)
        )
        return [found[at] for at in range(len(self.groups))]

    def events(self, number: int) -> list[Events]:
        """One chain's present path of each group."""
        found: list[list[Events]] = []
        for shard, chains in zip(self.shards, self.chains, strict=True):
            start, jumps, times, states = chains[number % len(chains)].held()
            bounds, nodes = np.append(0, jumps.cumsum()), np.arange(len(jumps)).repeat(jumps)
            found.append([])
            for group, own in zip(shard.batch.groups, shard.batch.node_slices(), strict=True):
                order = bounds[own.start] + np.argsort(times[bounds[own.start] : bounds[own.stop]], kind="stable")
                found[-1].append(
                    Events(start[own], group.start + times[order], nodes[order] - own.start, states[order])
                )
        return self.in_order(found)

    def place(self, number: int, paths: list[Events]) -> None:
        """The inverse of `events`. The paths need not be possible, if `restore_feasibility` follows."""
        for members, shard, chains in zip(self.members, self.shards, self.chains, strict=True):
            if shard.interacts:
                own = [paths[at] for at in members]
                nodes = np.concatenate(
                    [each.nodes + at.start for each, at in zip(own, shard.batch.node_slices(), strict=True)]
                )
                times = np.concatenate(
                    [each.times - group.start for each, group in zip(own, shard.batch.groups, strict=True)]
                )
                order, states = np.lexsort((times, nodes)), np.concatenate([each.states for each in own])
                jumps = np.bincount(nodes, minlength=len(shard.topology.group))
                chains[number].place(np.concatenate([each.initial for each in own]), jumps, times[order], states[order])

    def state(self) -> list[torch.Tensor]:
        return [torch.from_numpy(each) for chains in self.chains for chain in chains for each in chain.held()]

    def restore(self, state: list[torch.Tensor]) -> None:
        arrays = iter(each.numpy() for each in state)
        for chain in (chain for chains in self.chains for chain in chains):
            chain.place(*(next(arrays) for _ in range(4)))


def _partition(model: Model, groups: list[Group], most_nodes: float) -> Iterator[list[int]]:
    contacts = bool(model.contact_rates and model.contact_rates.channels)
    knots = [16 + len(g.visit_times) + len(g.report_times) + (0 if g.is_plain else len(g.changes)) for g in groups]
    for coupled in (True, False):
        members, nodes = list[int](), 0
        for at in sorted(range(len(groups)), key=knots.__getitem__):
            if (contacts and len(groups[at].nodes) > 1) == coupled:
                if members and (nodes >= most_nodes or (nodes + len(groups[at].nodes)) * knots[at] > SHARD_SIZE):
                    yield members
                    members, nodes = [], 0
                members.append(at)
                nodes += len(groups[at].nodes)
        if members:
            yield members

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
from app.inference.gibbs.kernels.arrays import Tally
from app.inference.gibbs.shard import Part
from app.kernels.threads import in_steps
from app.model.base import Model
from app.model.batch import make_batch
from app.model.events import Events
from app.model.step_size import pool_step
from app.model.study import Group, count_nodes

CHAINS = 4
FEWEST_IN_PART = 500  # nodes, that are worth a thread of their own
PART_SIZE = 2**21  # nodes times knots, padding included
HUGE = 2**20  # likewise: from here on, a sweep of every chain takes over a second, and the first stages are kept short
# The log odds of the coupling, in the sweeps that lead from independent nodes to a first path.
TIGHTENING, LOOSENING, MOST_ATTEMPTS = np.linspace(-3, 9, 20), np.linspace(3, 14, 8), 12
Schedule = tuple[Float[np.ndarray, " sweep"], Float[np.ndarray, " sweep"]]  # the couplings, and the weights


class Chains:
    """Groups are cut into parts of similar length. One sweep solves a part in which no nodes interact, exactly.

    Such a part has one chain. If the chains are to run `apart`, each has its own, and parts enough for two threads.
    """

    def __init__(
        self, model: Model, groups: list[Group], count: int = CHAINS, reports: bool = False, apart: bool = False
    ) -> None:
        self.model, self.groups, self.count = model, groups, count
        most = max(count_nodes(groups) / 2, FEWEST_IN_PART) if apart else math.inf
        self.members = list(_partition(model, groups, most))
        self.pool_step, self.grid = pool_step(model, groups), (math.inf, reports)
        self.regrid(*self.grid)
        self.chains = [[Chain(part) for _ in range(count if part.interacts or apart else 1)] for part in self.parts]
        self.interacts = any(part.interacts for part in self.parts)
        self.rng = np.random.default_rng(0)

    def regrid(self, step: float, reports: bool = False) -> None:
        """Other knots. They change what is tallied and, pools aside, not the paths or their law."""
        self.grid, self.parts = (step, reports), []
        # Unlike `Model.batch`, it leaves no room for chains of jumps, which would only add knots.
        lay = partial(make_batch, changes=self.model.rates.changes, device=self.model.device)
        for groups in ([self.groups[at] for at in members] for members in self.members):
            longest = min(step, self.pool_step) if any(group.pools for group in groups) else step
            self.parts.append(Part(self.model, lay(groups, longest, reports=reports, dtype=torch.float64)))

    def fit_pools(self) -> None:
        """Suit the pools' steps to the present rates."""
        if (step := pool_step(self.model, self.groups)) != self.pool_step:
            self.pool_step = step
            self.regrid(*self.grid)

    def keep(self, count: int) -> None:
        """Drop all but the first chains."""
        self.count, self.chains = count, [chains[:count] for chains in self.chains]

    def load(self) -> None:
        for part in self.parts:
            part.load()

    @property
    def huge(self) -> bool:
        return sum(part.reference[..., 0].size for part in self.parts if part.interacts) > HUGE

    @property
    def work(self) -> int:
        """So far. Two hundred million take about a second of one core."""
        return sum(chain.work for chains in self.chains for chain in chains)

    def run(self, schedule: Callable[[int], Schedule], tallies: list[list[Tally]] | None = None) -> list[list[Tally]]:
        """Sweep each chain as `schedule` says for its number. Returns a tally for each part and chain."""
        tallies = tallies or self._new_tallies(scores=True)
        in_steps(self._tasks(schedule, tallies).values())
        return tallies

    def run_in_turn(
        self, schedules: list[Callable[[int], Schedule]]
    ) -> tuple[list[list[Tally]], Float[np.ndarray, "schedule part chain"]]:
        """`run` each schedule into the same tallies, with no chain waiting for another.

        Also returns each tally's summed score in the coupling, as it stood after each schedule.
        """
        tallies, sums = self._new_tallies(scores=True), np.zeros((len(schedules), len(self.parts), self.count))
        turns = [self._tasks(schedule, tallies) for schedule in schedules]

        def job(part: int, number: int) -> Iterator[None]:
            for turn, tasks in enumerate(turns):
                yield from tasks.get((part, number), ())
                sums[turn, part, number] = tallies[part][number].in_coupling.sum()
                yield

        in_steps(job(part, number) for part, own in enumerate(tallies) for number in range(len(own)))
        return tallies, sums

    def _tasks(
        self, schedule: Callable[[int], Schedule], tallies: list[list[Tally]]
    ) -> dict[tuple[int, int], Iterator[None]]:
        """By part and chain. Their seeds are drawn here, so the threads' order changes nothing."""
        tasks: dict[tuple[int, int], Iterator[None]] = {}
        for number in range(self.count):
            couplings, weights = schedule(number)
            for at, (part, chains, own) in enumerate(zip(self.parts, self.chains, tallies, strict=True)):
                if number < len(chains) and len(couplings):
                    sweeps: Schedule = couplings, weights
                    if not part.interacts:
                        sweeps = np.ones(1), weights.sum(keepdims=True)
                    seed = int(self.rng.integers(2**62))
                    tasks[at, number] = chains[number].sweeping(part, *sweeps, own[number], seed)
        return tasks

    def sweep(self, burn_in: int, sweeps: int, scores: bool = True) -> list[list[Tally]]:
        """Means over so many sweeps of the posterior, after others that are left out."""
        weights = np.append(np.zeros(burn_in), np.full(sweeps, 1 / max(sweeps, 1)))
        return self.run(lambda number: (np.ones(len(weights)), weights), self._new_tallies(scores))

    def _new_tallies(self, scores: bool) -> list[list[Tally]]:
        return [[part.new_tally(scores) for _ in own] for part, own in zip(self.parts, self.chains, strict=True)]

    def start(self) -> None:
        """From independent nodes, tighten the coupling. A jump that needs a contact is at first merely unlikely."""
        self.run(lambda number: (np.zeros(1), np.zeros(1)))
        odds = TIGHTENING[:: 1 + self.huge]
        self.run(lambda number: (expit(odds), 0 * odds))
        self.mend()

    def mend(self) -> None:
        """Loosen and tighten the coupling, for longer each time, until every chain's paths are possible."""
        for attempt in range(MOST_ATTEMPTS):
            self.sweep(2, 0)
            if not self.stuck:
                return
            odds = LOOSENING.repeat(int(1.7**attempt))
            stuck = [
                any(chains[number].stuck for chains in self.chains if number < len(chains))
                for number in range(self.count)
            ]
            self.run(lambda number: (expit(odds) if stuck[number] else odds[:0], 0 * odds))  # noqa: B023
        self.sweep(2, 0)
        for part, chains in zip(self.parts, self.chains, strict=True):
            if possible := [chain for chain in chains if not chain.stuck]:
                for chain in chains:
                    if chain.stuck:
                        chain.place(*possible[0].held())
                continue
            node, index = chains[0].blamed, part.layout.group[chains[0].blamed]
            group = part.batch.groups[index]
            raise InputError(
                f"Series {group.series}, node {group.nodes[node - int(part.batch.graph.first_node[index])]}: "
                "the sampler found no history that explains its results together with its neighbours'. There may be "
                "none. Allow for test error in model.emissions, or add a term without `contact` to model.transitions."
                + " Or raise data.largest_paired: a pool misses a source that lasts less than a step."
                * bool(group.pools)
            )

    @property
    def stuck(self) -> bool:
        return any(chain.stuck for chains in self.chains for chain in chains)

    def in_order(self, by_part: list[Any]) -> list[Any]:
        """From a value for each group of each part, to the order of the groups."""
        found = dict(
            pair
            for members, values in zip(self.members, by_part, strict=True)
            for pair in zip(members, values, strict=True)
        )
        return [found[at] for at in range(len(self.groups))]

    def events(self, number: int) -> list[Events]:
        """One chain's present path of each group."""
        found: list[list[Events]] = []
        for part, chains in zip(self.parts, self.chains, strict=True):
            start, jumps, times, states = chains[number % len(chains)].held()
            bounds, nodes = np.append(0, jumps.cumsum()), np.arange(len(jumps)).repeat(jumps)
            found.append([])
            for group, own in zip(part.batch.groups, part.batch.node_slices(), strict=True):
                order = bounds[own.start] + np.argsort(times[bounds[own.start] : bounds[own.stop]], kind="stable")
                found[-1].append(
                    Events(start[own], group.start + times[order], nodes[order] - own.start, states[order])
                )
        return self.in_order(found)

    def place(self, number: int, paths: list[Events]) -> None:
        """The inverse of `events`. The paths need not be possible, if `mend` follows."""
        for members, part, chains in zip(self.members, self.parts, self.chains, strict=True):
            if part.interacts:
                own = [paths[at] for at in members]
                nodes = np.concatenate(
                    [each.nodes + at.start for each, at in zip(own, part.batch.node_slices(), strict=True)]
                )
                times = np.concatenate(
                    [each.times - group.start for each, group in zip(own, part.batch.groups, strict=True)]
                )
                order, states = np.lexsort((times, nodes)), np.concatenate([each.states for each in own])
                jumps = np.bincount(nodes, minlength=len(part.layout.group))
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
                if members and (nodes >= most_nodes or (nodes + len(groups[at].nodes)) * knots[at] > PART_SIZE):
                    yield members
                    members, nodes = [], 0
                members.append(at)
                nodes += len(groups[at].nodes)
        if members:
            yield members

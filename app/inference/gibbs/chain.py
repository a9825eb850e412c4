"""One Markov chain of paths."""

from collections.abc import Iterator
from functools import partial

import numpy as np
from jaxtyping import Float, Int

from app.common.errors import InputError
from app.inference.gibbs.kernels.arrays import (
    DONE,
    EVENTS_FULL,
    JUMPS_FULL,
    MISSHAPEN,
    SUMS,
    Paths,
    Pools,
    SufficientStatistics,
)
from app.inference.gibbs.shard import Shard
from app.inference.gibbs.workspace import new_workspace

MOST_SEGMENTS = 2**21  # of one node
UPDATES_AT_ONCE = 4000  # of a node's path: some 20 ms, beside which a call costs little


class Chain:
    def __init__(self, shard: Shard) -> None:
        self.channels, self.sums = len(shard.channels), np.empty((0, 0, SUMS))
        self.new_workspace = partial(new_workspace, shard.targets, self.channels, shard.scores_pools)
        nodes = len(shard.topology.group)
        self.place(np.zeros(nodes, np.int8), np.zeros(nodes, np.int64), np.empty(0), np.empty(0, np.int8))
        self.workspace = self.new_workspace(256, 256)
        self.stuck, self.blamed, self.work = 0, 0, 0

    def place(
        self, start: Int[np.ndarray, " node"], count: Int[np.ndarray, " node"], times: Float[np.ndarray, " jump"],
        states: Int[np.ndarray, " jump"],
    ) -> None:  # fmt: skip
        """Take these paths. Their jumps come node by node, with times since the group's start."""
        jumps = np.array(times, np.float64), np.array(states, np.int8), np.zeros((len(times), self.channels))
        causes = np.full(len(times), -1)
        self.paths = Paths(np.array(start, np.int8), count.cumsum() - count, np.array(count, np.int64), *jumps, causes)
        self.seen: object = None  # the values for which `paths.force` and the pools' sums hold

    def held(self) -> tuple[np.ndarray, ...]:
        """The arguments of `place` for the present paths."""
        paths, used = self.paths, self.paths.jumps.sum()
        return paths.start.copy(), paths.jumps.copy(), paths.times[:used].copy(), paths.states[:used].copy()

    def sweeping(
        self,
        shard: Shard,
        betas: Float[np.ndarray, " sweep"],
        weights: Float[np.ndarray, " sweep"],
        stats: SufficientStatistics,
        seed: int,
    ) -> Iterator[None]:
        """A sweep at each of `betas`, added to `stats` with its weight. A `beta` of 0 must stand alone.

        It pauses every few sweeps, so that threads can share the chains evenly. The pauses change no draw.
        """
        from app.inference.gibbs.kernels.sweeps import BLAMED, LIFTED, STUCK, USED, WORK, run_sweeps

        depends = shard.rates.weighs_links or shard.members is not None
        if betas[0] > 0 and shard.interacts and (self.seen is None or (depends and self.seen is not shard.values)):
            betas, weights = np.append(betas[0], betas), np.append(np.nan, weights)
            self.sums, self.paths.cause[:] = np.zeros((shard.num_pools, shard.batch.num_steps, SUMS)), -1
        progress = np.zeros(LIFTED + 1, np.int64)
        *fixed, betas, weights, stream = self._fixed(shard, betas, weights, stats, seed)
        progress[USED], at_once = self.paths.jumps.sum(), 1 + UPDATES_AT_ONCE // len(self.paths.jumps)
        for first in range(0, len(betas), at_once):
            if first:
                yield
            so_far = *fixed, betas[: first + at_once], weights, stream
            while (status := run_sweeps(*so_far, self.paths, stats, self.workspace, progress)) != DONE:
                self._grow(status)
        self.stuck, self.blamed = int(progress[STUCK]), int(progress[BLAMED])
        self.seen = None if betas[-1] == 0 else shard.values
        self.work += int(progress[WORK])

    def _fixed(
        self, shard: Shard, betas: np.ndarray, weights: np.ndarray, stats: SufficientStatistics, seed: int
    ) -> tuple:
        """The kernel's arguments that never grow."""
        pools = shard.members and Pools(*shard.members, shard.infectivity, self.sums, stats.infectivity_gradient)
        schedule = betas.astype(float), weights.astype(float)
        stream = np.random.SeedSequence(seed).generate_state(4, np.uint64)
        return shard.targets, shard.channels, shard.topology, shard.values, pools, *schedule, stream

    def _grow(self, status: int) -> None:
        assert status != MISSHAPEN
        events, segments = len(self.workspace.events), len(self.workspace.start)
        if status == JUMPS_FULL:
            room = 2 * len(self.paths.times) + 1024
            grown = (np.resize(each, (room, *each.shape[1:])) for each in self.paths[3:])
            self.paths = Paths(*self.paths[:3], *grown)
        elif status == EVENTS_FULL:
            self.workspace = self.new_workspace(2 * events, segments)
        elif segments < MOST_SEGMENTS:
            self.workspace = self.new_workspace(events, 2 * segments)
        else:
            raise InputError(
                "The rates allow millions of jumps for one node, too many to sample. Check that model.parameters are "
                "in the data's unit of time, or use inference.method=exact."
            )

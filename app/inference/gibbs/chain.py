"""One Markov chain of paths."""

from collections.abc import Iterator
from functools import partial

import numpy as np
from jaxtyping import Float, Int

from app.common.errors import InputError
from app.inference.gibbs.kernels.arrays import DONE, EVENTS_FULL, JUMPS_FULL, MISSHAPEN, SUMS, Paths, Pools, Tally
from app.inference.gibbs.shard import Part
from app.inference.gibbs.workspace import new_scratch

MOST_SEGMENTS = 2**21  # of one node
UPDATES_AT_ONCE = 4000  # of a node's path: some 20 ms, beside which a call costs little


class Chain:
    def __init__(self, part: Part) -> None:
        self.channels, self.sums = len(part.channels), np.empty((0, 0, SUMS))
        self.new_scratch = partial(new_scratch, part.targets, self.channels, part.scores_pools)
        nodes = len(part.layout.group)
        self.place(np.zeros(nodes, np.int8), np.zeros(nodes, np.int64), np.empty(0), np.empty(0, np.int8))
        self.scratch = self.new_scratch(256, 256)
        self.stuck, self.blamed, self.work = 0, 0, 0

    def place(
        self, start: Int[np.ndarray, " node"], count: Int[np.ndarray, " node"], times: Float[np.ndarray, " jump"],
        states: Int[np.ndarray, " jump"],
    ) -> None:  # fmt: skip
        """Take these paths. Their jumps come node by node, with times since the group's start."""
        jumps = np.array(times, np.float64), np.array(states, np.int8), np.zeros((len(times), self.channels))
        causes = np.full(len(times), -1)
        self.paths = Paths(np.array(start, np.int8), count.cumsum() - count, np.array(count, np.int64), *jumps, causes)
        self.seen: object = None  # the values for which `paths.felt` and the pools' sums hold

    def held(self) -> tuple[np.ndarray, ...]:
        """The arguments of `place` for the present paths."""
        paths, used = self.paths, self.paths.jumps.sum()
        return paths.start.copy(), paths.jumps.copy(), paths.times[:used].copy(), paths.states[:used].copy()

    def sweeping(
        self,
        part: Part,
        couplings: Float[np.ndarray, " sweep"],
        weights: Float[np.ndarray, " sweep"],
        tally: Tally,
        seed: int,
    ) -> Iterator[None]:
        """A sweep at each of `couplings`, added to `tally` with its weight. A coupling of 0 must stand alone.

        It pauses every few sweeps, so that threads can share the chains evenly. The pauses change no draw.
        """
        from app.inference.gibbs.kernels.sweeps import BLAMED, LIFTED, STUCK, USED, WORK, run_sweeps
        from app.kernels.helper import wait_for

        wait_for(run_sweeps)
        depends = part.rates.weighs_links or part.members is not None
        if couplings[0] > 0 and part.interacts and (self.seen is None or (depends and self.seen is not part.values)):
            couplings, weights = np.append(couplings[0], couplings), np.append(np.nan, weights)
            self.sums, self.paths.cause[:] = np.zeros((part.num_pools, part.batch.num_steps, SUMS)), -1
        progress = np.zeros(LIFTED + 1, np.int64)
        *fixed, couplings, weights, stream = self._fixed(part, couplings, weights, tally, seed)
        progress[USED], at_once = self.paths.jumps.sum(), 1 + UPDATES_AT_ONCE // len(self.paths.jumps)
        for first in range(0, len(couplings), at_once):
            if first:
                yield
            so_far = *fixed, couplings[: first + at_once], weights, stream
            while (status := run_sweeps(*so_far, self.paths, tally, self.scratch, progress)) != DONE:
                self._grow(status)
        self.stuck, self.blamed = int(progress[STUCK]), int(progress[BLAMED])
        self.seen = None if couplings[-1] == 0 else part.values
        self.work += int(progress[WORK])

    def compile_ahead(self, part: Part) -> bool:
        """Whether a second process has begun to compile the kernel of `sweeping`."""
        from app.inference.gibbs.kernels.sweeps import run_sweeps
        from app.kernels.helper import compile_ahead

        fixed = self._fixed(part, np.ones(1), np.ones(1), tally := part.new_tally(), 0)
        return compile_ahead(run_sweeps, (*fixed, self.paths, tally, self.scratch, np.zeros(1, np.int64)))

    def _fixed(self, part: Part, couplings: np.ndarray, weights: np.ndarray, tally: Tally, seed: int) -> tuple:
        """The kernel's arguments that never grow."""
        pools = part.members and Pools(*part.members, part.infectivity, self.sums, tally.in_infectivity)
        schedule = couplings.astype(float), weights.astype(float)
        stream = np.random.SeedSequence(seed).generate_state(4, np.uint64)
        return part.targets, part.channels, part.layout, part.values, pools, *schedule, stream

    def _grow(self, status: int) -> None:
        assert status != MISSHAPEN
        events, segments = len(self.scratch.events), len(self.scratch.start)
        if status == JUMPS_FULL:
            room = 2 * len(self.paths.times) + 1024
            grown = (np.resize(each, (room, *each.shape[1:])) for each in self.paths[3:])
            self.paths = Paths(*self.paths[:3], *grown)
        elif status == EVENTS_FULL:
            self.scratch = self.new_scratch(2 * events, segments)
        elif segments < MOST_SEGMENTS:
            self.scratch = self.new_scratch(events, 2 * segments)
        else:
            raise InputError(
                "The rates allow millions of jumps for one node, too many to sample. Check that model.parameters are "
                "in the data's unit of time, or use inference.method=exact."
            )

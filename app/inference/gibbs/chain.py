"""One Markov chain of paths, and the memory in which they are redrawn."""

from collections.abc import Iterator

import numpy as np
from jaxtyping import Float, Int

from app.common.errors import InputError
from app.inference.gibbs.kernels import arrays
from app.inference.gibbs.kernels.arrays import EVENT, Paths, Pools, SufficientStatistics, Workspace
from app.inference.gibbs.shard import Shard
from app.kernels import WIDTH
from app.kernels.memory import aligned_zeros


class Chain:
    """The paths of one shard's nodes."""

    def __init__(self, shard: Shard) -> None:
        self.channels = len(shard.channels)
        nodes = len(shard.topology.group)
        self.place(np.zeros(nodes, np.int8), np.zeros(nodes, np.int64), np.empty(0), np.empty(0, np.int8))
        self.sums = np.empty((0, 0, arrays.SUMS))
        self.workspace = _new_workspace(shard, 256, 256)
        self.stuck = self.blamed = self.work = 0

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
        paths = self.paths
        used = self.paths.jumps.sum()
        return paths.start.copy(), paths.jumps.copy(), paths.times[:used].copy(), paths.states[:used].copy()

    def sweeping(
        self, shard: Shard, betas: Float[np.ndarray, " sweep"], weights: Float[np.ndarray, " sweep"],
        stats: SufficientStatistics, seed: int,
    ) -> Iterator[None]:  # fmt: skip
        """A sweep at each inverse temperature, added to `stats` with its weight. A `beta` of 0 must stand alone.

        It pauses every few sweeps, so that threads can share the chains evenly. The pauses change no draw. Afterwards
        `trace` holds what each sweep added to the derivative in `beta`.
        """
        from app.inference.gibbs.kernels.sweeps import BLAMED, LIFTED, STUCK, USED, WORK, run_sweeps

        trace = np.zeros(len(betas) + 1)
        self.trace = trace[1:]
        depends = shard.rates.weighs_links or shard.members is not None
        if betas[0] > 0 and shard.interacts and (self.seen is None or (depends and self.seen is not shard.values)):
            betas = np.append(betas[0], betas)
            weights = np.append(np.nan, weights)
            self.sums = np.zeros((shard.num_pools, shard.batch.num_steps, arrays.SUMS))
            self.paths.cause[:] = -1
        pools = shard.members and Pools(*shard.members, shard.infectivity, self.sums, stats.infectivity_gradient)
        model = shard.targets, shard.channels, shard.topology, shard.values, pools, shard.responses
        stream = np.random.SeedSequence(seed).generate_state(4, np.uint64)
        progress = np.zeros(LIFTED + 1, np.int64)
        progress[USED] = self.paths.jumps.sum()
        betas = betas.astype(float)
        weights = weights.astype(float)
        at_once = 1 + shard.settings.updates_at_once // len(self.paths.jumps)
        for first in range(0, len(betas), at_once):
            yield
            schedule = betas[: first + at_once], weights, trace[-len(betas) :], stream
            while status := run_sweeps(*model, *schedule, self.paths, stats, self.workspace, progress):
                self._grow(shard, status)
        self.stuck = int(progress[STUCK])
        self.blamed = int(progress[BLAMED])
        self.seen = None if betas[-1] == 0 else shard.values
        self.work += int(progress[WORK])

    def _grow(self, shard: Shard, status: int) -> None:
        assert status != arrays.MISSHAPEN
        events = len(self.workspace.events)
        segments = len(self.workspace.start)
        if status == arrays.JUMPS_FULL:
            room = 2 * len(self.paths.times) + 1024
            grown = (np.resize(each, (room, *each.shape[1:])) for each in self.paths[3:])
            self.paths = Paths(*self.paths[:3], *grown)
        elif status == arrays.EVENTS_FULL:
            self.workspace = _new_workspace(shard, 2 * events, segments)
        elif segments < shard.settings.most_segments:
            self.workspace = _new_workspace(shard, events, 2 * segments)
        else:
            raise InputError(
                "The rates allow millions of jumps for one node, too many to sample. Check that model.parameters are "
                "in the data's unit of time, or use inference.method=exact."
            )


def _new_workspace(shard: Shard, events: int, segments: int, terms_per_segment: int = 12) -> Workspace:
    leads_to = np.array([(state, *exits) for state, exits in enumerate(shard.targets)])
    channels = len(shard.channels)
    states, moves = leads_to.shape
    blocks = segments // WIDTH
    return Workspace(
        moves=np.stack([leads_to.argsort(1, kind="stable"), np.sort(leads_to, 1)], axis=2),
        gathered=np.zeros(events, EVENT),
        events=np.zeros(events, EVENT),
        buckets=np.zeros(events + 1, np.int32),
        segment_of=np.zeros(events, np.int32),
        rest=np.zeros((events, channels)),
        neighbours=np.zeros(events, np.int32),
        around=np.zeros((events, channels)),
        burden=np.zeros((events, channels)),
        on_neighbour=np.zeros((channels, 1)),
        pooled=np.zeros(channels),
        start=np.zeros(segments),
        knot=np.zeros(segments, np.int32),
        factor=np.zeros((segments, states)),
        linked=np.zeros((segments, channels)),
        weight_gradient=np.zeros((segments * shard.scores_pools, 2, channels)),
        width=_lanes(blocks),
        step=np.zeros((blocks, WIDTH), np.int32),
        jump=np.zeros((blocks, WIDTH), np.int32),
        allowed=np.ones((blocks, states, WIDTH), np.int32),
        pressure=_lanes(channels, blocks),
        mixed=_lanes(channels, blocks),
        hazard=_lanes(channels, blocks),
        matrices=_lanes(blocks, states, moves),
        mean_ticks=_lanes(blocks),
        terms=_lanes(blocks),
        first_term=np.zeros(blocks + 1, np.int64),
        series=_lanes(terms_per_segment * blocks, states),
        transitions=_lanes(blocks + 1, states, states),
        ends=_lanes(blocks, states),
        begins=_lanes(blocks, states),
        first_law=np.zeros((2, states)),
        laws=_lanes(2, states),
        matrix_gradient=_lanes(states, moves),
        pressure_gradient=_lanes(channels, blocks + 1),
        ended=np.zeros(segments, np.int8),
        ticks=np.zeros(256),
        visited=np.zeros(256, np.int64),
    )


def _lanes(*shape: int) -> np.ndarray:
    return aligned_zeros(*shape, WIDTH)

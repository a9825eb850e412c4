"""The forward-backward algorithm over one node's segments, and a path drawn with it."""

import math

import numpy as np

from app.inference.gibbs.kernels.arrays import FREE, Paths, Pools, SufficientStatistics, Topology, Values, Workspace
from app.inference.gibbs.kernels.pointers import cell, flat, uniform, vector
from app.inference.gibbs.kernels.pools import score
from app.inference.gibbs.kernels.series import COEFFICIENTS
from app.kernels import WIDTH, Targets
from app.kernels.jit import inlined
from app.kernels.jit import unsigned as u
from app.kernels.lanes import read

LOW = 1e-40
HIGH = 1e40
NOTHING = 1e-250


@inlined
def backward(targets: Targets, values: Values, node: int, count: int, workspace: Workspace) -> float:
    """Fill `ends` and `first_law` from `transitions`, and return the log normaliser."""
    size = len(targets)
    ahead = vector(targets)
    end = vector(targets)
    log_scale = 0.0
    for state in range(size):
        ahead[state] = 1.0
    for at in range(count - 1, -1, -1):
        factor = flat(workspace.factor, at * size)
        own = cell(workspace.transitions, at, size * size)
        total = 0.0
        for state in range(size):
            end[state] = ahead[state] * factor[state]
            total += end[state]
        if not LOW < total < HIGH:
            if not total > 0:
                return -math.inf
            log_scale += math.log(total)
            for state in range(size):
                end[state] /= total
                factor[state] /= total
        for state in range(size):
            cell(workspace.ends, at, size)[state * WIDTH] = end[state]
            total = 0.0
            for target in range(size):
                total += own[(state * size + target) * WIDTH] * end[target]
            ahead[state] = total
    total = 0.0
    for state in range(size):
        end[state] = read(values.initial, node, state) * read(values.potentials, node, 0, state)
        total += end[state] * ahead[state]
    if not total > NOTHING:
        return -math.inf
    for state in range(size):
        workspace.first_law[0, state], workspace.first_law[1, state] = (
            end[state] * ahead[state] / total,
            end[state] / total,
        )
    return log_scale + math.log(total)


@inlined
def draw(
    targets: Targets,
    channels: tuple[int, ...],
    count: int,
    stream: np.ndarray,
    paths: Paths,
    used: int,
    workspace: Workspace,
) -> tuple[int, int]:
    """Write a path's jumps from position `used` on. Returns its first state and the new `used`, or -1 if full.

    At each bracket of a segment's series, it chooses between the end and one more tick.
    """
    size = len(targets)
    moves = 1 + len(targets[0])
    state = 0
    mark = uniform(stream)
    for option in range(len(targets)):  # the last possible option that starts below the mark wins
        state = option if workspace.first_law[0, option] > 0 and mark >= 0 else state
        mark -= workspace.first_law[0, option]
    start = state
    for at in range(count):
        terms = flat(workspace.terms, at)[0]
        before = state
        ticks = 0
        moved = False
        series = _series(targets, at, workspace)
        own = cell(workspace.matrices, at, size * moves)
        end = cell(workspace.ends, at, size)
        free = flat(workspace.jump, at)[0] == FREE
        while ticks < terms:
            mark = uniform(stream) * series[(ticks * size + state) * WIDTH]
            mark -= read(COEFFICIENTS, ticks) * end[state * WIDTH] if free else 0.0
            if mark < 0:
                break
            source = state
            options = flat(workspace.moves, 2 * state * moves)
            for option in range(moves):
                move = options[2 * option]
                target = options[2 * option + 1]
                chance = own[(source * moves + move) * WIDTH] * series[((ticks + 1) * size + target) * WIDTH]
                state = target if (chance > 0) & (mark >= 0) else state
                mark -= chance
            workspace.visited[u(ticks)] = state
            ticks = ticks + 1
            moved = moved or state != source
        workspace.ended[u(at)] = state
        if not moved:
            continue
        if used + ticks > len(paths.times):
            return start, -1
        for tick in range(ticks):  # given their number, the ticks fall evenly
            time = uniform(stream)
            place = tick
            while place and workspace.ticks[u(place - 1)] > time:
                workspace.ticks[u(place)] = workspace.ticks[u(place - 1)]
                place = place - 1
            workspace.ticks[u(place)] = time
        for tick in range(ticks):
            if workspace.visited[tick] != before:
                before = workspace.visited[tick]
                paths.times[u(used)] = workspace.start[u(at)] + workspace.ticks[u(tick)] * flat(workspace.width, at)[0]
                paths.states[u(used)] = before
                for channel in range(len(channels)):
                    paths.force[u(used), channel] = workspace.linked[at, channel]
                paths.cause[u(used)] = -1
                used = used + 1
    return start, used


@inlined
def forward(
    targets: Targets, topology: Topology, pools: Pools | None, node: int, count: int, weight: float,
    stats: SufficientStatistics, workspace: Workspace,
) -> None:  # fmt: skip
    """Fill `begins`, and add the node's marginals to the statistics."""
    size = len(targets)
    law = vector(targets)
    begin = vector(targets)
    chances = vector(targets)
    marginals = flat(stats.marginals, node * stats.marginals.shape[1] * size)
    for state in range(size):
        marginals[state] += weight * workspace.first_law[0, state]
        law[state] = workspace.first_law[1, state]
    for at in range(count):
        series = _series(targets, at, workspace)
        own = cell(workspace.transitions, at, size * size)
        knot = workspace.knot[u(at)]
        for state in range(size):
            begin[state] = law[state] if series[state * WIDTH] > NOTHING else 0.0  # one with no future may overflow
            cell(workspace.begins, at, size)[state * WIDTH] = begin[state]
        for target in range(size):
            total = 0.0
            for state in range(size):
                total += begin[state] * own[(state * size + target) * WIDTH]
            chances[target] = weight * total * cell(workspace.ends, at, size)[target * WIDTH]
            law[target] = total * flat(workspace.factor, at * size)[target]
            marginals[max(knot, 0) * size + target] += chances[target] if knot >= 0 else 0.0
        if pools is not None and len(pools.infectivity_gradient):
            score(targets, topology, pools, node, at, chances, workspace)


@inlined
def _series(targets: Targets, at: int, workspace: Workspace) -> np.ndarray:
    """One segment's partial sums, as `cell` gives numbers."""
    lane = at & (WIDTH - 1)
    return flat(workspace.series, read(workspace.first_term, u(at) // u(WIDTH)) * len(targets) * WIDTH + lane)

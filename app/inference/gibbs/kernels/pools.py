"""Pools: sets of nodes that are all in contact, and too many to follow pair by pair.

A member feels the others through their summed infectivity at the two ends of each step, averaged. That is the
trapezoid rule, so its error falls with the square of the step. A pool with no source at a step's start presses on
nobody in that step, or two members could infect each other out of nothing.

Each jump is put down either to one end of one pool's step, or to its links and base rates. Given those *causes*, the
others' likelihood depends on a node only through its states at the knots, and through a few sums for each step.
"""

import math

import numpy as np

from app.inference.gibbs.kernels.arrays import (
    CAUSED,
    EXPOSED,
    SOURCES,
    WEIGHT,
    Paths,
    Pools,
    Topology,
    Values,
    Workspace,
)
from app.inference.gibbs.kernels.pointers import flat, uniform
from app.kernels import Targets
from app.kernels.jit import inlined, part
from app.kernels.jit import unsigned as u
from app.kernels.lanes import read


@inlined
def _sums(pools: Pools, node: int, member: int, step: int) -> np.ndarray:
    return flat(pools.sums, (read(pools.of, node, member) * pools.sums.shape[1] + step) * pools.sums.shape[2])


@inlined
def _force(sums: np.ndarray, end: int) -> float:
    return sums[WEIGHT + end] / 2 if sums[SOURCES] > 0 and sums[SOURCES + end] > 0 else 0.0


@inlined
def press(topology: Topology, pools: Pools, node: int, step: int, workspace: Workspace) -> None:
    """Fill `pooled` for this step. The node itself must have been taken out of the sums."""
    for channel in range(len(workspace.pooled)):
        workspace.pooled[channel] = 0.0
    if topology.entry[node] <= step < pools.exit[node]:
        for member in range(len(pools.channel)):
            if read(pools.of, node, member) >= 0:
                sums = _sums(pools, node, member, step)
                workspace.pooled[u(pools.channel[member])] += _force(sums, 0) + _force(sums, 1)


@inlined
def weigh(
    targets: Targets, topology: Topology, pools: Pools, node: int, step: int, end: int, beta: float, segment: int,
    workspace: Workspace,
) -> None:  # fmt: skip
    """The other members' likelihood in a step, for each state that the node could have at one end of it."""
    if not topology.entry[node] <= step < pools.exit[node]:
        return
    for member in range(len(pools.channel)):
        if read(pools.of, node, member) < 0:
            continue
        sums = _sums(pools, node, member, step)
        channel = pools.channel[member]
        weight = read(pools.infectivity, topology.row[node], topology.epochs[step], channel)
        sources = sums[SOURCES + end]
        exposed = beta * max(sums[EXPOSED], 0.0) / 2
        caused = sums[CAUSED + 2 * end]
        by_sources = sums[CAUSED + 2 * end + 1]
        log_ratio = -exposed * weight
        slope = -exposed
        needed = False
        if sums[SOURCES] == 0:  # this node alone can open the step, and will most likely last through it
            log_ratio = -exposed * (2 * weight + sums[WEIGHT + 1]) * (1 - end)
            slope = -2 * exposed * (1 - end)
            needed = end == 0 and sums[CAUSED + 2] + sums[CAUSED + 3] > 0
        for own in range(2):  # a member that is a source itself feels one source fewer
            if (count := by_sources if own else caused) > 0:
                others = sums[WEIGHT + end] * (sources - own) / sources if sources > own else 0.0
                needed |= others == 0
                log_ratio += count * math.log1p(weight / others) if others > 0 else 0.0
                slope += count / (others + weight)
        ratio = math.exp(min(log_ratio, 200.0))
        for state in range(len(targets)):
            workspace.factor[u(segment), state] *= (
                ratio if read(topology.infectious, channel, state + 1) else 1.0 - needed
            )
        if len(pools.infectivity_gradient):
            workspace.weight_gradient[u(segment), end, channel] += slope


@inlined
def score(
    targets: Targets, topology: Topology, pools: Pools, node: int, at: int, chances: np.ndarray, workspace: Workspace
) -> None:
    """Add the derivative in the node's infectivity, of what `weigh` put at the end of this segment.

    `chances` are those of the states there, times the sweep's weight.
    """
    for end in range(2):
        step = min(flat(workspace.step, at)[0] + (end == 0 and workspace.knot[at] > 0), len(topology.epochs) - 1)
        for channel in range(len(topology.infectious)):
            for state in range(len(targets)):
                slope = (
                    chances[state]
                    * topology.infectious[channel, state + 1]
                    * workspace.weight_gradient[at, end, channel]
                )
                pools.infectivity_gradient[topology.row[node], topology.epochs[step], channel] += slope


@part
def account(
    targets: Targets, topology: Topology, values: Values, pools: Pools, paths: Paths, node: int, sign: float,
    beta: float, stream: np.ndarray,
) -> None:  # fmt: skip
    """Add a node's path to the sums, or take it out. With a `beta` above 0, its jumps first get new causes."""
    group = topology.group[node]
    row = topology.row[node]
    counts = flat(pools.sums, 0)
    state = paths.start[node]
    jump = paths.first[node]
    last = paths.first[node] + paths.jumps[node]
    for step in range(topology.entry[node], min(pools.exit[node], topology.lengths[group])):
        begins = read(topology.knots, group, step)
        ends = read(topology.knots, group, step + 1)
        epoch = topology.epochs[step]
        first = jump
        opening = state
        closing = state
        while jump < last and paths.times[u(jump)] <= ends:
            state = paths.states[u(jump)]
            jump = jump + 1
            closing = state if paths.times[u(jump - 1)] < ends else closing
        for at in range(first, jump):
            if beta > 0:
                before = paths.states[at - 1] if at > first else opening
                _blame(targets, topology, values, pools, paths, node, step, at, before, opening, closing, beta, stream)
            if paths.cause[at] >= 0:
                counts[paths.cause[at]] += sign
        for member in range(len(pools.channel)):
            if read(pools.of, node, member) < 0:
                continue
            sums = _sums(pools, node, member, step)
            channel = pools.channel[member]
            for end in range(2):
                if read(topology.infectious, channel, (closing if end else opening) + 1):
                    sums[SOURCES + end] += sign
                    sums[WEIGHT + end] += sign * read(pools.infectivity, row, epoch, channel)
            now = begins
            held = opening
            for at in range(first, jump):
                sums[EXPOSED] += sign * (paths.times[at] - now) * read(values.slopes, row, epoch, held, channel)
                now = paths.times[at]
                held = paths.states[at]
            sums[EXPOSED] += sign * (ends - now) * read(values.slopes, row, epoch, held, channel)


@part
def _blame(
    targets: Targets, topology: Topology, values: Values, pools: Pools, paths: Paths, node: int, step: int, jump: int,
    before: int, opening: int, closing: int, beta: float, stream: np.ndarray,
) -> None:  # fmt: skip
    """Draw a jump's cause in proportion to its share of the rate: each in turn replaces those before it."""
    exit = 0
    for each in range(1, len(targets[0])):
        exit = each if targets[before][each] == paths.states[jump] else exit
    rates = values.table[topology.row[node], topology.epochs[step], before, exit]
    total = rates[0]
    paths.cause[jump] = -1
    for channel in range(len(rates) - 1):
        reference = (1 - beta) * values.reference[node, step, channel]
        total += rates[channel + 1] * (beta * paths.force[jump, channel] + reference)
    for member in range(len(pools.channel)):
        pool = pools.of[node, member]
        channel = pools.channel[member]
        for end in range(2 if pool >= 0 else 0):
            share = beta * rates[channel + 1] * _force(_sums(pools, node, member, step), end)
            total += share
            if share > 0 and uniform(stream) * total <= share:
                own = int(topology.infectious[channel, (closing if end else opening) + 1])
                paths.cause[jump] = (pool * pools.sums.shape[1] + step) * pools.sums.shape[2] + CAUSED + 2 * end + own

"""The complete-data likelihood: the log density of whole paths and the results, with its gradient in `Values`.

A jump at time t has the rates and the neighbours' states of just before t. A result at t sees the state after it.
"""

import math

import numpy as np

from app.inference.gibbs.kernels.arrays import Paths, SufficientStatistics, Topology, Values
from app.kernels.jit import inlined, kernel
from app.kernels.rate import contact_rate


@kernel
def path_density(
    targets: np.ndarray, topology: Topology, values: Values, paths: Paths, stats: SufficientStatistics
) -> float:
    """Fills `stats` for these very paths, as a sweep does for their expectation.

    Its `evidence` gets the log density by row of the table.
    """
    table_gradient = stats.table_gradient
    link_gradient = stats.link_gradient
    table = values.table
    channels = values.received.shape[1]
    total = stats.evidence
    most = paths.jumps.max()
    pressure = np.zeros((channels, most))
    pressure_gradient = np.zeros((channels, most))
    exposure = np.zeros((len(table), table.shape[1], len(targets), 1 + channels))
    for node in range(len(topology.group)):
        row = topology.row[node]
        first = paths.first[node]
        knots = topology.knots[topology.group[node]]
        pressure[:, : paths.jumps[node]] = 0.0
        for link in range(topology.first[node], topology.first[node + 1]):
            _follow_link(topology, values, paths, node, link, pressure, exposure[row], link_gradient, False)
        state = paths.start[node]
        jump = 0
        total[row] += math.log(values.initial[node, state] * values.potentials[node, 0, state])
        stats.marginals[node, 0, state] = 1.0
        for step in range(topology.lengths[topology.group[node]]):
            now = knots[step]
            epoch = topology.epochs[step]
            while jump < paths.jumps[node] and paths.times[first + jump] <= knots[step + 1]:
                time = paths.times[first + jump]
                after = paths.states[first + jump]
                exit = 0
                for each in range(targets.shape[1]):
                    exit = each if targets[state, each] == after else exit
                rate = contact_rate(0.0, table, row, epoch, state, exit, pressure, jump)
                total[row] += math.log(rate)
                table_gradient[row, epoch, state, exit, 0] += 1 / rate
                for channel in range(channels):
                    table_gradient[row, epoch, state, exit, 1 + channel] += pressure[channel, jump] / rate
                    pressure_gradient[channel, jump] = table[row, epoch, state, exit, 1 + channel] / rate
                exposure[row, epoch, state, 0] += time - now
                now = time
                state = after
                jump = jump + 1
            exposure[row, epoch, state, 0] += (knots[step + 1] - now) * (step >= topology.entry[node])
            total[row] += math.log(values.potentials[node, step + 1, state])
            stats.marginals[node, step + 1, state] = 1.0
        for link in range(topology.first[node], topology.first[node + 1] if len(link_gradient) else 0):
            _follow_link(topology, values, paths, node, link, pressure_gradient, exposure[row], link_gradient, True)
    for row, epoch, state, exit, column in np.ndindex(table.shape):
        total[row] -= table[row, epoch, state, exit, column] * exposure[row, epoch, state, column]
        table_gradient[row, epoch, state, exit, column] -= exposure[row, epoch, state, column]
    return total.sum()


@inlined
def _follow_link(
    topology: Topology, values: Values, paths: Paths, node: int, link: int, at_jumps: np.ndarray, exposure: np.ndarray,
    link_gradient: np.ndarray, backward: bool,
) -> None:  # fmt: skip
    """Add the link's share to `exposure`, and to the pressure `at_jumps` [channel, jump] of the node.

    With `backward`, `at_jumps` holds the slopes in that pressure, and the slope in the link's weight is tallied.
    """
    each = topology.links[link]
    knots = topology.knots[topology.group[node]]
    other = each["other"]
    row = topology.row[node]
    step = max(each["start"], topology.entry[node])
    now = knots[step]
    end = knots[each["stop"]]
    closes = -math.inf
    epoch = 0
    own = paths.first[node]
    own_state = paths.start[node]
    own_last = paths.first[node] + paths.jumps[node]
    far = paths.first[other]
    far_state = paths.start[other]
    far_last = paths.first[other] + paths.jumps[other]
    while now < end:
        while own < own_last and paths.times[own] <= now:
            own_state = paths.states[own]
            own = own + 1
        while far < far_last and paths.times[far] <= now:
            far_state = paths.states[far]
            far = far + 1
        if closes <= now:  # the epoch is over
            epoch = topology.epochs[step]
            step = min(np.searchsorted(topology.epochs, epoch + 1), each["stop"])
            closes = knots[step]
        own_next = paths.times[own] if own < own_last else math.inf
        until = min(own_next, paths.times[far] if far < far_last else math.inf, closes)
        for channel in range(len(at_jumps)):
            if not topology.infectious[channel, far_state + 1]:
                continue
            if backward:
                link_gradient[link, channel] -= values.slopes[row, epoch, own_state, channel] * (until - now)
                if own_next == until:
                    link_gradient[link, channel] += at_jumps[channel, own - paths.first[node]]
            else:
                exposure[epoch, own_state, 1 + channel] += values.received[link, channel] * (until - now)
                if own_next == until:
                    at_jumps[channel, own - paths.first[node]] += values.received[link, channel]
        now = until

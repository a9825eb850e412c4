"""The complete-data likelihood: the log density of whole paths and the results, with its gradient in `Values`.

A jump at time t has the rates and the neighbours' states of just before t. A result at t sees the state after it.
"""

import math

import numpy as np

from app.inference.gibbs.kernels.arrays import EVENT, Paths, SufficientStatistics, Topology, Values
from app.inference.gibbs.kernels.events import gather
from app.kernels import Responses
from app.kernels.jit import allocating, inlined, kernel
from app.kernels.rate import contact_rate, felt, score_response


@kernel
def path_density(
    targets: np.ndarray, topology: Topology, values: Values, responses: Responses | None, paths: Paths,
    stats: SufficientStatistics,
) -> float:  # fmt: skip
    """Fills `stats` for these very paths, as a sweep does for their expectation.

    Its `evidence` gets the log density by node.
    """
    room = _room(topology, paths)
    events = room[1]
    channels = values.received.shape[1]
    # For each channel: the pressure, its sources, the slope in it so far, and what is felt.
    sums = np.zeros((4, channels, 1))
    pressure = sums[0]
    sources = sums[1]
    slopes = sums[2]
    for node in range(len(topology.group)):
        group = topology.group[node]
        count = gather(topology, None, paths, node, room)
        sums[:] = 0.0
        state = paths.start[node]
        jump = paths.first[node]
        last = jump + paths.jumps[node]
        at = 0
        now = 0.0
        total = math.log(values.initial[node, state] * values.potentials[node, 0, state])
        stats.marginals[node, 0, state] = 1.0
        for step in range(topology.lengths[group]):
            while True:
                own = paths.times[jump] if jump < last else math.inf
                other = events[at]["time"] if at < count else math.inf
                until = min(own, other, topology.knots[group, step + 1])
                if until > now or own == until:
                    stay = topology.row[node], topology.epochs[step], state, paths.states[jump] if own == until else -1
                    width = (until - now) * (step >= topology.entry[node])
                    total += _stay(targets, values, responses, stay, width, sums, stats)
                    now = until
                if own == until:
                    state = paths.states[jump]
                    jump += 1
                elif other == until:
                    for channel in range(channels):
                        sign = _sign(topology, events[at], channel)
                        weight = values.received[events[at]["link"], channel]
                        sources[channel, 0] += sign if weight > 0 else 0.0
                        pressure[channel, 0] = max(pressure[channel, 0] + sign * weight, 0.0) * (
                            sources[channel, 0] > 0
                        )
                        if len(stats.link_gradient):
                            stats.link_gradient[events[at]["link"], channel] -= sign * slopes[channel, 0]
                    at += 1
                else:
                    break
            total += math.log(values.potentials[node, step + 1, state])
            stats.marginals[node, step + 1, state] = 1.0
        for event in events[: at if len(stats.link_gradient) else 0]:  # a weight counts from its event on
            for channel in range(channels):
                stats.link_gradient[event["link"], channel] += _sign(topology, event, channel) * slopes[channel, 0]
        stats.evidence[node] = total
    return stats.evidence.sum()


@allocating
def _room(topology: Topology, paths: Paths) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    most = 0
    for node in range(len(topology.group)):
        count = 0
        for link in range(topology.first[node], topology.first[node + 1]):
            count += paths.jumps[topology.links[link]["other"]] + 2
        most = max(most, count)
    return np.empty(most, EVENT), np.empty(most, EVENT), np.empty(most + 1, np.int32)


@inlined
def _sign(topology: Topology, event: np.ndarray, channel: int) -> float:
    return topology.infectious[channel, event["after"] + 1] - topology.infectious[channel, event["before"] + 1]


@inlined
def _stay(
    targets: np.ndarray, values: Values, responses: Responses | None, stay: tuple[int, int, int, int], width: float,
    sums: np.ndarray, stats: SufficientStatistics,
) -> float:  # fmt: skip
    """The log density of a `stay`: its row, epoch and state, and the state that a jump at its end enters, or -1."""
    row, epoch, state, entered = stay
    channels = sums.shape[1]
    for channel in range(channels):
        sums[3, channel, 0] = felt(responses, row, epoch, channel, sums[0, channel, 0])
    total = 0.0
    for exit in range(targets.shape[1]):
        rate = contact_rate(0.0, values.table, row, epoch, state, exit, sums[3], 0)
        total -= rate * width
        slope = -width
        if targets[state, exit] == entered:
            total += math.log(rate)
            slope += 1 / rate
        stats.table_gradient[row, epoch, state, exit, 0] += slope
        for channel in range(channels):
            stats.table_gradient[row, epoch, state, exit, 1 + channel] += slope * sums[3, channel, 0]
            own = slope * values.table[row, epoch, state, exit, 1 + channel]
            if responses is not None:
                gradients = Responses(stats.curve_gradient, stats.dilution_gradient, 0)
                own = score_response(responses, gradients, row, epoch, channel, sums[0, channel, 0], own)
            sums[2, channel, 0] += own
    return total

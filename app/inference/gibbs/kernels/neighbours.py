"""What a node and its neighbours do to each other, kept up from one event to the next."""

import numpy as np

from app.inference.gibbs.kernels.arrays import OUTSIDE, Paths, Topology, Values, Workspace
from app.inference.gibbs.kernels.pointers import vector
from app.kernels import Targets
from app.kernels.jit import inlined
from app.kernels.jit import unsigned as u
from app.kernels.lanes import read
from app.kernels.rate import contact_rate

# Pressure is kept up by adding and subtracting weights. What is left below this share of one is rounding.
ROUNDING = 1e-11
Running = tuple[np.ndarray, np.ndarray, np.ndarray]
"""For each channel: the links' pressure on the node, its number of sources, and the neighbours' hazard."""


@inlined
def follow(
    channels: tuple[int, ...],
    topology: Topology,
    values: Values,
    at: int,
    epoch: int,
    running: Running,
    workspace: Workspace,
) -> None:
    """Bring the running sums past one event."""
    event, (pressure, sources, hazard) = workspace.events[u(at)], running
    link, before, after = event["link"], event["before"], event["after"]
    row = topology.row[u(topology.links[u(link)]["other"])]
    for channel in range(len(channels)):
        weight = read(values.received, link, channel)
        sign = read(topology.infectious, channel, after + 1) - read(topology.infectious, channel, before + 1)
        sources[channel] += sign if weight > 0 else 0.0
        # Rounding must leave no pressure behind when the last source has gone.
        pressure[channel] = max(pressure[channel] + sign * weight, 0.0) * (sources[channel] > 0)
        change = read(values.slopes, row, epoch, after, channel) if after != OUTSIDE else 0.0
        change -= read(values.slopes, row, epoch, before, channel) if before != OUTSIDE else 0.0
        hazard[channel] += read(values.sent, link, channel) * change


@inlined
def renew_hazard(
    channels: tuple[int, ...], topology: Topology, values: Values, node: int, links: int, epoch: int, running: Running,
    workspace: Workspace,
) -> None:  # fmt: skip
    _, _, hazard = running
    for channel in range(len(channels)):
        hazard[channel] = 0.0
    for at in range(links):
        link, state = topology.first[node] + at, workspace.neighbours[at]
        if state != OUTSIDE:
            row = topology.row[u(topology.links[u(link)]["other"])]
            for channel in range(len(channels)):
                hazard[channel] += read(values.sent, link, channel) * read(values.slopes, row, epoch, state, channel)


@inlined
def weigh_jump(
    targets: Targets, channels: tuple[int, ...], topology: Topology, values: Values, paths: Paths, at: int, own: int,
    step: int, epoch: int, beta: float, segment: int, workspace: Workspace,
) -> None:  # fmt: skip
    """The rate of a neighbour's jump, for each state that this node could be in just then."""
    event, table, force, weights = workspace.events[u(at)], values.table, workspace.on_neighbour, vector(channels)
    link, jump, before, exit, rest = event["link"], event["jump"], event["before"], 0, vector(channels)
    other = topology.links[u(link)]["other"]
    for each in range(1, len(targets[0])):
        exit = each if targets[before][each] == event["after"] else exit
    row, matters = topology.row[u(other)], False
    for channel in range(len(channels)):
        weights[channel] = weight = read(values.sent, link, channel)
        left = read(paths.force, jump, channel) - weight * read(topology.infectious, channel, own + 1)
        matters |= weight * read(table, row, epoch, before, exit, channel + 1) > 0
        workspace.rest[u(at), channel] = rest[channel] = left * (left > ROUNDING * weight)
    if matters and paths.cause[u(jump)] < 0:
        for channel in range(len(channels)):
            rest[channel] = mix(values, other, step, channel, rest[channel], beta)
        for state in range(len(targets)):
            for channel in range(len(channels)):
                force[channel, 0] = rest[channel] + beta * weights[channel] * read(
                    topology.infectious, channel, state + 1
                )
            workspace.factor[u(segment), state] *= contact_rate(0.0, table, row, epoch, before, exit, force, 0)


@inlined
def mix(values: Values, node: int, step: int, channel: int, pressure: float, beta: float) -> float:
    if beta == 1:
        return pressure
    return beta * pressure + (1 - beta) * read(values.reference, node, step, channel)

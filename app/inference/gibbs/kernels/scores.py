"""One node's expected share of the score, given the paths of all the others."""

import numpy as np

from app.inference.gibbs.kernels.arrays import FREE, NEAR, SufficientStatistics, Topology, Values, Workspace
from app.inference.gibbs.kernels.pointers import flat
from app.inference.gibbs.kernels.series import count_blocks, differentiate, epochs_of, exposure, held
from app.kernels import WIDTH, Responses, Targets
from app.kernels.jit import inlined
from app.kernels.jit import unsigned as u
from app.kernels.lanes import get, put, read, summed, where
from app.kernels.rate import score_response


@inlined
def score_rates(
    targets: Targets, channels: tuple[int, ...], topology: Topology, values: Values, node: int, count: int,
    weight: float, stats: SufficientStatistics, workspace: Workspace,
) -> None:  # fmt: skip
    """After `forward`: add the derivative in the table, and fill `pressure_gradient`."""
    row = u(topology.row[u(node)])
    slopes = workspace.matrix_gradient
    pressure_gradient = workspace.pressure_gradient
    for block in range(count_blocks(count)):
        differentiate(targets, block, workspace)
        steps = get(workspace.step, block)
        free = get(workspace.jump, block) == FREE
        scale = exposure(block, workspace) * weight
        for channel in range(len(channels)):
            put(pressure_gradient, channel, block, 0.0)
        first, last = epochs_of(topology, block, count, workspace)
        for epoch in range(first, last + 1):
            now = (steps >= read(topology.epoch_starts, epoch)) & (steps < read(topology.epoch_starts, epoch + 1))
            for state in range(len(targets)):
                for exit in range(len(targets[0])):
                    allowed = get(workspace.allowed, block, targets[state][exit]) > 0
                    rate_gradient = where(allowed, get(slopes, state, exit + 1), 0.0) - where(
                        free, get(slopes, state, 0), 0.0
                    )
                    rate_gradient = where(now & held(block, count), scale * rate_gradient, 0.0)
                    stats.table_gradient[row, u(epoch), state, exit, 0] += summed(rate_gradient)
                    for channel in range(len(channels)):
                        slope_gradient = summed(rate_gradient * get(workspace.pressure, channel, block))
                        stats.table_gradient[row, u(epoch), state, exit, channel + 1] += slope_gradient
                        slope = read(values.table, row, epoch, state, exit, channel + 1)
                        put(
                            pressure_gradient,
                            channel,
                            block,
                            get(pressure_gradient, channel, block) + rate_gradient * slope,
                        )


@inlined
def score_beta(
    channels: tuple[int, ...],
    values: Values,
    node: int,
    count: int,
    weight: float,
    stats: SufficientStatistics,
    workspace: Workspace,
) -> float:
    """After `score_rates`: add the derivative in `beta`, and the pressure from which a reference is made."""
    total = 0.0
    for channel in range(len(channels)):
        pressure = _of_channel(workspace.pressure, channel)
        pressure_gradient = _of_channel(workspace.pressure_gradient, channel)
        for at in range(count):
            step = flat(workspace.step, at)[0]
            total += pressure_gradient[at] * (pressure[at] - read(values.reference, node, step, channel))
            stats.pressure[u(node), u(step), channel] += weight * flat(workspace.width, at)[0] * pressure[at]
    stats.beta_gradient[u(node)] += total
    return total


@inlined
def score_responses(
    channels: tuple[int, ...], topology: Topology, responses: Responses, node: int, count: int,
    stats: SufficientStatistics, workspace: Workspace,
) -> None:  # fmt: skip
    """After `score_beta`: take `pressure_gradient` from what is felt back to the pressures."""
    gradients = Responses(stats.curve_gradient, stats.dilution_gradient, 0)
    row = topology.row[u(node)]
    for channel in range(len(channels)):
        slopes = _of_channel(workspace.pressure_gradient, channel)
        for at in range(count):
            pressure = read(workspace.linked, at, channel)
            step = flat(workspace.step, at)[0]
            # Far events leave the node's own pressure as it is, so a run of such segments counts as its last.
            goes_on = at + 1 < count and read(workspace.linked, at + 1, channel) == pressure
            if goes_on and flat(workspace.step, at + 1)[0] == step and not len(stats.link_gradient):
                slopes[at + 1] += slopes[at]
                continue
            epoch = topology.epochs[u(step)]
            slopes[at] = score_response(responses, gradients, row, epoch, channel, pressure, slopes[at])


@inlined
def score_links(
    channels: tuple[int, ...],
    topology: Topology,
    events: int,
    count: int,
    stats: SufficientStatistics,
    workspace: Workspace,
) -> None:
    """A link's weight adds to the pressure from each event that switches it on until the next.

    It leaves `pressure_gradient` summed over the later segments, so it comes last.
    """
    for channel in range(len(channels)):
        later = _of_channel(workspace.pressure_gradient, channel)
        later[count] = 0.0
        for at in range(count - 1, -1, -1):
            later[at] += later[at + 1]
        for at in range(events):
            event = workspace.events[at]
            if event["via"] != NEAR:
                continue
            sign = read(topology.infectious, channel, event["after"] + 1) - read(
                topology.infectious, channel, event["before"] + 1
            )
            stats.link_gradient[u(event["link"]), channel] += sign * later[workspace.segment_of[at]]


@inlined
def _of_channel(blocks: np.ndarray, channel: int) -> np.ndarray:
    """By segment."""
    return flat(blocks, channel * blocks.shape[1] * WIDTH)

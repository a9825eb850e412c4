"""One node's expected share of the score, given the paths of all the others."""

import numpy as np

from app.inference.gibbs.kernels.arrays import FREE, Layout, Scratch, Tally, Values
from app.inference.gibbs.kernels.matrices import allows, count_blocks, epochs_of, exposure, held
from app.inference.gibbs.kernels.pointers import flat
from app.inference.gibbs.kernels.series import differentiate
from app.kernels import WIDTH, Targets
from app.kernels.jit import inlined
from app.kernels.jit import unsigned as u
from app.kernels.lanes import get, put, read, summed, where


@inlined
def score_rates(
    targets: Targets, channels: tuple[int, ...], layout: Layout, values: Values, node: int, count: int, weight: float,
    tally: Tally, scratch: Scratch,
) -> None:  # fmt: skip
    """After `forward`: add the derivative in the table, and fill `in_pressure`."""
    row, slopes, in_pressure = u(layout.row[u(node)]), scratch.in_matrices, scratch.in_pressure
    for block in range(count_blocks(count)):
        differentiate(targets, block, scratch)
        steps, free, scale = (
            get(scratch.step, block),
            get(scratch.jump, block) == FREE,
            exposure(block, scratch) * weight,
        )
        for channel in range(len(channels)):
            put(in_pressure, channel, block, 0.0)
        first, last = epochs_of(layout, block, count, scratch)
        for epoch in range(first, last + 1):
            now = (steps >= read(layout.epoch_starts, epoch)) & (steps < read(layout.epoch_starts, epoch + 1))
            for state in range(len(targets)):
                for exit in range(len(targets[0])):
                    allowed = allows(layout, node, block, targets[state][exit], scratch)
                    in_rate = where(allowed, get(slopes, state, exit + 1), 0.0) - where(
                        free, get(slopes, state, 0), 0.0
                    )
                    in_rate = where(now & held(block, count), scale * in_rate, 0.0)
                    tally.in_table[row, u(epoch), state, exit, 0] += summed(in_rate)
                    for channel in range(len(channels)):
                        in_slope = summed(in_rate * get(scratch.pressure, channel, block))
                        tally.in_table[row, u(epoch), state, exit, channel + 1] += in_slope
                        slope = read(values.table, row, epoch, state, exit, channel + 1)
                        put(in_pressure, channel, block, get(in_pressure, channel, block) + in_rate * slope)


@inlined
def score_coupling(
    channels: tuple[int, ...], values: Values, node: int, count: int, weight: float, tally: Tally, scratch: Scratch
) -> None:
    """After `score_rates`: add the derivative in the coupling, and the pressure from which a reference is made."""
    total = 0.0
    for channel in range(len(channels)):
        pressure, in_pressure = _of_channel(scratch.pressure, channel), _of_channel(scratch.in_pressure, channel)
        for at in range(count):
            step = flat(scratch.step, at)[0]
            total += in_pressure[at] * (pressure[at] - read(values.reference, node, step, channel))
            tally.pressure[u(node), u(step), channel] += weight * flat(scratch.width, at)[0] * pressure[at]
    tally.in_coupling[u(node)] += total


@inlined
def score_links(
    channels: tuple[int, ...], layout: Layout, events: int, count: int, tally: Tally, scratch: Scratch
) -> None:
    """A link's weight adds to the pressure from each event that switches it on until the next.

    It leaves `in_pressure` summed over the later segments, so it comes last.
    """
    for channel in range(len(channels)):
        later = _of_channel(scratch.in_pressure, channel)
        later[count] = 0.0
        for at in range(count - 1, -1, -1):
            later[at] += later[at + 1]
        for at in range(events):
            event = scratch.events[at]
            sign = read(layout.feeds, channel, event["after"] + 1) - read(layout.feeds, channel, event["before"] + 1)
            tally.in_links[u(event["link"]), channel] += sign * later[scratch.segment_of[at]]


@inlined
def _of_channel(blocks: np.ndarray, channel: int) -> np.ndarray:
    """By segment."""
    return flat(blocks, channel * blocks.shape[1] * WIDTH)

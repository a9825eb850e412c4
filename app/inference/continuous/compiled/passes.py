"""The forward-backward algorithm over one node's segments.

With M a segment's matrix, which has no negative entry, ``exp(M) b = b + M (b + M (b + ...) / 2) / 1``. The backward
pass keeps these partial sums. A path is drawn by choosing a term at each bracket. The forward pass is the adjoint.
A recorded jump is a segment of one term, ``M b``, with no ``b +``.
"""

import math

import numpy as np

from app.compiled import Targets
from app.compiled.jit import inlined
from app.compiled.jit import unsigned as u
from app.compiled.lanes import read
from app.inference.continuous.compiled.arrays import FREE, Layout, Paths, Pools, Scratch, Tally, Values
from app.inference.continuous.compiled.pointers import flat, matrix, vector
from app.inference.continuous.compiled.pools import score
from app.inference.continuous.compiled.stream import uniform

LOW, HIGH, NOTHING = 1e-40, 1e40, 1e-250
INVERSES = 1 / np.arange(256.0).clip(min=1)


@inlined
def backward(targets: Targets, values: Values, node: int, count: int, scratch: Scratch) -> float:
    """Fill `series` and `first_law`, and return the log normaliser."""
    size, ahead, end, inner, log_scale = len(targets), vector(targets), vector(targets), vector(targets), 0.0
    for state in range(size):
        ahead[state] = 1.0
    for at in range(count - 1, -1, -1):
        terms, largest = scratch.segments[u(at)]["terms"], 0.0
        series, factor = flat(scratch.series, scratch.segments[u(at)]["first"] * size), flat(scratch.factor, at * size)
        own, free = flat(scratch.matrices, at * size * size), np.float64(scratch.segments[u(at)]["jump"] == FREE)
        for state in range(size):
            end[state] = ahead[state] * factor[state]
            largest = max(largest, end[state])
        if not LOW < largest < HIGH:
            if not largest > 0:
                return -math.inf
            log_scale += math.log(largest)
            for state in range(size):
                end[state] /= largest
                factor[state] /= largest
        for state in range(size):
            series[terms * size + state] = ahead[state] = end[state]
            end[state] *= free
        for term in range(terms, 0, -1):
            share = INVERSES[u(term)]
            for state in range(size):
                inner[state] = ahead[state]
            for state in range(size):
                total = end[state]
                for target in range(size):
                    total += (share * own[state * size + target]) * inner[target]
                series[(term - 1) * size + state] = ahead[state] = total
    total = 0.0
    for state in range(size):
        end[state] = read(values.initial, node, state) * read(values.potentials, node, 0, state)
        total += end[state] * ahead[state]
    if not total > NOTHING:
        return -math.inf
    for state in range(size):
        scratch.first_law[0, state], scratch.first_law[1, state] = end[state] * ahead[state] / total, end[state] / total
    return log_scale + math.log(total)


@inlined
def draw(
    targets: Targets,
    channels: tuple[int, ...],
    count: int,
    stream: np.ndarray,
    paths: Paths,
    used: int,
    scratch: Scratch,
) -> tuple[int, int]:
    """Write a path's jumps from position `used` on. Returns its first state and the new `used`, or -1 if full."""
    size, state, mark = len(targets), 0, uniform(stream)
    for option in range(len(targets)):  # the last possible option that starts below the mark wins
        state = option if scratch.first_law[0, option] > 0 and mark >= 0 else state
        mark -= scratch.first_law[0, option]
    start = state
    for at in range(count):
        each = scratch.segments[at]
        terms, before, ticks, moved = each["terms"], state, 0, False
        series, own = flat(scratch.series, each["first"] * size), flat(scratch.matrices, at * size * size)
        while ticks < terms:
            mark = uniform(stream) * series[ticks * size + state] - series[terms * size + state] * (
                each["jump"] == FREE
            )
            if mark < 0:
                break
            source, mark = state, mark * (ticks + 1)
            for target in range(size):
                chance = own[source * size + target] * series[(ticks + 1) * size + target]
                state = target if (chance > 0) & (mark >= 0) else state
                mark -= chance
            scratch.visited[u(ticks)], ticks, moved = state, ticks + 1, moved or state != source
        scratch.ended[at] = state
        if not moved:
            continue
        if used + ticks > len(paths.times):
            return start, -1
        for tick in range(ticks):  # given their number, the ticks fall evenly
            time, place = uniform(stream), tick
            while place and scratch.ticks[u(place - 1)] > time:
                scratch.ticks[u(place)], place = scratch.ticks[u(place - 1)], place - 1
            scratch.ticks[u(place)] = time
        for tick in range(ticks):
            if scratch.visited[tick] != before:
                before = scratch.visited[tick]
                paths.times[u(used)], paths.states[u(used)] = (
                    each["start"] + scratch.ticks[tick] * each["width"],
                    before,
                )
                for channel in range(len(channels)):
                    paths.felt[u(used), channel] = scratch.linked[at, channel]
                paths.cause[u(used)], used = -1, used + 1
    return start, used


@inlined
def forward(
    targets: Targets, channels: tuple[int, ...], layout: Layout, values: Values, pools: Pools | None, node: int,
    count: int, coupling: float, weight: float, tally: Tally, scratch: Scratch,
) -> None:  # fmt: skip
    """Add the node's marginals, and its expected share of the score, to the tally."""
    size, columns, row, in_coupling = len(targets), 1 + len(channels), layout.row[u(node)], 0.0
    law, term_law, before, pairs = vector(targets), vector(targets), vector(targets), matrix(targets)
    for state in range(size):
        tally.marginals[u(node), 0, state] += weight * scratch.first_law[0, state]
        law[state] = scratch.first_law[1, state]
    for at in range(count):
        each = scratch.segments[at]
        terms, step, free = each["terms"], u(each["step"]), each["jump"] == FREE
        series, own = flat(scratch.series, each["first"] * size), flat(scratch.matrices, at * size * size)
        for state in range(size):
            term_law[state] = law[state] * (series[state] > NOTHING)  # or one with no future may overflow
            law[state] = term_law[state] * free
            for target in range(size):
                pairs[state * size + target] = 0.0
        for term in range(1, terms + 1):
            for state in range(size):
                before[state] = term_law[state] * INVERSES[u(term)]
            for target in range(size):
                total = 0.0
                for state in range(size):
                    pairs[state * size + target] += before[state] * series[term * size + target]
                    total += before[state] * own[state * size + target]
                term_law[target] = total
                law[target] += total
        if pools is not None and len(pools.in_infectivity):
            ahead = flat(scratch.series, (each["first"] + terms) * size)
            score(targets, layout, pools, node, at, weight, law, ahead, scratch)
        scale = weight * (each["width"] if free else 1.0)
        entry = (row * values.table.shape[1] + layout.epochs[step]) * size
        pressure, in_pressure = flat(scratch.pressure, at * len(channels)), vector(channels)
        for channel in range(len(channels)):
            in_pressure[channel] = 0.0
        for state in range(size):
            if each["knot"] >= 0:
                tally.marginals[u(node), u(each["knot"]), state] += weight * law[state] * series[terms * size + state]
            law[state] *= flat(scratch.factor, at * size)[state]
            for exit in range(len(targets[0])):
                place, leads_to = ((entry + state) * len(targets[0]) + exit) * columns, targets[state][exit]
                made = each["step"] >= read(layout.followed, node, leads_to) if free else leads_to == each["jump"]
                in_rate = -pairs[state * size + state] * free
                for target in range(size):
                    in_rate += pairs[state * size + target] if (target == leads_to) & made else 0.0
                flat(tally.in_table, place)[0] += scale * in_rate
                for channel in range(len(channels)):
                    flat(tally.in_table, place)[channel + 1] += scale * in_rate * pressure[channel]
                    in_pressure[channel] += scale * in_rate * flat(values.table, place)[channel + 1]
        for channel in range(len(channels)):
            flat(scratch.later, at * len(channels))[channel] = in_pressure[channel]
            tally.pressure[u(node), step, channel] += scale * free * pressure[channel]
            in_coupling += in_pressure[channel] * (pressure[channel] - read(values.reference, node, step, channel))
    tally.in_coupling[u(node)] += in_coupling


@inlined
def score_links(
    channels: tuple[int, ...], layout: Layout, events: int, count: int, tally: Tally, scratch: Scratch
) -> None:
    """After `forward`: a link's weight adds to the pressure from each event that switches it on until the next."""
    for channel in range(len(channels)):
        scratch.later[count, channel] = 0.0
        for at in range(count - 1, -1, -1):
            scratch.later[at, channel] += scratch.later[at + 1, channel]
        for at in range(events):
            event = scratch.events[at]
            sign = read(layout.feeds, channel, event["after"] + 1) - read(layout.feeds, channel, event["before"] + 1)
            tally.in_links[u(event["link"]), channel] += sign * scratch.later[u(scratch.segment_of[at]), channel]

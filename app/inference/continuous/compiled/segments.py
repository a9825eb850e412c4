"""From the neighbours' paths to one node's segments."""

import math

import numpy as np

from app.compiled.jit import inlined
from app.compiled.jit import unsigned as u
from app.compiled.lanes import read
from app.compiled.rate import contact_rate
from app.inference.compiled.runtime import Targets
from app.inference.continuous.compiled.arrays import FREE, HALVINGS, OUTSIDE, Layout, Paths, Pools, Scratch, Values
from app.inference.continuous.compiled.pointers import flat, vector
from app.inference.continuous.compiled.pools import press, weigh

# Pressure is kept up by adding and subtracting weights. What is left below this share of one is rounding.
ROUNDING = 1e-11
FEW_EVENTS = 12  # to sort by insertion alone


@inlined
def _note(events: np.ndarray, at: int, time: float, link: int, jump: int, before: int, after: int) -> None:
    event = events[u(at)]
    event["time"], event["link"], event["jump"], event["before"], event["after"] = time, link, jump, before, after


@inlined
def gather(layout: Layout, paths: Paths, node: int, scratch: Scratch) -> int:
    """Fill `events`, and return their number, or -1 if they do not fit."""
    gathered, events, knots = scratch.gathered, scratch.events, layout.knots[layout.group[node]]
    length, opening, count = layout.lengths[layout.group[node]], 0, 0
    for link in range(layout.first[node], layout.first[node + 1]):
        each = layout.links[u(link)]
        other, start, stop = u(each["other"]), each["start"], each["stop"]
        jump, state = paths.first[other], np.int32(paths.start[other])
        last = jump + paths.jumps[other]
        if opening + count + last - jump + 2 > len(events):
            return -1
        if start == 0:  # these come first, and need no sorting
            _note(events, opening, 0.0, link, -1, OUTSIDE, state)
            opening += 1
        else:
            while jump < last and paths.times[jump] <= knots[start]:
                state, jump = np.int32(paths.states[jump]), jump + 1
            _note(gathered, count, knots[start], link, -1, OUTSIDE, state)
            count += 1
        closes = knots[stop] if stop < length else math.inf
        while jump < last and paths.times[u(jump)] <= closes:
            after = np.int32(paths.states[u(jump)])
            _note(gathered, count, paths.times[u(jump)], link, jump, state, after)
            state, jump, count = after, jump + 1, count + 1
        if stop < length:
            _note(gathered, count, closes, link, -1, state, OUTSIDE)
            count += 1
    _sort(gathered, count, events[opening:], scratch.buckets)
    return opening + count


@inlined
def _sort(given: np.ndarray, count: int, into: np.ndarray, buckets: np.ndarray) -> None:
    """A stable sort by time: into as many even buckets as there are events, which leaves insertion little to do."""
    source = given
    if count > FEW_EVENTS:
        low, high = math.inf, -math.inf
        for at in range(count):
            low, high, buckets[at + 1] = min(low, given[at]["time"]), max(high, given[at]["time"]), 0
        scale, buckets[0] = (count - 0.5) / max(high - low, 1e-300), 0
        for at in range(count):
            buckets[u(int((given[at]["time"] - low) * scale) + 1)] += 1
        for at in range(count):
            buckets[at + 1] += buckets[at]
        for at in range(count):
            bucket = u(int((given[at]["time"] - low) * scale))
            into[u(buckets[bucket])] = given[at]
            buckets[bucket] += 1
        source = into
    for at in range(count):
        event, place = source[at], at
        time, link, jump, before, after = event["time"], event["link"], event["jump"], event["before"], event["after"]
        while place and into[u(place - 1)]["time"] > time:
            into[u(place)] = into[u(place - 1)]
            place -= 1
        _note(into, place, time, link, jump, before, after)


@inlined
def cut(
    targets: Targets, channels: tuple[int, ...], layout: Layout, values: Values, pools: Pools | None, paths: Paths,
    node: int, count: int, coupling: float, scratch: Scratch,
) -> tuple[int, float]:  # fmt: skip
    """Fill the segments from `count` events. Returns their number (-1 if they do not fit) and the clock's ticks.

    What happens at a knot belongs to the step before it. Jumps that tie all feel the states from before the tie.
    """
    events, running, group = scratch.events, scratch.running, layout.group[node]
    for channel in range(len(channels)):
        running[0, channel] = running[1, channel] = running[2, channel] = scratch.pooled[channel] = 0.0
    links = layout.first[node + 1] - layout.first[node] if count else 0
    for link in range(links):
        scratch.neighbours[link] = OUTSIDE
    own, next_jump, last_jump = paths.start[node], paths.first[node], paths.first[node] + paths.jumps[node]
    recorded, last_recorded = layout.first_recorded[node], layout.first_recorded[node + 1]
    made, free, at, now, ticks, holding = 0, 0, 0, 0.0, 0.0, 0  # `free` is `made`, but for a last recorded jump
    for step in range(layout.lengths[group]):
        knot, epoch = layout.knots[group, step + 1], layout.epochs[u(step)]
        if holding and epoch != layout.epochs[u(step - 1)]:
            _renew_hazard(channels, layout, values, node, links, epoch, scratch)
        if pools is not None and coupling > 0:
            if not made:  # an empty segment carries the factor of time 0
                made = free = _segment(targets, channels, layout, values, node, 0, 0.0, 0.0, coupling, 0, scratch)[0]
            press(layout, pools, node, step, scratch)
            weigh(targets, layout, pools, node, step, 0, coupling, made - 1, scratch)
        while True:
            inside = at < count and events[u(at)]["time"] <= knot
            until = events[u(at)]["time"] if inside else knot
            due = recorded < last_recorded and layout.recorded_times[u(recorded)] <= until
            until = layout.recorded_times[u(recorded)] if due else until
            if until > now:
                made, more = _segment(
                    targets, channels, layout, values, node, step, now, until, coupling, made, scratch
                )
                if made < 0:
                    return -1, 0.0
                now, ticks, free = until, ticks + more, made
            if due:
                target = layout.recorded_states[u(recorded)]
                made = _recorded(targets, channels, layout, values, node, step, now, target, coupling, made, scratch)
                if made < 0:
                    return -1, 0.0
                recorded += 1
                continue
            if not inside:
                break
            event = events[u(at)]
            scratch.segment_of[u(at)] = made
            if event["jump"] >= 0 and free:
                while next_jump < last_jump and paths.times[u(next_jump)] < now:
                    own, next_jump = paths.states[u(next_jump)], next_jump + 1
                _weigh_jump(targets, channels, layout, values, paths, at, own, step, coupling, free - 1, scratch)
            _follow(channels, layout, values, at, epoch, scratch)
            scratch.neighbours[u(event["link"] - layout.first[node])] = event["after"]
            holding, at = holding + (event["before"] == OUTSIDE) - (event["after"] == OUTSIDE), at + 1
        if made:
            if pools is not None and coupling > 0:
                weigh(targets, layout, pools, node, step, 1, coupling, free - 1, scratch)
            scratch.segments[u(made - 1)]["knot"] = step + 1
            for state in range(len(targets)):
                scratch.factor[u(made - 1), state] *= read(values.potentials, node, step + 1, state)
    while at < count:  # at the very end, where they change nothing
        scratch.segment_of[at], events[at]["jump"], at = made, -1, at + 1
    return made, ticks


@inlined
def _follow(channels: tuple[int, ...], layout: Layout, values: Values, at: int, epoch: int, scratch: Scratch) -> None:
    """Bring the running sums past one event."""
    event, running = scratch.events[u(at)], scratch.running
    link, before, after = event["link"], event["before"], event["after"]
    row = layout.row[u(layout.links[u(link)]["other"])]
    for channel in range(len(channels)):
        weight = read(values.received, link, channel)
        sign = read(layout.feeds, channel, after + 1) - read(layout.feeds, channel, before + 1)
        running[1, channel] += sign * (weight > 0)
        # Rounding must leave no pressure behind when the last source has gone.
        running[0, channel] = max(running[0, channel] + sign * weight, 0.0) * (running[1, channel] > 0)
        change = read(values.slopes, row, epoch, max(after, 0), channel) * (after != OUTSIDE)
        change -= read(values.slopes, row, epoch, max(before, 0), channel) * (before != OUTSIDE)
        running[2, channel] += read(values.sent, link, channel) * change


@inlined
def _renew_hazard(
    channels: tuple[int, ...], layout: Layout, values: Values, node: int, links: int, epoch: int, scratch: Scratch
) -> None:
    for channel in range(len(channels)):
        scratch.running[2, channel] = 0.0
    for at in range(links):
        link, state = layout.first[node] + at, scratch.neighbours[at]
        if state != OUTSIDE:
            row = layout.row[u(layout.links[u(link)]["other"])]
            for channel in range(len(channels)):
                slope = read(values.slopes, row, epoch, state, channel)
                scratch.running[2, channel] += read(values.sent, link, channel) * slope


@inlined
def _weigh_jump(
    targets: Targets, channels: tuple[int, ...], layout: Layout, values: Values, paths: Paths, at: int, own: int,
    step: int, coupling: float, segment: int, scratch: Scratch,
) -> None:  # fmt: skip
    """The rate of a neighbour's jump, for each state that this node could be in just then."""
    event, table, mixed = scratch.events[u(at)], values.table, scratch.mixed
    link, before, exit = event["link"], event["before"], 0
    other, epoch = layout.links[u(link)]["other"], layout.epochs[u(step)]
    for each in range(1, len(targets[0])):
        exit = each if targets[before][each] == event["after"] else exit
    row, matters = layout.row[u(other)], False
    for channel in range(len(channels)):
        weight = read(values.sent, link, channel)
        rest = read(paths.felt, event["jump"], channel) - weight * read(layout.feeds, channel, own + 1)
        scratch.rest[u(at), channel] = rest * (rest > ROUNDING * weight)
        matters |= weight * read(table, row, epoch, before, exit, channel + 1) > 0
    if matters and paths.cause[u(event["jump"])] < 0:
        for state in range(len(targets)):
            for channel in range(len(channels)):
                weight = read(values.sent, link, channel) * read(layout.feeds, channel, state + 1)
                mixed[channel, 0] = _mix(values, other, step, channel, scratch.rest[u(at), channel] + weight, coupling)
            scratch.factor[u(segment), state] *= contact_rate(0.0, table, row, epoch, before, exit, mixed, 0)


@inlined
def _mix(values: Values, node: int, step: int, channel: int, pressure: float, coupling: float) -> float:
    if coupling == 1:
        return pressure
    return coupling * pressure + (1 - coupling) * read(values.reference, node, step, channel)


@inlined
def _segment(
    targets: Targets, channels: tuple[int, ...], layout: Layout, values: Values, node: int, step: int, start: float,
    end: float, coupling: float, made: int, scratch: Scratch,
) -> tuple[int, float]:  # fmt: skip
    """Add the time from `start` to `end`: as one segment, or as several equal ones if the clock ticks too often."""
    running, totals, limits, size = scratch.running, vector(targets), values.limits, len(targets)
    if made == len(scratch.segments):
        return -1, 0.0
    row, epoch, largest = layout.row[u(node)], layout.epochs[u(step)], 0.0
    width, own = (end - start) * (step >= layout.entry[u(node)]), flat(scratch.matrices, made * size * size)
    _feel(channels, values, node, step, coupling, scratch)
    for state in range(size):
        total = 0.0
        for channel in range(len(channels)):
            total += coupling * max(running[2, channel], 0.0) * read(layout.feeds, channel, state + 1)
        for target in range(size):
            own[state * size + target] = 0.0
        for exit in range(len(targets[0])):
            rate = contact_rate(0.0, values.table, row, epoch, state, exit, scratch.mixed, 0)
            target = targets[state][exit]
            own[state * size + target] = rate * width * (step >= read(layout.followed, node, target))
            total += rate
        totals[state], largest = total, max(largest, total)
    for state in range(size):
        own[state * size + state] = (largest - totals[state]) * width
    ticks, pieces, most = largest * width, 1, limits[len(limits) - 1]
    if not ticks <= most:
        if not ticks < most * len(scratch.segments):
            return -1, 0.0
        pieces = int(ticks / most) + 1
        width /= pieces
        for entry in range(size * size):
            own[entry] /= pieces
    terms, share = 0, largest * width
    for power in range(HALVINGS - 1, -1, -1):  # a search with no branch to mispredict
        terms += (limits[u(terms + (1 << power) - 1)] < share) << power
    first, terms = _next_term(made, scratch), terms + values.spare_terms
    if made + pieces > len(scratch.segments) or first + pieces * (terms + 1) > len(scratch.series):
        return -1, 0.0
    for piece in range(pieces):
        _open(targets, channels, made + piece, start + piece * width, width, step, terms, FREE, scratch)
        for entry in range(size * size if piece else 0):
            own[piece * size * size + entry] = own[entry]
    return made + pieces, ticks


@inlined
def _recorded(
    targets: Targets, channels: tuple[int, ...], layout: Layout, values: Values, node: int, step: int, time: float,
    target: int, coupling: float, made: int, scratch: Scratch,
) -> int:  # fmt: skip
    """Add a recorded jump. Its matrix holds the rates of all the jumps into `target`."""
    if made == len(scratch.segments) or _next_term(made, scratch) + 2 > len(scratch.series):
        return -1
    size, row, epoch = len(targets), layout.row[u(node)], layout.epochs[u(step)]
    own = flat(scratch.matrices, made * size * size)
    _feel(channels, values, node, step, coupling, scratch)
    for entry in range(size * size):
        own[entry] = 0.0
    for state in range(size):
        for exit in range(len(targets[0])):
            if targets[state][exit] == target:
                own[state * size + target] = contact_rate(0.0, values.table, row, epoch, state, exit, scratch.mixed, 0)
    _open(targets, channels, made, time, 0.0, step, 1, target, scratch)
    return made + 1


@inlined
def _feel(channels: tuple[int, ...], values: Values, node: int, step: int, coupling: float, scratch: Scratch) -> None:
    for channel in range(len(channels)):
        pressure = scratch.running[0, channel] + scratch.pooled[channel]
        scratch.mixed[channel, 0] = _mix(values, node, step, channel, pressure, coupling)


@inlined
def _next_term(made: int, scratch: Scratch) -> int:
    return scratch.segments[u(made - 1)]["first"] + scratch.segments[u(made - 1)]["terms"] + 1 if made else 0


@inlined
def _open(
    targets: Targets, channels: tuple[int, ...], at: int, start: float, width: float, step: int, terms: int, jump: int,
    scratch: Scratch,
) -> None:  # fmt: skip
    each = scratch.segments[u(at)]
    each["start"], each["width"], each["step"], each["knot"] = start, width, step, -1
    each["terms"], each["first"], each["jump"] = terms, _next_term(at, scratch), jump
    for channel in range(len(channels)):
        flat(scratch.linked, at * len(channels))[channel] = scratch.running[0, channel]
        flat(scratch.pressure, at * len(channels))[channel] = scratch.running[0, channel] + scratch.pooled[channel]
        if len(scratch.in_weight):
            scratch.in_weight[at, 0, channel] = scratch.in_weight[at, 1, channel] = 0.0
    for state in range(len(targets)):
        flat(scratch.factor, at * len(targets))[state] = 1.0

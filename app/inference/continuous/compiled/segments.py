"""From the events around one node to its segments."""

from app.compiled import Targets
from app.compiled.jit import inlined
from app.compiled.jit import unsigned as u
from app.compiled.lanes import read
from app.compiled.rate import contact_rate
from app.inference.continuous.compiled.arrays import FREE, HALVINGS, OUTSIDE, Layout, Paths, Pools, Scratch, Values
from app.inference.continuous.compiled.neighbours import follow, mix, renew_hazard, weigh_jump
from app.inference.continuous.compiled.pointers import flat, vector
from app.inference.continuous.compiled.pools import press, weigh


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
            renew_hazard(channels, layout, values, node, links, epoch, scratch)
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
                weigh_jump(targets, channels, layout, values, paths, at, own, step, coupling, free - 1, scratch)
            follow(channels, layout, values, at, epoch, scratch)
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
        scratch.mixed[channel, 0] = mix(values, node, step, channel, pressure, coupling)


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

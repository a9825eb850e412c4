"""From the events around one node to its segments."""

from app.inference.gibbs.kernels.arrays import FREE, HALVINGS, OUTSIDE, Layout, Paths, Pools, Scratch, Values
from app.inference.gibbs.kernels.neighbours import Running, follow, mix, renew_hazard, weigh_jump
from app.inference.gibbs.kernels.pointers import flat, vector
from app.inference.gibbs.kernels.pools import press, weigh
from app.kernels import WIDTH, Targets
from app.kernels.jit import inlined
from app.kernels.jit import unsigned as u
from app.kernels.lanes import read


@inlined
def cut(
    targets: Targets, channels: tuple[int, ...], layout: Layout, values: Values, pools: Pools | None, paths: Paths,
    node: int, count: int, coupling: float, split: bool, scratch: Scratch,
) -> int:  # fmt: skip
    """Fill the segments from `count` events. Returns their number, or -1 if they do not fit.

    What happens at a knot belongs to the step before it. Jumps that tie all feel the states from before the tie.
    To `split` is to cut again, with the segments whose `mean_ticks` were too many in several equal pieces.
    """
    events, group, entry = scratch.events, layout.group[u(node)], layout.entry[u(node)]
    running = vector(channels), vector(channels), vector(channels)
    for channel in range(len(channels)):
        running[0][channel] = running[1][channel] = running[2][channel] = scratch.pooled[channel] = 0.0
    first_link, changes = layout.first[u(node)], len(layout.epoch_starts) > 2
    links = layout.first[u(node + 1)] - first_link if count and changes else 0
    for link in range(links):
        scratch.neighbours[u(link)] = OUTSIDE
    own, next_jump, last_jump = paths.start[node], paths.first[node], paths.first[node] + paths.jumps[node]
    recorded, last_recorded = layout.first_recorded[node], layout.first_recorded[node + 1]
    made, free, at, now, holding = 0, 0, 0, 0.0, 0  # `free` is `made`, but for a last recorded jump
    extra = 0  # segments, that splitting has added
    for step in range(layout.lengths[group]):
        knot, epoch = read(layout.knots, group, step + 1), layout.epochs[u(step)]
        if holding and epoch != layout.epochs[u(step - 1)]:
            renew_hazard(channels, layout, values, node, links, epoch, running, scratch)
        if pools is not None and coupling > 0:
            if not made:  # an empty segment carries the factor of time 0
                _open(targets, channels, values, node, 0, 0, 0.0, 0.0, FREE, coupling, running, scratch)
                made = free = 1
            press(layout, pools, node, step, scratch)
            weigh(targets, layout, pools, node, step, 0, coupling, made - 1, scratch)
        while True:
            inside = at < count and events[u(at)]["time"] <= knot
            until = events[u(at)]["time"] if inside else knot
            due = recorded < last_recorded and layout.recorded_times[u(recorded)] <= until
            until = layout.recorded_times[u(recorded)] if due else until
            if until > now:
                width, pieces = until - now if step >= entry else 0.0, 1
                if split:
                    pieces = _pieces(values, made - extra, scratch)
                    width, extra = width / pieces, extra + pieces - 1
                if made + pieces > len(scratch.start):
                    return -1
                _open(targets, channels, values, node, made, step, now, width, FREE, coupling, running, scratch)
                for piece in range(1, pieces):
                    place, start = made + piece, now + piece * width
                    _open(targets, channels, values, node, place, step, start, width, FREE, coupling, running, scratch)
                made = free = made + pieces
                now = until
            if due:
                if made == len(scratch.start):
                    return -1
                target = layout.recorded_states[u(recorded)]
                _open(targets, channels, values, node, made, step, now, 0.0, target, coupling, running, scratch)
                made, recorded = made + 1, recorded + 1
                continue
            if not inside:
                break
            event = events[u(at)]
            scratch.segment_of[u(at)] = made
            if event["jump"] >= 0 and free:
                while next_jump < last_jump and paths.times[u(next_jump)] < now:
                    own, next_jump = paths.states[u(next_jump)], next_jump + 1
                weigh_jump(targets, channels, layout, values, paths, at, own, step, epoch, coupling, free - 1, scratch)
            follow(channels, layout, values, at, epoch, running, scratch)
            if changes:
                scratch.neighbours[u(event["link"] - first_link)] = event["after"]
                holding += (event["before"] == OUTSIDE) - (event["after"] == OUTSIDE)
            at += 1
        if made:
            if pools is not None and coupling > 0:
                weigh(targets, layout, pools, node, step, 1, coupling, free - 1, scratch)
            scratch.knot[u(made - 1)] = step + 1
            for state in range(len(targets)):
                scratch.factor[u(made - 1), state] *= read(values.potentials, node, step + 1, state)
    while at < count:  # at the very end, where they change nothing
        scratch.segment_of[at], events[at]["jump"], at = made, -1, at + 1
    return made


@inlined
def _pieces(values: Values, whole: int, scratch: Scratch) -> int:
    """More than there is room for, if the ticks are not finite."""
    ticks, most = flat(scratch.mean_ticks, whole)[0], read(values.limits, 2**HALVINGS - 1)
    if ticks <= most:
        return 1
    return int(ticks / most if ticks < most * len(scratch.start) else len(scratch.start)) + 1


@inlined
def _open(
    targets: Targets, channels: tuple[int, ...], values: Values, node: int, at: int, step: int, start: float,
    width: float, jump: int, coupling: float, running: Running, scratch: Scratch,
) -> None:  # fmt: skip
    linked, _, hazard = running
    scratch.start[u(at)], scratch.knot[u(at)] = start, -1
    flat(scratch.width, at)[0], flat(scratch.step, at)[0], flat(scratch.jump, at)[0] = width, step, jump
    for channel in range(len(channels)):
        pressure, place = linked[channel] + scratch.pooled[channel], channel * scratch.pressure.shape[1] * WIDTH + at
        flat(scratch.mixed, place)[0] = mix(values, node, step, channel, pressure, coupling)
        flat(scratch.pressure, place)[0], flat(scratch.hazard, place)[0] = pressure, hazard[channel]
        scratch.linked[u(at), channel] = linked[channel]
        if len(scratch.in_weight):
            scratch.in_weight[at, 0, channel] = scratch.in_weight[at, 1, channel] = 0.0
    for state in range(len(targets)):
        scratch.factor[u(at), state] = 1.0

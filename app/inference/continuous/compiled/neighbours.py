"""What a node and its neighbours do to each other, kept up from one event to the next."""

from app.compiled import Targets
from app.compiled.jit import inlined
from app.compiled.jit import unsigned as u
from app.compiled.lanes import read
from app.compiled.rate import contact_rate
from app.inference.continuous.compiled.arrays import OUTSIDE, Layout, Paths, Scratch, Values

# Pressure is kept up by adding and subtracting weights. What is left below this share of one is rounding.
ROUNDING = 1e-11


@inlined
def follow(channels: tuple[int, ...], layout: Layout, values: Values, at: int, epoch: int, scratch: Scratch) -> None:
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
def renew_hazard(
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
def weigh_jump(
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
                mixed[channel, 0] = mix(values, other, step, channel, scratch.rest[u(at), channel] + weight, coupling)
            scratch.factor[u(segment), state] *= contact_rate(0.0, table, row, epoch, before, exit, mixed, 0)


@inlined
def mix(values: Values, node: int, step: int, channel: int, pressure: float, coupling: float) -> float:
    if coupling == 1:
        return pressure
    return coupling * pressure + (1 - coupling) * read(values.reference, node, step, channel)

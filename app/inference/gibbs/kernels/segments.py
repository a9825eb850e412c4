"""From the events around one node to its segments, with what it and its neighbours do to each other."""

import numpy as np

from app.inference.gibbs.kernels.arrays import FREE, HALVINGS, NEAR, OUTSIDE, Paths, Pools, Topology, Values, Workspace
from app.inference.gibbs.kernels.pointers import flat, vector
from app.inference.gibbs.kernels.pools import press, weigh
from app.kernels import WIDTH, Responses, Targets
from app.kernels.jit import inlined
from app.kernels.jit import unsigned as u
from app.kernels.lanes import read
from app.kernels.rate import contact_rate, felt

# Pressure is kept up by adding and subtracting weights. What is left below this share of one is rounding.
ROUNDING = 1e-11
Running = tuple[np.ndarray, np.ndarray, np.ndarray]
"""For each channel: the links' pressure on the node, its number of sources, and the neighbours' hazard."""


@inlined
def follow(
    channels: tuple[int, ...], topology: Topology, values: Values, responses: Responses | None, first_link: int,
    at: int, epoch: int, running: Running, workspace: Workspace,
) -> None:  # fmt: skip
    """Bring the running sums past one event on the node's own links."""
    event = workspace.events[u(at)]
    pressure, sources, hazard = running
    link = event["link"]
    before = event["before"]
    after = event["after"]
    row = topology.row[u(topology.links[u(link)]["other"])]
    for channel in range(len(channels)):
        weight = read(values.received, link, channel)
        sign = read(topology.infectious, channel, after + 1) - read(topology.infectious, channel, before + 1)
        sources[channel] += sign if weight > 0 else 0.0
        # Rounding must leave no pressure behind when the last source has gone.
        pressure[channel] = max(pressure[channel] + sign * weight, 0.0) * (sources[channel] > 0)
        if responses is None:
            change = read(values.slopes, row, epoch, after, channel) if after != OUTSIDE else 0.0
            change -= read(values.slopes, row, epoch, before, channel) if before != OUTSIDE else 0.0
            hazard[channel] += read(values.sent, link, channel) * change
    if responses is not None:
        workspace.neighbours[u(link - first_link)] = after
        reweigh(channels, topology, values, responses, first_link, link, epoch, running, workspace)


@inlined
def follow_far(
    channels: tuple[int, ...], topology: Topology, values: Values, first_link: int, at: int, epoch: int,
    workspace: Workspace,
) -> bool:  # fmt: skip
    """Bring `around` past an event on a neighbour's link. Returns whether the neighbour feels it."""
    event = workspace.events[u(at)]
    own = u(event["via"] - first_link)
    state = workspace.neighbours[own]
    row = topology.row[u(topology.links[u(event["via"])]["other"])]
    matters = False
    for channel in range(len(channels)):
        sign = read(topology.infectious, channel, event["after"] + 1)
        sign -= read(topology.infectious, channel, event["before"] + 1)
        change = sign * read(values.received, event["link"], channel)
        workspace.around[own, channel] += change
        matters |= (state != OUTSIDE) & (change * read(values.slopes, row, epoch, max(state, 0), channel) != 0)
    return matters


@inlined
def reweigh(
    channels: tuple[int, ...], topology: Topology, values: Values, responses: Responses | None, first_link: int,
    link: int, epoch: int, running: Running, workspace: Workspace,
) -> None:  # fmt: skip
    """Renew one neighbour's share of the hazard: what its rate of leaving gains if this node presses."""
    _, _, hazard = running
    own = u(link - first_link)
    state = workspace.neighbours[own]
    row = topology.row[u(topology.links[u(link)]["other"])]
    for channel in range(len(channels)):
        gain = read(values.slopes, row, epoch, state, channel) if state != OUTSIDE else 0.0
        if gain:
            rest = workspace.around[own, channel]
            pressed = felt(responses, row, epoch, channel, rest + read(values.sent, link, channel))
            gain *= pressed - felt(responses, row, epoch, channel, rest)
        hazard[channel] += gain - workspace.burden[own, channel]
        workspace.burden[own, channel] = gain


@inlined
def renew_hazard(
    channels: tuple[int, ...], topology: Topology, values: Values, responses: Responses | None, first_link: int,
    links: int, epoch: int, running: Running, workspace: Workspace,
) -> None:  # fmt: skip
    _, _, hazard = running
    for channel in range(len(channels)):
        hazard[channel] = 0.0
    for own in range(links):
        for channel in range(len(channels)):
            workspace.burden[own, channel] = 0.0
        if workspace.neighbours[own] != OUTSIDE:
            reweigh(channels, topology, values, responses, first_link, first_link + own, epoch, running, workspace)


@inlined
def weigh_jump(
    targets: Targets, channels: tuple[int, ...], topology: Topology, values: Values, responses: Responses | None,
    paths: Paths, at: int, own: int, step: int, epoch: int, beta: float, segment: int, workspace: Workspace,
) -> None:  # fmt: skip
    """The rate of a neighbour's jump, for each state that this node could be in just then."""
    event = workspace.events[u(at)]
    table = values.table
    force = workspace.on_neighbour
    weights = vector(channels)
    link = event["link"]
    jump = event["jump"]
    before = event["before"]
    exit = 0
    rest = vector(channels)
    other = topology.links[u(link)]["other"]
    for each in range(1, len(targets[0])):
        exit = each if targets[before][each] == event["after"] else exit
    row = topology.row[u(other)]
    matters = False
    for channel in range(len(channels)):
        weights[channel] = weight = read(values.sent, link, channel)
        left = read(paths.force, jump, channel) - weight * read(topology.infectious, channel, own + 1)
        matters |= weight * read(table, row, epoch, before, exit, channel + 1) > 0
        workspace.rest[u(at), channel] = rest[channel] = left * (left > ROUNDING * weight)
    if matters and paths.cause[u(jump)] < 0:
        for channel in range(len(channels)):
            without = felt(responses, row, epoch, channel, rest[channel])
            if responses is not None:
                weights[channel] = felt(responses, row, epoch, channel, rest[channel] + weights[channel]) - without
            rest[channel] = mix(values, other, step, channel, without, beta)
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


@inlined
def cut(
    targets: Targets, channels: tuple[int, ...], topology: Topology, values: Values, pools: Pools | None,
    responses: Responses | None, paths: Paths, node: int, count: int, beta: float, split: bool, workspace: Workspace,
) -> int:  # fmt: skip
    """Fill the segments from `count` events. Returns their number, or -1 if they do not fit.

    What happens at a knot belongs to the step before it. Jumps that tie all feel the states from before the tie.
    To `split` is to cut again, with the segments whose `mean_ticks` were too many in several equal pieces.
    """
    events = workspace.events
    group = topology.group[u(node)]
    entry = topology.entry[u(node)]
    running = vector(channels), vector(channels), vector(channels)
    for channel in range(len(channels)):
        running[0][channel] = running[1][channel] = running[2][channel] = workspace.pooled[channel] = 0.0
    first_link = topology.first[u(node)]
    changes = len(topology.epoch_starts) > 2
    links = topology.first[u(node + 1)] - first_link if count and (changes or responses is not None) else 0
    for link in range(links):
        workspace.neighbours[u(link)] = OUTSIDE
        for channel in range(len(channels)):
            workspace.around[u(link), channel] = workspace.burden[u(link), channel] = 0.0
    own = paths.start[node]
    next_jump = paths.first[node]
    last_jump = paths.first[node] + paths.jumps[node]
    recorded = topology.first_recorded[node]
    last_recorded = topology.first_recorded[node + 1]
    made, free, at, now, holding = 0, 0, 0, 0.0, 0  # `free` is `made`, but for a last recorded jump
    extra = 0  # segments, that splitting has added
    for step in range(topology.lengths[group]):
        knot = read(topology.knots, group, step + 1)
        epoch = topology.epochs[u(step)]
        if holding and epoch != topology.epochs[u(step - 1)]:
            renew_hazard(channels, topology, values, responses, first_link, links, epoch, running, workspace)
        if pools is not None and beta > 0:
            if not made:  # an empty segment carries the factor of time 0
                _open(targets, channels, values, node, 0, 0, 0.0, 0.0, FREE, beta, running, workspace)
                made = free = 1
            press(topology, pools, node, step, workspace)
            weigh(targets, topology, pools, node, step, 0, beta, made - 1, workspace)
        while True:
            inside = at < count and events[u(at)]["time"] <= knot
            until = events[u(at)]["time"] if inside else knot
            due = recorded < last_recorded and topology.recorded_times[u(recorded)] <= until
            is_far = responses is not None and inside and not due and events[u(at)]["via"] != NEAR
            if is_far and not follow_far(channels, topology, values, first_link, at, epoch, workspace):
                at += 1
                continue
            until = topology.recorded_times[u(recorded)] if due else until
            if until > now:
                width = until - now if step >= entry else 0.0
                pieces = 1
                if split:
                    pieces = _pieces(values, made - extra, workspace)
                    width = width / pieces
                    extra = extra + pieces - 1
                if made + pieces > len(workspace.start):
                    return -1
                _open(targets, channels, values, node, made, step, now, width, FREE, beta, running, workspace)
                for piece in range(1, pieces):
                    place = made + piece
                    start = now + piece * width
                    _open(targets, channels, values, node, place, step, start, width, FREE, beta, running, workspace)
                made = free = made + pieces
                now = until
            if due:
                if made == len(workspace.start):
                    return -1
                target = topology.recorded_states[u(recorded)]
                _open(targets, channels, values, node, made, step, now, 0.0, target, beta, running, workspace)
                made = made + 1
                recorded = recorded + 1
                continue
            if not inside:
                break
            event = events[u(at)]
            if is_far:
                reweigh(channels, topology, values, responses, first_link, event["via"], epoch, running, workspace)
                at += 1
                continue
            workspace.segment_of[u(at)] = made
            if event["jump"] >= 0 and free:
                while next_jump < last_jump and paths.times[u(next_jump)] < now:
                    own = paths.states[u(next_jump)]
                    next_jump = next_jump + 1
                weigh_jump(
                    targets,
                    channels,
                    topology,
                    values,
                    responses,
                    paths,
                    at,
                    own,
                    step,
                    epoch,
                    beta,
                    free - 1,
                    workspace,
                )
            follow(channels, topology, values, responses, first_link, at, epoch, running, workspace)
            if changes:
                workspace.neighbours[u(event["link"] - first_link)] = event["after"]
                holding += (event["before"] == OUTSIDE) - (event["after"] == OUTSIDE)
            at += 1
        if made:
            if pools is not None and beta > 0:
                weigh(targets, topology, pools, node, step, 1, beta, free - 1, workspace)
            workspace.knot[u(made - 1)] = step + 1
            for state in range(len(targets)):
                workspace.factor[u(made - 1), state] *= read(values.potentials, node, step + 1, state)
    while at < count:  # at the very end, where they change nothing
        workspace.segment_of[at] = made
        events[at]["jump"] = -1
        at = at + 1
    if responses is not None:
        _respond(channels, topology, values, responses, node, made, beta, workspace)
    return made


@inlined
def _respond(
    channels: tuple[int, ...], topology: Topology, values: Values, responses: Responses, node: int, count: int,
    beta: float, workspace: Workspace,
) -> None:  # fmt: skip
    """Replace the segments' pressures by what the node feels of them."""
    row = topology.row[u(node)]
    for at in range(count):
        step = flat(workspace.step, at)[0]
        for channel in range(len(channels)):
            place = channel * workspace.pressure.shape[1] * WIDTH + at
            own = felt(responses, row, topology.epochs[u(step)], channel, workspace.linked[u(at), channel])
            flat(workspace.pressure, place)[0] = own
            flat(workspace.mixed, place)[0] = mix(values, node, step, channel, own, beta)


@inlined
def _pieces(values: Values, whole: int, workspace: Workspace) -> int:
    """More than there is room for, if the ticks are not finite."""
    ticks = flat(workspace.mean_ticks, whole)[0]
    most = read(values.limits, 2**HALVINGS - 1)
    if ticks <= most:
        return 1
    return int(ticks / most if ticks < most * len(workspace.start) else len(workspace.start)) + 1


@inlined
def _open(
    targets: Targets, channels: tuple[int, ...], values: Values, node: int, at: int, step: int, start: float,
    width: float, jump: int, beta: float, running: Running, workspace: Workspace,
) -> None:  # fmt: skip
    linked, _, hazard = running
    workspace.start[u(at)] = start
    workspace.knot[u(at)] = -1
    flat(workspace.width, at)[0] = width
    flat(workspace.step, at)[0] = step
    flat(workspace.jump, at)[0] = jump
    for channel in range(len(channels)):
        pressure = linked[channel] + workspace.pooled[channel]
        place = channel * workspace.pressure.shape[1] * WIDTH + at
        flat(workspace.mixed, place)[0] = mix(values, node, step, channel, pressure, beta)
        flat(workspace.pressure, place)[0], flat(workspace.hazard, place)[0] = pressure, hazard[channel]
        workspace.linked[u(at), channel] = linked[channel]
        if len(workspace.weight_gradient):
            workspace.weight_gradient[at, 0, channel] = workspace.weight_gradient[at, 1, channel] = 0.0
    for state in range(len(targets)):
        workspace.factor[u(at), state] = 1.0

"""The jumps of a node's neighbours, and the openings and closings of its links, in order of time."""

import math

import numpy as np

from app.inference.gibbs.kernels.arrays import NEAR, OUTSIDE, Paths, Topology
from app.kernels import Responses
from app.kernels.jit import inlined
from app.kernels.jit import unsigned as u
from app.kernels.lanes import read

FEW_EVENTS = 12  # to sort by insertion alone
Room = tuple[np.ndarray, np.ndarray, np.ndarray]
"""The `gathered`, `events` and `buckets` of a `Workspace`."""


@inlined
def _note(events: np.ndarray, at: int, time: float, link: int, jump: int, via: int, before: int, after: int) -> None:
    event = events[u(at)]
    event["time"] = time
    event["link"] = link
    event["jump"] = jump
    event["via"] = via
    event["before"] = before
    event["after"] = after


@inlined
def gather(topology: Topology, responses: Responses | None, paths: Paths, node: int, room: Room) -> int:
    """Fill the events, and return their number, or -1 if they do not fit. With responses they reach two links far."""
    gathered, events, buckets = room
    group = topology.group[node]
    counts = 0, 0
    for link in range(topology.first[node], topology.first[node + 1]):
        each = topology.links[u(link)]
        counts = _along(topology, paths, group, link, NEAR, each["start"], each["stop"], counts, room)
        if responses is not None:
            for far in range(topology.first[u(each["other"])], topology.first[u(each["other"] + 1)]):
                beyond = topology.links[u(far)]
                start = max(each["start"], beyond["start"])
                stop = min(each["stop"], beyond["stop"])
                if beyond["other"] != node and start < stop:
                    counts = _along(topology, paths, group, far, link, start, stop, counts, room)
    opening, count = counts
    if opening + count > len(events):
        return -1
    _sort(gathered, count, events[opening:], buckets)
    return opening + count


@inlined
def _along(
    topology: Topology, paths: Paths, group: int, link: int, via: int, start: int, stop: int, counts: tuple[int, int],
    room: Room,
) -> tuple[int, int]:  # fmt: skip
    """Add one link's events in the steps ``start:stop`` to the `counts` at time 0, which need no sorting, and later."""
    gathered, events, _ = room
    opening, count = counts
    other = u(topology.links[u(link)]["other"])
    jump = paths.first[other]
    state = np.int32(paths.start[other])
    last = jump + paths.jumps[other]
    if opening + count + last - jump + 2 > len(events):
        return opening, len(events) + 1
    if start == 0:
        _note(events, opening, 0.0, link, -1, via, OUTSIDE, state)
        opening += 1
    else:
        opens = read(topology.knots, group, start)
        while jump < last and paths.times[jump] <= opens:
            state = np.int32(paths.states[jump])
            jump = jump + 1
        _note(gathered, count, opens, link, -1, via, OUTSIDE, state)
        count += 1
    closes = read(topology.knots, group, stop) if stop < topology.lengths[group] else math.inf
    while jump < last and paths.times[u(jump)] <= closes:
        after = np.int32(paths.states[u(jump)])
        _note(gathered, count, paths.times[u(jump)], link, jump if via == NEAR else -1, via, state, after)
        state = after
        jump = jump + 1
        count = count + 1
    if closes < math.inf:
        _note(gathered, count, closes, link, -1, via, state, OUTSIDE)
        count += 1
    return opening, count


@inlined
def _sort(given: np.ndarray, count: int, into: np.ndarray, buckets: np.ndarray) -> None:
    """A stable sort by time: into as many even buckets as there are events, which leaves insertion little to do."""
    source = given
    if count > FEW_EVENTS:
        low = math.inf
        high = -math.inf
        for at in range(count):
            low = min(low, given[at]["time"])
            high = max(high, given[at]["time"])
            buckets[at + 1] = 0
        scale = (count - 0.5) / max(high - low, 1e-300)
        buckets[0] = 0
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
        event = source[at]
        place = at
        time = event["time"]
        link = event["link"]
        jump = event["jump"]
        via = event["via"]
        before = event["before"]
        after = event["after"]
        while place and into[u(place - 1)]["time"] > time:
            into[u(place)] = into[u(place - 1)]
            place -= 1
        _note(into, place, time, link, jump, via, before, after)

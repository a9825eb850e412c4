"""The jumps of a node's neighbours, and the openings and closings of its links, in order of time."""

import math

import numpy as np

from app.inference.gibbs.kernels.arrays import OUTSIDE, Paths, Topology, Workspace
from app.kernels.jit import inlined
from app.kernels.jit import unsigned as u

FEW_EVENTS = 12  # to sort by insertion alone


@inlined
def _note(events: np.ndarray, at: int, time: float, link: int, jump: int, before: int, after: int) -> None:
    event = events[u(at)]
    event["time"] = time
    event["link"] = link
    event["jump"] = jump
    event["before"] = before
    event["after"] = after


@inlined
def gather(topology: Topology, paths: Paths, node: int, workspace: Workspace) -> int:
    """Fill `events`, and return their number, or -1 if they do not fit."""
    gathered = workspace.gathered
    events = workspace.events
    knots = topology.knots[topology.group[node]]
    length = topology.lengths[topology.group[node]]
    opening = 0
    count = 0
    for link in range(topology.first[node], topology.first[node + 1]):
        each = topology.links[u(link)]
        other = u(each["other"])
        start = each["start"]
        stop = each["stop"]
        jump = paths.first[other]
        state = np.int32(paths.start[other])
        last = jump + paths.jumps[other]
        if opening + count + last - jump + 2 > len(events):
            return -1
        if start == 0:  # these come first, and need no sorting
            _note(events, opening, 0.0, link, -1, OUTSIDE, state)
            opening += 1
        else:
            while jump < last and paths.times[jump] <= knots[start]:
                state = np.int32(paths.states[jump])
                jump = jump + 1
            _note(gathered, count, knots[start], link, -1, OUTSIDE, state)
            count += 1
        closes = knots[stop] if stop < length else math.inf
        while jump < last and paths.times[u(jump)] <= closes:
            after = np.int32(paths.states[u(jump)])
            _note(gathered, count, paths.times[u(jump)], link, jump, state, after)
            state = after
            jump = jump + 1
            count = count + 1
        if stop < length:
            _note(gathered, count, closes, link, -1, state, OUTSIDE)
            count += 1
    _sort(gathered, count, events[opening:], workspace.buckets)
    return opening + count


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
        before = event["before"]
        after = event["after"]
        while place and into[u(place - 1)]["time"] > time:
            into[u(place)] = into[u(place - 1)]
            place -= 1
        _note(into, place, time, link, jump, before, after)

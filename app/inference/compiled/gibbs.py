"""Gibbs sweeps for contact rates: redraw one node's whole path, given all the others."""

import math

import numpy as np

from app.inference.compiled.node import Chain, backward, forward, new_chain, set_contact_rates, stay_and_share
from app.inference.compiled.runtime import Contacts, Links, Targets, inlined, kernel, unsigned

# Pressure is kept up by adding and subtracting weights. What is left of it below this share is rounding.
ROUNDING = 1e-11


@kernel
def sweep_tasks(
    first: int, last: int, targets: Targets, contacts: Contacts, outgoing: Links, initial: np.ndarray,
    potentials: np.ndarray, sweeps: int, counted_from: int, seeds: np.ndarray, paths: np.ndarray,
    marginals: np.ndarray,
) -> None:  # fmt: skip
    """A task is one chain of one group. `paths` is [chain, node, time]; `marginals` adds a state axis."""
    channels, num_steps = len(contacts.state_of), contacts.widths.shape[1]
    chain = new_chain(num_steps, targets)
    exit_slope = contacts.slope.sum(axis=2)
    hazard, drawn = np.empty((channels, num_steps)), np.empty(num_steps + 1, np.int8)
    for task in range(first, last):
        group, copy = divmod(task, len(paths))
        offset, end = contacts.first_node[group], contacts.first_node[group + 1]
        widths, length, path = contacts.widths[group], contacts.lengths[group], paths[copy]
        np.random.seed(seeds[task])  # numba's own generator, one per thread; NumPy's is untouched
        pressure = np.zeros((end - offset, channels, num_steps))
        for node in range(offset, end):
            _spread(contacts, outgoing, node, offset, path[node], 0, length, 1.0, pressure)
        for sweep in range(sweeps):
            for node in range(offset, end):
                set_contact_rates(chain, targets, contacts, node, pressure[node - offset], length)
                _set_factor(chain, targets, contacts, outgoing, exit_slope, node, group, path, pressure, hazard)
                backward(chain, targets, widths, potentials[node], length)
                if sweep >= counted_from:
                    forward(chain, targets, initial[node], length)
                    _add_marginals(chain, targets, length, marginals[copy, node])
                if _draw(chain, targets, initial[node], length, drawn):
                    _replace(contacts, outgoing, node, offset, path[node], drawn, length, pressure)


@kernel
def _spread(
    contacts: Contacts, outgoing: Links, node: int, offset: int, path: np.ndarray, start: int, stop: int, sign: float,
    pressure: np.ndarray,
) -> None:  # fmt: skip
    """Add or remove the pressure that a node exerts during some steps."""
    state_of, (first, each, weights) = contacts.state_of, outgoing
    while start < stop:
        until = start + 1
        while until < stop and path[until] == path[start]:
            until += 1
        for channel in range(len(state_of)):
            if state_of[channel] == path[start]:
                for link in range(first[node], first[node + 1]):
                    weight, other = weights[link, channel], each[link]["other"] - offset
                    opens, closes = max(start, each[link]["start"]), min(until, each[link]["stop"])
                    for step in range(unsigned(opens), unsigned(closes)):
                        value = pressure[other, channel, step] + sign * weight
                        pressure[other, channel, step] = value if value > ROUNDING * weight else 0.0
        start = until


@kernel
def _replace(
    contacts: Contacts, outgoing: Links, node: int, offset: int, path: np.ndarray, drawn: np.ndarray, length: int,
    pressure: np.ndarray,
) -> None:  # fmt: skip
    step = 0
    while step < length:
        stop = step
        while stop < length and path[stop] != drawn[stop]:
            stop += 1
        if stop > step:
            _spread(contacts, outgoing, node, offset, path, step, stop, -1.0, pressure)
            _spread(contacts, outgoing, node, offset, drawn, step, stop, 1.0, pressure)
        step = stop + 1
    for time in range(len(path)):
        path[time] = drawn[min(time, length)]


@kernel
def _set_factor(
    chain: Chain, targets: Targets, contacts: Contacts, outgoing: Links, exit_slope: np.ndarray, node: int, group: int,
    path: np.ndarray, pressure: np.ndarray, hazard: np.ndarray,
) -> None:  # fmt: skip
    """The probability of the neighbours' steps, for each state that this node could be in."""
    base, slope, state_of, _, first_node, widths, lengths = contacts
    first, each, weights = outgoing
    factor, offset, length = chain.factor, first_node[group], lengths[group]
    factor[:] = 1.0
    hazard[:] = 0.0
    for link in range(first[node], first[node + 1]):
        other, start, stop = each[link]["other"], each[link]["start"], min(each[link]["stop"], length)
        theirs, row = path[other], min(other, len(base) - 1)
        while start < stop:
            source, step = theirs[start], start
            while step < stop and theirs[unsigned(step + 1)] == source:
                step += 1
            sensitive = False
            for channel in range(len(hazard)):
                added = weights[link, channel] * exit_slope[row, source, channel]
                if added > 0:
                    sensitive = True
                    for stayed in range(unsigned(start), unsigned(step)):
                        hazard[channel, stayed] += added
            start = step + 1
            if step == stop or not sensitive:
                continue
            own, largest = path[node, step], 1e-300
            for state in range(len(targets)):
                total, taken = 0.0, 0.0
                for exit in range(len(targets[0])):
                    rate = base[row, source, exit]
                    for channel in range(len(hazard)):
                        weight = weights[link, channel]
                        rest = pressure[other - offset, channel, step] - weight * (state_of[channel] == own)
                        rest = rest if rest > ROUNDING * weight else 0.0
                        rate += slope[row, source, exit, channel] * (rest + weight * (state_of[channel] == state))
                    total += rate
                    taken += rate * (targets[source][exit] == theirs[step + 1])
                factor[step, state] *= taken * stay_and_share(total, widths[group, step])[1]
                largest = max(largest, factor[step, state])
            for state in range(len(targets)):
                factor[step, state] /= largest
    for channel, state in enumerate(state_of):
        for step in range(length):
            factor[step, state] *= _survival(hazard[channel, step], widths[group, step])


@inlined
def _survival(rate: float, width: float) -> float:
    return stay_and_share(rate, width)[0] if rate * width < 0.25 else math.exp(-min(rate * width, 600.0))


@kernel
def _draw(chain: Chain, targets: Targets, initial: np.ndarray, length: int, drawn: np.ndarray) -> bool:
    """Sample forwards. False if the node has no path of representable probability, and should keep its own."""
    rates, stay, per_rate, _, fit, _, ahead, _ = chain
    total, state = 0.0, -1
    for candidate in range(len(targets)):
        weight = initial[candidate] * ahead[0, candidate]
        total += weight
        if weight > 0 and np.random.random() * total < weight:
            state = candidate
    if state < 0:
        return False
    drawn[0] = state
    # One draw settles how long a stay lasts: it ends when the chance of having stayed falls to that draw.
    threshold, stayed = np.random.random(), 1.0
    for step in range(length):
        stayed *= stay[step, state] * ahead[step + 1, state] / fit[step, state]
        if stayed <= threshold:
            source, total = state, 0.0
            for exit in range(len(targets[0])):
                weight = rates[step, source, exit] * per_rate[step, source] * ahead[step + 1, targets[source][exit]]
                total += weight
                if weight > 0 and np.random.random() * total < weight:
                    state = targets[source][exit]
            threshold, stayed = np.random.random(), 1.0
        drawn[step + 1] = state
    return True


@kernel
def _add_marginals(chain: Chain, targets: Targets, length: int, into: np.ndarray) -> None:
    marginals = chain.marginals
    for time in range(length + 1):
        for state in range(len(targets)):
            into[time, state] += marginals[time, state]

"""Gibbs sweeps for contact rates: redraw one node's whole path, given all the others. Each lane is a chain."""

import numpy as np

from app.inference.kernel_inputs import Contacts, Links
from app.inference.smc.kernels.draws import new_stream, uniform
from app.inference.smc.kernels.node import (
    TINY,
    Chain,
    backward,
    forward,
    new_chain,
    set_contact_rates,
    start,
    stay_and_share,
)
from app.kernels import Targets
from app.kernels.arrays import aligned, fill
from app.kernels.jit import inlined, kernel, part, unsigned
from app.kernels.lanes import (
    WIDTH,
    Lanes,
    anywhere,
    double,
    get,
    lane_numbers,
    larger,
    put,
    read,
    single,
    small,
    summed,
    where,
)
from app.kernels.rate import contact_rate

# Pressure is kept up by adding and subtracting weights, in float64. What is left below this share is rounding.
ROUNDING = 1e-11


@kernel
def sweep_tasks(
    first: int, last: int, targets: Targets, contacts: Contacts, outgoing: Links, initial: np.ndarray,
    potentials: np.ndarray, sweeps: int, counted_from: int, chains: int, seeds: np.ndarray, paths: np.ndarray,
    marginals: np.ndarray,
) -> None:  # fmt: skip
    """A task is one block of chains of one group.

    `paths` is [block, node, time, lane], and `marginals`, summed over the lanes, [block, node, time, state].
    """
    channels, num_steps = len(contacts.state_of), contacts.widths.shape[1]
    chain, hazard = new_chain(num_steps, targets), aligned((channels, num_steps, WIDTH))
    drawn, nowhere = aligned((num_steps + 1, WIDTH), np.int8), aligned((num_steps + 1, WIDTH), np.int8)
    fill(nowhere, -1)
    changes, widths = (
        (aligned((num_steps,), np.int64), aligned((num_steps, WIDTH), np.float64)),
        aligned((num_steps,)),
    )
    scratch = hazard, changes[0], aligned((channels, 1, WIDTH)), aligned((contacts.table.shape[1],))
    largest = 0
    for task in range(first, last):
        largest = max(largest, contacts.first_node[task // len(paths) + 1] - contacts.first_node[task // len(paths)])
    pressure = aligned((largest, channels, num_steps, WIDTH), np.float64)
    for task in range(first, last):
        group, block = divmod(task, len(paths))
        offset, end = contacts.first_node[group], contacts.first_node[group + 1]
        length, path, stream = contacts.lengths[group], paths[block], new_stream(seeds[task])
        fill(pressure[: end - offset], 0)
        for node in range(offset, end):
            _spread(contacts, outgoing, node, offset, nowhere, path[node], length, changes, pressure)
        for sweep in range(sweeps):
            for node in range(offset, end):
                row, own = min(node, len(contacts.table) - 1), path[node]
                for step in range(length):
                    widths[step] = contacts.widths[group, step] * (step >= contacts.entry[node])
                set_contact_rates(chain, targets, contacts.table, row, contacts.epochs, pressure[node - offset], length)
                _set_factor(chain, targets, contacts, outgoing, node, group, path, pressure, scratch)
                backward(chain, targets, widths, potentials[node], length)
                stuck = start(chain, targets, initial[node]) < TINY  # no path has a probability that a float32 holds
                if sweep >= counted_from:
                    forward(chain, targets, length)
                    _add_marginals(chain, targets, own, stuck, chains - block * WIDTH, length, marginals[block, node])
                _draw(chain, targets, own, stuck, length, stream, drawn)
                _spread(contacts, outgoing, node, offset, own, drawn, length, changes, pressure)
                for time in range(num_steps + 1):
                    put(own, time, get(drawn, min(time, length)))


@part
def _spread(
    contacts: Contacts, outgoing: Links, node: int, offset: int, before: np.ndarray, after: np.ndarray, length: int,
    changes: tuple[np.ndarray, np.ndarray], pressure: np.ndarray,
) -> None:  # fmt: skip
    """Replace the pressure that one path of a node exerts by that of another."""
    (first, each, weights), (steps, signs) = outgoing, changes
    for channel, state in enumerate(contacts.state_of):
        count = 0
        for step in range(length):
            was, now = get(before, step) == state, get(after, step) == state
            steps[count] = step
            put(signs, count, double(now) - double(was))
            count += anywhere(was ^ now)
        for link in range(first[node], first[node + 1]):
            weight, other = weights[link, channel], each[link]["other"] - offset
            opens, closes = each[link]["start"], each[link]["stop"]
            for change in range(count):
                step, sign = steps[change], get(signs, change)
                if opens <= step < closes:
                    value = get(pressure, other, channel, step) + sign * weight
                    put(pressure, other, channel, step, where(value > sign * (-ROUNDING * weight), value, 0.0))


@part
def _set_factor(
    chain: Chain, targets: Targets, contacts: Contacts, outgoing: Links, node: int, group: int, path: np.ndarray,
    pressure: np.ndarray, scratch: tuple[np.ndarray, ...],
) -> None:  # fmt: skip
    """The probability of the neighbours' steps, for each state that this node could be in."""
    table, epochs, state_of, _, first_node, widths, lengths = contacts
    hazard, steps, felt, added = scratch
    first, each, weights = outgoing
    factor, length = chain.factor, lengths[group]
    for step in range(length):
        for state in range(len(targets)):
            put(factor, step, state, 1.0)
    for channel in range(len(hazard)):
        for step in range(length):
            put(hazard, channel, step, 0.0)
    for link in range(first[node], first[node + 1]):
        other, opens, closes = each[link]["other"], each[link]["start"], min(each[link]["stop"], length)
        row = min(other, len(table) - 1)
        for source in range(len(targets)):
            count = 0  # of the steps in which some lane leaves `source`; a branch for each would be mispredicted
            for channel in range(len(hazard)):
                acts = False
                for epoch in range(len(added)):
                    added[epoch] = 0
                    for exit in range(len(targets[0])):
                        added[epoch] += weights[link, channel] * table[row, epoch, source, exit, channel + 1]
                    acts |= added[epoch] > 0
                if acts:
                    count = 0
                    for step in range(opens, closes):
                        here, after = get(path, other, step) == source, get(path, other, step + 1)
                        more = where(here & (after == source), get(added, read(epochs, step)), 0.0)
                        put(hazard, channel, step, get(hazard, channel, step) + more)
                        steps[unsigned(count)] = step
                        count += anywhere(here & (after != source))
            for step in steps[:count]:
                own, after = get(path, node, step), get(path, other, step + 1)
                jumped, largest = (get(path, other, step) == source) & (after != source), single(TINY)
                for state in range(len(targets)):
                    total, taken = single(0.0), single(0.0)
                    for channel, feeding in enumerate(state_of):
                        weight, now = (
                            get(weights, link, channel),
                            get(pressure, other - first_node[group], channel, step),
                        )
                        rest = single(now - where(own == feeding, weight, 0.0))
                        rest = where(rest > ROUNDING * weight, rest, 0.0)
                        put(felt, channel, 0, rest + weight * np.float32(feeding == state))
                    for exit in range(len(targets[0])):
                        rate = contact_rate(single(0.0), table, row, epochs[step], source, exit, felt, 0)
                        total += rate
                        taken += where(after == targets[source][exit], rate, 0.0)
                    chance = where(jumped, taken * stay_and_share(total, get(widths, group, step))[1], 1.0)
                    put(factor, step, state, get(factor, step, state) * chance)
                    largest = larger(largest, get(factor, step, state))
                for state in range(len(targets)):
                    put(factor, step, state, get(factor, step, state) * (1 / largest))
    for channel, state in enumerate(state_of):
        for step in range(length):
            survival = larger(stay_and_share(get(hazard, channel, step), get(widths, group, step))[0], 1e-30)
            put(factor, step, state, get(factor, step, state) * survival)


@inlined
def _pick(chosen: Lanes, mark: Lanes, chance: Lanes, option: int) -> tuple[Lanes, Lanes]:
    """The last possible option that starts below the mark wins, so rounding cannot pick an impossible one."""
    return where((chance > 0) & (mark >= 0), option, chosen), mark - chance


@part
def _draw(
    chain: Chain, targets: Targets, own: np.ndarray, stuck: Lanes, length: int, stream: np.ndarray, drawn: np.ndarray
) -> None:
    """Sample forwards. The lanes that are `stuck` keep their own path."""
    stay, jump = chain.stay, chain.jump
    states, mark = small(0), uniform(stream)
    for state in range(len(targets)):
        states, mark = _pick(states, mark, get(chain.marginals, 0, state), state)
    put(drawn, 0, where(stuck, get(own, 0), states))
    for step in range(length):
        draw, before = uniform(stream), states
        for source in range(len(targets)):
            chosen, mark = small(source), draw
            for exit in range(len(targets[0])):
                chosen, mark = _pick(chosen, mark, get(jump, step, source, exit), targets[source][exit])
            states = where(before == source, _pick(chosen, mark, get(stay, step, source), source)[0], states)
        put(drawn, step + 1, where(stuck, get(own, step + 1), states))


@part
def _add_marginals(
    chain: Chain, targets: Targets, own: np.ndarray, stuck: Lanes, used: int, length: int, into: np.ndarray
) -> None:
    marginals, counted = chain.marginals, lane_numbers() < used
    for time in range(length + 1):
        for state in range(len(targets)):
            value = where(stuck, single(get(own, time) == state), get(marginals, time, state))
            into[time, state] += summed(where(counted, value, 0.0))

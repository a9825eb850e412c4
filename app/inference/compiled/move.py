"""One step of the twisted proposal for contact rates, fused. `TwistedProposal` holds the torch reference."""

import math
from typing import NamedTuple

import numpy as np

from app.inference.compiled.node import stay_and_share
from app.inference.compiled.runtime import Contacts, Links, Targets, kernel, unsigned


class Side(NamedTuple):
    """A system's rates and potentials: those that propose, or those that set the weights."""

    base: np.ndarray  # row state exit
    slope: np.ndarray  # row state exit channel
    incoming: Links
    potentials: np.ndarray  # node time state


@kernel
def move_particles(
    first: int, last: int, targets: Targets, contacts: Contacts, proposing: Side, weighting: Side, lagged: bool,
    reweighed: bool, sites: np.ndarray, step: int, states: np.ndarray, scores: np.ndarray, draws: np.ndarray,
    moved: np.ndarray, gain: np.ndarray, log_sites: np.ndarray,
) -> None:  # fmt: skip
    """Move the particles of some groups from `states` to `moved`, both [node, particle].

    `sites` is the product part of the twist and `scores` the rest, neither as a logarithm; either may be empty.
    `gain` gets the log of prior over proposal times the potential, and `log_sites` the product part's new log.
    The two sides differ if `lagged`, and so do the weights of their links if `reweighed`.
    """
    count, channels, state_of, entry = states.shape[1], len(contacts.state_of), contacts.state_of, contacts.entry
    exits = len(targets[0])
    pressure, options = np.empty((2 * channels, count), np.float32), np.empty(exits)
    own = unsigned(channels if reweighed else 0)  # where the weighting side's pressure starts
    ratio, product = np.empty(count), np.empty(count)
    twist, ahead = np.ones(len(targets)), np.empty(len(targets))
    leads_to = np.array(targets)
    base, slope = proposing.base, proposing.slope
    for group in range(first, last):
        whole_width = contacts.widths[group, step]
        offset, end = contacts.first_node[group], contacts.first_node[group + 1]
        gain[group], log_sites[group], ratio[:], product[:] = 0.0, 0.0, 1.0, 1.0
        for node in range(offset, end):
            row, width = unsigned(min(node, len(base) - 1)), whole_width * np.float32(step >= entry[node])
            for state in range(len(targets)):
                if len(sites):
                    twist[state] = sites[node, step + 1, state]
                ahead[state] = twist[state] * proposing.potentials[node, step + 1, state]
            for channel in range(channels):
                feeding = np.int8(state_of[channel])
                _press(proposing.incoming, node, channel, step, states, feeding, pressure[channel])
                if reweighed:
                    _press(weighting.incoming, node, channel, step, states, feeding, pressure[channels + channel])
            for particle in range(count):
                state = unsigned(states[node, particle])
                total, pull = 0.0, 0.0
                for exit in range(exits):
                    rate = base[row, state, exit]
                    for channel in range(channels):
                        rate += slope[row, state, exit, channel] * pressure[channel, particle]
                    total += rate
                    options[exit] = rate * ahead[unsigned(leads_to[state, exit])]
                    if len(scores):
                        options[exit] *= scores[node, particle, exit]
                    pull += options[exit]
                stay, share = stay_and_share(total, width)
                normaliser = stay * ahead[state] + share * pull
                draw, taken, target, chosen = draws[node, particle] * normaliser, -1, state, stay * ahead[state]
                if draw < share * pull:
                    for exit in range(exits):
                        if options[exit] > 0 and draw >= 0:
                            taken, target, chosen = exit, unsigned(leads_to[state, exit]), share * options[exit]
                        draw -= share * options[exit]
                if lagged or taken >= 0:
                    total, rate_taken = 0.0, 0.0
                    for exit in range(exits):
                        rate = weighting.base[row, state, exit]
                        for channel in range(channels):
                            pressed = pressure[own + unsigned(channel), particle]
                            rate += weighting.slope[row, state, exit, channel] * pressed
                        total += rate
                        rate_taken += rate * (exit == taken)
                    stay, share = stay_and_share(total, width)
                    stay = stay if taken < 0 else share * rate_taken
                moved[node, particle] = target
                ratio[particle] *= (
                    stay * weighting.potentials[node, step + 1, target] * normaliser / max(chosen, 1e-300)
                )
                product[particle] *= twist[target]
            # Products are cheaper than logarithms. Four nodes' factors cannot leave the range of a double.
            if node % 4 == 3 or node == end - 1:
                for particle in range(count):
                    if node == end - 1 or not (1e-100 < ratio[particle] < 1e100 and product[particle] > 1e-100):
                        gain[group, particle] += np.log(ratio[particle])
                        log_sites[group, particle] += math.log(product[particle])
                        ratio[particle], product[particle] = 1.0, 1.0


@kernel
def _press(
    incoming: Links, node: int, channel: int, step: int, states: np.ndarray, state: int, into: np.ndarray
) -> None:
    first, each, weights = incoming
    into[:] = 0
    for link in range(first[node], first[node + 1]):
        if each[link]["start"] <= step < each[link]["stop"]:
            weight, other = weights[link, channel], unsigned(each[link]["other"])
            for particle in range(len(into)):
                into[particle] += weight * np.float32(states[other, particle] == state)

"""The guide's passes, compiled. `app.inference.guide` holds the torch reference."""

import numpy as np
import torch
from torch import Tensor

from app.inference.compiled.node import LEAST_MARGINAL, Chain, backward, forward, new_chain, set_contact_rates
from app.inference.compiled.runtime import (
    Contacts,
    Links,
    Targets,
    array,
    as_targets,
    contacts_of,
    in_parallel,
    kernel,
    links_of,
    unsigned,
)
from app.model.batch import Batch
from app.model.declared import ContactRates

# Contacts start out absent. From even marginals the iteration can settle on an outbreak that the results deny.
FIRST_MARGINAL = 0.001
DAMPING = 0.5  # undamped feedback oscillates where results are few
SETTLED = 0.01  # a group is done when no marginal of a contact state moves by more than this


def smooth_frozen(
    rates: Tensor, widths: Tensor, targets: Tensor, initial: Tensor, potentials: Tensor, factor: Tensor
) -> tuple[Tensor, Tensor, Tensor, Tensor]:
    """One pass over all nodes at given rates: twist, marginals, log evidence and its derivative in the rates."""
    outputs = [np.empty(shape, np.float32) for shape in (potentials.shape, potentials.shape, len(rates), rates.shape)]
    inputs = [array(tensor) for tensor in (rates, widths, initial, potentials, factor)]
    in_parallel(_smooth_frozen, np.ones(len(rates)), as_targets(targets), *inputs, *outputs)
    twist, marginals, evidence, sensitivity = (torch.from_numpy(output).to(rates.dtype) for output in outputs)
    return twist, marginals, evidence, sensitivity


def smooth_contacts(
    rates: ContactRates, batch: Batch, initial: Tensor, potentials: Tensor, iterations: int
) -> tuple[Tensor, Tensor, Tensor]:
    """All iterations for contact rates. Each node sees its neighbours' newest marginals, so few are needed."""
    outputs = [np.empty(shape, np.float32) for shape in (potentials.shape, potentials.shape, len(initial))]
    contacts = contacts_of(rates, batch)
    incoming, outgoing = links_of(rates, batch, outgoing=False), links_of(rates, batch, outgoing=True)
    arguments = as_targets(rates.targets), contacts, incoming, outgoing, array(initial), array(potentials), iterations
    in_parallel(_smooth_contacts, np.diff(contacts.first_node) * (contacts.lengths + 1), *arguments, *outputs)
    twist, marginals, evidence = (torch.from_numpy(output).to(batch.dtype) for output in outputs)
    return twist, marginals, evidence


@kernel
def _smooth_frozen(
    first: int, last: int, targets: Targets, rates: np.ndarray, widths: np.ndarray, initial: np.ndarray,
    potentials: np.ndarray, factor: np.ndarray, twist: np.ndarray, marginals: np.ndarray, evidence: np.ndarray,
    sensitivity: np.ndarray,
) -> None:  # fmt: skip
    length = rates.shape[1]
    chain = new_chain(length, targets)
    for node in range(first, last):
        for step in range(length):
            for state in range(len(targets)):
                chain.factor[step, state] = factor[node, step, state]
                for exit in range(len(targets[0])):
                    chain.rates[step, state, exit] = rates[node, step, state, exit]
        log_total = backward(chain, targets, widths[node], potentials[node], length)
        log_total += forward(chain, targets, initial[node], length)
        evidence[node] = log_total - _store(chain, targets, length, twist[node], marginals[node])
        for state in range(len(targets)):
            _sensitivity(chain, targets, widths[node], state, length, sensitivity[node])


@kernel
def _smooth_contacts(
    first: int, last: int, targets: Targets, contacts: Contacts, incoming: Links, outgoing: Links,
    initial: np.ndarray, potentials: np.ndarray, iterations: int, twist: np.ndarray, marginals: np.ndarray,
    evidence: np.ndarray,
) -> None:  # fmt: skip
    channels, num_steps = len(contacts.state_of), contacts.widths.shape[1]
    chain = new_chain(num_steps, targets)
    pressure, feedback = np.empty((channels, num_steps), np.float32), np.empty((channels, num_steps), np.float32)
    sensitivity = np.zeros(chain.rates.shape, np.float32)
    for group in range(first, last):
        offset, end = contacts.first_node[group], contacts.first_node[group + 1]
        widths, length = contacts.widths[group], contacts.lengths[group]
        # What each node sends along its edges: its marginals, and the derivative of its evidence in its pressure.
        present = np.full((end - offset, channels, num_steps), FIRST_MARGINAL, np.float32)
        pull = np.zeros((end - offset, channels, num_steps), np.float32)
        change = 0.0 if end - offset == 1 else 1.0
        for iteration in range(iterations):
            final = iteration == iterations - 1 or change < SETTLED
            change = 0.0
            for node in range(offset, end):
                _gather(incoming, node, offset, present, length, pressure)
                _gather(outgoing, node, offset, pull, length, feedback)
                set_contact_rates(chain, targets, contacts, node, pressure, length)
                _set_factor(chain, contacts, feedback, length)
                log_total = backward(chain, targets, widths, potentials[node], length)
                log_total += forward(chain, targets, initial[node], length)
                if final:
                    evidence[node] = log_total - _store(chain, targets, length, twist[node], marginals[node])
                change = max(change, _send_marginals(chain, contacts, length, present[node - offset]))
                _send_pull(chain, targets, contacts, node, widths, length, sensitivity, pull[node - offset])
            if final:
                break


@kernel
def _gather(links: Links, node: int, offset: int, sent: np.ndarray, length: int, total: np.ndarray) -> None:
    first, each, weights = links
    for channel in range(len(total)):
        into = total[channel]
        into[:] = 0
        for link in range(first[node], first[node + 1]):
            weight, values = weights[link, channel], sent[each[link]["other"] - offset, channel]
            for step in range(unsigned(each[link]["start"]), unsigned(min(each[link]["stop"], length))):
                into[step] += weight * values[step]


@kernel
def _set_factor(chain: Chain, contacts: Contacts, feedback: np.ndarray, length: int) -> None:
    factor, state_of = chain.factor, contacts.state_of
    for channel, state in enumerate(state_of):
        if channel + 1 < len(state_of) and state_of[channel + 1] == state:
            for step in range(length):  # a state's last channel gets the feedback of them all
                feedback[channel + 1, step] += feedback[channel, step]
        else:
            for step in range(length):
                value = feedback[channel, step]
                factor[step, state] = 1 + value if value > 0 else 1 / (1 - value)


@kernel
def _send_marginals(chain: Chain, contacts: Contacts, length: int, present: np.ndarray) -> float:
    marginals, change = chain.marginals, 0.0
    for channel, state in enumerate(contacts.state_of):
        for step in range(length):
            value = marginals[step, state] + LEAST_MARGINAL
            change = max(change, abs(value - present[channel, step]))
            present[channel, step] = value
    return change


@kernel
def _send_pull(
    chain: Chain, targets: Targets, contacts: Contacts, node: int, widths: np.ndarray, length: int,
    sensitivity: np.ndarray, pull: np.ndarray,
) -> None:  # fmt: skip
    pull *= 1 - DAMPING
    row = min(node, len(contacts.slope) - 1)
    for state in range(len(targets)):
        if contacts.slope[row, state].sum() > 0:
            _sensitivity(chain, targets, widths, state, length, sensitivity)
            for exit in range(len(targets[0])):
                for channel in range(len(pull)):
                    slope = DAMPING * contacts.slope[row, state, exit, channel]
                    for step in range(length):
                        pull[channel, step] += slope * sensitivity[step, state, exit]


@kernel
def _sensitivity(chain: Chain, targets: Targets, widths: np.ndarray, state: int, length: int, into: np.ndarray) -> None:
    """``marginal * d log(fit) / d rate`` for each exit of one state."""
    rates, stay, per_rate, _, fit, _, ahead, marginals = chain
    for step in range(length):
        total, pull = 0.0, 0.0
        for exit in range(len(targets[0])):
            total += rates[step, state, exit]
            pull += rates[step, state, exit] * ahead[step + 1, targets[state][exit]]
        lost, share = widths[step] * stay[step, state], per_rate[step, state]
        common = (lost - share) * pull / max(total, 1e-300) - lost * ahead[step + 1, state]
        mass = marginals[step, state] / max(fit[step, state], 1e-30)
        for exit in range(len(targets[0])):
            into[step, state, exit] = mass * (common + share * ahead[step + 1, targets[state][exit]])


@kernel
def _store(chain: Chain, targets: Targets, length: int, twist: np.ndarray, marginals: np.ndarray) -> float:
    """Copy the results out, through the padding. Returns the expected log feedback, which is no evidence."""
    expected = 0.0
    for time in range(len(twist)):
        for state in range(len(targets)):
            twist[time, state] = chain.twist[min(time, length), state]
            marginals[time, state] = chain.marginals[min(time, length), state]
            if time < length and chain.factor[time, state] != 1:
                expected += chain.marginals[time, state] * np.log(np.float32(chain.factor[time, state]))
    return expected

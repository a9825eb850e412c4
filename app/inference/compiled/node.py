"""One node as a Markov chain with the others held fixed: the passes that the guide and the sweeps share."""

import math
from typing import NamedTuple

import numpy as np

from app.inference.compiled.runtime import Contacts, Targets, inlined, kernel

LEAST_MARGINAL = 1e-9  # keeps a contact jump possible while the neighbours' marginals are still wrong


class Chain(NamedTuple):
    """Scratch space. The probability of an exit is ``rates * per_rate``."""

    rates: np.ndarray  # step state exit
    stay: np.ndarray  # step state
    per_rate: np.ndarray  # step state
    factor: np.ndarray  # step state: the effect of the node's state on the others
    fit: np.ndarray  # step state: sum_v K(u, v) ahead[v] at the step's end
    twist: np.ndarray  # time state
    ahead: np.ndarray  # time state: twist times potential
    marginals: np.ndarray  # time state


@kernel
def new_chain(num_steps: int, targets: Targets) -> Chain:
    steps, times = (num_steps, len(targets)), (num_steps + 1, len(targets))
    rates = np.zeros((num_steps, len(targets), len(targets[0])))
    return Chain(
        rates, np.ones(steps), np.ones(steps), np.ones(steps), np.ones(steps), np.ones(times), np.ones(times),
        np.ones(times),
    )  # fmt: skip


@inlined
def stay_and_share(total: float, width: float) -> tuple[float, float]:
    """``exp(-h)`` and ``(1 - exp(-h)) / total`` for ``h = total * width``."""
    h = total * width
    if h < 0.25:  # the series is good to 1e-10 here, and faster than the exponential
        ratio = 1 - h * (
            1 / 2 - h * (1 / 6 - h * (1 / 24 - h * (1 / 120 - h * (1 / 720 - h * (1 / 5040 - h / 40320)))))
        )
        return 1 - h * ratio, width * ratio
    stay = math.exp(-h)
    return stay, (1 - stay) / total


@kernel
def set_contact_rates(
    chain: Chain, targets: Targets, contacts: Contacts, node: int, pressure: np.ndarray, length: int
) -> None:
    rates, base, slope = chain.rates, contacts.base, contacts.slope
    row, entry = min(node, len(base) - 1), contacts.entry[node]
    for state in range(len(targets)):
        for exit in range(len(targets[0])):
            rate = base[row, state, exit]
            for step in range(length):
                rates[step, state, exit] = rate
            for step in range(entry):  # no link holds during these
                rates[step, state, exit] = 0.0
            for channel in range(len(pressure)):
                rate = slope[row, state, exit, channel]
                if rate > 0:
                    for step in range(length):
                        rates[step, state, exit] += rate * max(pressure[channel, step], 0.0)


@kernel
def backward(chain: Chain, targets: Targets, widths: np.ndarray, potentials: np.ndarray, length: int) -> float:
    """Fill the kernel, `fit`, `twist` and `ahead`. Returns the log of the scale divided out of the twist."""
    rates, stay, per_rate, factor, fit, twist, ahead, _ = chain
    scale, log_scale = 1.0, 0.0
    for state in range(len(targets)):
        twist[length, state], ahead[length, state] = 1.0, potentials[length, state]
    for step in range(length - 1, -1, -1):
        largest = 0.0
        for state in range(len(targets)):
            total, pull = 0.0, 0.0
            for exit in range(len(targets[0])):
                total += rates[step, state, exit]
                pull += rates[step, state, exit] * ahead[step + 1, targets[state][exit]]
            stays, share = stay_and_share(total, widths[step])
            value = stays * ahead[step + 1, state] + share * pull
            stay[step, state], per_rate[step, state], fit[step, state] = stays, share, value
            twist[step, state] = value * factor[step, state]
            largest = max(largest, twist[step, state])
        inverse = 1 / max(largest, 1e-300)
        for state in range(len(targets)):
            twist[step, state] *= inverse
            ahead[step, state] = twist[step, state] * potentials[step, state]
        scale *= largest
        if not 1e-100 < scale < 1e100:
            scale, log_scale = 1.0, log_scale + np.log(scale)
    return log_scale + np.log(scale)


@kernel
def forward(chain: Chain, targets: Targets, initial: np.ndarray, length: int) -> float:
    """Fill `marginals`. Returns the log of the normaliser at the start."""
    rates, stay, per_rate, _, fit, _, ahead, marginals = chain
    total = 0.0
    for state in range(len(targets)):
        total += initial[state] * ahead[0, state]
    for state in range(len(targets)):
        marginals[0, state] = initial[state] * ahead[0, state] / max(total, 1e-300)
    for step in range(length):
        for state in range(len(targets)):
            marginals[step + 1, state] = 0.0
        for state in range(len(targets)):
            mass = marginals[step, state] * (1 / max(fit[step, state], 1e-300))
            marginals[step + 1, state] += mass * stay[step, state] * ahead[step + 1, state]
            for exit in range(len(targets[0])):
                target = targets[state][exit]
                jump = rates[step, state, exit] * per_rate[step, state] * ahead[step + 1, target]
                marginals[step + 1, target] += mass * jump
    return np.log(total)

"""One node as a Markov chain with the others held fixed: the guide's forward-backward pass.

Every array here ends in an axis of lanes.
"""

from typing import NamedTuple

import numpy as np

from app.kernels import Targets
from app.kernels.arrays import aligned
from app.kernels.jit import allocating, inlined, part
from app.kernels.lanes import WIDTH, Lanes, anywhere, exp, from_bits, get, larger, put, single, to_bits, where

TINY = 1e-37  # the least divisor: its inverse is still a float32


class NodeChain(NamedTuple):
    """What a pass reads, what it works in, and what it finds."""

    initial: np.ndarray  # state
    potentials: np.ndarray  # time state
    widths: np.ndarray  # step
    rates: np.ndarray  # step state exit
    factor: np.ndarray  # step state: the effect of the node's state on the others
    stay: np.ndarray  # step state: the probability of staying, given all the results
    jump: np.ndarray  # step state exit: that of each exit
    scale: np.ndarray  # step: what was divided out of the twist
    twist: np.ndarray  # time state
    ahead: np.ndarray  # time state: twist times potential
    marginals: np.ndarray  # time state
    sensitivity: np.ndarray  # step state exit: see `set_sensitivity`


@allocating
def new_chain(num_steps: int, targets: Targets) -> NodeChain:
    steps = (num_steps, len(targets), WIDTH)
    times = (num_steps + 1, len(targets), WIDTH)
    exits = (num_steps, len(targets), len(targets[0]), WIDTH)
    widths = (num_steps, WIDTH)
    return NodeChain(
        aligned(steps[1:]), aligned(times), aligned(widths), aligned(exits), aligned(steps), aligned(steps),
        aligned(exits), aligned(widths), aligned(times), aligned(times), aligned(times), aligned(exits),
    )  # fmt: skip


@inlined
def stay_and_share(total: Lanes, width: Lanes) -> tuple[Lanes, Lanes]:
    """``exp(-h)`` and ``(1 - exp(-h)) / total`` for ``h = total * width``."""
    h = total * width
    square = h * h
    tail = (1 / 120 - h * (1 / 720)) + square * (
        (1 / 5040 - h * (1 / 40320)) + square * (1 / 362880 - h * (1 / 3628800))
    )
    ratio = (1 - h * 0.5) + square * ((1 / 6 - h * (1 / 24)) + square * tail)  # exact in float32 up to 1
    stay = 1 - h * ratio
    share = ratio * width
    if anywhere(h > 1):
        stay = where(h > 1, exp(0 - h), stay)
        share = where(h > 1, (1 - stay) / total, share)
    return stay, share


@inlined
def quick_log(value: Lanes) -> Lanes:
    """Of a float32 that is 0 or at least TINY, as ``exponent * log 2 + 2 atanh(s)`` with a small s."""
    bits = to_bits(value) + (0x3F800000 - 0x3F3504F3)  # so that the mantissa lies between the roots of 1/2 and 2
    mantissa = from_bits((bits & 0x007FFFFF) + 0x3F3504F3)
    s = (mantissa - 1) / (mantissa + 1)
    square = s * s
    series = s * (2 + square * (2 / 3 + square * (2 / 5 + square * (2 / 7 + square * (2 / 9)))))
    return where(value > 0, (single(bits >> 23) - 127) * np.log(2) + series, -np.inf)


@part
def forward_backward(chain: NodeChain, targets: Targets, length: int) -> Lanes:
    """Fill the twist and the marginals over `length` steps. Returns the normaliser of the first marginals."""
    initial, potentials, widths, rates, factor, stay, jump, scale, twist, ahead, marginals, _ = chain
    for state in range(len(targets)):
        put(twist, length, state, 1.0)
        put(ahead, length, state, get(potentials, length, state))
    for step in range(length - 1, -1, -1):
        largest = single(0.0)
        for state in range(len(targets)):
            total, pull = _leaving(chain, targets, step, state)
            stays, share = stay_and_share(total, get(widths, step))
            stays *= get(ahead, step + 1, state)
            fit = stays + share * pull
            inverse = 1 / larger(fit, TINY)
            put(stay, step, state, stays * inverse)
            for exit in range(len(targets[0])):
                option = share * get(rates, step, state, exit) * get(ahead, step + 1, targets[state][exit])
                put(jump, step, state, exit, option * inverse)
            fit *= get(factor, step, state)
            put(twist, step, state, fit)
            largest = larger(largest, fit)
        put(scale, step, largest)
        inverse = 1 / larger(largest, TINY)
        for state in range(len(targets)):
            value = get(twist, step, state) * inverse
            put(twist, step, state, value)
            put(ahead, step, state, value * get(potentials, step, state))

    normaliser = single(0.0)
    for state in range(len(targets)):
        normaliser += get(initial, state) * get(ahead, 0, state)
    for state in range(len(targets)):
        put(marginals, 0, state, get(initial, state) * get(ahead, 0, state) / larger(normaliser, TINY))
    for step in range(length):
        for state in range(len(targets)):
            put(marginals, step + 1, state, get(marginals, step, state) * get(stay, step, state))
        for state in range(len(targets)):
            for exit in range(len(targets[0])):
                target = targets[state][exit]
                flow = get(marginals, step, state) * get(jump, step, state, exit)
                put(marginals, step + 1, target, get(marginals, step + 1, target) + flow)
    return normaliser


@part
def set_sensitivity(chain: NodeChain, targets: Targets, state: int, length: int) -> None:
    """``marginal * d log(sum_v K(state, v) ahead[v]) / d rate`` for each exit of one state."""
    for step in range(length):
        total, pull = _leaving(chain, targets, step, state)
        width = get(chain.widths, step)
        own = get(chain.ahead, step + 1, state)
        stay, share = stay_and_share(total, width)
        common = (width * stay - share) * (pull / larger(total, 1e-30)) - width * stay * own
        mass = get(chain.marginals, step, state) / larger(stay * own + share * pull, 1e-30)
        for exit in range(len(targets[0])):
            later = get(chain.ahead, step + 1, targets[state][exit])
            put(chain.sensitivity, step, state, exit, mass * (common + share * later))


@inlined
def _leaving(chain: NodeChain, targets: Targets, step: int, state: int) -> tuple[Lanes, Lanes]:
    """The sum of a state's rates, and that sum weighted by what lies ahead of each exit."""
    total = pull = single(0.0)
    for exit in range(len(targets[0])):
        rate = get(chain.rates, step, state, exit)
        total += rate
        pull += rate * get(chain.ahead, step + 1, targets[state][exit])
    return total, pull

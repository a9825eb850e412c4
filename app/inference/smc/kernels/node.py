"""One node as a Markov chain with the others held fixed: the passes that the guide and the sweeps share.

Every array here ends in an axis of lanes. An input that is the same in all lanes may leave it out.
"""

from typing import NamedTuple

import numpy as np

from app.kernels import Targets
from app.kernels.arrays import aligned
from app.kernels.jit import allocating, inlined, part
from app.kernels.lanes import (
    WIDTH,
    Lanes,
    anywhere,
    exp,
    from_bits,
    get,
    larger,
    put,
    single,
    to_bits,
    where,
)
from app.kernels.rate import contact_rate

TINY = 1e-37  # the least divisor: its inverse is still a float32


class Chain(NamedTuple):
    """Scratch space."""

    rates: np.ndarray  # step state exit
    factor: np.ndarray  # step state: the effect of the node's state on the others
    stay: np.ndarray  # step state: the probability of staying, given all the results
    jump: np.ndarray  # step state exit: that of each exit
    scale: np.ndarray  # step: what was divided out of the twist
    twist: np.ndarray  # time state
    ahead: np.ndarray  # time state: twist times potential
    marginals: np.ndarray  # time state


@allocating
def new_chain(num_steps: int, targets: Targets) -> Chain:
    steps, times = (num_steps, len(targets), WIDTH), (num_steps + 1, len(targets), WIDTH)
    exits = num_steps, len(targets), len(targets[0]), WIDTH
    return Chain(
        aligned(exits), aligned(steps), aligned(steps), aligned(exits), aligned((num_steps, WIDTH)), aligned(times),
        aligned(times), aligned(times),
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
    stay, share = 1 - h * ratio, ratio * width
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


@inlined
def set_contact_rates(
    chain: Chain, targets: Targets, table: np.ndarray, row: int, epochs: np.ndarray, pressure: np.ndarray, length: int
) -> None:
    if len(pressure) == 1:  # the same call, but here the compiler drops the loop over the channels
        _set_contact_rates(chain.rates, targets, table, row, epochs, pressure, length)
    else:
        _set_contact_rates(chain.rates, targets, table, row, epochs, pressure, length)


@inlined
def _set_contact_rates(
    rates: np.ndarray, targets: Targets, table: np.ndarray, row: int, epochs: np.ndarray, pressure: np.ndarray,
    length: int,
) -> None:  # fmt: skip
    for step in range(length):
        epoch = epochs[step]
        for state in range(len(targets)):
            for exit in range(len(targets[0])):
                put(rates, step, state, exit, contact_rate(single(0.0), table, row, epoch, state, exit, pressure, step))


@part
def backward(chain: Chain, targets: Targets, widths: np.ndarray, potentials: np.ndarray, length: int) -> None:
    """From `rates` and `factor`, fill all but `marginals`."""
    rates, factor, stay, jump, scale, twist, ahead, _ = chain
    for state in range(len(targets)):
        put(twist, length, state, 1.0)
        put(ahead, length, state, get(potentials, length, state))
    for step in range(length - 1, -1, -1):
        largest = single(0.0)
        for state in range(len(targets)):
            total, pull = single(0.0), single(0.0)
            for exit in range(len(targets[0])):
                total += get(rates, step, state, exit)
                pull += get(rates, step, state, exit) * get(ahead, step + 1, targets[state][exit])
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


@inlined
def start(chain: Chain, targets: Targets, initial: np.ndarray) -> Lanes:
    """Fill the first `marginals`, and return their normaliser."""
    total = single(0.0)
    for state in range(len(targets)):
        total += get(initial, state) * get(chain.ahead, 0, state)
    for state in range(len(targets)):
        put(chain.marginals, 0, state, get(initial, state) * get(chain.ahead, 0, state) / larger(total, TINY))
    return total


@part
def forward(chain: Chain, targets: Targets, length: int) -> None:
    """Fill the later `marginals`."""
    stay, jump, marginals = chain.stay, chain.jump, chain.marginals
    for step in range(length):
        for state in range(len(targets)):
            put(marginals, step + 1, state, get(marginals, step, state) * get(stay, step, state))
        for state in range(len(targets)):
            for exit in range(len(targets[0])):
                target, flow = targets[state][exit], get(marginals, step, state) * get(jump, step, state, exit)
                put(marginals, step + 1, target, get(marginals, step + 1, target) + flow)

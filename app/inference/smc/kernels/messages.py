"""What the guide's nodes tell each other: their marginals, and the pull of their evidence."""

import numpy as np

from app.inference.kernel_inputs import LEAST_MARGINAL, Links
from app.inference.smc.kernels.node import (
    Chain,
    stay_and_share,
)
from app.kernels import Targets
from app.kernels.jit import part
from app.kernels.lanes import (
    WIDTH,
    Lanes,
    anywhere,
    get,
    lane_numbers,
    larger,
    put,
    single,
    where,
)


@part
def gather(links: Links, nodes: np.ndarray, offset: int, sent: np.ndarray, sums: np.ndarray) -> None:
    """Sum what each node's links bring. Here the lanes are steps: `sent` and `sums` end in [block, lane]."""
    first, each, weights = links
    for lane, node in enumerate(nodes):
        for channel in range(sent.shape[1]):
            for block in range(sent.shape[2]):
                put(sums, lane, channel, block, 0.0)
            for link in range(first[node], first[node + 1]):
                other, opens, closes = each[link]["other"] - offset, each[link]["start"], each[link]["stop"]
                weight = get(weights, link, channel)
                for block in range(sent.shape[2]):
                    steps = lane_numbers() + block * WIDTH
                    brought = where((steps >= opens) & (steps < closes), weight * get(sent, other, channel, block), 0.0)
                    put(sums, lane, channel, block, get(sums, lane, channel, block) + brought)


@part
def set_factor(chain: Chain, state_of: np.ndarray, feedback: np.ndarray, length: int) -> None:
    """That of a state which feeds no channel must be 1 already."""
    factor = chain.factor
    for channel, state in enumerate(state_of):
        first = channel == 0 or state_of[channel - 1] != state
        last = channel + 1 == len(state_of) or state_of[channel + 1] != state
        for step in range(length):
            value = get(feedback, channel, step) if first else get(factor, step, state) + get(feedback, channel, step)
            put(factor, step, state, where(value > 0, 1 + value, 1 / (1 - value)) if last else value)


@part
def send_marginals(chain: Chain, state_of: np.ndarray, length: int, present: np.ndarray) -> Lanes:
    """Returns each node's largest change."""
    marginals, change = chain.marginals, single(0.0)
    for channel, state in enumerate(state_of):
        for step in range(length):
            value, before = get(marginals, step, state) + LEAST_MARGINAL, get(present, channel, step)
            change = larger(change, larger(value - before, before - value))
            put(present, channel, step, value)
    return change


@part
def send_pull(
    chain: Chain, targets: Targets, table: np.ndarray, epochs: np.ndarray, widths: np.ndarray, length: int,
    share: float, slopes: np.ndarray, pull: np.ndarray,
) -> None:  # fmt: skip
    for channel in range(len(pull)):
        for step in range(length):
            put(pull, channel, step, get(pull, channel, step) * (1 - share))
    for state in range(len(targets)):
        known = False
        for exit in range(len(targets[0])):
            for channel in range(len(pull)):
                acts = False
                for epoch in range(table.shape[1]):
                    acts |= anywhere(get(table, 0, epoch, state, exit, channel + 1) > 0)
                if acts:
                    if not known:
                        set_sensitivity(chain, targets, widths, state, length, slopes)
                    known = True
                    for step in range(length):
                        weight = get(table, 0, epochs[step], state, exit, channel + 1) * share
                        put(pull, channel, step, get(pull, channel, step) + weight * get(slopes, step, state, exit))


@part
def set_sensitivity(
    chain: Chain, targets: Targets, widths: np.ndarray, state: int, length: int, into: np.ndarray
) -> None:
    """``marginal * d log(sum_v K(state, v) ahead[v]) / d rate`` for each exit of one state."""
    rates, ahead, marginals = chain.rates, chain.ahead, chain.marginals
    for step in range(length):
        total, pull, own = single(0.0), single(0.0), get(ahead, step + 1, state)
        for exit in range(len(targets[0])):
            total += get(rates, step, state, exit)
            pull += get(rates, step, state, exit) * get(ahead, step + 1, targets[state][exit])
        stay, share = stay_and_share(total, get(widths, step))
        lost = get(widths, step) * stay
        common = (lost - share) * (pull / larger(total, 1e-30)) - lost * own
        mass = get(marginals, step, state) / larger(stay * own + share * pull, 1e-30)
        for exit in range(len(targets[0])):
            put(into, step, state, exit, mass * (common + share * get(ahead, step + 1, targets[state][exit])))

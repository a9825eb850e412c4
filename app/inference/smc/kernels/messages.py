"""What the guide's nodes tell each other: their marginals, and the pull of their evidence.

Between passes these lie in tables with a row for each node, and a pass takes sixteen rows into its lanes.
"""

import numpy as np

from app.inference.kernel_inputs import LEAST_MARGINAL, NodeLinks
from app.inference.smc.kernels.node import NodeChain, set_sensitivity
from app.kernels import Targets
from app.kernels.arrays import as_matrix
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
    tile_into_lanes,
    tile_into_rows,
    where,
)


@part
def gather(links: NodeLinks, nodes: np.ndarray, offset: int, sent: np.ndarray, sums: np.ndarray) -> None:
    """Sum what each node's links bring. Here the lanes are steps: `sent` and `sums` end in [block, lane]."""
    first, each, weights = links
    for lane, node in enumerate(nodes):
        for channel in range(sent.shape[1]):
            for block in range(sent.shape[2]):
                put(sums, lane, channel, block, 0.0)
            for link in range(first[node], first[node + 1]):
                other = each[link]["other"] - offset
                opens = each[link]["start"]
                closes = each[link]["stop"]
                weight = get(weights, link, channel)
                for block in range(sent.shape[2]):
                    steps = lane_numbers() + block * WIDTH
                    brought = where((steps >= opens) & (steps < closes), weight * get(sent, other, channel, block), 0.0)
                    put(sums, lane, channel, block, get(sums, lane, channel, block) + brought)


@part
def set_factor(chain: NodeChain, state_of: np.ndarray, feedback: np.ndarray, length: int) -> None:
    """That of a state which feeds no channel must be 1 already."""
    factor = chain.factor
    for channel, state in enumerate(state_of):
        first = channel == 0 or state_of[channel - 1] != state
        last = channel + 1 == len(state_of) or state_of[channel + 1] != state
        for step in range(length):
            value = get(feedback, channel, step) if first else get(factor, step, state) + get(feedback, channel, step)
            put(factor, step, state, where(value > 0, 1 + value, 1 / (1 - value)) if last else value)


@part
def send_marginals(chain: NodeChain, state_of: np.ndarray, length: int, present: np.ndarray) -> Lanes:
    """Returns each node's largest change."""
    marginals = chain.marginals
    change = single(0.0)
    for channel, state in enumerate(state_of):
        for step in range(length):
            value = get(marginals, step, state) + LEAST_MARGINAL
            before = get(present, channel, step)
            change = larger(change, larger(value - before, before - value))
            put(present, channel, step, value)
    return change


@part
def send_pull(
    chain: NodeChain, targets: Targets, table: np.ndarray, epochs: np.ndarray, length: int, share: float,
    pull: np.ndarray,
) -> None:  # fmt: skip
    """Move `pull` by `share` of the way to the derivative of each node's evidence in its pressure."""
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
                        set_sensitivity(chain, targets, state, length)
                    known = True
                    for step in range(length):
                        weight = get(table, 0, epochs[step], state, exit, channel + 1) * share
                        slope = get(chain.sensitivity, step, state, exit)
                        put(pull, channel, step, get(pull, channel, step) + weight * slope)


@part
def into_lanes(table: np.ndarray, rows: np.ndarray, lanes: np.ndarray) -> None:
    """``lanes[..., k] = table[rows[k]]``"""
    _move(as_matrix(table, len(table), lanes.size // WIDTH), rows, as_matrix(lanes, lanes.size // WIDTH, WIDTH), True)


@part
def into_rows(table: np.ndarray, rows: np.ndarray, lanes: np.ndarray) -> None:
    """``table[rows[k]] = lanes[..., k]``"""
    _move(as_matrix(table, len(table), lanes.size // WIDTH), rows, as_matrix(lanes, lanes.size // WIDTH, WIDTH), False)


@part
def _move(table: np.ndarray, rows: np.ndarray, lanes: np.ndarray, inward: bool) -> None:
    if len(lanes) < WIDTH:
        for column in range(len(lanes)):
            for lane in range(WIDTH):
                if inward:
                    lanes[column, lane] = table[rows[lane], column]
                else:
                    table[rows[lane], column] = lanes[column, lane]
        return
    for column in range(0, len(lanes), WIDTH):  # the last tile overlaps the one before it
        if inward:
            tile_into_lanes(table, rows, lanes, min(column, len(lanes) - WIDTH))
        else:
            tile_into_rows(table, rows, lanes, min(column, len(lanes) - WIDTH))

"""The loop of Gillespie's direct method (1977), with the rates in a binary tree of sums.

A pool causes jumps by thinning (Lewis and Shedler, 1979), so an event never visits its members.
"""

from functools import partial
from typing import NamedTuple

import numpy as np

from app.kernels import Responses
from app.kernels.jit import inlined, kernel, part
from app.kernels.rate import contact_rate, felt

# Of a link, of a link, of a node, of an epoch and of a node. The first two are also the signs of their pressure.
OPENS, CLOSES, ENTERS, BEGINS, LEAVES = CHANGES = 1, -1, 0, 2, 3


class RateTables(NamedTuple):
    """The rates: see `ContactRates.short_table`."""

    table: np.ndarray  # row epoch state exit column
    rows: np.ndarray  # node
    targets: np.ndarray  # state exit
    feeds: np.ndarray  # channel state
    responses: Responses  # with dilutions of 0, if there are none


class OutLinks(NamedTuple):
    """The links by source."""

    first: np.ndarray  # node + 1
    source: np.ndarray  # link
    target: np.ndarray  # link
    weights: np.ndarray  # link channel


class PoolMembers(NamedTuple):
    """A pool for each channel that acts along it."""

    of: np.ndarray  # node membership: a pool, or -1
    channel: np.ndarray  # pool
    first: np.ndarray  # pool + 1: its members are at first[pool]:first[pool + 1]
    members: np.ndarray
    steepest: np.ndarray  # pool epoch: the greatest slope of a member
    infectivity: np.ndarray  # row epoch channel


class Present(NamedTuple):
    """The state of the simulation, which the kernel changes."""

    states: np.ndarray  # node
    holds: np.ndarray  # link
    entered: np.ndarray  # node
    gone: np.ndarray  # node
    epoch: np.ndarray  # 1
    pressure: np.ndarray  # channel node
    felt: np.ndarray  # channel node
    sources: np.ndarray  # channel node: how many add to the pressure
    pooled: np.ndarray  # pool: its pressure
    pooled_sources: np.ndarray  # pool
    tree: np.ndarray  # entry k is the sum of 2k and 2k + 1; the second half has the nodes' rates and the pools' bounds


class JumpLog(NamedTuple):
    """The jumps made so far, and room for more."""

    times: np.ndarray
    nodes: np.ndarray
    states: np.ndarray


@partial(kernel, _nrt=False)
def run(
    tables: RateTables, links: OutLinks, changes: tuple, pools: PoolMembers, now: Present, jumps: JumpLog,
    made: int, change: int, time: float, end: float, rng: np.random.Generator,
) -> tuple[int, int]:  # fmt: skip
    """Go on after `made` jumps and `change` changes, to the end or until `jumps` is full. Returns both counts."""
    change_times, change_kinds, changed_items = changes
    states = now.states
    epoch = now.epoch
    pooled = now.pooled
    tree = now.tree
    count = len(states)
    leaves = len(tree) // 2
    for node in range(0 if made else count):
        _act(tables, links, pools, now, node, 1)
    while made < len(jumps.times):
        time += rng.standard_exponential() / tree[1] if tree[1] > 0 else np.inf
        if change < len(change_times) and time > change_times[change]:
            # Waiting times have no memory, so the wait starts again under the new rates.
            _change(tables, links, pools, now, change_kinds[change], changed_items[change])
            time = change_times[change]
            change += 1
            continue
        if time > end:
            break
        entry = 1
        mark = rng.random() * tree[1]
        while entry < leaves:
            entry *= 2
            if mark >= tree[entry] and tree[entry + 1] > 0:
                mark -= tree[entry]
                entry += 1
        node = entry - leaves
        pool = node - count
        chosen = 0
        if pool >= 0:
            node = pools.members[pools.first[pool] + int(rng.random() * (pools.first[pool + 1] - pools.first[pool]))]
            mark = rng.random() * pools.steepest[pool, epoch[0]] * pooled[pool]
        for way in range(tables.table.shape[3]):
            share = _rate(tables, now, node, way)
            if pool >= 0:
                slope = tables.table[tables.rows[node], epoch[0], states[node], way, pools.channel[pool] + 1]
                others = pooled[pool] - _sent(tables, pools, now, node, pool)
                share = slope * others * (now.entered[node] and not now.gone[node])
            if share > 0 and mark >= 0:
                chosen = way
                mark -= share
        if pool >= 0 and mark >= 0:
            continue
        _act(tables, links, pools, now, node, -1)
        states[node] = tables.targets[states[node], chosen]
        _act(tables, links, pools, now, node, 1)
        jumps.times[made] = time
        jumps.nodes[made] = node
        jumps.states[made] = states[node]
        made += 1
    return made, change


@part
def _act(tables: RateTables, links: OutLinks, pools: PoolMembers, now: Present, node: int, sign: int) -> None:
    """Add the pressure of a node's present state, or take it away."""
    _press(tables, links, now, node, links.first[node], links.first[node + 1], sign)
    _join(tables, pools, now, node, sign)
    if sign > 0:
        _refresh(tables, now, node)


@inlined
def _change(tables: RateTables, links: OutLinks, pools: PoolMembers, now: Present, kind: int, item: int) -> None:
    if abs(kind) == OPENS:
        now.holds[item] = True
        _press(tables, links, now, links.source[item], item, item + 1, kind)
        now.holds[item] = kind == OPENS
    elif kind == LEAVES:
        _join(tables, pools, now, item, -1)
        now.gone[item] = True
    else:
        if kind == BEGINS:
            now.epoch[0] = item
            for pool in range(len(now.pooled)):
                now.pooled[pool] = 0.0
                now.pooled_sources[pool] = 0
        for node in range(len(now.states)) if kind == BEGINS else range(item, item + 1):
            now.entered[node] |= kind == ENTERS
            _join(tables, pools, now, node, 1)
            _refresh(tables, now, node)


@inlined
def _rate(tables: RateTables, now: Present, node: int, way: int) -> float:
    rate = contact_rate(0.0, tables.table, tables.rows[node], now.epoch[0], now.states[node], way, now.felt, node)
    return rate * now.entered[node]


@inlined
def _store(tree: np.ndarray, leaf: int, total: float) -> None:
    entry = len(tree) // 2 + leaf
    if tree[entry] != total:
        tree[entry] = total
        while entry > 1:
            entry //= 2
            tree[entry] = tree[2 * entry] + tree[2 * entry + 1]


@inlined
def _refresh(tables: RateTables, now: Present, node: int) -> None:
    for channel in range(len(tables.feeds)):
        pressure = now.pressure[channel, node]
        now.felt[channel, node] = felt(tables.responses, tables.rows[node], now.epoch[0], channel, pressure)
    total = 0.0
    for way in range(tables.table.shape[3]):
        total += _rate(tables, now, node, way)
    _store(now.tree, node, total)


@inlined
def _sent(tables: RateTables, pools: PoolMembers, now: Present, node: int, pool: int) -> float:
    channel = pools.channel[pool]
    feeds = tables.feeds[channel, now.states[node]] and now.entered[node] and not now.gone[node]
    return pools.infectivity[tables.rows[node], now.epoch[0], channel] if feeds else 0.0


@inlined
def _join(tables: RateTables, pools: PoolMembers, now: Present, node: int, sign: int) -> None:
    for membership in range(pools.of.shape[1]):
        pool = pools.of[node, membership]
        sent = _sent(tables, pools, now, node, pool) if pool >= 0 else 0.0
        if sent > 0:
            now.pooled_sources[pool] += sign
            now.pooled[pool] = max(now.pooled[pool] + sign * sent, 0.0) if now.pooled_sources[pool] else 0.0
            bound = (pools.first[pool + 1] - pools.first[pool]) * pools.steepest[pool, now.epoch[0]] * now.pooled[pool]
            _store(now.tree, len(now.states) + pool, bound)


@inlined
def _press(tables: RateTables, links: OutLinks, now: Present, node: int, first: int, last: int, sign: int) -> None:
    for channel in range(len(tables.feeds)):
        if tables.feeds[channel, now.states[node]]:
            for link in range(first, last):
                if now.holds[link] and links.weights[link, channel] > 0:
                    other = links.target[link]
                    now.sources[channel, other] += sign
                    # Rounding must leave no pressure behind when the last source has gone.
                    changed = max(now.pressure[channel, other] + sign * links.weights[link, channel], 0.0)
                    now.pressure[channel, other] = changed if now.sources[channel, other] else 0.0
                    _refresh(tables, now, other)

"""The loop of Gillespie's algorithm. A pool causes jumps by thinning, so an event never visits its members."""

import numpy as np

from app.compiled.jit import kernel
from app.compiled.rate import contact_rate

OPENS, CLOSES, ENTERS, BEGINS, LEAVES = 1, -1, 0, 2, 3  # the first two are also the signs of their pressure


@kernel
def run(
    states: np.ndarray, rates: tuple, graph: tuple, changes: tuple, pools: tuple, time: float, end: float,
    limit: int, rng: np.random.Generator,
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:  # fmt: skip
    table, rows, targets, state_of = rates
    first_link, owners, neighbours, weights, holds, present, gone = graph
    change_times, change_kinds, changed_items = changes
    pool_of, channel_of, first_member, members, steepest, infectivity = pools
    count, leaves = len(states), len(states) + len(channel_of)
    pooled, pool_sources = np.zeros(len(channel_of)), np.zeros(len(channel_of), dtype=np.int64)
    pressure, sources = np.zeros((len(state_of), count)), np.zeros((len(state_of), count), dtype=np.int64)
    epoch = np.zeros(1, dtype=np.int64)
    # Entry k is the sum of entries 2k and 2k + 1; the second half holds the nodes' exit rates, then the pools' bounds.
    tree = np.zeros(2 * leaves)

    def rate(node: int, way: int) -> float:
        return contact_rate(0.0, table, rows[node], epoch[0], states[node], way, pressure, node) * present[node]

    def store(leaf: int, total: float) -> None:
        entry = leaves + leaf
        if tree[entry] != total:
            tree[entry] = total
            while entry > 1:
                entry //= 2
                tree[entry] = tree[2 * entry] + tree[2 * entry + 1]

    def refresh(node: int) -> None:
        total = 0.0
        for way in range(table.shape[3]):
            total += rate(node, way)
        store(node, total)

    def sent(node: int, pool: int) -> float:
        feeds = state_of[channel_of[pool]] == states[node] and present[node] and not gone[node]
        return infectivity[rows[node], epoch[0], channel_of[pool]] if feeds else 0.0

    def join(node: int, sign: int) -> None:
        for pool in pool_of[node]:
            if pool >= 0 and sent(node, pool) > 0:
                pool_sources[pool] += sign
                pooled[pool] = max(pooled[pool] + sign * sent(node, pool), 0.0) if pool_sources[pool] else 0.0
                size = first_member[pool + 1] - first_member[pool]
                store(count + pool, size * steepest[pool, epoch[0]] * pooled[pool])

    def press(node: int, first: int, last: int, sign: int) -> None:
        for channel in range(len(state_of)):
            if state_of[channel] == states[node]:
                for link in range(first, last):
                    if holds[link] and weights[link, channel] > 0:
                        other = neighbours[link]
                        sources[channel, other] += sign
                        # Rounding must leave no pressure behind when the last source has gone.
                        changed = max(pressure[channel, other] + sign * weights[link, channel], 0.0)
                        pressure[channel, other] = changed if sources[channel, other] else 0.0
                        refresh(other)

    for node in range(count):
        press(node, first_link[node], first_link[node + 1], 1)
        join(node, 1)
        refresh(node)
    times: list[float] = []
    nodes, entered = [], []
    change = 0
    while len(times) <= limit:
        time += rng.standard_exponential() / tree[1] if tree[1] > 0 else np.inf
        if change < len(change_times) and time > change_times[change]:
            # Waiting times have no memory, so the wait starts again under the new rates.
            time, kind, item = change_times[change], change_kinds[change], changed_items[change]
            if kind == ENTERS:
                present[item] = True
                join(item, 1)
                refresh(item)
            elif kind == LEAVES:
                join(item, -1)
                gone[item] = True
            elif kind == BEGINS:
                epoch[0], pooled[:], pool_sources[:] = item, 0.0, 0
                for node in range(count):
                    join(node, 1)
                    refresh(node)
            else:
                holds[item] = True
                press(owners[item], item, item + 1, kind)
                holds[item] = kind == OPENS
            change += 1
            continue
        if time > end:
            break
        entry, mark = 1, rng.random() * tree[1]
        while entry < leaves:
            entry *= 2
            if mark >= tree[entry] and tree[entry + 1] > 0:
                mark -= tree[entry]
                entry += 1
        node, pool, chosen = entry - leaves, entry - leaves - count, 0
        if pool >= 0:
            node = members[rng.integers(first_member[pool], first_member[pool + 1])]
            mark = rng.random() * steepest[pool, epoch[0]] * pooled[pool]
        for way in range(table.shape[3]):
            share = rate(node, way)
            if pool >= 0:
                slope = table[rows[node], epoch[0], states[node], way, channel_of[pool] + 1]
                share = slope * (pooled[pool] - sent(node, pool)) * (present[node] and not gone[node])
            if share > 0 and mark >= 0:
                chosen, mark = way, mark - share
        if pool >= 0 and mark >= 0:
            continue
        press(node, first_link[node], first_link[node + 1], -1)
        join(node, -1)
        states[node] = targets[states[node], chosen]
        press(node, first_link[node], first_link[node + 1], 1)
        join(node, 1)
        refresh(node)
        times.append(time)
        nodes.append(node)
        entered.append(states[node])
    return np.array(times), np.array(nodes), np.array(entered)

"""How many contacts each node has in a layer, for the terms that are divided by a power of it."""

from dataclasses import replace
from itertools import combinations

import numpy as np
from jaxtyping import Float, Int

from app.model.declaration import layers_in, minus_log_degree
from app.model.study import Changing, Group


def with_dilution(groups: list[Group], layers: list[str | None]) -> list[Group]:
    """Each gets the covariate `minus_log_degree` of each of these layers."""
    timed = any(g.presence is not None or (g.links and g.links.window is not None) for g in groups)
    found = []
    for group in groups:
        times = np.append(group.start, group.changes if timed else [])
        values = {minus_log_degree(layer): -np.log(count_contacts(group, layer, times).clip(min=1)) for layer in layers}
        changing = {name: Changing(times[1:], each) for name, each in values.items() if timed}
        covariates = group.covariates | {name: each[:, 0] for name, each in values.items()}
        found.append(replace(group, covariates=covariates, changing=group.changing | changing))
    return found


def count_contacts(group: Group, layer: str | None, times: Float[np.ndarray, " time"]) -> Int[np.ndarray, "node time"]:
    """The distinct nodes that act on each, just after each time."""
    links, count = group.all_links, len(group.nodes)
    names, (source, target) = layers_in(layer, links.layers), links.index
    pools = [group.pools[name] for name in names if name in group.pools]
    listed = np.any([links.layers[name] > 0 for name in names], axis=0)
    for pool in pools:
        listed &= (pool[source] != pool[target]) | (pool[source] < 0)
    stays = np.repeat([[-np.inf], [np.inf]], count, axis=1) if group.presence is None else group.presence
    spans = np.stack([stays[0][links.index].max(0), stays[1][links.index].min(0)])
    spans = spans if links.window is None else spans.clip(*links.window)
    total = _holding(target[listed], spans[:, listed], count, times)
    for size in range(1, len(pools) + 1):  # those who share several pools count once
        for shared in map(np.array, combinations(pools, size)):
            inside = (shared >= 0).all(0)
            sets = np.unique(shared[:, inside], axis=1, return_inverse=True)[1].ravel()
            others = _holding(sets, stays[:, inside], sets.max(initial=0) + 1, times)[sets] - 1
            total[inside] += others if size % 2 else -others
    return total


def _holding(
    owners: Int[np.ndarray, " span"], spans: Float[np.ndarray, "2 span"], count: int, times: Float[np.ndarray, " time"]
) -> Int[np.ndarray, "owner time"]:
    first, last = owners * (len(times) + 1) + np.searchsorted(times, np.maximum.accumulate(spans))
    size = count * (len(times) + 1)
    return (np.bincount(first, minlength=size) - np.bincount(last, minlength=size)).reshape(count, -1).cumsum(1)[:, :-1]

"""The listed edges, and the pairs of layers and distance kernels, joined into the links that the rates use."""

from dataclasses import replace

import numpy as np
import pandas as pd
from jaxtyping import Float, Int
from scipy.spatial import KDTree

from app.common.errors import InputError
from app.common.text import counted
from app.model.declaration import ALL_OTHERS, ALL_PAIRS, POWER_LAW, UNNAMED, Channel, layers_in
from app.model.study import Links
from datamodules.study.layers import Layer, split_layers
from datamodules.study.population import Population, always, components, ends_of, split_by
from datamodules.tables.table import Reader

MOST_PAIRS = 10_000_000


def with_links(population: Population, channels: list[Channel], layers: dict[str, Layer], reader: Reader) -> Population:
    """`population` has its covariates and presence. It gains its groups, and `links` unless plain edges will do."""
    edges = population.edges
    known = [*edges.layer.unique(), *layers]
    wanted = [layers_in(channel.layer, known)[0] if channel.layer else UNNAMED for channel in channels] or [UNNAMED]
    kernels = {(name, each.kernel.shape) for name, each in zip(wanted, channels, strict=False) if each.kernel}
    population = replace(population, layers={name: each.labels for name, each in layers.items()})
    sets = {name: each.sets for name, each in layers.items() if name in wanted or any(not c.layer for c in channels)}
    for name in sorted(layers.keys() - sets):
        reader.note(f"data.layers: no transition acts along `{name}`, so it plays no part.")
    if ALL_OTHERS in wanted:
        sets[ALL_OTHERS] = population.series
    names = list(dict.fromkeys([UNNAMED] * (UNNAMED in wanted) + wanted + [*sets]))
    points = np.stack([population.covariates[axis] for axis in "xy"], axis=1) if kernels else np.empty((0, 2))
    more, pools = split_layers(sets, population.presence, reader.options.largest_paired, dict(kernels))
    if ALL_PAIRS in names:
        more[ALL_PAIRS] = _pairs(population.series, points, reader.options.radius)
        if alone := len(points) - len(np.unique(more[ALL_PAIRS])):
            reader.note(f"No kernel reaches {counted(alone, 'node')}, with no other of the series within data.radius.")
    index = np.hstack([ends_of(edges), *more.values()])
    added = index.shape[1] - len(edges)
    layer = pd.Index(names).get_indexer(edges.layer).clip(min=0)  # the first is UNNAMED, if any edge is
    layer = np.concatenate([layer, *(np.full(pairs.shape[1], names.index(name)) for name, pairs in more.items())])
    window = np.stack([edges.start, edges.end])
    timed = np.isfinite(window).any()
    weight = np.append(edges.weight, np.ones(added))
    links = Links.merged(index, weight, layer, names, np.hstack([window, always(added)]) if timed else None)
    distance = np.linalg.norm(points[links.index[0]] - points[links.index[1]], axis=1) if kernels else np.empty(0)
    for name, shape in kernels:
        if shape == POWER_LAW and len(touching := np.flatnonzero((distance == 0) & (links.layers[name] > 0))):
            first, second = map(population.describe, links.index[:, touching[0]])
            raise InputError(
                f"The coordinates of {first} and {second} are the same, and a power law is infinite at distance 0. "
                "Correct x and y, or use an exponential kernel."
            )
    tied = [*pools.values(), *[population.series] * bool(reader.options.counts)]  # a count ties its whole series
    group = components(len(population), np.hstack([links.index, *map(_chained, tied)]))
    plain = names == [UNNAMED] and not timed
    return replace(population, group=group, edges=_sketch(links, distance), links=None if plain else links, pools=pools)


def _chained(pool: Int[np.ndarray, " member"]) -> Int[np.ndarray, "2 pair"]:
    """Enough pairs to connect each pool."""
    order = np.argsort(pool, kind="stable")
    pairs = np.stack([order[:-1], order[1:]])
    return pairs[:, (pool[pairs[0]] >= 0) & (pool[pairs[0]] == pool[pairs[1]])]


def _pairs(
    series: Int[np.ndarray, " member"], points: Float[np.ndarray, "member 2"], radius: float | None
) -> Int[np.ndarray, "2 pair"]:
    """Both directions of every pair in one series that lies within `radius`."""
    reach = (radius or np.inf) * (1 + 1e-9)
    members = split_by(series)
    trees = [KDTree(points[own]) for own in members]
    count = sum(tree.count_neighbors(tree, reach) - tree.n for tree in trees)
    if count > MOST_PAIRS:
        raise InputError(
            f"The distance kernel would link {count:,} ordered pairs of nodes; the most is {MOST_PAIRS:,}. "
            f"{'Lower' if radius else 'Set'} data.radius, the distance beyond which nodes have no contact."
        )
    found = [own[tree.query_pairs(reach, output_type="ndarray")] for tree, own in zip(trees, members, strict=True)]
    pairs = np.concatenate(found).T
    return np.hstack([pairs, pairs[::-1]])


def _sketch(links: Links, distance: np.ndarray, nearest: int = 8) -> pd.DataFrame:
    """A sparse graph for the networks: each listed pair at its greatest weight, and each node's `nearest`."""
    source, target = links.index
    weight = sum((links.layers[name] for name in layers_in(None, links.layers)), np.zeros(len(source)))
    if ALL_PAIRS in links.layers:
        rank = np.arange(len(source)) - np.searchsorted(source, source)  # links are sorted by source
        weight[np.lexsort((distance, source))[rank < nearest]] += 1
    edges = pd.DataFrame({"source": source, "target": target, "weight": weight})[weight > 0]
    return edges if links.window is None else edges.groupby(["source", "target"], as_index=False).max()

"""The listed edges, and the pairs of layers and distance kernels, joined into the links that the rates use."""

from dataclasses import replace

import numpy as np
from jaxtyping import Float, Int
from scipy.spatial import KDTree

from app.common.errors import InputError
from app.common.text import counted
from app.model.declaration import ALL_OTHERS, ALL_PAIRS, POWER_LAW, UNNAMED, Channel, layers_in
from app.model.study import Links
from datamodules.study.layers import Layer, split_layers
from datamodules.study.population import Population, components
from datamodules.tables.table import Reader

MOST_PAIRS = 10_000_000


def with_links(population: Population, channels: list[Channel], layers: dict[str, Layer], reader: Reader) -> Population:
    """`population` has its covariates and presence. It comes back as it is if its edges are all that the rates need."""
    edges, radius, own = population.edges, reader.options.radius, [*population.edges.layer_names, *layers]
    wanted = [channel.layer and layers_in(channel.layer, own)[0] for channel in channels]
    kernels = [(str(name), each.kernel.shape) for name, each in zip(wanted, channels, strict=True) if each.kernel]
    population = replace(population, layers={name: each.labels for name, each in layers.items()})  # type: ignore[misc]
    for name in (name for name in layers if name not in wanted and None not in wanted):
        reader.note(f"data.layers: no transition acts along `{name}`, so it plays no part.")
    layers = {name: each for name, each in layers.items() if name in wanted or None in wanted}
    layers |= {ALL_OTHERS: Layer(population.series)} if ALL_OTHERS in wanted else {}
    if edges.layer is None and edges.window is None and not kernels and not layers:
        return population
    names = list(
        dict.fromkeys([UNNAMED] * (None in wanted) + [name for name in wanted if name is not None] + [*layers])
    )
    index, weight, window = population.edge_index, population.edge_weight, edges.window
    layer = np.zeros(len(weight), dtype=int)
    if edges.layer is not None:
        layer = np.array([names.index(name) if name in names else -1 for name in edges.layer_names])[edges.layer]
    points = np.stack([population.covariates[axis] for axis in "xy"], axis=1) if kernels else np.empty((0, 2))
    by_distance = [name for name, _ in kernels if name in layers]
    more, pools = (
        split_layers(layers, population.presence, reader.options.largest_paired, by_distance) if layers else ({}, {})
    )
    if ALL_PAIRS in names:
        more[ALL_PAIRS] = _pairs(population.series, points, radius)
        if alone := len(points) - len(np.unique(more[ALL_PAIRS])):
            reader.note(f"No kernel reaches {counted(alone, 'node')}, with no other of the series within data.radius.")
    for name, pairs in more.items():
        index, weight = np.hstack([index, pairs]), np.r_[weight, np.ones(pairs.shape[1])]
        layer = np.r_[layer, np.full(pairs.shape[1], names.index(name))]
        window = None if window is None else np.hstack([window, np.repeat([[-np.inf], [np.inf]], len(pairs[0]), 1)])
    links = Links.merged(index, weight, layer, names, window)
    if names == [UNNAMED] and window is None:
        return replace(population, edge_index=links.index, edge_weight=links.layers[UNNAMED])
    distance = np.linalg.norm(points[links.index[0]] - points[links.index[1]], axis=1) if kernels else np.empty(0)
    for name, shape in kernels:
        if shape == POWER_LAW and len(touching := np.flatnonzero((distance == 0) & (links.layers[name] > 0))):
            first, second = map(population.describe, links.index[:, touching[0]])
            raise InputError(
                f"The coordinates of {first} and {second} are the same, and a power law is infinite at distance 0. "
                "Correct x and y, or use an exponential kernel."
            )
    edge_index, edge_weight = _sketch(links, distance)
    group = components(len(population.node), np.hstack([links.index, *map(_chained, pools.values())]))
    return replace(population, group=group, edge_index=edge_index, edge_weight=edge_weight, links=links, pools=pools)


def _chained(pool: Int[np.ndarray, " member"]) -> Int[np.ndarray, "2 pair"]:
    """Enough pairs to connect each pool."""
    order = np.argsort(pool, kind="stable")
    pairs = np.stack([order[:-1], order[1:]])
    return pairs[:, (pool[pairs[0]] >= 0) & (pool[pairs[0]] == pool[pairs[1]])]


def _pairs(
    series: Int[np.ndarray, " member"], points: Float[np.ndarray, "member 2"], radius: float | None
) -> Int[np.ndarray, "2 pair"]:
    """Both directions of every pair in one series that lies within `radius`."""
    first, reach = np.unique(series, return_index=True)[1], np.inf if radius is None else radius * (1 + 1e-9)
    trees = [KDTree(part) for part in np.split(points, first[1:])]
    count = sum((tree.n**2 if radius is None else int(tree.count_neighbors(tree, reach))) - tree.n for tree in trees)
    if count > MOST_PAIRS:
        raise InputError(
            f"The distance kernel would link {count:,} ordered pairs of nodes; the most is {MOST_PAIRS:,}. "
            f"{'Set' if radius is None else 'Lower'} data.radius, the distance beyond which nodes have no contact."
        )
    found = [tree.query_pairs(reach, output_type="ndarray") + at for tree, at in zip(trees, first, strict=True)]
    pairs = np.concatenate(found).T
    return np.hstack([pairs, pairs[::-1]])


def _sketch(
    links: Links, distance: np.ndarray, nearest: int = 8
) -> tuple[Int[np.ndarray, "2 edge"], Float[np.ndarray, " edge"]]:
    """A sparse graph for the networks: each listed pair at its greatest weight, and each node's `nearest`."""
    weight = sum(
        (part for name, part in links.layers.items() if name in layers_in(None, links.layers)),
        np.zeros(links.index.shape[1]),
    )
    if ALL_PAIRS in links.layers:
        order = np.lexsort((distance, links.index[0]))
        rank = np.arange(len(order)) - np.searchsorted(links.index[0], links.index[0])  # links are sorted by source
        weight[order[rank < nearest]] += 1
    size = int(links.index.max(initial=0)) + 1
    keys, pair = np.unique((links.index[0] * size + links.index[1])[weight > 0], return_inverse=True)
    greatest = np.zeros(len(keys))
    np.maximum.at(greatest, pair, weight[weight > 0])
    return np.stack(np.divmod(keys, size)), greatest

"""The paper's simulated epidemic: SIRS on a random graph, seen in masked snapshots."""

import math
import random
from array import array
from collections.abc import Iterator
from dataclasses import replace

import numpy as np
import torch
from jaxtyping import Int
from scipy import sparse, special

from app.common.errors import InputError
from app.config.data import DataOptions
from app.model.arithmetic import names_in, value_at
from app.model.declaration import Declaration
from app.model.declared import DeclaredModel
from app.model.gillespie import simulate_group
from app.model.study import NO_RESULT, Group, StudyData

PAPER_PARAMETERS = {"alpha0": 0.1, "alpha1": 1.0, "beta": 0.4, "gamma": 0.05}
NUM_FEATURES = 16
EDGES_AT_ONCE = 2**13  # so that their features stay in the cache
GRAPH_STREAM, TRAIN_STREAM, TEST_STREAM = range(3)


def simulate_sirs(options: DataOptions, declaration: Declaration, every: float | None, seed: int) -> StudyData:
    """Draw one graph, and training and test series on it, from the declared model at its true parameters."""
    seed = seed if options.seed is None else options.seed
    components, truth = _components(options, every, seed), _true_parameters(options, declaration)
    model = DeclaredModel(replace(declaration, parameters=truth))

    def draw(split: str) -> list[Group]:
        designs = _designs(options, declaration, components, split, seed)
        return [simulate_group(model, design, rng)[0] for design, rng in designs]

    with torch.no_grad(), model.named.computed_once():
        return StudyData(train=draw("train"), test=draw("test"), true_parameters=truth)


def sirs_design(options: DataOptions, declaration: Declaration, every: float | None, seed: int) -> StudyData:
    """The graph and the training series' visits, with results yet to be drawn."""
    seed = seed if options.seed is None else options.seed
    groups = [each for each, _ in _designs(options, declaration, _components(options, every, seed), "train", seed)]
    return StudyData(groups, groups)


def _designs(
    options: DataOptions, declaration: Declaration, components: list[Group], split: str, seed: int
) -> Iterator[tuple[Group, np.random.Generator]]:
    """Each comes with its series' own generator, so that no series depends on how many there are."""
    stream, count = (TRAIN_STREAM, options.train_series) if split == "train" else (TEST_STREAM, options.test_series)
    for index in range(count):
        rng = np.random.default_rng([seed, stream, index])
        visits = np.unique(rng.uniform(components[0].start, components[0].end, options.visits))
        for component in components:
            masked = rng.random((len(visits), len(component.nodes), len(declaration.tests))) < options.missing
            results = np.where(masked, np.int8(NO_RESULT), np.int8(0))
            yield replace(component, series=f"{split}-{index}", visit_times=visits, results=results), rng


def _true_parameters(options: DataOptions, declaration: Declaration) -> dict[str, float]:
    for name, value in options.true_parameters.items():
        if name not in declaration.parameters:
            raise InputError(
                f"data.true_parameters.{name}: the model has no such parameter. "
                f"Use one of: {', '.join(declaration.parameters)}."
            )
        if not 0 <= value < math.inf:
            raise InputError(f"data.true_parameters.{name} is {value}. Give a finite number, 0 or more.")
    known = PAPER_PARAMETERS | options.true_parameters
    if lacking := [name for name in declaration.parameters if name not in known]:
        raise InputError(f"data.true_parameters: give a value for {', '.join(lacking)}, to draw the data at.")
    for row in declaration.keyed_rows().values():
        if sum(value_at(value, known) for value in row) > 1 + 1e-9:
            names = ", ".join(name for value in row for name in names_in(value))
            raise InputError(f"data.true_parameters: the distribution with {names} sums to over 1. Lower them.")
    return {name: float(known[name]) for name in declaration.parameters}


def random_pairs(count: int, degree: float, seed: int) -> Int[np.ndarray, "2 edge"]:
    """Each pair with probability ``degree / count``, by geometric skips (Miller and Hagberg, 2011).

    A seed gives the graph of networkx's `expected_degree_graph`, on which stored runs were drawn, but sooner.
    """
    uniform, pairs = random.Random(seed).random, array("q")
    chance = min(degree * (degree * (1 / sum([degree] * count))), 1) if degree else 0
    log_miss = math.log(1 - chance) if chance < 1 else 0.0
    for source in range(count - 1 if chance else 0):
        target = source + 1
        while target < count and (target := target + (int(math.log(uniform()) / log_miss) if log_miss else 0)) < count:
            uniform()  # there it thins the pairs of unequal degrees
            pairs.extend((source, target))
            target += 1
    return np.array(pairs, np.int64).reshape(-1, 2).T


def _components(options: DataOptions, every: float | None, seed: int) -> list[Group]:
    """The graph's connected components, as groups with no visits yet."""
    start = 0.0 if options.start is None else options.start
    end = 10.0 if options.end is None else options.end
    if not (isinstance(start, int | float) and isinstance(end, int | float) and start < end):
        raise InputError(f"data.start ({start}) and data.end ({end}) must be numbers, and the end must be later.")
    every = (end - start) / 100 if every is None else every
    reports = np.minimum(start + every * np.arange(math.floor((end - start) / every + 1e-9) + 1), end)
    count, rng = options.num_nodes, np.random.default_rng([seed, GRAPH_STREAM])
    source, target = random_pairs(count, options.degree, int(rng.integers(2**32)))
    features = rng.standard_normal((count, NUM_FEATURES))
    features /= np.linalg.norm(features, axis=1, keepdims=True)
    runs = np.array_split(np.stack([source, target]), 1 + len(source) // EDGES_AT_ONCE, axis=1)
    weights = special.expit(np.concatenate([(features[one] * features[other]).sum(1) for one, other in runs]))
    one_way = sparse.csr_array((weights, (source, target)), shape=(count, count))
    _, labels = sparse.csgraph.connected_components(one_way, directed=False)
    order = np.argsort(labels, kind="stable")
    blocks = (one_way + one_way.T)[order][:, order]  # each component is now a block on the diagonal
    sizes = np.bincount(labels)
    components = []
    for size, stop in zip(sizes, sizes.cumsum(), strict=True):
        span = slice(stop - size, stop)
        block = blocks[span, span].tocoo()
        components.append(
            Group(
                series="",
                nodes=tuple(map(str, order[span].tolist())),
                edge_index=np.stack([block.row, block.col]).astype(np.int64),
                edge_weight=block.data,
                start=float(start),
                end=float(end),
                visit_times=np.empty(0),
                results=np.empty((0, size, 0), dtype=np.int8),
                report_times=reports,
                features=features[order[span]],
            )
        )
    return components

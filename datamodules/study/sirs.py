"""The paper's simulated epidemic: SIRS on a random graph, seen in masked snapshots."""

import math
from collections.abc import Iterator
from dataclasses import replace
from functools import partial

import networkx as nx
import numpy as np
import torch
from scipy import special

from app.common.errors import InputError
from app.config.data import DataOptions
from app.model.arithmetic import names_in, value_at
from app.model.declaration import Declaration
from app.model.declared import DeclaredModel
from app.model.gillespie import simulate_group
from app.model.language.formulas import Vocabulary
from app.model.language.terms import term_of
from app.model.study import NO_RESULT, Group, StudyData, count_nodes
from datamodules.study.groups import spaced_times
from datamodules.study.option_checks import check_names
from datamodules.study.population import components, split_by

PAPER_PARAMETERS = {"alpha0": 0.1, "alpha1": 1.0, "beta": 0.4, "gamma": 0.05}
GRAPH_STREAM, TRAIN_STREAM, TEST_STREAM = range(3)


def simulate_sirs(options: DataOptions, declaration: Declaration, every: float | None, seed: int) -> StudyData:
    """Draw one graph, and training and test series on it, from the declared model at its true parameters."""
    seed = seed if options.seed is None else options.seed
    parts = _components(options, every, seed)
    declaration = _true_model(options, declaration)
    truth = _true_parameters(options, declaration)
    model = DeclaredModel(replace(declaration, parameters=truth))

    def draw(split: str) -> list[Group]:
        designs = _designs(options, declaration, parts, split, seed)
        return [simulate_group(model, design, rng)[0] for design, rng in designs]

    with torch.no_grad(), model.named.computed_once():
        return StudyData(
            train=draw("train"),
            test=draw("test"),
            true_parameters=truth,
            designs=partial(_varied_designs, options, declaration),
            true_terms=declaration.terms,
        )


def sirs_design(options: DataOptions, declaration: Declaration, every: float | None, seed: int) -> StudyData:
    """The graph and the training series' visits, with results yet to be drawn."""
    seed = seed if options.seed is None else options.seed
    groups = [each for each, _ in _designs(options, declaration, _components(options, every, seed), "train", seed)]
    return StudyData(groups, groups)


def _designs(
    options: DataOptions, declaration: Declaration, parts: list[Group], split: str, seed: int
) -> Iterator[tuple[Group, np.random.Generator]]:
    """Each comes with its series' own generator, so that no series depends on how many there are."""
    stream, count = (TRAIN_STREAM, options.train_series) if split == "train" else (TEST_STREAM, options.test_series)
    for index in range(count):
        rng = np.random.default_rng([seed, stream, index])
        visits = np.unique(rng.uniform(parts[0].start, parts[0].end, options.visits))
        for component in parts:
            masked = rng.random((len(visits), len(component.nodes), len(declaration.tests))) < options.missing
            results = np.where(masked, np.int8(NO_RESULT), np.int8(0))
            yield replace(component, series=f"{split}-{index}", visit_times=visits, results=results), rng


def _varied_designs(
    options: DataOptions, declaration: Declaration, rng: np.random.Generator, nodes: int
) -> list[Group]:
    """Each series has its own graph, and about half to twice the usual degree, visits and tests."""
    groups = list[Group]()
    while count_nodes(groups) < nodes:
        degree, visits, tested = 2 ** rng.uniform(-0.8, 0.8, 3)
        own = replace(
            options,
            degree=options.degree * (1 if options.regular else degree),
            visits=math.ceil(options.visits * visits),
            missing=1 - min((1 - options.missing) * tested, 1),
            train_series=1,
        )
        groups += sirs_design(replace(own, seed=None), declaration, None, int(rng.integers(2**32))).train
    return groups


def _true_model(options: DataOptions, declaration: Declaration) -> Declaration:
    words = Vocabulary(options.true_parameters)
    listed = enumerate(options.true_transitions)
    terms = tuple(term_of(term, declaration.states, f"data.true_transitions.{at}", words) for at, term in listed)
    if words.weights or (declaration.weights and not terms):
        raise InputError("data.true_transitions: list the terms that draw the data, with nothing `learned` in them.")
    if not terms:
        return declaration
    true = replace(declaration, terms=terms, weights=(), scales=(), fixed=())
    return replace(true, parameters={name: 1.0 for use in true.uses() for name in names_in(use.value)})


def _true_parameters(options: DataOptions, declaration: Declaration) -> dict[str, float]:
    check_names("true_parameters", options.true_parameters, list(declaration.parameters))
    for name, value in options.true_parameters.items():
        if not value >= 0:
            raise InputError(f"data.true_parameters.{name} is {value}. Give a finite number, 0 or more.")
    known = PAPER_PARAMETERS | options.true_parameters
    if lacking := [name for name in declaration.parameters if name not in known]:
        raise InputError(f"data.true_parameters: give a value for {', '.join(lacking)}, to draw the data at.")
    for row in declaration.keyed_rows().values():
        if sum(value_at(value, known) for value in row) > 1 + 1e-9:
            names = ", ".join(name for value in row for name in names_in(value))
            raise InputError(f"data.true_parameters: the distribution with {names} sums to over 1. Lower them.")
    return {name: float(known[name]) for name in declaration.parameters}


def _components(options: DataOptions, every: float | None, seed: int, num_features: int = 16) -> list[Group]:
    """The graph's connected components, as groups with no visits yet."""
    start = options.start or 0.0
    end = 10.0 if options.end is None else options.end
    if not (isinstance(start, int | float) and isinstance(end, int | float) and start < end):
        raise InputError(f"data.start ({start}) and data.end ({end}) must be numbers, and the end must be later.")
    reports = spaced_times(start, end, every or (end - start) / 100)
    count = options.num_nodes
    rng = np.random.default_rng([seed, GRAPH_STREAM])
    if not options.regular:
        graph = nx.expected_degree_graph([options.degree] * count, int(rng.integers(2**32)), selfloops=False)
    elif options.degree % 1 or options.degree * count % 2 or options.degree >= count:
        raise InputError("data.regular: data.degree must be whole and under data.num_nodes, and one of the two even.")
    else:
        graph = nx.random_regular_graph(int(options.degree), count, int(rng.integers(2**32)))
    features = rng.standard_normal((count, num_features))
    features /= np.linalg.norm(features, axis=1, keepdims=True)
    edges = np.array([(node, other) for node in range(count) for other in sorted(graph[node])], int).reshape(-1, 2).T
    weights = np.ones(edges.shape[1]) if options.regular else special.expit(features[edges].prod(0).sum(1))
    component = components(count, edges)
    return [
        Group(
            series="",
            nodes=tuple(map(str, nodes)),
            edge_index=np.searchsorted(nodes, edges[:, own]),
            edge_weight=weights[own],
            start=float(start),
            end=float(end),
            visit_times=np.empty(0),
            results=np.empty((0, len(nodes), 0), np.int8),
            report_times=reports,
            features=features[nodes],
        )
        for nodes, own in zip(split_by(component), split_by(component[edges[0]], component.max() + 1), strict=True)
    ]

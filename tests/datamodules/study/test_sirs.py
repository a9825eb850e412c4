from dataclasses import replace

import numpy as np
import pytest
from scipy import sparse, stats

from app.common.errors import InputError
from app.config.data import DataOptions
from app.model import declaration as declared
from app.model.declaration import REST, Declaration, Term
from app.model.study import NO_RESULT
from datamodules.study.sirs import simulate_sirs

FALSE_ALARM = 1e-4  # for each binomial test

SIRS = Declaration(
    states=("S", "I", "R"),
    initial=(0.9, 0.1, 0.0),
    terms=(Term(0, 1, "alpha0"), Term(0, 1, "alpha1", contact=1), Term(1, 2, "beta"), Term(2, 0, "gamma")),
    tests=(declared.Test("state", ("S", "I", "R"), ((1.0, 0.0, 0.0), (0.0, 1.0, 0.0), (0.0, 0.0, 1.0))),),
    parameters=dict.fromkeys(["alpha0", "alpha1", "beta", "gamma"], 0.2),
)


def draw(model=SIRS, every=None, run_seed=0, **options):
    return simulate_sirs(DataOptions(**{"train_series": 1, "test_series": 1} | options), model, every, run_seed)


def same(first, second):
    fields = ("edge_index", "edge_weight", "visit_times", "results", "truth")
    return len(first) == len(second) and all(
        np.array_equal(getattr(a, name), getattr(b, name))
        for a, b in zip(first, second, strict=True)
        for name in fields
    )


def test_groups_are_the_components_of_the_papers_graph():
    groups = draw(num_nodes=400, degree=2.0).test
    assert len(groups) > 1
    assert sorted(int(node) for group in groups for node in group.nodes) == list(range(400))
    for group in groups:
        source, target = group.edge_index
        matrix = sparse.coo_array((group.edge_weight, (source, target)), shape=(len(group.nodes),) * 2).toarray()
        assert np.array_equal(matrix, matrix.T) and not matrix.diagonal().any()
        assert sparse.csgraph.connected_components(matrix)[0] == 1
        assert group.features.shape[1] == 16 and np.allclose(np.linalg.norm(group.features, axis=1), 1)
        assert np.allclose(group.edge_weight, 1 / (1 + np.exp(-(group.features @ group.features.T)[source, target])))
        assert np.array_equal(group.visit_times, groups[0].visit_times)
    edges = sum(len(group.edge_weight) for group in groups) // 2
    assert stats.binomtest(edges, 400 * 399 // 2, 2 / 400).pvalue > FALSE_ALARM


def test_data_come_from_the_true_rates_and_are_masked():
    study = draw(num_nodes=2000, missing=0.3, true_parameters={"alpha1": 0.0})
    assert study.true_parameters == {"alpha0": 0.1, "alpha1": 0.0, "beta": 0.4, "gamma": 0.05}
    truth = np.hstack([group.truth for group in study.test])
    untouched = int((truth == 0).all(0).sum())
    assert stats.binomtest(untouched, 2000, 0.9 * np.exp(-0.1 * 10)).pvalue > FALSE_ALARM
    results = np.hstack([group.results for group in study.test])
    assert stats.binomtest(int((results == NO_RESULT).sum()), 10 * 2000, 0.3).pvalue > FALSE_ALARM


def test_seeds_and_splits():
    study, larger = draw(), draw(train_series=3)
    assert same(study.test, larger.test) and not same(study.train, study.test)
    assert len({group.series for group in larger.train + larger.test}) == 4
    assert not same(study.test, draw(run_seed=1).test)
    assert same(study.test, draw(run_seed=1, seed=0).test)


def test_times():
    assert np.allclose(draw().test[0].report_times, np.linspace(0, 10, 101))
    (group,) = draw(num_nodes=1, every=0.1, start=2.0, end=2.3, visits=4).test
    assert np.allclose(group.report_times, [2.0, 2.1, 2.2, 2.3]) and group.report_times[-1] <= group.end
    assert len(group.visit_times) == 4 and (np.diff([2.0, *group.visit_times, 2.3]) > 0).all()


SEEDED = replace(SIRS, initial=(REST, "seeded", 0.0), parameters=SIRS.parameters | {"seeded": 0.1})


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"true_parameters": {"delta": 1.0}}, "true_parameters.delta"),
        ({"true_parameters": {"beta": -1.0}}, "true_parameters.beta"),
        ({"true_parameters": {"beta": float("nan")}}, "true_parameters.beta"),
        ({"model": SEEDED}, "a value for seeded"),
        ({"model": SEEDED, "true_parameters": {"seeded": 1.5}}, "seeded sums to over 1"),
        ({"start": 12.0}, "data.end"),
    ],
)
def test_bad_options_are_named(options, message):
    with pytest.raises(InputError, match=message):
        draw(**options)

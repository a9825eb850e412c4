from dataclasses import replace

import numpy as np
import pytest
from scipy import linalg, stats

from app.common.errors import InputError
from app.model import declaration as declared
from app.model import gillespie
from app.model.declared import DeclaredModel
from app.model.events import Events
from app.model.gillespie import simulate_events, simulate_group
from app.model.study import NO_RESULT
from tests.helpers.dense_chain import EDGES, RICH, dense_chain, make_group, numbers

FALSE_ALARM = 1e-4  # for each chi-square test


def assert_follows(outcomes, law):
    counts = np.bincount(outcomes, minlength=len(law))
    assert len(outcomes) * law.min() > 5
    assert stats.chisquare(counts, len(outcomes) * law).pvalue > FALSE_ALARM


def test_paths_follow_the_dense_generator():
    copies = 40_000
    edges = [(source + 3 * copy, target + 3 * copy, w) for copy in range(copies) for source, target, w in EDGES]
    events = simulate_events(DeclaredModel(RICH), make_group(3 * copies, edges), np.random.default_rng(0))
    _, initial, generator = dense_chain(RICH, make_group(3, EDGES))
    times = np.array([1.5, 0.0, 0.4])
    for time, states in zip(times, events.at(times), strict=True):
        assert_follows(states.reshape(-1, 3) @ [9, 3, 1], initial @ linalg.expm(time * generator))


def test_a_lone_node_follows_the_dense_generator_at_two_times():
    model, group, rng = DeclaredModel(RICH), make_group(1, end=3.0), np.random.default_rng(1)
    _, initial, generator = dense_chain(RICH, group)
    draw = gillespie.simulator(model.rates, group, None)
    pairs = np.array([draw(first, rng).at(np.array([1.0, 3.0]))[:, 0] for first in rng.choice(3, (3000, 1), p=initial)])
    assert_follows(pairs @ [3, 1], ((initial @ linalg.expm(generator))[:, None] * linalg.expm(2 * generator)).ravel())


def test_the_last_of_several_jumps_holds_from_its_own_instant():
    events = Events(np.array([0, 0]), np.array([1.0, 2.0, 3.0]), np.array([1, 1, 0]), np.array([1, 2, 1]))
    assert events.at(np.array([2.0, 0.5, 9.0])).tolist() == [[0, 2], [0, 0], [1, 2]]


def test_nothing_happens_without_a_source_of_infection():
    model = replace(RICH, initial=(1.0, 0.0, 0.0), parameters=RICH.parameters | {"outside": 0.0})
    events = simulate_events(DeclaredModel(model), make_group(3, EDGES, end=1e9), np.random.default_rng(0))
    assert len(events.times) == 0
    assert events.at(np.array([5.0])).tolist() == [[0, 0, 0]]


def test_results_follow_the_emissions_and_keep_their_gaps():
    results = np.zeros((1, 9000))
    results[0, ::3] = NO_RESULT
    design = make_group(9000, visits=[1.0], results=results, reports=[0.0, 1.0])
    group, events = simulate_group(DeclaredModel(RICH), design, np.random.default_rng(2))
    assert np.array_equal(group.results == NO_RESULT, design.results == NO_RESULT)
    assert np.array_equal(group.truth[0], events.initial)
    for state, row in enumerate(RICH.tests[0].probabilities):
        assert_follows(group.results[0, (group.truth[1] == state) & (results[0] == 0), 0], numbers(RICH, row))


def test_an_observed_start_follows_the_first_results_and_keeps_them():
    design = make_group(6000, visits=[0.0, 1.0], results=[[1] * 3000 + [NO_RESULT] * 3000, [1] * 6000])
    group, events = simulate_group(DeclaredModel(replace(RICH, initial=None)), design, np.random.default_rng(3))
    assert np.array_equal(group.results[0], design.results[0])
    assert (group.results[1] == 0).any()
    assert_follows(events.initial[:3000], np.array([0.1, 0.8, 0.4]) / 1.3)
    assert_follows(events.initial[3000:], np.full(3, 1 / 3))


def test_impossible_first_results_are_refused():
    model = replace(RICH, initial=None, tests=(declared.Test("swab", ("0", "1"), ((1.0, 0.0),) * 3),))
    with pytest.raises(InputError, match="node n1"):
        simulate_events(DeclaredModel(model), make_group(2, visits=[0.0], results=[0, 1]), np.random.default_rng(0))


def test_a_runaway_is_stopped():
    draw = gillespie.simulator(DeclaredModel(RICH).rates, make_group(3, EDGES, end=1e12), None, most_jumps=100)
    with pytest.raises(InputError, match="over 100 jumps"):
        draw(np.zeros(3, np.int8), np.random.default_rng(0))

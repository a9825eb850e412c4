"""The exact solver's three routes against each other, and its histories against its marginals."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
import torch
from scipy import stats

from app import Study, declare
from app.answers.parameter_draws import ParameterDraws
from app.answers.sampling import HistorySampler
from app.answers.stays import NodeIndex
from app.inference.exact import solver as exact
from app.inference.exact import terms
from app.inference.exact.chain import SOLVER
from app.inference.exact.histories import ExactHistories
from app.inference.exact.solver import ExactLikelihood, exact_posterior
from app.model.declaration import Term
from app.model.declared import DeclaredModel
from app.model.weights import gradient
from tests.helpers import dated_study as dated
from tests.helpers.dated_tables import read
from tests.helpers.dense_chain import EDGES, RICH, make_group
from tests.helpers.exact_cases import BRISK, GROUPS, STIFF, seen_exactly

FALSE_ALARM = 1e-4


def ragged(size, edges, count=11):
    rng = np.random.default_rng(size)
    visits = (np.sort(rng.uniform(0, 3, rng.integers(5))) for _ in range(count))
    return [
        make_group(size, edges(), times, rng.integers(-1, 2, (len(times), size)), end=3.0, reports=[0.5, 3.0])
        for times in visits
    ]


def studies():
    weights, model = iter(np.linspace(0.2, 2, 11)), declare(**dated.MODEL)
    results, more = dated.RESULTS.query("node != 'd'"), {"covariates": dated.WEATHER, "every": 1, **dated.DATA}
    return {
        "mixed": (DeclaredModel(RICH), GROUPS),
        "brisk": (DeclaredModel(BRISK), [GROUPS[0], *GROUPS[2:]]),
        "stiff": (DeclaredModel(STIFF), GROUPS),
        "alike": (DeclaredModel(RICH), ragged(1, tuple) + ragged(3, lambda: EDGES)),
        "unlike": (DeclaredModel(replace(RICH, initial=None)), ragged(2, lambda: [(0, 1, next(weights))])),
        "dated": (model, read(model, results, nodes=dated.NODES[:3], **more).train * 2),
    }


def solved(model, groups, compiled):
    values = ExactLikelihood(model, groups, compiled)()
    slope = gradient(values @ torch.linspace(1, 2, len(groups)).double(), model)
    return np.concatenate(
        [values.detach(), slope, *(each.marginals.ravel() for each in exact_posterior(model, groups))]
    )


@pytest.mark.parametrize("compiled", [False, True])
def test_one_stiff_group_costs_the_others_no_digits(compiled):
    jumps = [{"jump": "A -> B", "rate": 0.3, "covariates": {"x": 27}}]
    model = declare(states=["A", "B"], initial={"A": 1}, recorded=["B"], transitions=jumps)
    nodes = pd.DataFrame({"node": range(3), "x": [0, 1, 0], "died": [0.75, 1e-12, None]})
    groups = Study.from_frames(nodes=nodes, model=model, events={"died": "B"}, start=0, end=2).train
    found = dict(
        zip((each.nodes[0] for each in groups), ExactLikelihood(model, groups, compiled)().tolist(), strict=True)
    )
    fast = 0.3 * np.exp(27)
    assert [found["0"], found["2"]] == pytest.approx([np.log(0.3) - 0.225, -0.6], abs=1e-10)
    assert found["1"] == pytest.approx(np.log(fast) - fast * 1e-12, abs=1e-3)


def test_the_kernel_follows_a_gap_of_a_thousand_ticks(monkeypatch):
    model = DeclaredModel(BRISK)
    groups = [make_group(4, [*EDGES, (2, 3, 1.0)], [0, 10], [[0, 1, 1, 0], [1, 0, 0, 0]], end=10.0, reports=[4.0])]
    with monkeypatch.context() as patch:
        patch.setattr(terms.Terms, "for_kernel", lambda self, model: self)
        expected = solved(model, groups, False)
    monkeypatch.setattr(exact, "Filter", None)
    monkeypatch.setattr(exact, "smoothed", None)
    np.testing.assert_allclose(solved(model, groups, True), expected, rtol=0, atol=1e-8)


@pytest.mark.parametrize("name", ["mixed", "brisk", "stiff", "alike", "unlike", "dated"])
def test_every_route_gives_what_the_series_gives_step_by_step(name, monkeypatch):
    model, groups = studies()[name]
    with monkeypatch.context() as patch:
        patch.setitem(vars(SOLVER), "dense_states", 0)
        patch.setattr(terms, "_alike", lambda *_: False)
        patch.setitem(vars(SOLVER), "small_posterior", np.inf)
        expected = solved(model, groups, False)
    monkeypatch.setitem(vars(SOLVER), "dense_states", 64)
    np.testing.assert_allclose(solved(model, groups, False), expected, rtol=0, atol=1e-8)
    monkeypatch.setitem(vars(SOLVER), "small_posterior", 0)
    if name in ("alike", "unlike", "dated"):  # none of these may fall back on torch
        monkeypatch.setattr(exact, "Filter", None)
    np.testing.assert_allclose(solved(model, groups, True), expected, rtol=0, atol=1e-8)
    # Several blocks on two threads, the last with spare room, and no room for the powers or for a whole gradient.
    for key, value in {"vector": 27, "kept_powers": 0, "threaded_work": 0}.items():
        monkeypatch.setitem(vars(SOLVER), key, value)
    monkeypatch.setitem(vars(SOLVER), "chunks_held", 0)
    monkeypatch.setattr(torch, "get_num_threads", lambda: 2)
    np.testing.assert_allclose(solved(model, groups, True), expected, rtol=0, atol=1e-8)


def test_the_kernel_leaves_to_torch_what_would_overflow(monkeypatch):
    """The first result rules out the state that would explain all the others far better."""
    model = seen_exactly(Term(0, 1, "rate"), initial=(0.5, 0.5), rate=1e-3)
    declaration = model.declaration
    test = replace(declaration.tests[0], probabilities=((1 - 1e-20, 1e-20), (0.0, 1.0)))
    model = DeclaredModel(replace(declaration, tests=(test,), terms=(Term(1, 0, "rate"),)))
    monkeypatch.setitem(vars(SOLVER), "small_posterior", 0)
    (found,) = exact_posterior(model, [make_group(1, (), np.arange(30), [0] + [1] * 29, end=29.0, reports=[0, 9])])
    assert found.log_likelihood == pytest.approx(np.log(0.5) + 29 * np.log(1e-20))
    np.testing.assert_allclose(found.marginals[:, 0], [[1, 0]] * 2)


@pytest.mark.parametrize("name", ["mixed", "alike", "unlike", "dated"])
def test_histories_have_the_exact_marginals_between_the_visits(name, monkeypatch):
    monkeypatch.setitem(vars(SOLVER), "dense_states", 64)
    (model, groups), count = studies()[name], 2000
    paths = ExactHistories(model, groups).draw(count, np.random.default_rng(0))
    times = np.unique(np.concatenate([group.report_times for group in groups]))
    states = np.stack([path.without_stages(model.rates.shown).at(times) for path in paths])
    first, chances = 0, []
    for each in exact_posterior(model, groups):
        own = states[:, np.searchsorted(times, each.group.report_times), first : first + len(each.group.nodes)]
        seen, wanted = (own[..., None] == np.arange(len(model.states))).sum(0), model.without_stages(each.marginals)
        law = stats.binom(count, wanted.clip(0, 1))
        chances += (2 * np.minimum(law.cdf(seen), law.sf(seen - 1))).ravel().tolist()
        first += len(each.group.nodes)
    assert min(chances) > FALSE_ALARM / len(chances)


def test_histories_hold_the_jumps_that_no_result_shows():
    """Between equal ends, a chain that flips at rate r makes an even Poisson count: r t tanh(r t) on average."""
    model = seen_exactly(Term(0, 1, 0.8), Term(1, 0, 0.8))
    paths = ExactHistories(model, [make_group(1, (), [2.0], [0], end=2.0)]).draw(4000, np.random.default_rng(0))
    assert stats.ttest_1samp([len(path.times) for path in paths], 1.6 * np.tanh(1.6)).pvalue > FALSE_ALARM
    assert stats.kstest(np.concatenate([path.times for path in paths]), "uniform", (0, 2)).pvalue > FALSE_ALARM


def test_rates_too_fast_for_exact_histories_go_to_the_sweeps():
    model = seen_exactly(Term(0, 1, "rate"), Term(1, 0, "rate"), rate=1.0)
    sampler = HistorySampler(model, NodeIndex([make_group(1, (), [1.0], [1], end=1.0)]), 0)
    drawn = sampler.draw(2, ParameterDraws(model.values(), {"rate": np.array([1.0, 1000.0])}))
    slow, fast = sorted(len(path.times) for (path,) in drawn)
    assert slow < 20 and 800 < fast < 1200 and slow % 2 == fast % 2 == 1

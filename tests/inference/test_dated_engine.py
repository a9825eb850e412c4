"""Recorded jumps, layers, dilution, covariates that change and stages, in the solver and the sampler."""

from dataclasses import replace
from functools import partial

import numpy as np
import pandas as pd
import pytest
import torch
from scipy import stats

from app import SMC, Auto, Exact, Guide, MeanField, declare
from app.common.errors import InputError
from app.inference.exact.solver import ExactLikelihood, exact_log_likelihood
from app.inference.gibbs.chains import Chains
from app.model.gillespie import simulate_events, simulate_group, simulator
from app.model.weights import get_point, gradient, set_point
from tests.helpers import dated_study as dated
from tests.helpers.dated_tables import read, rich


def dense_score(model):
    point, slopes = get_point(model), []
    for shift in 1e-5 * np.eye(len(point)):
        ends = []
        for side in (1, -1):
            set_point(model, point + side * shift)
            ends.append(dated.dense(model.values())[0])
        slopes.append((ends[0] - ends[1]) / 2e-5)
    set_point(model, point)
    return np.array(slopes)


def sampled_scores(model, groups, sweeps):
    chains = Chains(model, groups, count=8)
    chains.start()
    return chains.shards[0].scores(chains.sweep(20, sweeps)[0])


def assert_same_mean(draws, expected, slack=0.0):
    """With 8 chains, one comparison in 4,000 fails by chance."""
    errors = draws.std(0, ddof=1) / np.sqrt(len(draws))
    assert (np.abs(draws.mean(0) - expected) <= 7 * errors + slack + 1e-4).all(), (draws.mean(0), expected, errors)
    return errors


@pytest.mark.parametrize("paired", [None, 1])
def test_the_exact_solver_matches_dense_matrices(paired):
    model, study = rich(largest_paired=paired)
    assert bool(study.train[0].pools) == bool(paired)
    (found,), (log_likelihood, marginals) = Exact().posterior(model, study), dated.dense()
    assert found.log_likelihood == pytest.approx(log_likelihood, abs=1e-8)
    np.testing.assert_allclose(found.marginals, marginals, atol=1e-8)


def test_the_sampler_matches_dense_matrices():
    model, study = rich()
    posterior, (log_likelihood, marginals) = SMC(Guide()).posterior(model, study), dated.dense()
    assert posterior.log_likelihood_error < 0.05
    assert posterior.log_likelihood == pytest.approx(log_likelihood, abs=4 * posterior.log_likelihood_error)
    np.testing.assert_allclose(posterior[0].marginals, marginals, atol=0.02)
    score = dense_score(model)
    np.testing.assert_allclose(
        gradient(ExactLikelihood(model, study.train, compiled=True)().sum(), model), score, atol=1e-6
    )
    assert assert_same_mean(sampled_scores(model, study.train, 4000), score).max() < 0.01


def town(size, terms=None, **more):
    values = dated.VALUES | {"market": 0.01, "seeded": 0.05, "home": 0.3}
    changes = {} if terms is None else {"transitions": terms, "stages": {}}
    unused = () if terms is None else ("home", "crowding")
    model = declare(**dated.MODEL | changes | {"parameters": {k: v for k, v in values.items() if k not in unused}})
    rng = np.random.default_rng(0)
    nodes = pd.DataFrame({"node": range(size), "household": np.arange(size) // 3, "index": "no", "hall": 1})
    nodes = nodes.assign(masked=rng.integers(2, size=size), removed=None, exit=rng.choice([4.0, None], size))
    nodes.loc[0, "index"] = "yes"
    design = pd.DataFrame({"node": np.arange(size).repeat(2), "time": np.tile([1.0, 3.5], size), "swab": 0})
    return model, read(model, design, nodes=nodes, covariates=dated.WEATHER, every=1, **dated.DATA | more).train[0]


def test_a_pool_is_simulated_as_its_pairs_are():
    counts = []
    for paired in (40, 1):
        (model, group), rng = town(12, largest_paired=paired), np.random.default_rng(paired)
        draw, first = simulator(model.rates, group, model.batch([group], dtype=torch.float64)), np.eye(12, dtype=int)[0]
        counts.append([(draw(first, rng).states == 1).sum() for _ in range(4000)])
    assert np.mean(counts[0]) > 3
    assert stats.ttest_ind(*counts).pvalue > 1e-3


def test_sweeps_over_a_pool_come_near_those_over_its_pairs():
    """One term acts along the households' links and through the hall's pool."""
    _, contact, *others = dated.MODEL["transitions"]
    terms = [
        {key: contact[key] for key in ("jump", "contact", "covariates", "contact_covariates")} | {"rate": "town / 90"}
    ]
    build = partial(town, 90, terms + others, layers=["household", "hall"])
    (model, paired), pooled = build(), build(largest_paired=3)[1]
    assert pooled.pools and not paired.pools and pooled.links.index.shape[1] == 180
    paired = simulate_group(model, paired, np.random.default_rng(1))[0]
    pooled = replace(pooled, results=paired.results, record=paired.record)
    exact, stepped = (sampled_scores(model, [group], 150) for group in (paired, pooled))
    # A score's deviation over data sets is 2 to 6 here, so this slack moves an estimate by under a fifth of its error.
    assert_same_mean(stepped - exact, 0, slack=0.4)


def test_a_stay_with_stages_is_a_gamma_with_the_same_mean():
    jumps = [{"jump": "E -> I", "rate": 0.3}, {"jump": "E -> D", "rate": 0.1}]
    model = declare(
        states=["E", "I", "D"], initial={"E": 1}, stages={"E": {"number": 3, "start": "first"}}, transitions=jumps
    )
    study = read(model, pd.DataFrame({"node": [1], "time": [0], "state": ["E"]}), end=6, every=2)
    left = stats.gamma.cdf([0, 2, 4, 6], 3, scale=1 / 1.2)
    marginals = Exact().posterior(model, study).marginals
    np.testing.assert_allclose(marginals[["E", "I", "D"]].T, [1 - left, 0.75 * left, 0.25 * left], atol=1e-6)
    rng = np.random.default_rng(0)
    paths = [simulate_events(model, study.train[0], rng) for _ in range(400)]
    assert all(len(path.times) <= 1 for path in paths)
    times = np.concatenate([path.times for path in paths])
    assert stats.kstest(times, lambda time: stats.gamma.cdf(time, 3, scale=1 / 1.2) / left[-1]).pvalue > 1e-3


SIR = {
    "states": ["S", "I", "R"],
    "initial": {"S": 0.9, "I": 0.1},
    "recorded": ["I", "R"],
    "transitions": [
        {"jump": "S -> I", "rate": "spread", "contact": "I", "layer": "everyone"},
        {"jump": "I -> R", "rate": "removal"},
    ],
    "parameters": {"spread": 0.02, "removal": 0.3},
}
LINE_LIST = {"events": {"onset": "I", "removed": "R"}, "start": 0, "end": 9, "resolution": 0}


@pytest.mark.parametrize("paired", [None, 1])
def test_a_complete_line_list_has_the_density_of_its_path(paired):
    """Cases tie in threes, and each has the rate from before the tie."""
    onsets, model = np.append(0, 1 + np.arange(21) // 3), declare(**SIR)
    nodes = pd.DataFrame({"node": range(22), "onset": onsets, "removed": onsets + 2.0})
    study = read(model, nodes=nodes, largest_paired=paired, **LINE_LIST)
    assert Auto.divide(model, study.train)[0]
    days = np.arange(9)[:, None]
    infectious = ((onsets <= days) & (days < onsets + 2)).sum(1)
    expected = np.log(0.1) + 21 * np.log(0.9) + 22 * (np.log(0.3) - 0.6)
    expected += np.log(0.02 * infectious[onsets[1:] - 1]).sum() - 0.02 * infectious @ (onsets > days).sum(1)
    assert Exact().posterior(model, study).log_likelihood == pytest.approx(expected, abs=1e-9)
    total = exact_log_likelihood(model, study.train).sum()
    assert gradient(total, model)[1] == pytest.approx(22 * (1 - 0.6))


def test_exact_times_at_which_a_jump_ties_with_its_only_source_ask_for_a_resolution():
    model = declare(**SIR | {"transitions": [{**SIR["transitions"][0], "layer": None}, SIR["transitions"][1]]})
    nodes = pd.DataFrame({"node": list("abc"), "onset": [0, 2, 2], "removed": [3, 4, 5]})
    tables = LINE_LIST | {"nodes": nodes, "edges": pd.DataFrame({"source": ["a", "b"], "target": ["b", "c"]})}
    with pytest.raises(InputError, match=r"node c .* has rate 0.* set data\.resolution"):
        Exact().posterior(model, read(model, **tables))
    assert np.isfinite(Exact().posterior(model, read(model, **tables | {"resolution": 1})).log_likelihood)


def test_a_study_read_without_records_does_not_serve_a_model_with_them():
    plain = declare(**SIR | {"recorded": []})
    study = read(plain, pd.DataFrame({"node": [1, 1], "time": [0, 1], "state": ["I", "R"]}))
    with pytest.raises(InputError, match="recorded states"):
        Exact().posterior(declare(**SIR), study)


@pytest.mark.parametrize("change", [{"layer": "class"}, {"contact_covariates": {"humidity": 1}}])
def test_a_study_does_not_serve_a_model_with_other_contacts(change):
    terms = [dated.MODEL["transitions"][0] | change, *dated.MODEL["transitions"][1:]]
    with pytest.raises(InputError, match="other contacts"):
        Exact().posterior(declare(**dated.MODEL | {"transitions": terms}), rich()[1])


def test_the_guide_feels_a_pool_as_it_does_its_pairs():
    model, marginals = declare(**SIR | {"recorded": []}), []
    results = pd.DataFrame({"node": [*range(8), 0, 1], "time": [0] * 8 + [4, 4], "state": list("SSSSSSIIIS")})
    for paired in (8, 1):
        with torch.no_grad():
            marginals.append(
                MeanField(iterations=30).posterior(model, read(model, results, largest_paired=paired))[0].marginals
            )
    assert marginals[0][-1, 2, 0] < 0.95
    np.testing.assert_allclose(*marginals, atol=2e-3)

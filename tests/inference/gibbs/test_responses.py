"""Declared responses in every engine, against a dense generator and the exact solver."""

import numpy as np
import pandas as pd
import pytest
import torch

import app
from app.inference.exact.solver import exact_log_likelihood, exact_posterior
from app.inference.gibbs.chains import Chains
from app.inference.gibbs.integral import integrate
from app.model.gillespie import simulate_events
from app.model.weights import get_point, gradient, moved, set_point
from tests.helpers import rich_study, rules
from tests.helpers.models import SIGMAS, assert_mean_is

pytestmark = pytest.mark.filterwarnings("ignore:(edges|observations)")


@pytest.mark.parametrize("name", rules.RULES)
def test_the_exact_solver_and_the_sweeps_give_the_dense_answer(name):
    model = rules.declared(name)
    groups = rules.groups_of(model)
    value, active = rules.answers(rules.RULES[name][2])
    (exact,) = exact_posterior(model, groups)
    assert exact.log_likelihood == pytest.approx(value, abs=1e-8)
    assert exact.marginals[..., 1] == pytest.approx(active, abs=1e-8)

    (chains := Chains(model, groups, 16, reports=True)).start()
    (statistics,) = by_shard = chains.sweep(10, 1500)
    assert_mean_is(chains.at_reports(by_shard)[0][..., 1], active, precision=0.005)
    assert_mean_is(
        chains.shards[0].scores(statistics), gradient(exact_log_likelihood(model, groups).sum(), model), 0.02
    )
    chains.keep(4)
    whole = integrate(chains)
    assert abs(whole.log_likelihood[0] - value) < SIGMAS * whole.error < 0.25


@pytest.fixture(scope="module")
def rich():
    """Windows, entries, one-way links, a kernel, dilution, a season and both networks, away from their start."""
    terms = [
        {"jump": "off -> on", "rate": "a * (1 + 0.5 * sin(time + phase))", "network": ["age"]},
        {
            "jump": "off -> on", "contact": "on", "response": "learned", "dilution": "power",
            "kernel": {"exponential": "reach"}, "contact_network": ["age"], "covariates": {"sex=F": "female"},
        },
        {"jump": "on -> off", "contact": "off", "response": "0.2 + sqrt(n / b)", "layer": "work", "end": 1.2},
        {"jump": "on -> off", "rate": 0.3},
    ]  # fmt: skip
    values = {"a": 0.3, "phase": 1, "power": 0.7, "reach": 2, "female": 0.4, "b": 3}
    values |= {"(centre of age)": 30, "(spread of age)": 20}
    model = app.declare(**rules.words("", "", transitions=terms, parameters=values))
    set_point(model, get_point(model) + 0.2 * np.random.default_rng(0).standard_normal(len(model.names)))
    seen = rich_study.RESULTS.assign(state=lambda rows: np.where(rows["state"] == "I", "on", "off"))
    study = app.Study.from_frames(seen, rich_study.EDGES, rich_study.NODES, model=model, directed=True, start=0)
    return model, study.train


def test_the_score_is_the_exact_one_with_every_kind_of_term(rich):
    model, groups = rich
    (chains := Chains(model, groups, 16)).start()
    (statistics,) = chains.sweep(10, 1500)
    expected = gradient(exact_log_likelihood(model, groups).sum(), model)
    scores = chains.shards[0].scores(statistics)
    assert np.abs(scores.mean(0) - expected).max() < 0.02 * np.abs(expected).max()
    assert np.corrcoef(scores.mean(0), expected)[0, 1] > 0.9999


def test_the_gradient_of_a_paths_density_is_that_of_its_value(rich):
    model, groups = rich
    (chains := Chains(model, groups * 20, 1)).start()
    (shard,), ((chain,),) = chains.shards, chains.chains
    _, slope = shard.log_density(chain.paths)
    way = np.random.default_rng(1).standard_normal(len(slope))

    def at(length):
        with moved(model, length * way):
            shard.load()
            return shard.log_density(chain.paths)[0]

    assert (at(1e-6) - at(-1e-6)) / 2e-6 == pytest.approx(slope @ way, rel=1e-3)


def test_simulated_paths_have_the_exact_law(rich):
    model, _ = rich
    blank = pd.DataFrame({"node": ["a"], "time": [1.6], "state": [None]})
    with pytest.warns(UserWarning, match="no result"):
        study = app.Study.from_frames(blank, rich_study.EDGES, rich_study.NODES, model=model, directed=True, start=0)
    expected = exact_posterior(model, study.train)[0].marginals[-1, :, 1]
    rng = np.random.default_rng(0)
    with torch.no_grad(), model.rates.frozen():
        drawn = [simulate_events(model, study.train[0], rng).at(np.array([1.6]))[0] for _ in range(300)]
    assert_mean_is(drawn, expected, precision=0.03)


def test_a_response_counts_all_the_stages_of_its_state():
    both = [
        app.declare(**rules.words("", "", transitions=[term, {"jump": "on -> off", "rate": 0.5}], stages={"on": 2}))
        for term in ({"jump": "off -> on", "contact": "on", "response": each} for each in ("n^2", "n + n * (n - 1)"))
    ]
    batch = both[0].batch(rules.groups_of(both[0]))
    states = torch.tensor([0, 1, 2, 0, 0]).view(5, 1, 1)
    for model in both:
        assert model.rates.leaving(states, batch, slice(0, 1))[[0, 3, 4], 0, 0, 0].tolist() == [4, 1, 1]


def test_the_guide_averages_a_response_over_the_neighbours():
    """For a square that is exact: the mean squared, plus the variance."""
    model = app.declare(**rules.words("n^2", "1 + 0 * n"))
    active = torch.tensor([0.1, 0.5, 0.3, 0.9, 0.0])
    occupancy = torch.stack([1 - active, active], -1)[:, None, None]
    found = model.rates(occupancy, model.batch(rules.groups_of(model)), slice(0, 1))[:, 0, 0, 0, 0]
    mean, variance = (rules.ADJACENCY @ each.numpy() for each in (active, active * (1 - active)))
    assert found.detach().numpy() == pytest.approx(mean**2 + variance, rel=1e-4)


def test_smc_is_unbiased_up_to_its_step():
    model = rules.declared("threshold")
    study = app.Study.from_frames(rules.SEEN, rules.EDGES, model=model, start=0)
    found = app.SMC(app.Guide(), sweeps=0, particles=1000, step=0.04).posterior(model, study)
    assert found.log_likelihood == pytest.approx(rules.answers(rules.RULES["threshold"][2])[0], abs=0.08)

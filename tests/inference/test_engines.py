"""Every engine on every feature: each matches the exact solver in torch, or refuses with its message.

That solver is itself held to dense matrices in exact/ and test_dated_engine.py. All the models here have three states
with one exit each and one channel of contact, so that they share their compiled kernels.
"""

from dataclasses import replace
from functools import cache

import numpy as np
import pandas as pd
import pytest

import app
from app.common.errors import InputError
from app.estimation.mcmc.target import ChainPaths, divide
from app.inference.exact.histories import ExactHistories
from app.inference.exact.solver import ExactLikelihood, exact_log_likelihood, exact_posterior
from app.inference.gibbs.chains import Chains
from app.model.weights import gradient
from tests.helpers.dated_tables import read
from tests.helpers.models import SIGMAS, assert_mean_is

OUTSIDE = {"jump": "S -> I", "rate": "outside"}
CONTACT = {"jump": "S -> I", "rate": "contact", "contact": "I"}
RECOVERY = {"jump": "I -> R", "rate": "recovery"}
WANING = {"jump": "R -> S", "rate": 0.3}
VALUES = {"outside": 0.3, "contact": 0.6, "recovery": 0.7, "hit": 0.8}
SWAB = {"S": {0: 0.9, 1: 0.1}, "I": {0: "rest", 1: "hit"}, "R": {0: 0.9, 1: 0.1}}
TITRE = {state: {"normal": {"mean": mean, "sd": "hit"}} for state, mean in {"S": 0, "I": 1, "R": 0.3}.items()}
RESULTS = pd.DataFrame({"node": list("abcabc"), "time": [0.5, 0.5, 1, 1.5, 2, 2], "swab": [1, 0, 0, 0, 1, 1]})
EDGES = pd.DataFrame({"source": ["a", "b"], "target": ["b", "c"], "weight": [1.0, 0.6]})
NODES = pd.DataFrame({"node": list("abc"), "home": "x"})
WEATHER = pd.DataFrame({"time": [0, 0.7, 1.2], "damp": [0.0, 1.0, -1.0]})
HOMES = {"edges": None, "nodes": NODES, "layers": ["home"]}


def terms(contact=(), outside=(), **parameters):
    jumps = [OUTSIDE | dict(outside), CONTACT | dict(contact), RECOVERY, WANING]
    return {"transitions": jumps, "parameters": VALUES | parameters}


def removals(*times, **data):
    return {"nodes": NODES.assign(removed=times), "events": {"removed": "R"}, **data}


FEATURES = {  # what each changes in the model, and in the data
    "edges": ({}, {}),
    "links that open and close": ({}, {"edges": EDGES.assign(start=[0.3, 0], end=[1.2, 1.7])}),
    "layers with dilution": (terms({"layer": "home", "dilution": "crowding"}, crowding=0.5), HOMES),
    "pools": (terms({"layer": "home"}), HOMES | {"largest_paired": 1}),
    "distance kernels": (
        terms({"kernel": {"exponential": "reach"}}, reach=2.0),
        {"edges": None, "nodes": NODES.assign(x=[0, 1, 0], y=[0, 0.5, 2])},
    ),
    "terms with windows": (terms({"start": 0.3, "end": 1.2}, {"end": 0.9}), {}),
    "covariates": (
        terms(
            {"contact_covariates": {"age": "shedding"}}, {"covariates": {"age": "ageing"}}, shedding=0.4, ageing=-0.3
        ),
        {"nodes": NODES.assign(age=[-1, 0.5, 1])},
    ),
    "changing covariates": (terms({"covariates": {"damp": "mould"}}, mould=0.5), {"covariates": WEATHER}),
    "stages": (
        {
            "states": ["S", "I"],
            "stages": {"I": 2},
            "initial": {"S": 0.7, "I": 0.3},
            "transitions": [OUTSIDE, CONTACT, RECOVERY | {"jump": "I -> S"}],
            "emissions": {"swab": {"S": SWAB["S"], "I": SWAB["I"]}},
        },
        {},
    ),
    "numeric tests": (
        {"emissions": {"swab": TITRE}},
        {"observations": RESULTS.assign(swab=[1.2, -0.3, 0.1, 0.4, 1.5, 0.8])},
    ),
    "presence": ({}, {"nodes": NODES.assign(entry=[None, None, 0.4], exit=[1.6, None, None])}),
    "recorded jumps": ({"recorded": ["R"]}, removals(1.25, None, 0.75)),
    "dated jumps": ({"recorded": ["R"], "transitions": [OUTSIDE, CONTACT, RECOVERY]}, removals(1, None, 1)),
    "dated jumps in pools": (
        {"recorded": ["R"], "transitions": [OUTSIDE, CONTACT | {"layer": "home"}, RECOVERY]},
        HOMES | removals(1, None, 1, largest_paired=1),
    ),
}


@cache
def case(feature):
    """The model, the study, and its exact marginals [report, node, state], log-likelihood and score."""
    changes, data = FEATURES[feature]
    plain = {"states": ["S", "I", "R"], "initial": {"S": 0.7, "I": 0.3}, "emissions": {"swab": SWAB}}
    model = app.declare(**plain | terms() | changes)
    study = read(model, **{"observations": RESULTS, "edges": EDGES, "start": 0, "end": 2, "every": 0.5} | data)
    assert len(study.train) == 1 and bool(study.train[0].pools) == ("pools" in feature)
    total = exact_log_likelihood(model, study.train).sum()
    return model, study, exact_posterior(model, study.train)[0].marginals, total.item(), gradient(total, model)


def exact_kernel(model, study, marginals, log_likelihood, score):
    total = ExactLikelihood(model, study.train, compiled=True)().sum()
    assert total.item() == pytest.approx(log_likelihood, abs=1e-9)
    np.testing.assert_allclose(gradient(total, model), score, atol=1e-8)


def assert_states_have(states, marginals):
    """`states` is [history, report, node]."""
    shares = np.eye(marginals.shape[-1])[states].mean(0)
    assert (np.abs(shares - marginals) <= SIGMAS * np.sqrt(marginals * (1 - marginals) / len(states)) + 1e-6).all()


def exact_histories(model, study, marginals, log_likelihood, score):
    paths = ExactHistories(model, study.train).draw(2000, np.random.default_rng(0))
    assert_states_have(np.stack([path.at(study.train[0].report_times) for path in paths]), marginals)


def sweeps(model, study, marginals, log_likelihood, score):
    chains = Chains(model, study.train, 32, reports=True)
    if study.train[0].pools:  # their error falls with the step
        chains.regrid(0.01, reports=True)
    chains.start()
    (shard,), (statistics,) = chains.shards, chains.sweep(10, 600)
    found = shard.scores(statistics)
    np.testing.assert_allclose(shard.mean_score(statistics), found.mean(0), atol=1e-10)
    assert_mean_is(found, score, precision=0.005)
    at_reports = [shard.extended.summed(each.marginals)[:, shard.batch.report_positions[0]] for each in statistics]
    assert_mean_is(np.swapaxes(at_reports, 1, 2), marginals, precision=0.003)


def swept_histories(model, study, marginals, log_likelihood, score):
    chains, states = Chains(model, study.train * 30, 10), []
    chains.start()
    chains.sweep(20, 0)
    for path in map(chains.history, range(chains.count)):
        at = np.argsort(path.times)
        in_time = replace(path, times=path.times[at], nodes=path.nodes[at], states=path.states[at])
        states += np.split(in_time.at(study.train[0].report_times), 30, axis=1)
    assert_states_have(np.stack(states), marginals)


def integral(model, study, marginals, log_likelihood, score):
    found = app.SMC(app.Guide(), effort=0.04).posterior(model, study)
    assert found.log_likelihood_error < 0.1
    assert found.log_likelihood == pytest.approx(log_likelihood, abs=SIGMAS * found.log_likelihood_error)
    np.testing.assert_allclose(found[0].marginals, model.without_stages(marginals), atol=0.02)


def path_density(model, study, marginals, log_likelihood, score):
    """What a posterior over parameters reads: over paths, the mean of its gradient is the score."""
    sampled = divide(model, app.SMC(app.Guide()), study.train)[1]
    paths, rng, scores = ChainPaths(model, sampled * 100, 1), np.random.default_rng(0), []
    paths.begin(rng)
    loaded = paths.loaded()
    for _ in range(40):
        paths.refresh([loaded], 4, rng)
        scores.append(paths.density(0, loaded)[1] / 100)
    assert_mean_is(scores, score, precision=0.04)


def particles(twist):
    def engine(model, study, marginals, log_likelihood, score):
        """The tolerances leave room for the bias of this step."""
        found = app.SMC(twist, particles=8000, step=0.04, sweeps=0, marginals="paths").posterior(model, study)
        assert found.log_likelihood == pytest.approx(log_likelihood, abs=0.1)
        np.testing.assert_allclose(found[0].marginals, model.without_stages(marginals), atol=0.06)

    return engine


def mean_field(model, study, marginals, log_likelihood, score):
    """It is an approximation, and three nodes in close contact are a hard case for it."""
    found = app.MeanField(step=0.04).posterior(model, study)
    np.testing.assert_allclose(found[0].marginals, model.without_stages(marginals), atol=0.1)


ENGINES = {
    **{
        each.__name__: each for each in (exact_kernel, exact_histories, sweeps, swept_histories, integral, path_density)
    },
    "bootstrap": particles(None),
    "guided": particles(app.Guide()),
    "mean_field": mean_field,
}
REFUSED = {("path_density", feature): "too large to follow pair by pair" for feature in FEATURES if "pools" in feature}
REFUSED |= {
    (engine, feature): "move on a time grid"
    for engine in ("bootstrap", "guided", "mean_field")
    for feature, (changes, _) in FEATURES.items()
    if "recorded" in changes
}


@pytest.mark.parametrize("feature", FEATURES)
@pytest.mark.parametrize("engine", ENGINES)
def test_an_engine_matches_the_exact_solver_or_refuses(engine, feature):
    if (engine, feature) in REFUSED:
        with pytest.raises(InputError, match=REFUSED[engine, feature]):
            ENGINES[engine](*case(feature))
    else:
        ENGINES[engine](*case(feature))

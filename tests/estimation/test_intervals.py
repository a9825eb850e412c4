"""Intervals and the likelihood's error, against closed forms and an enumeration that shares no code with them."""

from dataclasses import replace
from functools import partial

import numpy as np
import pytest
import torch
from scipy.optimize import brentq, minimize_scalar
from scipy.special import expit, logit

from app.config.inference import InferenceOptions
from app.estimation.curvature import Information, exact_information, measure
from app.estimation.intervals import find_intervals, shortfall
from app.estimation.objective import Objective
from app.estimation.profile import Profile, ProfilePoint
from app.inference.exact.solver import exact_log_likelihood
from app.inference.likelihood_error import likelihood_error
from app.inference.smc.predictive import predict_results
from app.model.batch import make_batch
from app.model.declaration import REST, Declaration, Term
from app.model.declaration import Test as Assay
from app.model.declared import DeclaredModel
from app.model.weights import get_point, set_point
from app.reports.cautions import about_drift, about_intervals, about_spread, about_step
from app.twists.build import method_for
from tests.helpers.models import SIGMAS, Enumeration, design, generator, observe, sirs

GUIDED = InferenceOptions(method="guided")
EXACTLY = (Assay("state", ("S", "I"), ((1.0, 0.0), (0.0, 1.0))),)


def lone(result, time=1.0):
    return design(nodes=1, visits=(time,), results=[[result]])


def decay(terms, **values):
    return DeclaredModel(Declaration(("S", "I"), (1.0, 0.0), terms, EXACTLY, values))


def exact_intervals(model, groups, sampled=False, most_work=1e9, **settings):
    objective, point = Objective(model, *(([], groups) if sampled else (groups, []))), get_point(model)
    found = measure(objective, point, 1e9, 1.0)[0]
    set_point(model, point)
    profile = partial(Profile, objective, point, found.principal(), 200, most_work, **settings)
    return find_intervals(model, found, profile)


def test_a_rate_has_the_binomial_interval():
    rate = -np.log(0.7)
    (found,) = exact_intervals(decay((Term(0, 1, "rate"),), rate=rate), [lone(1)] * 12 + [lone(0)] * 28).values()
    error = np.sqrt(0.3 * 0.7 / 40) / 0.7 / rate
    np.testing.assert_allclose([found.lower, found.upper], rate * np.exp(np.array([-1.96, 1.96]) * error), rtol=1e-4)
    assert found.state == "regular"


def test_probabilities_of_one_distribution_have_the_multinomial_intervals():
    tests = (Assay("grade", ("a", "b", "c"), ((REST, "b", "c"), (1.0, 0.0, 0.0))),)
    model = DeclaredModel(Declaration(("S", "I"), (1.0, 0.0), (Term(1, 0, 1.0),), tests, {"b": 0.3, "c": 0.2}))
    found = exact_intervals(model, [lone(0)] * 25 + [lone(1)] * 15 + [lone(2)] * 10)
    for name, share in (("b", 0.3), ("c", 0.2)):
        ends = expit(logit(share) + np.array([-1.96, 1.96]) / np.sqrt(50 * share * (1 - share)))
        np.testing.assert_allclose([found[name].lower, found[name].upper], ends, rtol=1e-4)


def test_intervals_follow_a_basis_that_mixes_the_weights():
    class Mixed(torch.nn.Module):
        declared_parameters, names, contact_rates = (), ("rate", "effect"), None

        def __init__(self):
            super().__init__()
            self.raw = torch.nn.Parameter(torch.zeros(2, dtype=torch.float64))

        def basis(self):
            return basis

        def values(self):
            log_rate, effect = basis @ self.raw.detach().numpy()
            return {"rate": np.exp(log_rate), "effect": effect}

    basis = np.array([[1.0, -0.3], [0.0, 100.0]])
    known = Information(np.diag([100.0, 25.0]), np.zeros(2), np.zeros((1, 2, 2)), np.zeros((1, 2)), 0.0)
    found = find_intervals(Mixed(), known)
    assert found["rate"].upper == pytest.approx(np.exp(1.96 * np.hypot(0.1, 0.06)), rel=1e-4)
    assert (found["effect"].lower, found["effect"].state) == (pytest.approx(-1.96 * 20, rel=1e-4), "regular")


def binomial(rate):
    return 12 * np.log1p(-np.exp(-rate)) - 28 * rate


def test_rates_that_only_add_up_or_do_nothing_are_not_identified():
    terms = (Term(0, 1, "one"), Term(0, 1, "other"), Term(0, 1, "idle", 1))
    model = decay(terms, one=0.2, other=-np.log(0.7) - 0.2, idle=0.5)
    found = exact_intervals(model, [lone(1)] * 12 + [lone(0)] * 28)
    assert [each.state for each in found.values()] == ["one-sided", "one-sided", "unidentified"]
    # Either may be 0, and neither can pass the limit of their sum.
    limit = brentq(lambda rate: binomial(-np.log(0.7)) - binomial(rate) - 1.9207, 0.4, 2)
    assert (found["one"].lower, found["one"].upper) == (0, pytest.approx(limit, rel=0.01))
    assert (found["idle"].lower, found["idle"].upper) == (0, np.inf)
    assert "cannot identify idle:" in about_intervals(found, 0.0, "output.effort")[0]


def test_a_jump_that_never_happened_sits_on_its_boundary():
    model = decay((Term(0, 1, "rate"),), rate=1e-8)
    found = exact_intervals(model, [lone(0)] * 40)
    assert (found["rate"].state, found["rate"].lower) == ("one-sided", 0)
    assert found["rate"].upper == pytest.approx(1.92 / 40, rel=0.04)  # the log-likelihood is -40 * rate
    assert "limit rate on one side only" in about_intervals(found, 0.0, "output.effort")[0]


def test_a_sampled_profile_ends_where_the_exact_one_does():
    """Nobody was ever infected beside an infected partner, so the contact rate sits at 0."""
    terms = (Term(0, 1, "outside"), Term(0, 1, "contact", 1))
    model = DeclaredModel(Declaration(("S", "I"), (0.7, 0.3), terms, EXACTLY, {"outside": 0.105, "contact": 1e-3}))
    seen = [[1, 0]] * 30 + [[0, 0]] * 20
    groups = [design(nodes=2, visits=(1.0,), results=[each]) for each in seen]
    model.named.raw.data[0] = torch.tensor(minimize_scalar(lambda log: -at(model, groups, log), bounds=(-6, 1)).x)
    exact, sampled = (exact_intervals(model, groups, sampled)["contact"] for sampled in (False, True))
    assert exact.state == sampled.state == "one-sided" and sampled.upper == pytest.approx(exact.upper, rel=0.15)
    unfinished = exact_intervals(model, groups, sampled=True, most_work=0)["contact"]
    assert (unfinished.state, unfinished.lower < 1e-3 < unfinished.upper) == ("unresolved", True)
    assert "budget, which output.effort raises" in about_intervals({"contact": unfinished}, 0.0, "inference.effort")[0]


def test_a_profile_that_is_still_falling_is_followed_past_the_speed_limit_to_its_end():
    found = exact_intervals(decay((Term(0, 1, "rate"),), rate=1e-8), [lone(0)] * 40, fastest=(0.03, 1))["rate"]
    assert (found.state, found.lower) == ("one-sided", 0)
    assert found.upper == pytest.approx(1.9207 / 40, rel=0.01)


def test_a_profile_that_is_lost_in_noise_does_not_blame_its_budget():
    terms = (Term(0, 1, 0.1), Term(0, 1, "contact", 1))
    model = DeclaredModel(Declaration(("S", "I"), (0.7, 0.3), terms, EXACTLY, {"contact": 1e-3}))
    found = exact_intervals(model, [design(nodes=2, visits=(1.0,), results=[[1, 0]])] * 30, sampled=True, lost=0.0)
    assert "too noisy" in about_intervals(found, 0.0, "output.effort")[0]


def binomial_profile():
    model = decay((Term(0, 1, "rate"),), rate=-np.log(0.7))
    objective, point = Objective(model, [lone(1)] * 12 + [lone(0)] * 28, []), get_point(model)
    return Profile(objective, point, exact_information(objective, point).principal(), 0, 1e9, np.ones(1))


def test_a_height_within_its_noise_is_no_higher_peak():
    profile = binomial_profile()
    profile.stations = {1: [profile.origin, ProfilePoint(1.0, profile.estimate + 1, 7.0, 0.0, variance=9.0)]}
    assert profile.highest is profile.origin


def test_a_far_higher_point_on_one_side_does_not_open_the_other():
    profile = binomial_profile()
    lower, _ = profile.ends([ProfilePoint(0.0, profile.estimate + 1, 7.0, 0.0)])
    assert lower == profile.estimate


def test_a_fast_rate_that_drifts_along_does_not_end_a_slow_ones_profile():
    model = decay((Term(0, 1, "slow"), Term(0, 1, "idle", 1)), slow=1e-3, idle=1.0)
    pair = design(nodes=2, visits=(1.0,), results=[[0, 0]])
    objective, point = Objective(model, [pair] * 20, []), get_point(model)
    profile = Profile(objective, point, exact_information(objective, point).principal(), 0, 1e9, np.array([1.0, 0]))
    profile.along = np.array([1.0, 20.0])
    assert np.exp(profile.ends()[1][0]) == pytest.approx(1.92 / 40, rel=0.05)


def at(model, groups, log_rate):
    model.named.raw.data[0] = log_rate
    return exact_log_likelihood(model, groups).sum().item()


def test_an_estimate_away_from_the_peak_has_not_settled():
    model = decay((Term(0, 1, "rate"),), rate=0.6)
    found = exact_information(Objective(model, [lone(1)] * 12 + [lone(0)] * 28, []), get_point(model))
    assert shortfall(found) == pytest.approx(binomial(-np.log(0.7)) - binomial(0.6), rel=0.2)
    (warning,) = about_drift({"moving": np.linspace(1, 2, 9), "flat": np.r_[5, np.ones(8)]})
    assert "moving" in warning and "flat" not in warning


@pytest.fixture(scope="module")
def study():
    model = sirs()
    return model, [observe(model, design(nodes=2, visits=(0, 1, 2, 3, 4)), seed, 0.1) for seed in range(16)]


def test_curvature_within_the_noise_gives_no_narrow_interval():
    model = decay((Term(0, 1, "sure"), Term(1, 0, "noisy")), sure=1.0, noisy=1.0)
    for curvature in (-3.0, 3.0):
        noise = np.diag([1.0, 2.0])[None]
        known = Information(np.diag([100.0, curvature]), np.zeros(2), noise, np.zeros((1, 2)), 0.0)
        found = find_intervals(model, known)
        assert found["sure"].upper == pytest.approx(np.exp(0.196), rel=1e-4)
        assert found["noisy"].state == "unresolved" and found["noisy"].upper > 10
        assert "cannot identify" not in " ".join(about_intervals(found, 0.0, "output.effort"))


def test_the_likelihood_error_is_its_spread_over_seeds(study):
    model, groups = study
    method = method_for(replace(GUIDED, step=0.5, sweeps=0, particles=10))
    totals = np.reshape([each.log_likelihood for each in method.solve(model, groups * 200, generator())], (200, -1))
    posteriors = method.solve(model, groups, generator(1))
    error = likelihood_error(model, method, posteriors, generator(2), effort=20)
    assert error == pytest.approx(totals.sum(1).std(), rel=SIGMAS * 0.09)  # each figure is good to about 6%


def test_collapse_is_reported_for_the_bootstrap_filter_only():
    model = sirs(noise=0.001)
    groups = [observe(model, design(nodes=30, visits=(1, 2, 3)), missing=0)]
    for name, count in (("bpf", 1), ("guided", 0)):
        method = method_for(InferenceOptions(method=name, particles=50, step=0.1, sweeps=0))
        assert len(about_spread(method.solve(model, groups, generator()), 50, 0.5)) == count
    assert "inference.step=0.02" in about_step(0.5, 2.5)[0] and not about_step(0.05, 2.5)


def test_predictions_multiply_to_the_likelihood_of_a_lone_node():
    model = sirs()
    group = observe(model, design(nodes=1, visits=(0, 1, 2, 3, 4)), seed=3, missing=0)
    batch = make_batch([group], 0.5, 2)
    (found,) = predict_results(model, batch)
    total = np.log(found.probabilities[np.arange(5), found.seen]).sum()
    assert total == pytest.approx(Enumeration(model, group, batch.times[0]).log_likelihood, abs=1e-4)

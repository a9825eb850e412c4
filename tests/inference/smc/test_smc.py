from dataclasses import replace

import numpy as np
import pytest
import torch

from app.common.errors import InputError, ParticlesDied
from app.config.inference import InferenceOptions
from app.inference.exact.solver import exact_log_likelihood
from app.inference.smc.filter import run_smc
from app.inference.smc.guide import compute_guide
from app.inference.smc.kernels.proposal import CompiledProposal
from app.inference.smc.proposals import Departure, EulerProposal, Proposal, TabledProposal, TwistedProposal
from app.inference.smc.twist import LookAhead
from app.model.batch import make_batch
from app.twists.build import build_method, method_for
from tests.helpers.models import Enumeration, assert_mean_is, branching, design, generator, observe, scramble, sirs
from tests.helpers.samplers import SAMPLERS, contagion_without_error


def poor_twist(batch, scale=0.5):
    sites = scale * torch.randn(3, batch.num_steps + 1, 3, generator=generator(1))
    sites[:, -1] = 0
    return LookAhead(batch, sites.repeat(len(batch.groups), 1, 1))


@pytest.mark.parametrize("kind", [Proposal, TabledProposal, TwistedProposal, CompiledProposal, EulerProposal])
@pytest.mark.parametrize(("make", "resample_below"), [(sirs, 1.0), (branching, 0.5)])
def test_the_likelihood_is_unbiased_under_a_poor_twist(kind, make, resample_below):
    model = make()
    group = observe(model, design(visits=(0.7, 1.5)), missing=0.4)
    batch = make_batch([group] * 6000, 0.4)
    history = run_smc(model, kind(model, poor_twist(batch)), 8, generator(), resample_below)
    exact = Enumeration(model, group, batch.times[0]).log_likelihood
    assert_mean_is((history.log_likelihood - exact).exp(), 1.0, precision=0.06)


@pytest.mark.parametrize("kind", [TwistedProposal, CompiledProposal, TabledProposal])
def test_the_likelihood_is_unbiased_when_the_proposal_lags(kind):
    model, lagged = sirs(), sirs(0.3, 0.6, 0.9, 0.1, noise=0.1)
    group = observe(model, design())
    batch = make_batch([group] * 3000, 0.4)
    history = run_smc(model, kind(lagged, LookAhead(batch, compute_guide(lagged, batch).log_twist)), 6, generator())
    exact = Enumeration(model, group, batch.times[0]).log_likelihood
    assert_mean_is((history.log_likelihood - exact).exp(), 1.0, precision=0.02)


@pytest.mark.parametrize("kind", [TwistedProposal, CompiledProposal, TabledProposal])
def test_weights_have_no_variance_under_the_true_twist_on_uncoupled_nodes(kind):
    model = sirs()
    group = observe(model, design(edges=[]))
    batch = make_batch([group], 0.1)
    history = run_smc(model, kind(model, LookAhead(batch, compute_guide(model, batch).log_twist)), 50, generator())
    assert history.log_weights.std(-1).max() < 1e-4
    assert len(history.paths().unique(dim=2)[0, 0]) > 10  # and not because the particles are all alike
    assert history.log_likelihood.item() == pytest.approx(
        Enumeration(model, group, batch.times[0]).log_likelihood, abs=1e-4
    )


@pytest.mark.parametrize("name", SAMPLERS)
def test_every_methods_likelihood_converges_to_the_exact_value(name):
    """Unbiased on its grid, and tighter with more particles."""
    model = sirs()
    group = observe(model, design(visits=(0.5, 1.0)), missing=0.4)
    method = scramble(build_method(model, [group], InferenceOptions(method=name)))
    batch = model.batch([group] * 100, 0.05, reports=True)
    on_grid = Enumeration(model, group, batch.times[0]).log_likelihood
    few, many = ((method.sample(model, batch, generator(), count).log_likelihood - on_grid) for count in (8, 128))
    assert_mean_is(many.exp(), 1.0, precision=0.06)
    assert many.square().mean() < few.square().mean() / 4


def test_the_stepped_likelihood_tends_to_the_continuous_one():
    model = sirs()
    group = observe(model, design(visits=(0.5, 1.0)), missing=0.4)
    exact = exact_log_likelihood(model, [group]).item()
    on_grid = Enumeration(model, group, make_batch([group], 0.05).times[0]).log_likelihood
    finer = Enumeration(model, group, make_batch([group], 0.005).times[0]).log_likelihood
    assert abs(finer - exact) < abs(on_grid - exact) / 8 and abs(on_grid - exact) < 0.1


def test_ragged_groups_each_get_their_own_likelihood_and_marginals():
    model = branching()
    designs = [design(), design(nodes=1, visits=(0.3,)), design(nodes=2, visits=(0.0, 0.9), end=3.0)]
    groups = [observe(model, group, seed) for seed, group in enumerate(designs)]
    method = method_for(InferenceOptions(method="guided", step=0.2, sweeps=0, particles=4000, marginals="paths"))
    found = method.solve(model, groups * 30, generator())
    for index, group in enumerate(groups):
        batch, own = model.batch([group], 0.2, reports=True), found[index :: len(groups)]
        oracle = Enumeration(model, group, batch.times[0])
        assert_mean_is([np.exp(each.log_likelihood - oracle.log_likelihood) for each in own], 1, precision=0.01)
        expected = oracle.marginals[:, batch.report_positions[0]].transpose(1, 0, 2)
        assert np.abs(np.mean([each.marginals for each in own], 0) - expected).max() < 0.01  # 5 standard errors


def test_the_bootstrap_filter_reports_filtering_marginals_and_says_so():
    model = sirs()
    group = observe(model, design())
    method = method_for(InferenceOptions(method="bpf", step=0.25, particles=200_000))
    batch = model.batch([group], 0.25, reports=True)
    oracle = Enumeration(model, group, batch.times[0])
    found = method.sample(model, batch, generator()).marginals(3).numpy()
    assert np.abs(found - oracle.filtering).max() < 0.03 < 0.2 < np.abs(found - oracle.marginals).max()
    assert method.reports_filtering(model)


@pytest.mark.parametrize("make", [sirs, branching])
@pytest.mark.parametrize("lag", [False, True])
def test_the_compiled_step_equals_the_torch_step(make, lag):
    model, proposing = make(), make()
    groups = [observe(model, design(nodes=nodes), nodes) for nodes in (5, 2, 9)]
    method = scramble(build_method(model, groups, InferenceOptions(temperature=0.7)))
    twist = method.proposal(proposing, batch := make_batch(groups, 0.3)).twist
    model = scramble(model) if lag else proposing
    states = torch.randint(3, (16, 1, 40), generator=generator())
    for step in range(batch.num_steps):
        with torch.no_grad():
            slow, fast = (
                kind(proposing, twist).advance(model, states, step, generator(step))
                for kind in (TwistedProposal, CompiledProposal)
            )
        alive = slow.log_increment.isfinite()
        assert torch.equal(alive, fast.log_increment.isfinite()) and alive.any()
        assert torch.equal(
            slow.states[:, 0][alive[batch.graph.group]], fast.states[:, 0].long()[alive[batch.graph.group]]
        )
        assert torch.allclose(slow.log_increment[alive], fast.log_increment[alive], atol=1e-4)
        assert torch.allclose(slow.log_twist[alive], fast.log_twist[alive], atol=1e-4)


def test_the_euler_proposal_is_the_papers_until_it_is_capped():
    model = branching()
    batch = make_batch([design()], 0.1)
    states = torch.randint(3, (3, 1, 20), generator=generator())
    present = Departure.of(model, batch, states, slice(0, 1))
    mild = poor_twist(batch, 0.1)
    expected = 0.1 * present.rates * mild.log_scores(states, present.targets, slice(0, 1)).exp()
    assert torch.allclose(EulerProposal(model, mild).kernel(present).log_jump.exp(), expected)
    capped = EulerProposal(model, poor_twist(batch, 8.0)).kernel(present)
    assert capped.log_stay.exp().min().item() == pytest.approx(0.01, rel=1e-3)
    assert torch.allclose(capped.log_stay.exp() + capped.log_jump.exp().sum(-1), torch.tensor(1.0))


def test_the_guide_serves_zero_rates_and_error_free_tests():
    model = contagion_without_error((0.8, 0.2, 0.0))
    group = design(visits=(0.5, 2.0), results=[[1, -1, 0], [-1, 1, 2]])
    method = method_for(InferenceOptions(method="guided"))
    batch = model.batch([group] * 2000, 0.25, reports=True)
    exact = Enumeration(model, group, batch.times[0]).log_likelihood
    assert_mean_is((method.sample(model, batch, generator()).log_likelihood - exact).exp(), 1.0, precision=0.02)


def test_conditioning_on_the_first_results_adds_nothing_for_them():
    group = design(nodes=1, visits=(0.0, 2.0), results=[[1], [1]])
    (found,) = method_for(InferenceOptions(method="guided")).solve(contagion_without_error(None), [group], generator())
    assert found.log_likelihood == pytest.approx(-0.4 * 2.0, abs=1e-4)


@pytest.mark.parametrize("name", ["guided", "bpf"])
def test_when_every_particle_dies_the_series_time_and_node_are_named(name):
    model = contagion_without_error((1.0, 0.0, 0.0))  # nobody can ever infect n1
    fine = design(results=np.zeros((3, 3)))
    doomed = replace(design(results=[[0, 0, 0], [0, 1, 0], [-1, -1, -1]]), series="barn")
    with pytest.raises(ParticlesDied, match=r"series barn at time 1\.5, on the result of node n1"):
        method_for(InferenceOptions(method=name, sweeps=0)).solve(model, [fine, doomed], generator())


def test_a_forbidden_history_is_refused_before_any_sampling():
    group = design(results=[[0, 0, 2], [0, 0, -1], [0, 0, 1]])
    with pytest.raises(InputError, match=r"node n2 .* time 2 cannot follow from its results up to time 0\.7"):
        method_for(InferenceOptions(method="guided")).check(contagion_without_error((0.8, 0.2, 0.0)), [group])

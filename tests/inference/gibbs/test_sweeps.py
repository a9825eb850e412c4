"""The sweeps in continuous time, against the exact solver, an enumeration and closed forms."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
import torch

import app
from app.common.errors import InputError
from app.inference.exact.solver import exact_log_likelihood, exact_posterior
from app.inference.gibbs.chains import Chains
from app.inference.gibbs.gaps import memory, shortened
from app.inference.gibbs.integral import IntegralSettings, integrate
from app.inference.gibbs.kernels.arrays import EVENTS_FULL, JUMPS_FULL, SEGMENTS_FULL
from app.inference.gibbs.shard import SweepSettings
from app.kernels import WIDTH
from app.model.events import Events
from app.model.weights import gradient
from tests.helpers import rich_study
from tests.helpers.laws import assert_law_is
from tests.helpers.library import JUMPS, PATH, SEEN, SIS
from tests.helpers.models import SIGMAS, assert_mean_is, design, observe, sirs


@pytest.fixture(scope="module")
def rich(tmp_path_factory):
    model, study = rich_study.load(rich_study.write(tmp_path_factory.mktemp("rich")))
    return model, study.train


def test_scores_and_marginals_are_the_exact_ones_with_several_exits_and_channels(rich):
    """It has links in one direction whose windows differ from those of the opposite ones."""
    model, groups = rich
    chains = Chains(model, groups, 32, reports=True)
    chains.start()
    (shard,), (statistics,) = chains.shards, chains.sweep(10, 5000)
    expected = gradient(exact_log_likelihood(model, groups).sum(), model)
    assert_mean_is(shard.scores(statistics), expected, precision=0.003 * np.abs(expected).max() + 0.002)
    marginals = [each.marginals[:, shard.batch.report_positions[0]].swapaxes(0, 1) for each in statistics]
    assert_mean_is(marginals, exact_posterior(model, groups)[0].marginals, precision=0.002)


def fast():
    """Between two jumps of a neighbour, the clock ticks more often than one series can follow."""
    model = sirs(outside=0.1, contact=0.5, recovery=0.3, waning=40.0)
    return model, [observe(model, design(visits=(1, 3, 4)))]


def many_epochs():
    """The epochs change within a block of sixteen segments, and go on through several blocks."""
    jumps = [{"jump": "S -> I", "rate": "pulse", "start": at / 10, "end": at / 10 + 0.04} for at in range(18)]
    parameters = SIS["parameters"] | {"pulse": 0.8}
    model = app.declare(**SIS | {"transitions": [*JUMPS, *jumps], "parameters": parameters})
    return model, app.Study.from_frames(SEEN, PATH, model=model, start=0).train


@pytest.mark.parametrize("case", [fast, many_epochs])
def test_paths_of_several_blocks_have_the_exact_score(case):
    model, groups = case()
    (chains := Chains(model, groups, 32)).start()
    (shard,), (statistics,) = chains.shards, chains.sweep(10, 2000)
    assert np.count_nonzero(chains.chains[0][0].workspace.width) > WIDTH
    expected = gradient(exact_log_likelihood(model, groups).sum(), model)
    assert_mean_is(shard.scores(statistics), expected, precision=0.003 * np.abs(expected).max() + 0.002)


def test_sweeps_without_the_score_have_the_same_marginals(rich):
    found = []
    for scores in (True, False):
        (chains := Chains(*rich, 1, reports=True)).start()
        found.append(chains.sweep(2, 10, scores)[0][0])
    assert found[0].table_gradient.any() and not found[1].table_gradient.size
    assert np.array_equal(found[0].marginals, found[1].marginals)


def test_pauses_and_threads_change_no_draw(rich, monkeypatch):
    found = []
    for updates, threads in ((10**9, 1), (0, 3)):
        monkeypatch.setattr(torch, "get_num_threads", lambda threads=threads: threads)
        (chains := Chains(*rich, settings=SweepSettings(updates_at_once=updates))).start()
        scores = chains.shards[0].scores(chains.sweep(2, 10)[0])
        whole = integrate(chains, effort=0.01)
        found.append((scores.tolist(), whole.log_likelihood.tolist(), whole.error, chains.work))
    assert found[0] == found[1]


def test_what_spare_lanes_hold_changes_nothing(rich):
    found = []
    for left in (0.0, np.nan):
        (chains := Chains(*rich, 1)).start()
        workspace = chains.chains[0][0].workspace
        for each in (
            workspace.matrices,
            workspace.width,
            workspace.mixed,
            workspace.ends,
            workspace.begins,
            workspace.series,
        ):
            each[:] = left
        found.append(chains.shards[0].scores(chains.sweep(2, 10)[0]))
    assert np.array_equal(*found)


def test_histories_follow_the_joint_posterior(rich):
    answers, states = rich_study.Answers(rich_study.continuous), []
    (chains := Chains(rich[0], rich[1] * 500)).start()
    chains.sweep(20, 0)
    for number in range(chains.count):
        path = chains.history(number)
        order = np.argsort(path.times)
        in_time = Events(path.initial, path.times[order], path.nodes[order], path.states[order])
        states.append(in_time.at(answers.times).reshape(-1, 500, 3))
    assert_law_is(np.hstack(states).transpose(2, 0, 1), answers.posterior)


def test_a_history_holds_the_paths_that_were_placed_and_those_that_were_kept():
    """The groups start at other times, and the shard holds them in another order."""
    groups = [design(visits=(1, 2, 3)), replace(design(nodes=2, visits=(6,)), start=5.0)]
    chains = Chains(sirs(), groups, 1)
    first = Events(np.array([0, 1, 0]), np.array([0.5, 1.5]), np.array([2, 1]), np.array([1, 2]))
    second = Events(np.array([2, 0]), np.array([5.25]), np.array([1]), np.array([1]))
    chains.place(0, [first, None])
    chains.place(0, [None, second])
    path = chains.history(0)
    assert chains.members == [[1, 0]] and path.initial.tolist() == [0, 1, 0, 2, 0]
    assert sorted(zip(path.times, path.nodes, path.states, strict=True)) == [(0.5, 2, 1), (1.5, 1, 2), (5.25, 4, 1)]


def test_the_integral_is_the_likelihood_and_states_its_own_error():
    model = sirs(outside=0.01, contact=2.0, noise=0.01)
    groups = [observe(model, design(nodes=4, visits=(1, 2, 3)), seed) for seed in range(6)]
    exact, found = exact_log_likelihood(model, groups).detach().numpy(), []
    for seed in range(30):
        chains = Chains(model, groups, seed=seed)
        chains.start()
        found.append(integrate(chains, effort=0.02))
    assert_mean_is([each.log_likelihood for each in found], exact, precision=0.02)
    misses = [(each.log_likelihood.sum() - exact.sum()) / each.error for each in found]
    assert np.std(misses) == pytest.approx(1, abs=SIGMAS / np.sqrt(2 * len(misses)))


def test_a_study_too_dear_for_four_chains_is_integrated_by_two():
    model = sirs()
    groups = [observe(model, design(nodes=4, visits=(1, 2, 3)), seed) for seed in range(10)] * 10
    exact, misses = exact_log_likelihood(model, groups).sum().item(), []
    for seed in range(24):
        chains = Chains(model, groups, seed=seed, settings=SweepSettings(huge_cells=0))
        chains.start()
        found = integrate(chains, effort=1e-4)
        misses.append((found.log_likelihood.sum() - exact) / found.error * IntegralSettings.understated)
    assert chains.count == 2
    assert np.sqrt(np.mean(np.square(misses))) == pytest.approx(1, abs=SIGMAS / np.sqrt(2 * len(misses)))


def contagion(generations, error=0.0, gap=1.0):
    """A line of people. Only the first is infected at time 0, and all are a moment later."""
    emissions = {"state": {"S": {"S": 1 - error, "I": error}, "I": {"S": error, "I": 1 - error}}}
    jump = {"jump": "S -> I", "rate": 0.05, "contact": "I"}
    model = app.declare(states=["S", "I"], initial="observed", transitions=[jump], emissions=emissions)
    people = list(range(generations + 1))
    seen = pd.DataFrame({"node": people * 2, "time": np.repeat([0, gap], len(people))})
    seen["state"] = np.where((seen["time"] > 0) | (seen["node"] == 0), "I", "S")
    return model, app.Study.from_frames(seen, pd.DataFrame({"source": people[:-1], "target": people[1:]}), model=model)


@pytest.mark.parametrize("generations", [2, 6])
def test_generations_within_one_gap_are_no_reason_to_refuse(generations):
    found = app.SMC(app.Guide(), step=1.0).posterior(*contagion(generations))
    terms = np.cumprod(np.append(np.exp(-0.05), 0.05 / np.arange(1, 30)))  # the last is reached by a Poisson process
    assert found.log_likelihood == pytest.approx(
        np.log(terms[generations:].sum()), abs=SIGMAS * found.log_likelihood_error
    )
    assert found.log_likelihood_error < 0.1


@pytest.mark.filterwarnings("ignore:model.initial is `observed`")
def test_a_rare_test_error_is_not_preferred_to_a_quick_chain():
    model, study = contagion(2, error=1e-4)
    found, exact = (method.posterior(model, study) for method in (app.SMC(app.Guide()), app.Exact()))
    np.testing.assert_allclose(found[0].marginals, exact[0].marginals, atol=0.02)
    assert found.log_likelihood == pytest.approx(exact.log_likelihood, abs=SIGMAS * found.log_likelihood_error)


def test_results_that_no_history_explains_are_named():
    model, study = contagion(2)
    group = study.train[0]
    nobody_first = replace(group, results=np.array([[0, 0, 0], [1, 1, 1]], np.int8)[..., None])
    with pytest.raises(InputError, match="the sampler found no history"):
        Chains(model, [nobody_first]).start()


def test_nodes_with_no_contacts_are_solved_exactly_however_stiff():
    model = sirs(outside=40.0, recovery=300.0, waning=0.003)
    groups = [observe(model, design(nodes=1, visits=(0.01, 0.02, 5, 60)), seed) for seed in range(5)]
    found, exact = app.SMC(app.Guide()).solve(model, groups, torch.Generator()), exact_posterior(model, groups)
    for ours, theirs in zip(found, exact, strict=True):
        assert ours.log_likelihood == pytest.approx(theirs.log_likelihood, abs=1e-6)
        np.testing.assert_allclose(ours.marginals, theirs.marginals, atol=1e-6)
    assert found.log_likelihood_error == 0
    with pytest.raises(InputError, match=r"inference\.method=exact"):
        Chains(model, groups, settings=SweepSettings(most_segments=256)).start()


def test_growing_the_memory_changes_no_draw():
    model = sirs(outside=3.0, recovery=4.0, waning=5.0)
    groups = [observe(model, design(nodes=40, visits=(10, 20)))]
    cramped, roomy = Chains(model, groups, 1), Chains(model, groups, 1)
    for status in [JUMPS_FULL, EVENTS_FULL, SEGMENTS_FULL] * 5:
        roomy.chains[0][0]._grow(roomy.shards[0], status)
    cramped.start(), roomy.start()
    assert len(cramped.state()[2]) > 2000 and all(map(torch.equal, cramped.state(), roomy.state()))


def test_a_gap_is_shortened_only_beyond_what_the_model_remembers():
    model, groups = sirs(outside=0.3, waning=0.5), [design(visits=(1, 2, 400, 401, 403), end=500)]
    groups = [observe(model, groups[0], seed) for seed in range(10)]
    shorter = shortened(model, groups, memory(model, groups, seed=0))
    assert shorter[0].end < 100
    whole, cut = (exact_log_likelihood(model, each).sum() for each in (groups, shorter))
    assert cut.item() == pytest.approx(whole.item(), abs=1e-4)
    np.testing.assert_allclose(gradient(cut, model), gradient(whole, model), atol=1e-3)
    # Immunity that lasts is not forgotten. An outbreak that dies out is, but a later case would show that it had not.
    assert (
        memory(sirs(waning=1e-4), groups, seed=0) == memory(sirs(outside=0, contact=60, waning=20), groups, 0) == np.inf
    )


def explosive():
    """Households of five in which one case infects all at once. None comes from outside, and no test is positive."""
    emissions = {"state": {"S": {"S": 0.97, "I": 0.03}, "I": {"S": 0.03, "I": 0.97}}}
    jumps = [{"jump": "S -> I", "rate": 12.0, "contact": "I"}, {"jump": "I -> S", "rate": 1.2}]
    model = app.declare(states=["S", "I"], initial={"S": 0.8, "I": 0.2}, transitions=jumps, emissions=emissions)
    tests = pd.DataFrame([(node, time, "S") for node in range(30) for time in (0, 3, 6)])
    edges = pd.DataFrame([(a, b) for a in range(30) for b in range(a - a % 5, a)], columns=["source", "target"])
    return model, app.Study.from_frames(tests.set_axis(["node", "time", "state"], axis=1), edges, model=model, every=1)


def test_the_start_lights_no_outbreak_between_negative_tests():
    model, study = explosive()
    (chains := Chains(model, study.train)).start()
    assert np.mean([np.isin(range(6), chains.history(number).nodes // 5) for number in range(4)]) < 0.1
    found = integrate(chains, effort=0.1)
    exact = exact_log_likelihood(model, study.train).sum().item()
    assert found.log_likelihood.sum() == pytest.approx(exact, abs=SIGMAS * found.error) and found.error < 1


def test_outbreaks_that_the_integral_is_left_with_count_in_its_error():
    model, study = explosive()
    (chains := Chains(model, study.train)).start()
    found = integrate(chains, effort=0.001, settings=IntegralSettings(least_seeds=10.0, least_share=0.05))
    miss = abs(found.log_likelihood.sum() - exact_log_likelihood(model, study.train).sum().item())
    assert 20 < miss < 3 * found.error

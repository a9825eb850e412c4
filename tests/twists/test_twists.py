from dataclasses import replace

import numpy as np
import pytest
import torch

from app.config.inference import InferenceOptions
from app.config.schema import NetworkOptions
from app.inference.smc.sleep import Simulation
from app.model.batch import make_batch
from app.model.own_steps import draw_steps
from app.twists.build import build_method
from app.twists.learned import RECIPES
from tests.helpers.models import Enumeration, design, generator, observe, sirs
from tests.helpers.twists import bound, changed


@pytest.mark.parametrize("options", [{}, {"guide": False, "linear_term": False}, {"encoder": "transformer"}])
def test_the_table_gives_what_separate_evaluations_give(options):
    model, batch, twist = bound(**options)
    states, times = torch.randint(3, (6, 2, 5), generator=generator()), torch.tensor([1, 4])
    scores, value = twist.log_scores(states, times), twist.log_value(states, times)
    assert scores.abs().mean() > 1e-3
    for node, group in enumerate(batch.graph.group):
        for exit, targets in enumerate(model.rates.targets[states[node]].unbind(-1)):
            separate = twist.log_value(changed(states, node, targets), times) - value
            assert torch.allclose(scores[node, ..., exit], separate[group], atol=1e-4)


def test_a_row_of_the_table_ignores_its_own_nodes_state():
    """The paper's invariance: H(z)[i, v] = H(z with z_i = u)[i, v]. Here S and I can both jump to R."""
    model, _, twist = bound()
    states, times = torch.randint(3, (6, 1, 5), generator=generator()), slice(2, 3)
    rows = []
    for own in (0, 1):
        at = changed(states, 1, own)
        rows.append(
            twist.log_value(at, times)[0] + twist.log_scores(at, times)[1, ..., model.rates.exits[own].index(2)]
        )
    assert torch.allclose(*rows, atol=1e-4) and rows[0].std() > 1e-3


@pytest.mark.parametrize("options", [{}, {"guide": False, "linear_term": False}])
def test_times_computed_ahead_equal_those_computed_alone(options):
    _, batch, twist = bound(**options)
    states = torch.randint(3, (6, 1, 7), generator=generator())
    for time in range(batch.num_steps + 1):
        for evaluate in (twist.log_value, twist.log_scores):
            reference = evaluate(states, slice(time, time + 1))
            with torch.no_grad():
                assert torch.allclose(evaluate(states, slice(time, time + 1)).float(), reference, atol=1e-4)


@pytest.mark.parametrize("name", ["twistnet-dre", "tag-dre", "nasx"])
def test_a_twist_sees_only_later_results_and_ends_at_one(name):
    _, batch, twist = bound(name)
    first = batch.groups[0]
    other = replace(first, results=np.concatenate([(first.results[:1] + 1) % 3, first.results[1:]]))
    _, _, altered = bound(name, groups=[other, batch.groups[1]])
    states = torch.randint(3, (6, batch.num_steps + 1, 3), generator=generator())
    values, others = (each.log_value(states, slice(0, batch.num_steps + 1))[0] for each in (twist, altered))
    visit, last = np.searchsorted(batch.times[0], first.visit_times[[0, -1]])
    assert torch.allclose(values[visit:], others[visit:]) and not torch.allclose(values[:visit], others[:visit])
    assert not values[last:].any() and values[last - 1].all()


def test_tag_scores_are_the_first_order_change_of_its_twist():
    model, _, twist = bound("tag-dre", sirs)
    states, times, network = torch.randint(3, (6, 1, 1), generator=generator()), slice(1, 2), twist.twist.value
    occupancy, target = torch.eye(3)[states], torch.eye(3)[model.rates.targets[states[1], 0]]
    nudged = [changed(occupancy, 1, torch.lerp(occupancy[1], target, size)) for size in (0.02, -0.02)]
    above, below = (network._pooled(twist.context, each, times)[0] for each in nudged)
    assert twist.log_scores(states, times)[1].item() == pytest.approx((above - below).item() / 0.04, abs=2e-3)


@pytest.mark.parametrize(
    ("name", "options"),
    [*((name, {"guide": False}) for name in RECIPES), ("twistnet-kl", {"guide": False, "proposal": "euler"})],
)
def test_sleep_moves_the_scores_toward_the_true_ones(name, options):
    torch.manual_seed(0)
    model, noise = sirs(), generator()
    shape = design(nodes=2, visits=(0.5, 1.0))
    method = build_method(model, [shape], InferenceOptions(method=name, **options), NetworkOptions(layers=1))
    batch = make_batch([shape] * 400, 0.125)
    optimizer = torch.optim.Adam(method.parameters(), 0.01)
    before = score_error(method, model, shape)
    # TAG's scores are only first-order, which is the paper's finding against it.
    wanted = before * (0.7 if name == "tag-dre" else 0.3)
    for batches in range(1, 51):
        dream = Simulation(method, model, batch, noise)
        for _ in range(3):
            optimizer.zero_grad()
            dream.loss(*draw_steps(batch, 3, noise)).backward()
            optimizer.step()
        if batches % 10 == 0 and score_error(method, model, shape) < wanted:
            return
    pytest.fail("50 batches of sleep left the scores far from the true ones")


@torch.no_grad()
def score_error(method, model, shape):
    """The squared error of the log scores, averaged over the posterior's states."""
    groups = [observe(model, shape, seed, missing=0) for seed in range(12)]
    batch = make_batch(groups, 0.125)
    oracles, times = [Enumeration(model, group, batch.times[0]) for group in groups], slice(1, batch.num_steps)
    states = torch.tensor(oracles[0].joint).T[:, None].repeat(len(groups), batch.num_steps - 1, 1)
    scores, total = method.proposal(model, batch).twist.joint.log_scores(states, times)[..., 0], 0.0
    for oracle, found in zip(oracles, scores.split(2), strict=True):
        log_h = np.log(oracle.look_ahead)[times].reshape(-1, 3, 3)
        true = np.stack([np.roll(log_h, -1, axis) - log_h for axis in (1, 2)]).reshape(2, -1, 9)
        total += ((found.numpy() - true) ** 2 * oracle.posterior[times]).sum()
    return total


def test_an_untrained_twistnet_is_the_guide():
    model = sirs()
    group = observe(model, design())
    methods = (build_method(model, [group], InferenceOptions(method=name)) for name in ("twistnet-kl", "guided"))
    learned, guided = (method.sample(model, model.batch([group], 0.1), generator()) for method in methods)
    torch.testing.assert_close(learned.log_weights, guided.log_weights, rtol=0, atol=1e-5)
    assert torch.equal(learned.states, guided.states)

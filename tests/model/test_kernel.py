from dataclasses import replace

import numpy as np
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.linalg import expm

from app.model.batch import make_batch
from app.model.kernel import Move, step_kernel
from app.model.own_steps import draw_steps
from app.model.paths import log_density, redraw_results, sample_paths
from app.model.rates import Rates
from app.model.step_size import choose_step
from app.model.study import NO_RESULT
from tests.helpers.models import Enumeration, assert_mean_is, branching, design, generator, observe, sirs


def engine_kernel(model, group, joint, width):
    """The engine's probability of going from each joint state to each other."""
    batch = make_batch([group], np.inf, dtype=torch.float64)
    before = torch.tensor(joint).T.repeat_interleave(len(joint), 1)[:, None]
    after = torch.tensor(joint).T.repeat(1, len(joint))[:, None]
    kernel = step_kernel(model.rates.leaving(before, batch, slice(0, 1)), torch.tensor(width))
    move = Move.between(before, after, model.rates.targets[before])
    each = kernel.log_prob(move).exp() * ((before == after) | move.taken.any(-1))
    return each.prod(0).view(len(joint), -1).detach().numpy()


@pytest.mark.parametrize("make", [sirs, branching])
def test_one_steps_total_variation_error_is_of_second_order(make):
    model, group = make(), design()
    oracle = Enumeration(model, group, [0.0])
    rates, joint = oracle.rates(), oracle.joint
    differs = joint[:, None] != joint[None]
    matrix = (rates[:, np.arange(3), joint] * differs).sum(-1) * (differs.sum(-1) == 1)
    matrix -= np.diag(matrix.sum(1))
    widths = np.array([0.02, 0.01, 0.005])
    errors = [np.abs(engine_kernel(model, group, joint, w) - expm(w * matrix)).sum(1).max() / 2 for w in widths]
    assert np.polyfit(np.log(widths), np.log(errors), 1)[0] == pytest.approx(2, abs=0.05)


@pytest.mark.parametrize("make", [sirs, branching])
def test_prior_paths_have_the_stepped_law(make):
    model, group = make(), design(results=np.full((3, 3), NO_RESULT))
    batch = make_batch([group], 0.5)
    paths = sample_paths(model, batch, 20_000, generator())
    expected = Enumeration(model, group, batch.times[0]).marginals[:, -1]
    assert_mean_is(np.eye(3)[paths[:, -1].T], expected, precision=0.004)


def test_the_path_density_sums_to_the_likelihood():
    model = branching()
    group = observe(model, design(nodes=2, visits=(0.5, 1.0)))
    batch = make_batch([group], 0.5, dtype=torch.float64)
    every_path = torch.cartesian_prod(*[torch.arange(3)] * 6).T.reshape(2, 3, -1)
    total = log_density(model, batch, every_path).logsumexp(-1).item()
    assert total == pytest.approx(Enumeration(model, group, batch.times[0]).log_likelihood, abs=1e-9)


@torch.no_grad()
def test_the_monte_carlo_time_loss_is_unbiased_for_the_full_sum():
    model, noise = sirs(), generator()
    batch = make_batch([observe(model, design()), observe(model, design(visits=(0.4,)))], 0.2)
    paths = sample_paths(model, batch, 1, noise)
    estimates = [log_density(model, batch, paths, *draw_steps(batch, 4, noise))[:, 0] for _ in range(500)]
    assert_mean_is(torch.stack(estimates), log_density(model, batch, paths)[:, 0].numpy(), precision=0.3)


def test_redrawn_results_keep_the_gaps_and_follow_the_emissions():
    model = sirs(noise=0.1)
    batch = make_batch([observe(model, design(), missing=0.4)] * 2000, np.inf)
    redrawn = redraw_results(model, batch, torch.ones(batch.results.shape[:2], dtype=torch.int8), generator())
    assert torch.equal(redrawn.observed, batch.observed)
    assert_mean_is(np.eye(3)[redrawn.results[batch.observed][:, 0]], [0.1, 0.8, 0.1], precision=0.005)


def test_a_rate_modules_default_leaving_rates_match_the_fast_ones():
    model, batch = branching(), make_batch([design()], 1.0)
    states = torch.randint(3, (3, 2, 50), generator=generator())
    general = Rates.leaving(model.rates, states, batch, slice(0, 2))
    assert torch.allclose(general, model.rates.leaving(states, batch, slice(0, 2)))


@settings(deadline=None)
@given(st.lists(st.integers(0, 1000), min_size=1, max_size=8, unique=True), st.floats(0.05, 20), st.integers(1, 4))
def test_a_grid_holds_its_times_and_keeps_its_bounds(hundredths, step, between):
    group = replace(design(visits=np.sort(hundredths) / 100, end=10.0), report_times=np.arange(34) * 0.3)
    (grid,) = make_batch([group], step, between, reports=True).times
    assert (grid[0], grid[-1]) == (0, 10) and np.isin(group.visit_times, grid).all()
    assert np.abs(grid[:, None] - group.report_times).min(0).max() < 1e-7
    assert np.diff(grid).min() > 1e-9 and np.diff(grid).max() <= step * (1 + 1e-5)
    assert (np.diff(np.searchsorted(grid, group.visit_times)) >= between).all()


def test_the_default_step_follows_the_unit_of_time():
    hours = sirs(*(rate / 24 for rate in (0.15, 1.2, 0.5, 0.2)))
    in_hours = choose_step(hours, [design(visits=24 * np.array([0.7, 1.5, 2.0]))])
    assert in_hours == pytest.approx(24 * choose_step(sirs(), [design()]), rel=1e-5)

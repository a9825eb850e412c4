"""Faults in resampling and in the sleep losses that leave the likelihood unbiased, so that no other test sees them."""

import numpy as np
import pytest
import torch

import app
from app.config.inference import InferenceOptions
from app.inference.smc.sleep import Simulation
from app.model.batch import make_batch
from app.twists.build import build_method
from tests.helpers.models import Enumeration, design, generator, observe, scramble, sirs


@pytest.mark.parametrize("below", [0.5, 0.9])
def test_particles_are_resampled_exactly_when_the_ess_is_low(below):
    model = sirs(noise=0.2)
    batch = make_batch([observe(model, design(), seed) for seed in range(20)], 0.25)
    history = app.SMC(particles=200, resample_below=below).sample(model, batch, generator())
    resampled = (history.ancestors[:, 1:] != torch.arange(200)).any(-1)
    assert torch.equal(resampled, history.ess_over_time[:, :-1] < below) and 0 < resampled.float().mean() < 1


def test_resampling_keeps_the_likelihood_of_a_long_series_precise():
    """Without it, 500 paths from the prior cannot fit 90 results, and the estimate is over ten nats short."""
    model = sirs(noise=0.1)
    group = observe(model, design(visits=np.arange(1, 31) / 2), missing=0)
    batch = make_batch([group] * 10, 0.25)
    found = app.SMC(particles=500).sample(model, batch, generator()).log_likelihood
    assert abs(found.mean() - Enumeration(model, group, batch.times[0]).log_likelihood) < 3


def test_sleep_moves_the_initial_proposal_toward_the_posterior():
    torch.manual_seed(0)
    model, noise, shape = sirs(), generator(), design(nodes=2, visits=(0.25,))
    method = build_method(model, [shape], InferenceOptions(method="nasmc"))

    @torch.no_grad()
    def error():
        total = 0.0
        for results in ([0, 0], [1, 0], [1, 1]):
            batch = make_batch([group := design(nodes=2, visits=(0.25,), results=[results])], 0.125)
            exact = Enumeration(model, group, batch.times[0]).marginals[:, 0]
            total += np.abs(method.proposal(model, batch).log_initial().exp().numpy() - exact).sum()
        return total

    before, batch, optimizer = error(), make_batch([shape] * 400, 0.125), torch.optim.Adam(method.parameters(), 0.01)
    for _ in range(60):
        optimizer.zero_grad()
        Simulation(method, model, batch, noise).loss(slice(0, 2), 1).backward()
        optimizer.step()
    assert error() < 0.3 * before


@pytest.mark.parametrize("name", ["twistnet-kl", "twistnet-dre"])
def test_the_sleep_losses_of_single_steps_average_to_the_whole(name):
    model = sirs()
    method = scramble(build_method(model, [design()], InferenceOptions(method=name)))
    simulation = Simulation(method, model, batch := make_batch([design()] * 20, 0.25), generator())
    each = [simulation.loss(torch.tensor([step]), batch.num_steps).item() for step in range(batch.num_steps)]
    assert np.mean(each) == pytest.approx(simulation.loss(slice(0, batch.num_steps), 1).item(), rel=1e-5)


def test_the_density_ratio_loss_leaves_out_the_padding_of_a_short_grid():
    """An untrained twist is 1, so each real step adds log 2 for each of its two paths."""
    model, groups = sirs(), [design(visits=(1.0,)), design(visits=(2.0,))]
    method = build_method(model, groups, InferenceOptions(method="twistnet-dre"))
    simulation = Simulation(method, model, make_batch(groups, 0.25), generator())
    steps = simulation.loss(slice(0, 8), 1) - simulation.loss(slice(0, 8), 0)
    assert steps.item() == pytest.approx((4 + 8) * 2 * np.log(2) / 6, rel=1e-5)

from functools import partial

import numpy as np
import pytest
import torch

from app.config.inference import InferenceOptions
from app.inference.kernel_inputs import GuideSettings
from app.inference.smc.filter import run_smc
from app.inference.smc.guide import compute_guide
from app.inference.smc.proposals import TwistedProposal
from app.inference.smc.twist import LookAhead
from app.model.base import Model
from app.model.batch import make_batch
from app.model.emissions import Categorical
from app.model.rates import Rates
from app.twists.build import method_for
from tests.helpers.models import Enumeration, assert_mean_is, branching, design, generator, observe, sirs


class OwnRates(Rates):
    """The SIRS of `sirs()`, written as a user would write a rate module."""

    def __init__(self):
        super().__init__(3, [(0, 1), (1, 2), (2, 0)])

    def forward(self, occupancy, batch, steps):
        infection = 0.15 + 1.2 * batch.graph.incoming(occupancy[..., 1])
        return torch.stack([infection, torch.full_like(infection, 0.5), torch.full_like(infection, 0.2)], -1)[..., None]


def own_model():
    test = Categorical("SIR", (0.05 + 0.85 * np.eye(3)).tolist())
    return Model([0.7, 0.3, 0.0], OwnRates(), {"state": test})


@pytest.mark.parametrize("compiled", [True, False])
def test_the_guide_is_exact_where_nodes_do_not_interact(compiled):
    model = branching()
    group = observe(model, design(edges=[], end=2.5))
    batch = make_batch([group], 0.2)
    guide, oracle = compute_guide(model, batch, compiled=compiled), Enumeration(model, group, batch.times[0])
    assert np.allclose(guide.marginals, oracle.marginals, atol=1e-5)
    assert guide.log_likelihood.item() == pytest.approx(oracle.log_likelihood, abs=1e-4)
    assert guide.log_twist[:, -3:].abs().max() < 1e-5


@pytest.mark.parametrize("make", [sirs, branching])
def test_the_compiled_guide_and_the_torch_guide_settle_on_one_answer(make, monkeypatch):
    monkeypatch.setattr("app.inference.smc.guide.GuideSettings", partial(GuideSettings, settled=0.0))
    model = make()
    batch = make_batch([observe(model, design(nodes=6), 1), observe(model, design(nodes=2, visits=(0.6,)))] * 35, 0.1)
    fast, slow = compute_guide(model, batch, 60), compute_guide(model, batch, 60, compiled=False)
    assert torch.allclose(fast.marginals, slow.marginals, atol=1e-4)
    assert torch.allclose(fast.log_twist.exp(), slow.log_twist.exp(), atol=1e-4)
    assert torch.allclose(fast.log_likelihood, slow.log_likelihood, atol=1e-3)


def test_feedback_carries_a_neighbours_result_back():
    """Only n1 is tested. Without feedback n0 would keep its prior."""
    model, group = sirs(outside=0.02), design(nodes=2, visits=(0.0, 0.5), results=[[-1, 0], [-1, 1]])
    batch = make_batch([group], 0.05)
    exact = Enumeration(model, group, batch.times[0]).marginals[0, 0, 1]
    assert exact > 0.55 and compute_guide(model, batch).marginals[0, 0, 1] == pytest.approx(exact, abs=0.1)


def test_a_rate_module_of_ones_own_gets_the_same_guide_and_likelihood():
    own, declared = own_model(), sirs()
    group = observe(declared, design())
    batch = make_batch([group], 0.2)
    reference = compute_guide(declared, batch, 40, compiled=False)
    assert torch.allclose(compute_guide(own, batch, 40).log_twist, reference.log_twist, atol=1e-3)
    found = method_for(InferenceOptions(method="guided", step=0.2, sweeps=0)).solve(own, [group] * 400, generator())
    exact = Enumeration(declared, group, make_batch([group], 0.2, 2).times[0]).log_likelihood
    assert_mean_is([np.exp(each.log_likelihood - exact) for each in found], 1.0, precision=0.02)


def test_the_guide_cuts_the_likelihoods_variance():
    model = sirs(noise=0.01)
    batch = make_batch([observe(model, design(nodes=8))] * 200, 0.1)
    twists = LookAhead(batch, compute_guide(model, batch).log_twist), LookAhead(batch)
    guided, plain = (run_smc(model, TwistedProposal(model, t), 25, generator()).log_likelihood.var() for t in twists)
    assert guided < plain / 20

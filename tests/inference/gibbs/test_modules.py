"""The sweeps in torch, against a dense generator."""

import numpy as np
import pytest
import torch

import app
from app.inference.exact.solver import exact_log_likelihood
from app.inference.gibbs.chains import Chains
from app.inference.gibbs.integral import integrate
from app.inference.gibbs.shard import SweepSettings
from app.model.weights import gradient
from tests.helpers import rules
from tests.helpers.models import SIGMAS

COPIES = 60
TWO_LINKS = np.linalg.matrix_power(rules.ADJACENCY, 2)


class Far(rules.Table):
    def pressure(self, active, batch):
        return batch.graph.incoming(batch.graph.incoming(active)) / 3 - 0.01


def swept(rates, step, sweeps, count=1):
    model = rules.with_module(rates)
    groups = rules.groups_of(model)
    chains = Chains(model, groups * COPIES, count, reports=True, settings=SweepSettings(step=step))
    chains.run([(np.linspace(0, 1, 6), np.zeros(6))] * count)
    return model, groups, chains, chains.sweep(2, sweeps)


@pytest.mark.parametrize(
    ("rates", "reach", "pressure"),
    [(rules.Table(), 1, lambda on: on @ rules.ADJACENCY), (Far(), 2, lambda on: (on @ TWO_LINKS / 3 - 0.01).round())],
)
def test_marginals_and_score_are_the_exact_ones_and_the_reach_is_found(rates, reach, pressure):
    model, groups, chains, statistics = swept(rates, 0.04, 40)
    (shard,) = chains.shards
    assert shard.reach == reach
    active = np.mean(chains.at_reports(statistics), (0, 1))[..., 1]
    assert active == pytest.approx(rules.answers(rules.RULES["glauber"][2], pressure)[1], abs=0.03)
    expected = gradient(exact_log_likelihood(model, groups).sum(), model)
    assert shard.mean_score(statistics[0]) / COPIES == pytest.approx(expected, abs=0.15)


def on_the_grid(shard):
    """The stepped model's own log-likelihood of one group, by enumeration."""
    joint = torch.tensor(rules.JOINT)
    alone = Chains(shard.model, shard.batch.groups[:1] * len(joint), 1, settings=shard.settings).shards[0]
    path = joint.flatten()[:, None].expand(-1, alone.batch.num_steps + 1)
    laws = alone.laws(alone.rates(path), path, alone.batch.widths)[0].detach().double().unflatten(0, (len(joint), -1))
    law = alone.first[range(5), joint].prod(1)
    for step in range(alone.batch.num_steps):
        law = law @ laws[:, range(5), step, joint].prod(2) * alone.potentials[range(5), step + 1, joint].prod(1)
    return float(law.sum().log())


def test_the_likelihood_is_corrected_for_the_step():
    _, _, chains, (statistics,) = swept(rules.Table("fatigue"), 0.125, 20, count=2)
    (shard,) = chains.shards
    exact = rules.answers(rules.RULES["fatigue"][2])[0]
    assert shard.lag(statistics).mean() == pytest.approx(exact - on_the_grid(shard), rel=0.3)
    whole = integrate(chains, effort=0.01)
    assert abs(whole.log_likelihood.sum() - COPIES * exact) < SIGMAS * whole.error < 6


def test_histories_take_only_jumps_that_exist():
    class Ring(app.Rates):
        def forward(self, occupancy, batch, steps):
            return torch.full((*occupancy.shape, 1), 3.0)

    test = app.Categorical(["off", "on"], [[0.9, 0.1], [0.1, 0.9], [0.5, 0.5]])
    model = app.Model([1, 0, 0], Ring(3, [(0, 1), (1, 2), (2, 0)]), {"state": test})
    (chains := Chains(model, rules.groups_of(model) * 5, 1, settings=SweepSettings(step=0.25))).start()
    path = chains.history(0)
    before = np.where(np.diff(path.nodes, prepend=-1) > 0, path.initial[path.nodes], np.roll(path.states, 1))
    assert len(before) > 100 and ((before + 1) % 3 == path.states).all()
    assert (np.diff(path.times)[np.diff(path.nodes) == 0] > 0).all()

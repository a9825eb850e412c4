"""What `conf/paper` switches on, and the reset residual."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
import torch

from app import fit
from app.common.errors import InputError
from app.config.inference import InferenceOptions
from app.config.load import load_config
from app.fire.paper.grid import Grid
from app.fire.paper.method import build_fire_method
from app.fire.paper.model import PaperModel
from app.inference.smc.method import SMC
from app.inference.smc.sleep import Simulation, reset_residual
from app.inference.smc.twist import Twist
from app.model.kernel import poisson_density
from app.model.own_steps import draw_steps
from app.model.paths import log_density, sample_paths
from app.twists.build import build_method
from tests.helpers.fires import PAPER, fire_method, fire_system, random_week
from tests.helpers.models import Enumeration, assert_mean_is, branching, design, generator, observe, scramble, sirs
from tests.helpers.processes import SIRS
from tests.helpers.twists import bound, changed


class EulerEnumeration(Enumeration):
    def kernel(self, width):
        jumps = width * self.rates()
        each = jumps + (1 - jumps.sum(-1, keepdims=True)) * self.one_hot
        return each[:, np.arange(self.joint.shape[1]), self.joint].prod(-1)


def test_the_euler_prior_gives_the_likelihood_of_euler_steps():
    model = branching()
    group = observe(model, design(nodes=2))
    times = model.batch([group], 0.4).times[0]
    euler, usual = (np.exp(kind(model, group, times).log_likelihood) for kind in (EulerEnumeration, Enumeration))
    found = SMC(prior="euler", step=0.4, particles=2000).solve(model, [group] * 300, generator())
    assert_mean_is([np.exp(each.log_likelihood) / euler for each in found], 1.0, precision=abs(usual / euler - 1) / 8)


def test_the_papers_wake_loss_peaks_at_jumps_over_exposure():
    rate, jumps = torch.tensor([[0.6]], requires_grad=True), 3
    kernel = poisson_density(rate, torch.tensor(0.5))
    (slope,) = torch.autograd.grad(jumps * kernel.log_jump.sum() + (10 - jumps) * kernel.log_stay.sum(), rate)
    assert slope.item() == pytest.approx(0, abs=1e-5)


def test_sweeps_are_refused_with_the_euler_prior():
    with pytest.raises(InputError, match="no Gibbs sweeps"):
        SMC(prior="euler", sweeps=2).check(sirs(), [design()])


class Joint(Twist):
    def log_value(self, model, batch, states, times):
        return batch.graph.pool(states.float()).sin() * batch.elapsed[:, times, None]


def on_graph(name, **options):
    model = branching()
    groups = [observe(model, design(nodes=size), size) for size in (3, 2)]
    return model, groups, scramble(build_method(model, groups, InferenceOptions(name, **options)))


def on_fires(name, **options):
    weeks = [random_week(seed, days=3) for seed in range(2)]
    model = fire_system(weeks[0], covariates="rolling", **options)
    return model, [week.group() for week in weeks], fire_method(model, name)


@pytest.mark.parametrize(
    "make",
    [
        lambda: on_graph("twistnet-kl"),
        lambda: on_graph("nasx", proposal="euler", prior="euler"),
        lambda: (*on_graph("bpf")[:2], SMC(Joint())),
        lambda: on_fires("twistnet-kl"),
        lambda: on_fires("nasx", **PAPER),
    ],
)
def test_each_groups_own_steps_add_up_to_the_whole_grid(make):
    model, groups, method = make()
    batch = model.batch(groups, 0.5)
    simulation, whole = Simulation(method, model, batch, generator()), slice(0, batch.num_steps)
    order = torch.stack([torch.arange(batch.num_steps), torch.arange(batch.num_steps).roll(1)])
    parts = order.split([1, batch.num_steps - 1], dim=1)
    for loss in (simulation.loss, lambda *steps: log_density(model, simulation.batch, simulation.paths, *steps)):
        torch.testing.assert_close(sum(loss(part, 2.0) for part in parts) / 2, loss(whole, 1.0), rtol=1e-4, atol=1e-4)


def test_own_steps_follow_rates_that_change():
    declared = sirs().declaration
    model = type(sirs())(replace(declared, terms=(replace(declared.terms[0], end=1.0), *declared.terms[1:])))
    batch = model.batch([design(), design()], 0.5)
    paths, noise = sample_paths(model, batch, 1, generator()), generator()
    with torch.no_grad():
        draws = [draw_steps(batch, 2, noise, own=True) for _ in range(300)]
        estimates = torch.stack([log_density(model, batch, paths, *each)[:, 0] for each in draws])
        assert_mean_is(estimates, log_density(model, batch, paths)[:, 0].numpy(), precision=0.3)
    assert any((steps[0] != steps[1]).all() for steps, _ in draws)


@pytest.mark.parametrize(("ahead", "seen"), [(2, False), (3, True)])
def test_the_encoder_sees_so_many_results(ahead, seen):
    first = observe(branching(), design(), missing=0)
    other = replace(first, results=np.concatenate([first.results[:2], (first.results[2:] + 1) % 3]))
    starts = [bound(guide=False, groups=[group], results_ahead=ahead)[2].log_start() for group in (first, other)]
    assert torch.equal(*starts) != seen


def test_the_aggregator_is_a_perceptron_on_the_pooled_table():
    model, _, twist = bound(guide=False, linear_term=False, aggregator_width=5, groups=[design(nodes=4)])
    table, states, times = twist.twist.value, torch.randint(3, (4, 1, 6), generator=generator()), slice(1, 2)
    rows = table.head(table.encoder(twist.context, times)[:, 0, 0]).view(4, 3, -1)
    pooled = rows[torch.arange(4)[:, None], states[:, 0]].sum(0)
    expected = 2 * torch.nn.functional.hardswish(table.first(pooled / 2)) @ table.output
    torch.testing.assert_close(twist.log_value(states, times)[0, 0], expected)
    moved = twist.log_value(changed(states, 1, model.rates.targets[states[1], 0]), times)[0, 0]
    torch.testing.assert_close(twist.log_scores(states, times)[1, 0, :, 0], moved - expected)


def test_mean_pooling_does_not_grow_with_the_group():
    values = []
    for nodes in (1, 3):
        twist = bound("nasx", groups=[design(nodes=nodes, edges=[])], pooling="mean")[2]
        values.append(twist.log_value(torch.ones(nodes, 1, 1, dtype=torch.long), slice(1, 2)).item())
    assert values[0] == pytest.approx(values[1], rel=1e-4) and abs(values[0]) > 1e-3


def test_the_fire_networks_have_the_papers_sizes():
    config = load_config("paper/wildfire")
    grid = Grid(7, 6, 64, 64, True)
    model = PaperModel(grid, config.fire.model)
    table = build_fire_method(model, config.inference, config.network).twist.value
    assert sum(map(torch.numel, model.rates.parameters())) == pytest.approx(1_574_725, rel=0.02)
    assert sum(map(torch.numel, [*table.first.parameters(), table.output])) == pytest.approx(789_505, rel=1e-4)


def test_the_reset_residual_is_0_for_the_guide_and_the_results_own_size_for_no_twist():
    model = sirs(noise=0.05)
    batch = model.batch([observe(model, design(), seed, missing=0) for seed in range(20)], 0.25)
    path = batch.results[..., 0].clamp(min=0)  # the states that the results show
    guide = build_method(model, list(batch.groups), InferenceOptions("guided")).twist
    assert reset_residual(guide, model, batch, path, generator()) < 0.02
    assert reset_residual(Twist(), model, batch, path, generator()).item() == pytest.approx(np.log(0.9 / 0.05), 1e-5)


@pytest.mark.parametrize(("method", "rows"), [("nasx", 3), ("nasmc", 0), ("twistnet-kl", 1)])
def test_a_fit_logs_the_reset_residual_of_a_learned_twist(method, rows, tmp_path):
    quick = "output={intervals: false, likelihood_error: false, samples: 0, report: false}"
    assert fit.main([*SIRS, quick, f"inference.method={method}", f"out={tmp_path}"]) == 0
    values = pd.read_csv(tmp_path / "history.csv").query("name == 'sleep/reset_residual'")["value"]
    assert len(values) == rows and (values > 0).all()

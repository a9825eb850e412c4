"""Every method on a model with every feature, against answers that share no code with the reader or the engine."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
import torch
from scipy.stats import chisquare

from app import api
from app.config.inference import InferenceOptions
from app.config.schema import NetworkOptions
from app.inference.exact.solver import exact_log_likelihood, exact_posterior
from app.inference.smc.guide import compute_guide
from app.inference.smc.kernels.proposal import CompiledProposal
from app.inference.smc.proposals import Departure, TwistedProposal
from app.inference.smc.twist import LookAhead
from app.model.batch import make_batch
from app.model.declared import DeclaredModel
from app.model.gillespie import simulate_events
from app.model.kernel import Move, at_states
from app.model.paths import log_density, redraw_results, sample_paths
from app.model.start import precondition
from app.model.study import Links
from app.twists.build import build_method
from tests.helpers import rich_study
from tests.helpers.enumerated_draws import exact_draws
from tests.helpers.laws import assert_law_is
from tests.helpers.models import assert_mean_is, generator, scramble
from tests.helpers.rich_study import VALUES, Answers, continuous, stepped
from tests.helpers.samplers import SAMPLERS

STEP = 0.31  # so that the grid is the one of `Answers`


@pytest.fixture(scope="module")
def rich(tmp_path_factory):
    model, study = rich_study.load(rich_study.write(tmp_path_factory.mktemp("rich")))
    return model, *study.train


@pytest.fixture(scope="module")
def on_grid():
    return Answers(stepped)


def test_the_exact_solver(rich):
    model, group = rich
    answers = Answers(continuous)
    shorter = replace(group, end=0.6, visit_times=group.visit_times[:3], results=group.results[:3])
    found = exact_posterior(model, [replace(shorter, report_times=shorter.visit_times), group])[1]
    assert found.log_likelihood == pytest.approx(answers.log_likelihood, abs=1e-9)
    assert np.allclose(found.marginals, answers.marginals[:, [0, 2, 3, 5, 7]].transpose(1, 0, 2), atol=1e-9)


@pytest.mark.parametrize("kind", ["exact", "paths"])
def test_gradients_match_differences(rich, kind, on_grid):
    model, group = DeclaredModel(rich[0].declaration), rich[1]
    precondition(model, [group])
    assert model.values() == pytest.approx(VALUES, rel=1e-12)
    batch = make_batch([group], STEP, dtype=torch.float64)
    paths = torch.tensor(on_grid.joint[exact_draws(on_grid, 40, np.random.default_rng(0))]).permute(2, 0, 1)
    raw = model.named.raw
    start, direction = raw.detach().clone(), torch.randn(len(raw), generator=generator(), dtype=torch.float64)

    def at(distance):
        raw.data = start + distance * direction
        value = (exact_log_likelihood(model, [group]) if kind == "exact" else log_density(model, batch, paths)).sum()
        return value.item(), torch.autograd.grad(value, raw)[0]

    below, (_, gradient), above = at(-1e-5), at(0.0), at(1e-5)
    assert gradient.all() and float(gradient @ direction) == pytest.approx((above[0] - below[0]) / 2e-5, rel=1e-6)


def test_rates_on_the_cpu_and_as_a_gpu_computes_them(rich, monkeypatch):
    model, group = rich
    batch = make_batch([group], STEP, dtype=torch.float64)
    steps, middles = torch.tensor([6, 0, 3, 3, 1, 2, 5, 4]), batch.times[0, :-1] + 0.05
    expected = np.stack([rich_study.rates_at(middles[step]) for step in steps]).transpose(2, 0, 1, 3)
    states = torch.tensor(rich_study.JOINT.T)[:, None].expand(-1, len(steps), -1)
    expected = torch.tensor(expected).gather(3, model.rates.targets[states])
    for _ in range(2):
        assert torch.allclose(model.rates.leaving(states, batch, steps), expected)
        occupancy = torch.eye(3, dtype=torch.float64)[states]
        assert torch.allclose((model.rates(occupancy, batch, steps) * occupancy[..., None]).sum(-2), expected)
        monkeypatch.setattr(type(batch.links), "incoming", type(batch.links).scattered)


def test_the_gpu_path_reads_nothing_on_the_host(rich):
    model, batch = DeclaredModel(rich[0].declaration).to("meta"), make_batch([rich[1]], STEP, device="meta")
    paths = torch.zeros(3, batch.num_steps + 1, 2, dtype=torch.int8, device="meta")
    log_density(model, batch, paths).sum().backward()
    assert compute_guide(model, batch, 2).log_twist.is_meta and model.named.raw.grad.is_meta


def test_the_compiled_guide_agrees_with_torch_and_is_exact_without_contact(rich):
    model, batch = rich[0], make_batch([rich[1]], STEP)
    compiled, reference = compute_guide(model, batch), compute_guide(model, batch, 30, compiled=False)
    assert (compiled.marginals - reference.marginals).abs().max() < 0.01  # where the compiled one stops
    values = VALUES | dict.fromkeys(["home", "anywhere", "air", "warning"], 0.0)
    alone = compute_guide(DeclaredModel(replace(model.declaration, parameters=values)), batch)
    assert np.allclose(alone.marginals, Answers(stepped, values=values).marginals, atol=1e-5)


def test_the_compiled_step_has_torchs_weights_under_a_lagged_proposal(rich):
    model, batch = rich[0], make_batch([rich[1]], STEP)
    lagged = DeclaredModel(replace(model.declaration, parameters={name: 0.6 * v for name, v in VALUES.items()}))
    twist, states = LookAhead(batch, compute_guide(lagged, batch).log_twist), torch.tensor(rich_study.JOINT.T)
    compiled, states = CompiledProposal(lagged, twist), states.repeat(1, 20)[:, None]
    for step in range(batch.num_steps):
        with torch.no_grad():
            found = compiled.advance(model, states, step, generator(step))
            real, proposed = (Departure.of(each, batch, states, slice(step, step + 1)) for each in (model, lagged))
            move = Move.between(states, found.states, real.targets)
            gain = real.prior.log_prob(move) - TwistedProposal(lagged, twist).kernel(proposed).log_prob(move)
            gain += at_states(model.log_potential_grid(batch)[:, step + 1, None], found.states.long())
        assert move.taken.any() and torch.allclose(found.log_increment, gain.sum(0).double(), atol=1e-4)


@pytest.mark.parametrize(("name", "encoder"), [*((name, "sparse") for name in SAMPLERS), ("nasmc", "transformer")])
def test_every_samplers_likelihood_is_unbiased(rich, on_grid, name, encoder):
    model, group = rich
    network = NetworkOptions(encoder=encoder, width=8, layers=1, heads=1)
    method = scramble(build_method(model, [group], InferenceOptions(method=name), network))
    history = method.sample(model, make_batch([group] * 60, STEP), generator(), 60 if encoder != "sparse" else 400)
    assert_mean_is((history.log_likelihood - on_grid.log_likelihood).exp(), 1.0, precision=0.08)


def test_dreams_follow_the_prior_and_keep_repeats_and_censoring(rich, on_grid):
    model, group = rich
    assert_law_is(sample_paths(model, make_batch([group], STEP), 20_000, generator()), on_grid.prior)
    batch = make_batch([group] * 1000, STEP)
    ill = torch.ones(3000, batch.num_steps + 1, dtype=torch.int8)
    drawn = redraw_results(model, batch, ill, generator()).results[::3, 3]  # node a's I, I and `well`
    shares = [[0.2, 0.7, 0.1, 0], [0.2, 0.7, 0.1, 0], [0, 0.7, 0, 0.3]]
    assert_mean_is(np.eye(4)[drawn], shares, precision=0.02)
    assert_mean_is((drawn[:, :2] == 1).all(1), 0.49, precision=0.02)


def test_gillespie_follows_the_generator(rich):
    (model, group), count, answers = rich, 20_000, Answers(continuous)
    links = group.links
    index = (links.index[:, None] + 3 * np.arange(count)[:, None]).reshape(2, -1)
    copies = replace(
        group,
        nodes=group.nodes * count,
        results=np.tile(group.results, (1, count, 1)),
        links=Links(index, {name: np.tile(w, count) for name, w in links.layers.items()}, np.tile(links.window, count)),
        covariates={name: np.tile(values, count) for name, values in group.covariates.items()},
        presence=np.tile(group.presence, count),
    )
    states = simulate_events(model, copies, np.random.default_rng(0)).at(answers.times)
    assert_law_is(states.reshape(-1, count, 3).transpose(2, 0, 1), answers.prior)


def test_simulated_jumps_fall_within_their_terms_windows(tmp_path):
    """Chi-squared at level 1e-4, on the times of 3,000 first jumps."""
    terms = [{"jump": "S -> I", "rate": 0.5, "start": 1, "end": 2}, {"jump": "S -> I", "rate": 1.0, "start": 3}]
    run = api.simulate(
        observations=pd.DataFrame({"node": range(3000), "time": 4, "state": "S"}),
        model={"states": ["S", "I"], "initial": {"S": 1}, "transitions": terms},
        data={"start": 0},
        output={"report": False},
        out=tmp_path,
    )
    times = run.events["time"][run.events["state"] == "I"]
    counts = np.histogram(times, [0, 1, 1.5, 2, 3, 3.5, 4])[0]
    assert counts[0] == counts[3] == 0
    law = -np.diff([*np.exp([0, -0.25, -0.5, -1, -1.5]), 0])
    assert chisquare([*counts[[1, 2, 4, 5]], 3000 - len(times)], 3000 * law).pvalue > 1e-4

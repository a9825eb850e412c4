import numpy as np
import pytest
import torch
from scipy.stats import chisquare

from app.inference.smc.grid_gibbs import sweep
from app.model.batch import make_batch
from app.model.paths import log_density
from tests.helpers.enumerated_draws import exact_draws
from tests.helpers.models import Enumeration, assert_mean_is, branching, design, generator, observe, sirs
from tests.helpers.samplers import contagion_without_error

CASES = {
    "sirs": lambda: (sirs(), design(visits=(0.6, 1.2), results=[[0, -1, 1], [1, 1, -1]])),
    "branching": lambda: (branching(), design(visits=(0.6, 1.2), results=[[0, -1, 2], [-1, 2, 0]])),
    "zero rates": lambda: (
        contagion_without_error((0.6, 0.4, 0.0)),
        design(visits=(0.6, 1.2), results=[[0, -1, -1], [1, -1, -1]]),
    ),
}


@pytest.mark.parametrize("case", CASES)
def test_sweeps_leave_the_exact_posterior_invariant(case):
    """Chi-squared on the joint state at each of 5 times, each at level 1e-4."""
    model, group = CASES[case]()
    batch = make_batch([group], 0.3)
    oracle = Enumeration(model, group, batch.times[0])
    start = torch.tensor(oracle.joint[exact_draws(oracle, 30_000, np.random.default_rng(0))]).permute(2, 0, 1)
    swept = sweep(model, batch, start.to(torch.int8), 3, generator())
    assert (swept.paths != start).any(1).any(0).float().mean() > 0.5
    assert log_density(model, batch, swept.paths).isfinite().all()
    indices = np.einsum("ntp,n->tp", swept.paths.long().numpy(), [9, 3, 1])
    for seen, law in zip(indices, oracle.posterior, strict=True):
        counts, expected = np.bincount(seen, minlength=27), law * len(seen)
        common = expected >= 5
        counts, expected = (np.append(x[common], x[~common].sum()) for x in (counts, expected))
        assert chisquare(counts[expected > 0], expected[expected > 0]).pvalue > 1e-4
    assert np.abs(swept.marginals.numpy() - oracle.marginals).max() < 0.012  # 4 standard errors at the worst


def test_chains_reach_the_posterior_from_a_poor_start_in_a_ragged_batch():
    model = sirs()
    groups = [observe(model, design(nodes=2, visits=(0.5,))), observe(model, design())]
    batch = make_batch(groups, 0.25)
    start = torch.zeros(5, batch.num_steps + 1, 1, dtype=torch.int8)
    runs = np.stack([sweep(model, batch, start, 300, generator(seed)).marginals for seed in range(60)])
    for group, nodes in zip(groups, batch.node_slices(), strict=True):
        times = make_batch([group], 0.25).times[0]
        expected = Enumeration(model, group, times).marginals
        assert_mean_is(runs[:, nodes, : len(times) : 2, 1], expected[:, ::2, 1], precision=0.005)


def test_sweeps_do_not_depend_on_the_number_of_threads():
    model, threads, found = sirs(), torch.get_num_threads(), []
    batch = make_batch([observe(model, design(), seed) for seed in range(5)], 0.2)
    start = torch.zeros(15, batch.num_steps + 1, 2, dtype=torch.int8)
    for count in (1, 3):
        torch.set_num_threads(count)
        found.append(sweep(model, batch, start, 4, generator()).paths)
    torch.set_num_threads(threads)
    assert torch.equal(*found) and not start.any()

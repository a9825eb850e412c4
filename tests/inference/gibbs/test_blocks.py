"""Households that the exact solver takes one by one, with the sweeps for the links between them."""

import numpy as np
import pandas as pd
import pytest

import app
from app.inference.exact.solver import exact_posterior
from app.inference.gibbs.blocks import Blocks
from app.inference.gibbs.chains import Chains
from app.inference.gibbs.smoothing import SmoothingSettings, smooth
from tests.helpers import rich_study
from tests.helpers.models import SIGMAS, assert_mean_is, design, observe, sirs


def explosive(link):
    """Three households of three in a row. One case infects the others at once, and none comes from outside."""
    emissions = {"state": {"S": {"S": 0.97, "I": 0.03}, "I": {"S": 0.03, "I": 0.97}}}
    jumps = [{"jump": "S -> I", "rate": 12.0, "contact": "I"}, {"jump": "I -> S", "rate": 1.2}]
    model = app.declare(states=["S", "I"], initial={"S": 0.8, "I": 0.2}, transitions=jumps, emissions=emissions)
    seen = {0: "ISISSISSS", 3: "SSSSSSSSS", 6: "SSSSSSSIS"}
    tests = [(node, time, state) for time, states in seen.items() for node, state in enumerate(states)]
    edges = [(a, b, 1) for a in range(9) for b in range(a - a % 3, a)] + [(0, 3, link), (3, 6, link)]
    frames = (
        pd.DataFrame(tests, columns=["node", "time", "state"]),
        pd.DataFrame(edges, columns=["source", "target", "weight"]),
    )
    return model, app.Study.from_frames(*frames, model=model, every=1).train


def test_explosive_households_have_the_exact_marginals_and_likelihood():
    model, groups = explosive(link=1e-5)
    (chains := Chains(model, groups, reports=True)).start()
    (found,), (exact,) = smooth(chains, 0, effort=0.02, share=1), exact_posterior(model, groups)
    np.testing.assert_allclose(found.marginals, exact.marginals, atol=0.005)
    assert found.log_likelihood == pytest.approx(exact.log_likelihood, abs=0.005)


def controlled(model, groups, **options):
    """The blocks, and each chain's marginals of the first group, all with the control variate."""
    (chains := Chains(model, groups, 32, reports=True)).start()
    chains.sweep(10, 0)
    (blocks := Blocks(chains, np.inf, faint=np.inf, **options)).solve()
    return blocks, blocks.marginals(0, 200, apart=2)[0]


def test_links_that_matter_are_not_dropped():
    """Two pairs, of which only the first begins with a case, and someone who lives alone."""
    model, edges = sirs(noise=0.01), [(0, 1, 1.0), (2, 3, 1.0), (1, 2, 0.1)]
    seen = [[1, 1, 0, 0], [1, 1, -1, -1], [2, 1, -1, 1]]
    groups = [design(4, edges=edges, results=seen), observe(model, design(1))]
    (blocks, marginals), exact = controlled(model, groups), exact_posterior(model, groups)
    np.testing.assert_allclose(marginals.mean(0), exact[0].marginals, atol=0.01)
    assert np.abs(np.hstack([each.marginals for each in blocks.solved]) - exact[0].marginals).max() > 0.02
    (linked, alone), variance = blocks.likelihood()
    dropped = sum(each.log_likelihood for each in blocks.solved)
    assert abs(linked - exact[0].log_likelihood) < 0.03 < 0.09 < exact[0].log_likelihood - dropped < 2 * variance**0.5
    assert alone == pytest.approx(exact[1].log_likelihood)


def test_a_household_that_only_a_faint_link_explains_is_left_to_the_sweeps():
    model, edges = sirs(outside=0, noise=0), [(0, 1, 1.0), (2, 3, 1.0), (1, 2, 1e-4)]
    groups = [design(4, visits=(0, 1, 2), edges=edges, results=[[1, 1, 0, 0], [-1, -1, -1, -1], [2, 1, 1, 1]])]
    (chains := Chains(model, groups, reports=True)).start()
    (found,) = smooth(chains, 0, effort=0.02, share=1, settings=SmoothingSettings(rough_error=0))
    (exact,) = exact_posterior(model, groups)
    np.testing.assert_allclose(found.marginals, exact.marginals, atol=SIGMAS * found.marginal_error)
    assert abs(found.log_likelihood - exact.log_likelihood) < SIGMAS * found.likelihood_variance**0.5 < 1


def test_a_block_keeps_its_covariates_windows_and_stays(tmp_path):
    model, study = rich_study.load(rich_study.write(tmp_path))
    blocks, marginals = controlled(model, study.train, weak=0.99)
    assert blocks.block.tolist() == [0, 0, 1]
    assert_mean_is(marginals, exact_posterior(model, study.train)[0].marginals, precision=0.02)

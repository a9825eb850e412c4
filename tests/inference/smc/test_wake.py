"""The gradient of each method's wake loss, against the exact solver and an enumeration of the stepped model."""

import numpy as np
import pytest

import app
from app.config.training import TrainingOptions, WakeOptions
from app.inference.exact.solver import exact_log_likelihood
from app.inference.method import WakeBatch
from app.model.weights import gradient
from tests.helpers.gradients import numerical_gradient
from tests.helpers.models import SIGMAS, assert_mean_is, design, generator, observe, sirs

MODEL, LAGGED = sirs(), sirs(0.2, 1.0, 0.6, 0.15)
GROUP = observe(MODEL, design())
SCORE = gradient(exact_log_likelihood(MODEL, [GROUP]).sum(), MODEL)


def wake_scores(method, step, batches, copies=100, reuse=1, **options):
    """[batch, weight]: minus the gradient for one copy of the group, as a mean over `reuse` optimizer steps."""
    scores, training = [], TrainingOptions(wake=WakeOptions(**options))
    for seed in range(batches):
        found = method.wake_loss(MODEL, WakeBatch([GROUP] * copies, step, LAGGED, training, generator(seed), seed))
        scores.append(-np.mean([gradient(found.loss(), MODEL) for _ in range(reuse)], axis=0) / copies)
    return np.array(scores)


@pytest.mark.parametrize("options", [{}, {"paths": "all"}, {"times": 6, "reuse": 3}], ids=str)
def test_without_sweeps_the_wake_gradient_is_that_of_the_stepped_likelihood(options):
    expected = numerical_gradient(MODEL, GROUP, MODEL.batch([GROUP], 0.25).times[0])
    found = wake_scores(app.SMC(app.Guide(), particles=64, sweeps=0), 0.25, batches=30, **options)
    assert_mean_is(found, expected, precision=np.abs(expected).max() / 12)


def test_with_sweeps_the_wake_gradient_has_no_bias_from_a_coarse_step():
    bias = np.abs(numerical_gradient(MODEL, GROUP, MODEL.batch([GROUP], 1.0).times[0]) - SCORE).max()
    found = wake_scores(app.SMC(app.Guide()), 1.0, batches=20, copies=50, reuse=2)
    assert_mean_is(found, SCORE, precision=bias / (3 * SIGMAS))
    np.testing.assert_array_equal(wake_scores(app.MeanField(), 1.0, batches=1, copies=50, reuse=2), found[:1])


@pytest.mark.parametrize("method", [app.Exact(), app.Auto()], ids=["exact", "auto"])
def test_the_exact_wake_gradient_is_the_score(method):
    np.testing.assert_allclose(wake_scores(method, 1.0, batches=1, copies=2)[0], SCORE, atol=1e-9)


def test_the_stepped_gradient_tends_to_the_continuous_one():
    assert np.allclose(numerical_gradient(MODEL, GROUP, MODEL.batch([GROUP], 0.005).times[0]), SCORE, atol=0.01)

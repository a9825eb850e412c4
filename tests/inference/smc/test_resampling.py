import numpy as np
import torch
from hypothesis import given
from hypothesis import strategies as st

from app.inference.smc.history import ess_share, normalise, systematic
from app.model.kernel import categorical
from tests.helpers.models import assert_mean_is, generator

log_weights = st.lists(st.floats(-60, 60) | st.just(-np.inf), min_size=1, max_size=40).filter(
    lambda w: max(w) > -np.inf
)


@given(log_weights, st.integers(1, 60), st.integers(0, 2**32 - 1), st.sampled_from([torch.float32, torch.float64]))
def test_offspring_are_the_floor_or_ceiling_of_the_expected_number(values, count, seed, dtype):
    weights = normalise(torch.tensor([values], dtype=dtype))
    offspring = torch.bincount(systematic(weights, generator(seed), count)[0], minlength=len(values))
    assert offspring.sum() == count
    assert ((offspring - count * weights[0]).abs() < 1 + 1e-4).all()
    assert (offspring[weights[0] == 0] == 0).all()


@given(log_weights, st.floats(-1e6, 1e6))
def test_weights_ignore_a_common_factor_and_the_ess_is_a_share(values, shift):
    values = torch.tensor([values], dtype=torch.float64)
    assert torch.allclose(normalise(values), normalise(values + shift), atol=1e-8)
    assert 1 / values.shape[1] - 1e-9 <= ess_share(normalise(values)) <= 1 + 1e-9


def test_sums_that_stop_short_of_one_never_reach_a_trailing_zero():
    weights = torch.tensor([0.3, 0.3, 0.39, 0.0]).expand(5000, -1)
    assert systematic(weights, generator()).max() == 2


def test_resampling_is_unbiased():
    weights = torch.tensor([0.07, 0.0, 0.52, 0.41])
    offspring = torch.nn.functional.one_hot(systematic(weights.expand(20_000, -1), generator()), 4).sum(1)
    assert_mean_is(offspring, 4 * weights.numpy(), precision=0.005)


def test_equal_weights_keep_every_particle_and_dead_groups_give_no_nan():
    weights = normalise(torch.tensor([[0.0] * 7, [-np.inf] * 7], dtype=torch.float64))
    assert (systematic(weights, generator()) == torch.arange(7)).all()


def test_categorical_has_the_right_law():
    law = torch.tensor([0.0, 0.2, 0.0, 0.8, 0.0])
    draws = categorical(law.log().expand(40_000, -1) + 300, generator())
    assert_mean_is(np.eye(5)[draws], law.numpy(), precision=0.003)

import math
from dataclasses import replace

import numpy as np
import pytest
import torch
from scipy import linalg

from app.common.errors import InputError
from app.inference.exact.chain import SOLVER
from app.inference.exact.solver import check_size, exact_log_likelihood, exact_posterior
from app.model.declaration import Term
from app.model.declared import DeclaredModel
from app.model.study import NO_RESULT
from tests.helpers.dense_chain import EDGES, RICH, dense_chain, make_group, numbers
from tests.helpers.exact_cases import BRISK, GROUPS, STIFF, seen_exactly


def enumerate_posterior(declaration, group):
    joint, initial, generator = dense_chain(declaration, group)
    emission = np.array([[*numbers(declaration, row), 1.0] for row in declaration.tests[0].probabilities])
    visits = zip(group.visit_times, group.results, strict=True)
    factors = [(time, emission[joint, results[:, 0]].prod(1)) for time, results in visits]

    def probability(*extra):
        law, now = initial, group.start
        for time, factor in sorted([*factors, *extra], key=lambda pair: pair[0]):
            law, now = law @ linalg.expm((time - now) * generator) * factor, time
        return law.sum()

    marginals = [
        [[probability((time, column == state)) for state in range(3)] for column in joint.T]
        for time in group.report_times
    ]
    return math.log(probability()), np.array(marginals) / probability()


@pytest.mark.parametrize("declaration", [RICH, BRISK, STIFF], ids=["mild", "brisk", "stiff"])
def test_agrees_with_dense_enumeration(declaration):
    model = DeclaredModel(declaration)
    values = exact_log_likelihood(model, GROUPS).tolist()
    for group, value, posterior in zip(GROUPS, values, exact_posterior(model, GROUPS), strict=True):
        log_likelihood, marginals = enumerate_posterior(declaration, group)
        assert posterior.group is group
        assert [value, posterior.log_likelihood] == pytest.approx([log_likelihood] * 2, abs=1e-8)
        np.testing.assert_allclose(posterior.marginals, marginals, atol=1e-8)


@pytest.mark.parametrize("gap", [1e-9, 0.5, 1e9])
def test_eight_nodes_that_all_jump_in_one_gap_match_the_closed_form(gap):
    model = seen_exactly(Term(0, 1, 0.3), Term(1, 0, 0.5))
    value = exact_log_likelihood(model, [make_group(8, (), [gap], [1] * 8, end=gap)])
    assert value.item() == pytest.approx(8 * math.log(-0.3 / 0.8 * math.expm1(-0.8 * gap)), abs=1e-8)


def test_a_long_record_does_not_underflow():
    group = make_group(1, (), np.arange(200), np.arange(200) % 2, end=199.0, reports=[100.5])
    (posterior,) = exact_posterior(seen_exactly(Term(0, 1, 1e-4), Term(1, 0, 1e-4), initial=None), [group])
    assert posterior.log_likelihood == pytest.approx(199 * math.log(-math.expm1(-2e-4) / 2))
    np.testing.assert_allclose(posterior.marginals, 0.5)


@pytest.mark.parametrize(
    ("declaration", "memory"),
    [
        (RICH, SOLVER.memory),
        (RICH, 1),
        (BRISK, SOLVER.memory),
        (STIFF, 1),
        (replace(RICH, initial=None), SOLVER.memory),
    ],
)
def test_two_derivatives_agree_with_finite_differences(declaration, memory, monkeypatch):
    monkeypatch.setitem(vars(SOLVER), "memory", memory)
    model = DeclaredModel(declaration)
    raw = model.named.raw
    origin, direction = raw.detach().clone(), torch.tensor([0.7, -1.0, 0.4, 0.9, -0.6], dtype=torch.float64)

    def along(distance):
        raw.data = origin + distance * direction
        value = exact_log_likelihood(model, GROUPS).sum()
        return value, torch.autograd.grad(value, raw, create_graph=True)[0] @ direction

    (low, low_slope), (high, high_slope), (_, slope) = along(-1e-4), along(1e-4), along(0.0)
    curvature = torch.autograd.grad(slope, raw)[0] @ direction
    assert slope.item() == pytest.approx((high - low).item() / 2e-4, abs=1e-6)
    assert curvature.item() == pytest.approx((high_slope - low_slope).item() / 2e-4, abs=1e-6)


def test_tests_without_error_have_a_finite_gradient():
    model = seen_exactly(Term(0, 1, "rate"), rate=0.3)
    exact_log_likelihood(model, [make_group(2, (), [1.0, 2.0], [[0, 0], [0, NO_RESULT]], end=2.0)]).backward()
    assert model.named.raw.grad.item() == pytest.approx(-0.3 * 3)


@pytest.mark.parametrize("solve", [exact_log_likelihood, exact_posterior])
def test_an_impossible_result_is_located(solve):
    fine = make_group(2, (), [1.0], [0, 1])
    wrong = make_group(2, (), [0.5, 1.25], [[0, 1], [1, 0]], series="b")
    with pytest.raises(InputError, match=r"Series b, time 1\.25, node n1:.*model\.emissions"):
        solve(seen_exactly(Term(0, 1, "rate"), rate=0.3), [fine, wrong])


def test_results_that_are_impossible_only_together_are_all_named():
    model = seen_exactly(Term(0, 1, 1.0, contact=1), initial=(0.5, 0.5))
    group = make_group(3, [(0, 1, 1.0), (1, 2, 1.0)], [0.0, 1.0], [[1, 0, 0], [NO_RESULT, 0, 1]])
    with pytest.raises(InputError, match="nodes n1, n2:"):
        exact_log_likelihood(model, [group])


def test_too_much_work_is_refused():
    with pytest.raises(InputError, match=r"Series big: node n0 .* 9 nodes.*8,192.*inference\.method=guided"):
        check_size(DeclaredModel(RICH), [*GROUPS, make_group(9, series="big")])
    with pytest.raises(InputError, match="unit of time"):
        exact_log_likelihood(DeclaredModel(STIFF), [make_group(8, EDGES, end=1e6)])

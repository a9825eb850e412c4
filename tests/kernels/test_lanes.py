"""The vector arithmetic under the kernels, and each kernel that has no test of its own, against NumPy and torch."""

import numba
import numpy as np
import pytest
import torch

from app.inference.exact.solver import ExactLikelihood, exact_log_likelihood
from app.inference.smc.kernels.messages import into_lanes, into_rows
from app.inference.smc.kernels.node import quick_log, stay_and_share
from app.kernels.lanes import get, put
from tests.helpers import rich_study
from tests.helpers.models import branching, design, observe, sirs


@numba.njit
def functions(values, logs, stays, shares):
    for row in range(len(values)):
        stay, share = stay_and_share(get(values, row), 0.5)
        put(logs, row, quick_log(get(values, row)))
        put(stays, row, stay)
        put(shares, row, share)


def test_the_series_are_as_good_as_float32():
    values = np.r_[0, np.geomspace(1e-36, 1e30, 799), np.linspace(0.01, 8, 800)].astype(np.float32).reshape(-1, 16)
    logs, stays, shares = np.empty((3, *values.shape), np.float32)
    functions(values, logs, stays, shares)
    exact = values.astype(float).clip(min=1e-300)
    assert logs[0, 0] == -np.inf and np.allclose(logs[values > 0], np.log(exact[values > 0]), rtol=3e-7, atol=1e-7)
    assert np.allclose(stays, np.exp(-exact / 2), rtol=5e-7, atol=1e-37)
    assert np.allclose(shares, -np.expm1(-exact / 2) / exact, rtol=5e-7, atol=0)


@numba.njit
def there_and_back(table, rows, lanes, back):
    into_lanes(table, rows, lanes)
    into_rows(back, rows, lanes)


@pytest.mark.parametrize("columns", [0, 3, 16, 37])
def test_rows_go_into_lanes_and_back(columns):
    table = np.random.default_rng(0).random((40, columns), dtype=np.float32)
    rows, lanes, back = np.arange(39, 7, -2), np.empty((columns, 16), np.float32), np.zeros_like(table)
    there_and_back(table, rows, lanes, back)
    assert np.array_equal(lanes, table[rows].T) and np.array_equal(back[rows], table[rows]) and not back[::2].any()


@pytest.fixture(params=["sirs", "branching", "rich"])
def study(request, tmp_path):
    if request.param == "rich":
        model, study = rich_study.load(rich_study.write(tmp_path))
        return model, study.train * 2
    model = {"sirs": sirs, "branching": branching}[request.param]()
    return model, [observe(model, design(nodes=4)), observe(model, design(nodes=2, visits=(0.4,), end=9.0))]


def test_the_compiled_exact_likelihood_and_its_gradient_equal_torchs(study):
    model, groups = study
    fast, slow = ExactLikelihood(model, groups, compiled=True)(), exact_log_likelihood(model, groups)
    assert torch.allclose(fast, slow, rtol=0, atol=1e-9)
    assert torch.allclose(*(torch.autograd.grad(each.sum(), model.named.raw)[0] for each in (fast, slow)), 0, 1e-8)

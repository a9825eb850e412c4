"""Results about a whole series, against a dense generator."""

import numpy as np
import pandas as pd
import pytest
import torch
from scipy.linalg import expm
from scipy.stats import norm

import app
from app.common.errors import InputError
from app.inference.smc.sleep import Simulation
from examples.own_potential import NoisyCount
from tests.helpers.library import SIS
from tests.helpers.models import generator

SEEN = pd.DataFrame({"series": ["a", "b", "b"], "node": [0, 0, 2], "time": [0.0, 0.0, 1.0], "state": list("ISI")})
COUNTS = pd.DataFrame({"series": ["a", "a", "b", "b"], "time": [0.5, 2, 1, 1.5], "ill": [2.4, 0.3, 1.2, None]})
EDGES = pd.DataFrame({"source": [0], "target": [1]})
NODES = pd.DataFrame({"node": range(3)})  # node 2 has no contacts, and is counted all the same
pytestmark = pytest.mark.filterwarnings("ignore:edges")
JOINT = np.array(np.unravel_index(range(8), (2, 2, 2))).T


def load(counts=COUNTS):
    model = app.declare(**SIS, potentials={"ill": NoisyCount(0.5)})
    return model, app.Study.from_frames(SEEN, EDGES, NODES, counts=counts, model=model)


def dense_answer():
    rates = np.where(JOINT, 0.4, 0.1 + 0.8 * JOINT[:, [1, 0, 2]] * [1, 1, 0])
    moves = np.zeros((8, 8))
    for node in range(3):
        moves[range(8), np.arange(8) ^ (4 >> node)] = rates[:, node]
    moves -= np.diag(moves.sum(1))
    first = np.where(JOINT, 0.3, 0.7).prod(1)
    a = (first * JOINT[:, 0]) @ expm(0.5 * moves) * norm.pdf(2.4, JOINT.sum(1), 0.5) @ expm(1.5 * moves)
    b = (first * (1 - JOINT[:, 0])) @ expm(moves) * JOINT[:, 2]
    return np.log(a @ norm.pdf(0.3, JOINT.sum(1), 0.5)) + np.log(b @ norm.pdf(1.2, JOINT.sum(1), 0.5))


@pytest.mark.parametrize(
    ("method", "tolerance"),
    [(app.Exact(), 1e-6), (app.Auto(), 1e-6), (app.SMC(app.Guide(), particles=4000, step=0.02), 0.15)],
)
def test_the_likelihood_holds_the_counts(method, tolerance):
    assert method.posterior(*load()).log_likelihood == pytest.approx(dense_answer(), abs=tolerance)


def test_sleep_draws_counts_from_its_own_paths():
    model, study = load()
    design = model.batch(study.train * 200, 0.25)
    drawn = Simulation(app.SMC(app.TwistNet(model, study, width=4)), model, design, generator())
    errors = drawn.batch.counts["ill"] - design.graph.pool(drawn.paths[..., 0].float())
    assert torch.equal(errors.isnan(), design.counts["ill"].isnan())
    assert errors[~errors.isnan()].std() == pytest.approx(0.5, rel=0.12)
    assert drawn.loss(slice(0, 4), 1.0).isfinite()


@pytest.mark.parametrize("method", [app.MeanField(), app.SMC(app.Guide(), sweeps=4)])
def test_a_method_that_cannot_see_them_refuses(method):
    with pytest.raises(InputError, match="cannot see"):
        method.posterior(*load())


@pytest.mark.parametrize(
    ("counts", "message"),
    [
        (None, "both or neither"),
        (COUNTS.assign(series="c"), "no series"),
        (COUNTS.assign(time=1), "listed twice"),
        (COUNTS.drop(columns="series"), "`series`"),
    ],
)
def test_faulty_counts_are_refused(counts, message):
    with pytest.raises(InputError, match=message):
        load(counts)

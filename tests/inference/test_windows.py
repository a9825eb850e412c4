"""Terms that act only between their `start` and `end`, in every engine, against an enumeration."""

from copy import copy
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
import torch
from scipy.stats import chisquare

import app
from app import api
from app.inference.smc.gridded import Draws
from app.model.declaration import Term
from app.model.declared import DeclaredModel
from tests.helpers.models import Enumeration, assert_mean_is, design, generator, sirs

GROUP = design(visits=(0.6, 1.5), results=[[0, 1, 0], [1, -1, 1]])


def windowed():
    terms = (Term(0, 1, "outside", end=0.9), Term(0, 1, "contact", 1, start=0.3, end=1.2))
    terms += (Term(1, 2, "recovery", start=0.9), Term(2, 0, "waning"))
    return DeclaredModel(replace(sirs(contact=2.0).declaration, terms=terms))


class Windowed(Enumeration):
    def __init__(self, model, group, times):
        self.middles = iter((times[1:] + times[:-1]) / 2)
        super().__init__(model, group, times)

    def kernel(self, width):
        now, time = copy(self), next(self.middles)
        acting = tuple(term for term in self.declaration.terms if term.start < time < term.end)
        now.declaration = replace(self.declaration, terms=acting)
        return Enumeration.kernel(now, width)


@pytest.mark.parametrize(("continuous", "parts"), [(False, 1), (True, 100)])
def test_sweeps_give_the_posterior(continuous, parts):
    """In continuous time, the enumeration cuts each step into many parts."""
    model, method = windowed(), app.SMC(app.Guide(), step=0.3, particles=200, sweeps=10, continuous=continuous)
    times = model.batch([GROUP], 0.3).times[0]
    found = method.solve(model, [replace(GROUP, report_times=times)] * 400, generator())
    expected = Windowed(model, GROUP, np.linspace(0, 1.5, 5 * parts + 1).round(9)).marginals.transpose(1, 0, 2)[::parts]
    assert np.abs(np.mean([each.marginals for each in found], 0) - expected).max() < 0.01  # 4 standard errors


@pytest.mark.parametrize("draws", [Draws(sweeps=2), Draws(sweeps=0, times=5)], ids=["compiled", "torch"])
def test_the_wake_gradient(draws):
    model, method = windowed(), app.SMC(app.Guide(), particles=128)
    batch, raw = model.batch([GROUP] * 50, 0.3), model.named.raw
    losses = (method.objective(model, model, batch, draws, generator(seed)).loss() for seed in range(60))
    gradients = torch.stack([-3 * torch.autograd.grad(loss, raw)[0] for loss in losses])  # the loss is per node

    def moved(shift):
        other = windowed()
        other.named.raw.data += shift
        return Windowed(other, GROUP, batch.times[0]).log_likelihood

    expected = [(moved(shift) - moved(-shift)) / 2e-5 for shift in 1e-5 * torch.eye(len(raw), dtype=raw.dtype)]
    assert_mean_is(gradients, expected, precision=np.abs(expected).max() / 10)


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

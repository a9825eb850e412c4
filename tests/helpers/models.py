"""Small studies, and an enumeration of the stepped model that shares no code with the engine."""

import itertools
from dataclasses import replace

import numpy as np
import torch

from app.model.declaration import REST, Declaration, Term, Test
from app.model.declared import DeclaredModel
from app.model.gillespie import simulate_group
from app.model.study import NO_RESULT, Group

# Statistical tests allow this many standard errors: a false alarm about once in 16,000 comparisons.
SIGMAS = 4.0


def generator(seed=0):
    return torch.Generator().manual_seed(seed)


def sirs(outside=0.15, contact=1.2, recovery=0.5, waning=0.2, noise=0.05):
    rows = tuple(tuple(REST if seen == state else "noise" for seen in range(3)) for state in range(3))
    terms = (Term(0, 1, "outside"), Term(0, 1, "contact", 1), Term(1, 2, "recovery"), Term(2, 0, "waning"))
    values = {"outside": outside, "contact": contact, "recovery": recovery, "waning": waning, "noise": noise}
    tests = (Test("state", ("S", "I", "R"), rows),)
    return DeclaredModel(Declaration(("S", "I", "R"), (REST, "start", 0.0), terms, tests, values | {"start": 0.3}))


def branching():
    """Two exits from a state, and two contact states."""
    terms = (
        Term(0, 1, "outside"), Term(0, 1, "contact", 1), Term(0, 2, "warning", 2), Term(1, 2, "recovery"),
        Term(1, 0, 0.3), Term(1, 2, 0.4, 2), Term(2, 0, 0.2),
    )  # fmt: skip
    tests = (Test("state", ("S", "I", "R"), ((0.9, 0.1, 0.0), (0.1, 0.8, 0.1), (0.1, 0.1, 0.8))),)
    values = {"outside": 0.2, "contact": 1.0, "warning": 0.6, "recovery": 0.5}
    return DeclaredModel(Declaration(("S", "I", "R"), (0.6, 0.3, 0.1), terms, tests, values))


def design(nodes=3, visits=(0.7, 1.5, 2.0), edges=None, end=None, series="0", results=None):
    edges = [(node, node + 1, 0.6 + 0.4 * node) for node in range(nodes - 1)] if edges is None else edges
    index = np.array([[a, b] for a, b, _ in edges] + [[b, a] for a, b, _ in edges], dtype=int).reshape(-1, 2).T
    times = np.array(visits, dtype=float)
    results = np.zeros((len(times), nodes)) if results is None else results
    return Group(
        series=series,
        nodes=tuple(f"n{node}" for node in range(nodes)),
        edge_index=index,
        edge_weight=np.array([weight for _, _, weight in edges] * 2, dtype=float),
        start=0.0,
        end=end or times[-1],
        visit_times=times,
        results=np.array(results, dtype=np.int8)[..., None],
        report_times=times,
    )


def observe(model, group, seed=0, missing=0.25):
    rng = np.random.default_rng(seed)
    masked = np.where(rng.random(group.results.shape) < missing, NO_RESULT, 0).astype(np.int8)
    return simulate_group(model, replace(group, results=masked), rng)[0]


class Enumeration:
    """Forward-backward over all joint states of one group, on the grid `times`."""

    def __init__(self, model, group, times):
        self.declaration, self.group, self.values = model.declaration, group, model.values()
        count = len(self.declaration.states)
        self.joint = np.array(list(itertools.product(range(count), repeat=len(group.nodes))))
        self.one_hot = np.eye(count)[self.joint]
        self.kernels = [self.kernel(width) for width in np.diff(times)]
        self.potentials = [self.potential(time) for time in times]
        self.initial = self.distribution(self.declaration.initial)[self.joint].prod(1)
        self.look_ahead = [np.ones(len(self.joint))]
        for kernel, potential in zip(self.kernels[::-1], self.potentials[:0:-1], strict=True):
            self.look_ahead.insert(0, kernel @ (potential * self.look_ahead[0]))
        forward = [self.initial * self.potentials[0]]
        for kernel, potential in zip(self.kernels, self.potentials[1:], strict=True):
            forward.append(forward[-1] @ kernel * potential)
        self.log_likelihood = np.log(forward[-1].sum())
        self.filtering = np.einsum("tj,jns->nts", [row / row.sum() for row in forward], self.one_hot)
        self.posterior = np.array(forward) * self.look_ahead / forward[-1].sum()
        self.marginals = np.einsum("tj,jns->nts", self.posterior, self.one_hot)

    def distribution(self, row):
        numbers = [0.0 if value == REST else self.values.get(value, value) for value in row]
        return np.array([1 - sum(numbers) if value == REST else n for value, n in zip(row, numbers, strict=True)])

    def rates(self):
        """[joint state, node, target state]"""
        weights = np.zeros((len(self.group.nodes),) * 2)
        weights[tuple(self.group.edge_index)] = self.group.edge_weight
        rates = np.zeros_like(self.one_hot)
        for term in self.declaration.terms:
            pressure = 1.0 if term.contact is None else self.one_hot[..., term.contact] @ weights
            rates[..., term.target] += self.values.get(term.rate, term.rate) * pressure * self.one_hot[..., term.source]
        return rates

    def kernel(self, width):
        rates = self.rates()
        total = rates.sum(-1, keepdims=True)
        each = np.exp(-width * total) * self.one_hot + (1 - np.exp(-width * total)) * rates / total.clip(min=1e-300)
        return each[:, np.arange(self.joint.shape[1]), self.joint].prod(-1)

    def potential(self, time):
        values = np.ones(len(self.joint))
        for visit in np.flatnonzero(self.group.visit_times == time):
            for node, test in np.argwhere(self.group.results[visit] != NO_RESULT):
                table = np.array([self.distribution(row) for row in self.declaration.tests[test].probabilities])
                values *= table[self.joint[:, node], self.group.results[visit, node, test]]
        return values


def assert_mean_is(samples, expected, precision):
    """The mean over the first axis is within SIGMAS standard errors, and those are under `precision`."""
    samples = np.asarray(samples, dtype=float)
    error = samples.std(0, ddof=1) / np.sqrt(len(samples))
    assert np.all(error < precision), f"too noisy to tell: {error.max()}"
    assert np.all(np.abs(samples.mean(0) - expected) <= SIGMAS * error + 1e-5), (samples.mean(0), expected, error)


def scramble(module, scale=0.3, seed=0):
    """Give an untrained network an effect: its output layers start at 0."""
    noise = generator(seed)
    with torch.no_grad():
        for weight in module.parameters():
            if weight.ndim < 2 or not weight.all():
                weight.add_(scale * torch.randn(weight.shape, generator=noise) / weight.shape[-1] ** 0.5)
    return module

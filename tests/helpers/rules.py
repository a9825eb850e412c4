"""Nonlinear rules on a small graph, with their answers from a dense generator that is written out by hand."""

import itertools

import numpy as np
import pandas as pd
import torch
from scipy.linalg import expm
from scipy.special import expit

import app

EDGES = pd.DataFrame([(0, 1), (1, 2), (2, 0), (2, 3), (3, 4), (1, 4), (0, 3)], columns=["source", "target"])
SEEN = pd.DataFrame(
    [(0, 0.5, "on"), (3, 0.5, "off"), (1, 1.5, "on"), (4, 1.5, "off"), (2, 1.5, "on"), (4, 3, "on"), (0, 3, "off")],
    columns=["node", "time", "state"],
)
TEST = {"state": {"off": {"off": 0.95, "on": 0.05}, "on": {"off": 0.05, "on": 0.95}}}
RULES = {  # as they are declared, and in NumPy
    "threshold": ("0.05 + a * n^4 / (b^4 + n^4)", "0.3 + 0 * n", lambda n: (0.05 + 1.2 * n**4 / (2**4 + n**4), 0.3)),
    "glauber": (
        "a * logistic(b * (n - 1.5))",
        "a * logistic(-b * (n-1.5))",
        lambda n: (1.2 * expit(2 * (n - 1.5)), 1.2 * expit(-2 * (n - 1.5))),
    ),
    "fatigue": (
        "0.02 + a * n * exp(1 - n * b)",
        "max(0.4, n - 2)",
        lambda n: (0.02 + 1.2 * n * np.exp(1 - 2 * n), np.maximum(0.4, n - 2)),
    ),
}
JOINT = np.array(list(itertools.product(range(2), repeat=5)))
ADJACENCY = np.zeros((5, 5))
ADJACENCY[EDGES["source"], EDGES["target"]] = ADJACENCY[EDGES["target"], EDGES["source"]] = 1


def words(up, down, **more):
    terms = [
        {"jump": jump, "contact": "on", "response": each} for jump, each in (("off -> on", up), ("on -> off", down))
    ]
    return {"states": ["off", "on"], "initial": {"off": 0.6, "on": 0.4}, "transitions": terms, "emissions": TEST} | more


def declared(name):
    return app.declare(**words(*RULES[name][:2], parameters={"a": 1.2, "b": 2}))


def groups_of(model, seen=SEEN):
    return app.Study.from_frames(seen, EDGES, model=model, start=0).train


def answers(rule, pressure=lambda states: states @ ADJACENCY):
    """The log-likelihood, and the chance of `on` at each visit and node."""
    rates = np.where(JOINT, *rule(pressure(JOINT))[::-1])
    generator = np.zeros((32, 32))
    for node in range(5):
        generator[np.arange(32), np.arange(32) ^ (16 >> node)] = rates[:, node]
    generator -= np.diag(generator.sum(1))
    times = sorted(set(SEEN["time"]))
    steps = []
    for before, time in zip([0, *times], times, strict=False):
        rows = SEEN[SEEN["time"] == time]
        fit = np.where(JOINT[:, rows["node"]] == (rows["state"] == "on").to_numpy(), 0.95, 0.05).prod(1)
        steps.append(expm(generator * (time - before)) * fit)
    first = np.where(JOINT, 0.4, 0.6).prod(1)
    chain = [np.eye(32), *steps, np.eye(32)]
    joint = np.array(
        [
            (first @ np.linalg.multi_dot(chain[: at + 2])) * np.linalg.multi_dot([*chain[at + 2 :], chain[0]]).sum(1)
            for at in range(3)
        ]
    )
    return np.log(joint[0].sum()), joint @ JOINT / joint[0].sum()


class Table(app.Rates):
    """The rates by the number of active neighbours, with no derivative in the states."""

    def __init__(self, rule="glauber", learned=True):
        super().__init__(2, [(0, 1), (1, 0)])
        rates = np.stack(np.broadcast_arrays(*RULES[rule][2](np.arange(9.0))), 1)
        self.register_buffer("table", torch.tensor(rates))
        self.log_scale = torch.nn.Parameter(torch.zeros(2), requires_grad=learned)

    def pressure(self, active, batch):
        return batch.graph.incoming(active)

    def forward(self, occupancy, batch, steps):
        counts = self.pressure(occupancy[..., 1], batch).round().long().clamp(max=8)
        return (self.table[counts] * self.log_scale.exp())[..., None]


def with_module(rates):
    return app.Model([0.6, 0.4], rates, {"state": app.Categorical(["off", "on"], [[0.95, 0.05], [0.05, 0.95]])})

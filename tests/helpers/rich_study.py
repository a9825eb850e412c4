"""A study of three nodes that uses every feature of declared models, and its answers worked out from the tables."""

import itertools
import math

import numpy as np
import pandas as pd
from scipy.linalg import expm

from app.config.load import load_config
from app.model.declared import DeclaredModel
from app.model.language.declare import declare
from datamodules.study.panel import read_panel

VALUES = {
    "outside": 0.15, "ageing": 0.02, "home": 0.9, "female": -0.7, "anywhere": 0.3, "shedding": 0.015, "air": 0.8,
    "power": 1.5, "warning": 0.7, "reach": 2.0, "recovery": 0.6, "sensitivity": 0.7,
}  # fmt: skip
CONFIG = f"""
data: {{observations: observations.csv, edges: edges.csv, nodes: nodes.csv, directed: true, start: 0}}
model:
  states: [S, I, R]
  initial: {{S: 0.5, I: 0.3, R: 0.2}}
  transitions:
    - {{jump: S -> I, rate: outside, covariates: {{age: ageing}}}}
    - {{jump: S -> I, rate: home, contact: I, layer: home, covariates: {{sex=F: female, age: 0.01}}}}
    - {{jump: S -> R, rate: warning, contact: R, layer: work, kernel: {{exponential: reach}}}}
    - {{jump: S -> I, rate: anywhere, contact: I, contact_covariates: {{age: shedding}}}}
    - {{jump: S -> I, rate: air, contact: I, kernel: {{power_law: power}}}}
    - {{jump: I -> R, rate: recovery, covariates: {{sex=F: female}}}}
    - {{jump: R -> S, rate: 0.4}}
  emissions:
    state:
      S: {{S: 0.8, I: 0.1, R: 0.1}}
      I: {{S: rest, I: sensitivity, R: 0.1}}
      R: {{S: 0.1, I: 0.1, R: 0.8}}
  censored: {{state: {{well: [S, R]}}}}
  parameters: {VALUES}
wandb: {{mode: disabled}}
"""
NAN = math.nan
NODES = pd.DataFrame(
    [("a", 0, 0, 10, "F", NAN, 1.3), ("b", 1, 0.5, 45, "M", NAN, NAN), ("c", 0, 2, 30, "F", 0.4, NAN)],
    columns=["node", "x", "y", "age", "sex", "entry", "exit"],
)
EDGES = pd.DataFrame(
    [
        ("a", "b", 1.0, "home", NAN, NAN), ("b", "a", 0.5, "home", NAN, 0.8), ("a", "b", 2.0, "work", 0.2, 1.0),
        ("b", "c", 1.5, "work", NAN, NAN), ("b", "c", 1.0, "work", 0.8, 9.0), ("c", "a", 2.0, "bus", 0.2, NAN),
    ],
    columns=["source", "target", "weight", "layer", "start", "end"],
)  # fmt: skip
RESULTS = pd.DataFrame(
    [
        ("a", 0.6, "I"), ("a", 0.6, "I"), ("a", 0.6, "well"), ("b", 0.0, "S"), ("c", 0.4, "well"), ("a", 1.0, "R"),
        ("b", 1.0, "I"), ("b", 1.6, "well"), ("c", 1.6, "I"), ("c", 1.6, "I"),
    ],
    columns=["node", "time", "state"],
)  # fmt: skip
JOINT = np.array(list(itertools.product(range(3), repeat=3)))
ONE_HOT = np.eye(3)[JOINT]


def write(folder):
    for name, table in {"nodes": NODES, "edges": EDGES, "observations": RESULTS}.items():
        table.to_csv(folder / f"{name}.csv", index=False)
    (folder / "model.yaml").write_text(CONFIG)
    return folder / "model.yaml"


def load(file, *settings):
    config = load_config(file and str(file), settings)
    declaration = declare(config)
    return DeclaredModel(declaration), read_panel(config.data, declaration, config.output.every)


def rates_at(time, p=VALUES):
    """[joint state, node, target state]"""
    nodes, edges = list(NODES.itertuples()), list(EDGES.itertuples())
    rates = np.zeros((27, 3, 3))
    for (row, states), (i, own) in itertools.product(enumerate(JOINT), enumerate(nodes)):
        if time < own.entry:
            continue
        female = math.exp(p["female"] * (own.sex == "F"))
        if states[i] == 1:
            rates[row, i, 2] = p["recovery"] * female
        if states[i] == 2:
            rates[row, i, 0] = 0.4
        if states[i] != 0:
            continue
        rates[row, i, 1] = p["outside"] * math.exp(p["ageing"] * own.age)
        for j, other in enumerate(nodes):
            if i == j or time < other.entry or time > other.exit or time > own.exit:
                continue
            distance = math.dist((own.x, own.y), (other.x, other.y))
            infection, warning = p["air"] * distance ** -p["power"], 0.0
            for edge in edges:
                if (edge.source, edge.target) == (other.node, own.node) and not (time < edge.start or time > edge.end):
                    infection += edge.weight * p["anywhere"] * math.exp(p["shedding"] * other.age)
                    infection += edge.weight * (edge.layer == "home") * p["home"] * female * math.exp(0.01 * own.age)
                    warning += edge.weight * (edge.layer == "work") * p["warning"] * math.exp(-distance / p["reach"])
            rates[row, i, 1] += infection * (states[j] == 1)
            rates[row, i, 2] += warning * (states[j] == 2)
    return rates


def stepped(rates, width):
    total = rates.sum(-1, keepdims=True)
    each = np.exp(-width * total) * ONE_HOT - np.expm1(-width * total) * rates / total.clip(min=1e-300)
    return each[:, np.arange(3), JOINT].prod(-1)


def continuous(rates, width):
    differs = JOINT[:, None] != JOINT
    generator = (rates[:, np.arange(3), JOINT] * differs).sum(-1) * (differs.sum(-1) == 1)
    return expm(width * (generator - np.diag(generator.sum(1))))


class Answers:
    """Forward-backward over the joint states. `times` must hold every result and every change."""

    def __init__(self, transition, times=(0, 0.2, 0.4, 0.6, 0.8, 1.0, 1.3, 1.6), values=VALUES):
        self.joint, self.times = JOINT, np.array(times)
        self.kernels = [transition(rates_at((a + b) / 2, values), b - a) for a, b in itertools.pairwise(times)]
        shown = np.array([[0.8, 0.1, 0.1], [0.9 - values["sensitivity"], values["sensitivity"], 0.1], [0.1, 0.1, 0.8]])
        fits = {"S": shown[:, 0], "I": shown[:, 1], "R": shown[:, 2], "well": shown[:, 0] + shown[:, 2]}
        self.potentials = np.ones((len(times), 27))
        for result in RESULTS.itertuples():
            self.potentials[np.isclose(times, result.time)] *= fits[result.state][JOINT[:, "abc".index(result.node)]]
        self.prior = [np.array([0.5, 0.3, 0.2])[JOINT].prod(1)]
        forward, self.look_ahead = [self.prior[0] * self.potentials[0]], [np.ones(27)]
        for kernel, potential in zip(self.kernels, self.potentials[1:], strict=True):
            self.prior.append(self.prior[-1] @ kernel)
            forward.append(forward[-1] @ kernel * potential)
        for kernel, potential in zip(self.kernels[::-1], self.potentials[:0:-1], strict=True):
            self.look_ahead.insert(0, kernel @ (potential * self.look_ahead[0]))
        self.log_likelihood = math.log(forward[-1].sum())
        self.posterior = np.array(forward) * self.look_ahead / forward[-1].sum()
        self.marginals = np.einsum("tj,jns->nts", self.posterior, ONE_HOT)

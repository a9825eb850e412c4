"""A study of four people with every kind of feature, and its likelihood by dense matrices that share no code."""

from itertools import pairwise, product

import numpy as np
import pandas as pd
from scipy.linalg import expm

VALUES = {"home": 0.9, "town": 0.8, "market": 0.15, "stay": 2.0, "crowding": 0.6, "damp": 0.5, "shedding": -0.7}
VALUES |= {"hit": 0.85, "seeded": 0.3}
MODEL = {
    "states": ["S", "I", "R"],
    "recorded": ["R"],
    "stages": {"I": {"number": 2, "start": "first"}},
    "initial_by": "index",
    "initial": {"yes": {"I": 1}, "no": {"S": "rest", "I": "seeded"}},
    "transitions": [
        {"jump": "S -> I", "rate": "home", "contact": "I", "layer": "household", "dilution": "crowding"},
        {
            "jump": "S -> I",
            "rate": "town",
            "contact": "I",
            "layer": "everyone",
            "dilution": 1,
            "covariates": {"humidity": "damp"},
            "contact_covariates": {"masked": "shedding"},
        },
        {"jump": "S -> I", "rate": "market", "start": 0, "end": 1.5},
        {"jump": "I -> R", "rate": "1 / stay"},
    ],
    "emissions": {"swab": {"S": {0: 1}, "I": {0: "rest", 1: "hit"}, "R": {0: 1}}},
    "parameters": VALUES,
}
DATA = {"layers": ["household"], "events": {"removed": "R"}, "start": 0, "end": 6, "recorded_until": 5}
# a and b tie, c comes late and is removed as it leaves, and d is never removed.
NODES = pd.DataFrame(
    {
        "node": list("abcd"),
        "household": ["x", "x", "x", None],
        "index": ["yes", "no", "no", "no"],
        "removed": [2.5, 2.5, 4.0, None],
        "entry": [None, None, 1.0, None],
        "exit": [None, None, 4.0, None],
    }
)
WEATHER = pd.DataFrame({"time": [-1, 2.0, 2.5], "humidity": [0.0, 1.0, -1.0]})
RESULTS = pd.DataFrame(
    [
        ("a", 0, None, 0),
        ("a", 1.2, 1, 1),
        ("b", 0, 0, 0),
        ("c", 1, 0, 1),
        ("c", 3, 1, 0),
        ("d", 0, 0, 0),
        ("d", 5.5, 1, 0),
    ],
    columns=["node", "time", "swab", "masked"],
)
REPORTS = np.arange(7.0)
JOINT = list(product(range(4), repeat=4))  # S, the two stages of I, and R


def _hazards(joint, node, time, v):
    """Of the node's next move, just after `time`, by term and source."""
    present = [True, True, 1 <= time < 4, True]
    if node == 2 and time < 1:
        return {}
    if joint[node]:
        return {("1 / stay", ""): 2 / v["stay"] * (joint[node] < 3)}
    others = [at for at in range(4) if at != node and present[at] and present[node]]
    home = [at for at in others if at < 3 and node < 3]
    masked = [time >= 1.2, False, time < 3, False]
    humidity = 0.0 if time < 2 else 1.0 if time < 2.5 else -1.0
    found = {("market", ""): v["market"] * (time < 1.5)}
    for at in (at for at in others if joint[at] in (1, 2)):
        found["home", "abcd"[at]] = v["home"] * (at in home) / max(len(home), 1) ** v["crowding"]
        found["town", "abcd"[at]] = v["town"] * np.exp(v["damp"] * humidity + v["shedding"] * masked[at]) / len(others)
    return found


def _moved(joint, nodes):
    return JOINT.index(tuple(state + (at in nodes) for at, state in enumerate(joint)))


def dense(v=VALUES, barred=None):
    """The log-likelihood and marginals [report, node, state]. No path may use `barred`: a node, term and source."""
    knots = np.unique([*REPORTS, 1.2, 1.5, 2.5, 5.5])
    states, steps = np.array(JOINT), []

    def seen(time):
        fit = np.ones(len(JOINT))
        for row in RESULTS[(RESULTS.time == time) & RESULTS.swab.notna()].itertuples():
            positive = v["hit"] * np.isin(states[:, "abcd".index(row.node)], (1, 2))
            fit *= positive if row.swab else 1 - positive
        return fit

    for before, after in pairwise(knots):
        generator, jump = np.zeros((len(JOINT),) * 2), np.eye(len(JOINT))
        for (at, joint), node in product(enumerate(JOINT), range(4)):
            hazards = _hazards(joint, node, before, v)
            if rate := sum(hazards.values()):
                generator[at, at] -= rate
                if joint[node] < 2 or before >= (4 if node == 2 else 5):
                    generator[at, _moved(joint, [node])] += sum(
                        each for cause, each in hazards.items() if ("abcd"[node], *cause) != barred
                    )
        if removed := np.flatnonzero(NODES.removed == after).tolist():
            jump *= 0
            for at, joint in enumerate(JOINT):
                if all(joint[node] == 2 for node in removed):
                    jump[at, _moved(joint, removed)] = (2 / v["stay"]) ** len(removed)
        steps.append(expm(generator * (after - before)) @ jump * seen(after))
    laws = np.array([[0, 1, 0, 0], *[[1 - v["seeded"], v["seeded"], 0, 0]] * 3])
    forward, backward = [laws[np.arange(4), states].prod(1) * seen(0)], [np.ones(len(JOINT))]
    for ahead, behind in zip(steps, steps[::-1], strict=True):
        forward.append(forward[-1] @ ahead)
        backward.append(behind @ backward[-1])
    smoothed = (np.array(forward) * backward[::-1] / forward[-1].sum())[np.searchsorted(knots, REPORTS)]
    return np.log(forward[-1].sum()), np.einsum("tj,jns->tns", smoothed, np.eye(3)[[0, 1, 1, 2]][states])

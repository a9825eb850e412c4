"""SIR outbreaks with known infectors, and exact sources on a small graph. They share no code with the product."""

from itertools import pairwise, product

import numpy as np
from scipy.linalg import expm

OUTSIDE = -1


def outbreak(
    contacts: np.ndarray, outside: float, stays: np.ndarray, seeded: np.ndarray, rng: np.random.Generator
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Each node's time of infection, its layer and its source, by the first contact to reach it.

    ``contacts[layer, source, target]`` are rates. A node that is never reached is infected from outside in the end.
    """
    delays = rng.exponential(size=contacts.shape) / contacts.clip(min=1e-300)
    delays[delays > stays[:, None]] = np.inf
    times = np.where(seeded, 0.0, rng.exponential(1 / outside, len(stays)))
    layers, sources, done = np.full(len(stays), OUTSIDE), np.full(len(stays), OUTSIDE), np.zeros(len(stays), bool)
    for _ in stays:
        node = np.where(done, np.inf, times).argmin()
        done[node], reached = True, times[node] + delays[:, node].min(0)
        sooner = reached < times
        times[sooner], layers[sooner], sources[sooner] = reached[sooner], delays[:, node].argmin(0)[sooner], node
    return times, layers, sources


def exact_sources(
    contacts: np.ndarray, outside: float, recovery: float, first: np.ndarray, times: list[float], fits: np.ndarray
) -> np.ndarray:
    """[node, source], with the outside last: one minus the share of the likelihood that does without that route.

    `first` is the law of each node's first state, and ``fits[visit, node, state]`` the results' probabilities.
    """
    count = len(contacts)
    joint, nodes = np.array(list(product(range(3), repeat=count))), np.arange(count)
    hazards = np.concatenate([(joint == 1)[:, None] * contacts.T, np.full((len(joint), count, 1), outside)], axis=2)
    hazards *= (joint == 0)[..., None]

    def likelihood(allowed: np.ndarray) -> float:
        generator = -np.diag((hazards.sum(2) + recovery * (joint == 1)).sum(1))
        moves = (hazards * allowed).sum(2) + recovery * (joint == 1)
        row, node = np.nonzero(moves)
        generator[row, row + 3 ** (count - 1 - node)] = moves[row, node]
        law = first[joint].prod(1)
        for (since, until), fit in zip(pairwise([0.0, *times]), fits, strict=True):
            law = law @ expm(generator * (until - since)) * fit[nodes, joint].prod(1)
        return float(law.sum())

    routes = np.eye(count * (count + 1)).reshape(-1, count, count + 1)
    return 1 - np.reshape([likelihood(1 - route) for route in routes], (count, -1)) / likelihood(np.ones(1))

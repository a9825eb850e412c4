"""Copying the guide's results out of the lanes."""

import numpy as np

from app.inference.kernel_inputs import LEAST_TWIST
from app.inference.smc.kernels.node import (
    TINY,
    Chain,
    quick_log,
)
from app.inference.smc.kernels.rows import into_rows
from app.kernels import Targets
from app.kernels.jit import part, unsigned
from app.kernels.lanes import (
    Lanes,
    anywhere,
    double,
    get,
    in_lane,
    larger,
    put,
    read,
)


@part
def store_evidence(
    chain: Chain, targets: Targets, total: Lanes, length: int, nodes: np.ndarray, evidence: np.ndarray
) -> None:
    """The expected log feedback is no evidence, and is taken off."""
    found = double(quick_log(total))
    for step in range(length):
        found += quick_log(get(chain.scale, step))
        for state in range(len(targets)):
            if anywhere(get(chain.factor, step, state) != 1):
                found -= get(chain.marginals, step, state) * quick_log(larger(get(chain.factor, step, state), TINY))
    for lane, node in enumerate(nodes):
        evidence[node] = in_lane(found, lane)


@part
def store(
    chain: Chain, targets: Targets, length: int, nodes: np.ndarray, twist: np.ndarray, marginals: np.ndarray
) -> None:
    """At all times, through the padding."""
    for time in range(len(chain.twist)):
        for state in range(len(targets)):
            if time < length:
                put(chain.twist, time, state, quick_log(larger(get(chain.twist, time, state), LEAST_TWIST)))
            else:
                put(chain.twist, time, state, 0.0)
                put(chain.marginals, time, state, get(chain.marginals, length, state))
    into_rows(twist, nodes, chain.twist)
    into_rows(marginals, nodes, chain.marginals)


@part
def store_reports(
    chain: Chain, targets: Targets, nodes: np.ndarray, groups: np.ndarray, kept: np.ndarray, marginals: np.ndarray
) -> None:
    for lane, node in enumerate(nodes):
        for report in range(kept.shape[1]):
            time = read(kept, groups[lane], report)
            for state in range(len(targets)):
                marginals[unsigned(node), report, state] = read(chain.marginals, time, state, lane)

"""Observed data, before any time grid is laid over it."""

from dataclasses import dataclass, field

import numpy as np
from jaxtyping import Float, Int

NO_RESULT = -1


@dataclass(frozen=True, eq=False)
class Group:
    """One connected component of one series. Groups are independent, so each is weighted on its own."""

    series: str
    nodes: tuple[str, ...]
    edge_index: Int[np.ndarray, "2 edge"]  # source, target, as positions in `nodes`; undirected: both ways
    edge_weight: Float[np.ndarray, " edge"]
    start: float
    end: float
    visit_times: Float[np.ndarray, " visit"]  # increasing, within [start, end]; may be empty
    results: Int[np.ndarray, "visit node test"]  # int8 position in the test's results, or NO_RESULT
    report_times: Float[np.ndarray, " report"]  # increasing, within [start, end]: where marginals are wanted
    features: Float[np.ndarray, "node feature"] | None = None
    truth: Int[np.ndarray, "report node"] | None = None  # the hidden states; NO_RESULT where unknown


@dataclass(frozen=True)
class Study:
    """`train` fits the parameters. `test` is what a run reports on: the same list, unless series are held out."""

    train: list[Group]
    test: list[Group]
    true_parameters: dict[str, float] = field(default_factory=dict)
    notes: list[str] = field(default_factory=list)  # what the reader merged or left out, for the user


def visit_gap(groups: list[Group]) -> float:
    """The mean time from a group's start or visit to its next visit: the data's own time scale."""
    span = sum(group.visit_times[-1] - group.start for group in groups if len(group.visit_times))
    gaps = sum(int((group.visit_times > group.start).sum()) for group in groups)
    if gaps:
        return float(span / gaps)
    return max(group.end - group.start for group in groups) or 1.0

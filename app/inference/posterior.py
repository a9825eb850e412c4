"""What every method returns."""

import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd
from jaxtyping import Float

from app.model.study import Group


@dataclass(frozen=True)
class GroupPosterior:
    group: Group
    marginals: Float[np.ndarray, "report node state"]
    log_likelihood: float
    ess: float = 1.0  # mean share of the particles; 1 for methods that have none
    ess_over_time: Float[np.ndarray, "time 2"] | None = None  # each grid time, and the share at it
    particles: int = 0
    # From the sweeps in continuous time: the group's share of the summed log-likelihood's variance, and the largest
    # standard error of a marginal.
    likelihood_variance: float | None = None
    marginal_error: float = 0.0


class Posterior(list[GroupPosterior]):
    """The hidden states given the results. It is a list, with an entry for each connected group of each series."""

    def __init__(self, groups: Iterable[GroupPosterior], states: Sequence[str]) -> None:
        super().__init__(groups)
        self.states = tuple(states)

    @property
    def log_likelihood(self) -> float:
        """Of all the results."""
        return sum(each.log_likelihood for each in self)

    @property
    def log_likelihood_error(self) -> float | None:
        """Its Monte Carlo standard error. None where it comes from particles, and only another run can tell."""
        if any(each.particles and each.likelihood_variance is None for each in self):
            return None
        return math.sqrt(sum(each.likelihood_variance or 0.0 for each in self))

    @property
    def ess(self) -> float:
        """The effective share of the particles, as a mean over times and nodes. It is 1 without particles."""
        return float(np.average([each.ess for each in self], weights=[len(each.group.nodes) for each in self]))

    @property
    def marginals(self) -> pd.DataFrame:
        """The columns series, node and time, then the probability of each state."""
        groups = [each.group for each in self]
        values = np.concatenate([each.marginals.transpose(1, 0, 2).reshape(-1, len(self.states)) for each in self])
        table = node_time_index(groups, [group.report_times for group in groups])
        table[list(self.states)] = values.astype(float).clip(0, 1).round(7)
        if any(group.presence is not None for group in groups):
            table = table[np.concatenate([group.is_present(group.report_times).T.ravel() for group in groups])]
        return table


def node_time_index(groups: Sequence[Group], times: Sequence[np.ndarray]) -> pd.DataFrame:
    """The columns series, node and time, with each node of each group at each of that group's times."""
    pairs = list(zip(groups, times, strict=True))
    counts = np.repeat([len(each) for each in times], [len(group.nodes) for group in groups])
    labels = {
        "series": [group.series for group in groups for _ in group.nodes],
        "node": [node for group in groups for node in group.nodes],
    }
    columns = {name: pd.Categorical(values).repeat(counts) for name, values in labels.items()}
    return pd.DataFrame(columns | {"time": np.concatenate([np.tile(t, len(g.nodes)) for g, t in pairs])})

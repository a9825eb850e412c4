"""What every method returns."""

import math
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
from jaxtyping import Float

from app.model.study import Group

ROWS_AT_ONCE = 2**17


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

    @staticmethod
    def mean(runs: Sequence["GroupPosterior"]) -> "GroupPosterior":
        """Of independent runs of the sweeps on one group."""
        marginals = np.array([each.marginals for each in runs])
        within = math.hypot(*(each.marginal_error for each in runs)) / len(runs)
        return replace(
            runs[0],
            marginals=marginals.mean(0),
            log_likelihood=sum(each.log_likelihood for each in runs) / len(runs),
            likelihood_variance=sum(each.likelihood_variance or 0.0 for each in runs) / len(runs) ** 2,
            marginal_error=max(within, float(marginals.std(0).max(initial=0)) / math.sqrt(len(runs) - 1)),
        )

    def node_runs(self) -> Iterator[slice]:
        """A huge group is scored and written in these, for a copy of all its marginals may not fit in memory."""
        size = max(1, ROWS_AT_ONCE // max(1, len(self.marginals)))
        return (slice(first, first + size) for first in range(0, len(self.group.nodes), size))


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
        """Its Monte Carlo standard error. None where it comes from particles, and only another run can tell.

        It is NaN for `MeanField`, whose error is unknown.
        """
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


def in_parts(posterior: Posterior) -> Iterator[Posterior]:
    """Their `marginals` are short, and follow each other as in the whole table. They serve for nothing else."""
    held = list[GroupPosterior]()
    rows = 0
    for each, nodes in ((whole, run) for whole in posterior for run in whole.node_runs()):
        if rows >= ROWS_AT_ONCE:
            yield Posterior(held, posterior.states)
            held = []
            rows = 0
        group = each.group
        if nodes.stop - nodes.start < len(group.nodes):
            presence = None if group.presence is None else group.presence[:, nodes]
            group = replace(group, nodes=group.nodes[nodes], presence=presence)
            each = replace(each, group=group, marginals=each.marginals[:, nodes])
        held.append(each)
        rows += len(each.marginals) * len(group.nodes)
    yield Posterior(held, posterior.states)


def node_time_index(groups: Sequence[Group], times: Sequence[np.ndarray]) -> pd.DataFrame:
    """The columns series, node and time, with each node of each group at each of that group's times."""
    pairs = list(zip(groups, times, strict=True))
    counts = np.repeat([len(each) for each in times], [len(group.nodes) for group in groups])
    labels = {
        "series": [group.series for group in groups for _ in group.nodes],
        "node": [node for group in groups for node in group.nodes],
    }
    columns = {name: pd.Categorical(values).repeat(counts) for name, values in labels.items()}
    tiled = [own if len(group.nodes) == 1 else np.tile(own, len(group.nodes)) for group, own in pairs]
    return pd.DataFrame(columns | {"time": np.concatenate(tiled)})

"""The course of each group over time: sampled histories as an event table, and summaries of them to draw."""

from dataclasses import dataclass

import numpy as np
import pandas as pd
from jaxtyping import Float, Int

from app.inference.posterior import GroupPosterior
from app.model.events import Events
from app.model.study import Group

SHOWN_NODES, MOST_GROUPS = 30, 2000


@dataclass(frozen=True)
class Course:
    """Each value holds from its time until the next."""

    group: Group
    times: Float[np.ndarray, " time"]
    marginals: Float[np.ndarray, "node time state"]
    counts: Float[np.ndarray, "time state sample"]  # with one sample there is no band

    @classmethod
    def of_paths(
        cls, group: Group, times: np.ndarray, paths: Int[np.ndarray, "node time sample"], num_states: int
    ) -> "Course":
        marginals = np.stack([(paths == state).mean(2, dtype=np.float32) for state in range(num_states)], axis=-1)
        return cls(group, times, marginals, np.stack([(paths == state).sum(0) for state in range(num_states)], axis=1))

    @classmethod
    def of_posterior(cls, posterior: GroupPosterior) -> "Course":
        marginals = posterior.marginals.transpose(1, 0, 2)
        return cls(posterior.group, posterior.group.report_times, marginals, marginals.sum(0)[..., None])

    def positions(self, times: Float[np.ndarray, " query"]) -> Int[np.ndarray, " query"]:
        """-1 where the group is not followed."""
        return np.where(times <= self.group.end, np.searchsorted(self.times, times, side="right") - 1, -1)


def shown_groups(groups: list[Group]) -> list[Group]:
    """The first series, or the first few if they are small."""
    sizes: dict[str, int] = {}
    for group in groups:
        sizes[group.series] = sizes.get(group.series, 0) + len(group.nodes)
    chosen = set(list(sizes)[: np.searchsorted(np.cumsum(list(sizes.values())), SHOWN_NODES) + 1])
    return [group for group in groups if group.series in chosen][:MOST_GROUPS]


def event_table(groups: list[Group], samples: list[list[Events]], states: tuple[str, ...]) -> pd.DataFrame:
    """Each node's state at its entry, then every jump. A sample has a path for each group."""
    sizes = [len(group.nodes) for group in groups]
    first, entries, parts = np.cumsum([0, *sizes]), np.concatenate([group.entry for group in groups]), []
    for sample, paths in enumerate(samples):
        node = np.concatenate(
            [np.arange(first[-1]), *(path.nodes + at for path, at in zip(paths, first, strict=False))]
        )
        time = np.concatenate([entries, *(path.times for path in paths)])
        state = np.concatenate([*(path.initial for path in paths), *(path.states for path in paths)])
        order = np.argsort(node, kind="stable")
        parts.append((np.full(len(node), sample), node[order], time[order], state[order]))
    numbers, node, time, state = map(np.concatenate, zip(*parts, strict=True))
    columns = {
        "sample": numbers,
        "series": np.array([group.series for group in groups], object).repeat(sizes)[node],
        "node": np.array([name for group in groups for name in group.nodes], object)[node],
        "time": time,
        "state": np.array(states, object)[state],
    }
    return pd.DataFrame(columns)

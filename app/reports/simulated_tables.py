"""The tables of a simulated study that hold its events, and its covariates that change."""

import numpy as np
import pandas as pd

from app.model.declaration import Declaration
from app.model.record import repeats_before
from app.model.study import Group


def event_columns(
    groups: list[Group], declaration: Declaration, titles: dict[str, int]
) -> dict[str, tuple[int, np.ndarray]]:
    """For each column, its state and each node's time. A node's second jump into a state gets a second column."""
    firsts, parts = np.cumsum([0, *(len(group.nodes) for group in groups)]), []
    for first, group in zip(firsts, groups, strict=False):
        assert group.record is not None
        dated = np.flatnonzero(group.record.first >= 0)
        parts.append((dated + first, group.entry[dated], group.record.first[dated]))
        parts.append((group.record.nodes + first, group.record.times, group.record.states))
    nodes, times, states = map(np.concatenate, zip(*parts, strict=True))
    columns = {}
    for state in declaration.recorded:
        own = np.flatnonzero(states == state)
        own = own[np.lexsort((times[own], nodes[own]))]
        turn = repeats_before(nodes[own])
        given = [title for title, dated in titles.items() if dated == state] or [f"to_{declaration.states[state]}"]
        for at in range(turn.max(initial=0) + 1):
            column = np.full(firsts[-1], np.nan)
            column[nodes[own[turn == at]]] = times[own[turn == at]]
            columns[given[at] if at < len(given) else f"{given[0]}_{at + 1}"] = state, column
    return columns


def covariate_table(groups: list[Group], names: list[str]) -> pd.DataFrame:
    """A row for each change: of a series, where all its nodes share them, and else of a node."""
    times = [np.unique(np.concatenate([[g.start], *(g.changing[name].times for name in names)])) for g in groups]
    values = [
        np.stack(np.broadcast_arrays(*(group.changing[name].at(own) for name in names)), axis=-1)
        for group, own in zip(groups, times, strict=True)
    ]
    if all(len(each) == 1 for each in values) and (shared := _by_series(groups, names, times, values)) is not None:
        return shared
    parts = []
    for group, own, each in zip(groups, times, values, strict=True):
        each = np.broadcast_to(each, (len(group.nodes), *each.shape[1:]))
        node, tick = np.nonzero(np.diff(each, axis=1, prepend=np.nan).any(-1))
        parts.append((np.full(len(node), group.series), np.array(group.nodes)[node], own[tick], *each[node, tick].T))
    return pd.DataFrame(
        dict(zip(["series", "node", "time", *names], map(np.concatenate, zip(*parts, strict=True)), strict=True))
    )


def _by_series(
    groups: list[Group], names: list[str], times: list[np.ndarray], values: list[np.ndarray]
) -> pd.DataFrame | None:
    table = pd.DataFrame(np.concatenate([each[0] for each in values]), columns=names)
    table.insert(0, "time", np.concatenate(times))
    table.insert(0, "series", np.repeat([group.series for group in groups], list(map(len, times))))
    table = table.drop_duplicates().sort_values(["series", "time"], kind="stable")
    by_series = {series: part[["time", *names]].to_numpy() for series, part in table.groupby("series")}
    for group, own, each in zip(groups, times, values, strict=True):
        rows = by_series[group.series]
        rows = rows[(rows[:, 0] == group.start) | ((rows[:, 0] > group.start) & (rows[:, 0] < group.end))]
        if not np.array_equal(each[0][np.searchsorted(own, rows[:, 0], side="right") - 1], rows[:, 1:]):
            return None
    return table

"""A simulated study as files: the tables of a real one, its hidden truth, and a config that fits it."""

from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import yaml

from app.model.declaration import Declaration
from app.model.gillespie import Events
from app.model.study import NO_RESULT, Group
from app.reports.tables import node_time_index, write_csv

Drawn = list[tuple[Group, Events]]
MOST_TRUTH_CELLS = 2**28


def write_study(
    drawn: Drawn, declaration: Declaration, model: dict[str, Any], every: float | None, folder: Path
) -> None:
    """`model` is the config's section, as the user wrote it."""
    groups = [group for group, _ in drawn]
    tables = {"observations": _observations(groups, declaration), "nodes": _nodes(groups), "edges": _edges(groups)}
    data: dict[str, Any] = {"kind": "panel"}
    for name, table in tables.items():
        if len(table) or any(term.contact is not None for term in declaration.terms):
            write_csv(table, folder / f"{name}.csv")
            data[name] = f"{name}.csv"
    write_csv(_events(drawn, declaration), folder / "events.csv")
    if _write_truth(groups, folder / "truth.npz"):
        data["truth"] = "truth.npz"
    for key, times in (("start", {g.start for g in groups}), ("end", {g.end for g in groups})):
        if len(times) == 1:  # otherwise each group's rows say it
            data[key] = float(times.pop())
    data["true_parameters"] = {name: value for name, value in declaration.parameters.items() if value > 0}
    config = {"data": data, "model": model | {"parameters": declaration.parameters}, "output": {"every": every}}
    (folder / "fit.yaml").write_text(yaml.safe_dump(config, sort_keys=False, allow_unicode=True), encoding="utf-8")


def _observations(groups: list[Group], declaration: Declaration) -> pd.DataFrame:
    table = node_time_index(groups, [group.visit_times for group in groups])
    results = np.concatenate([group.results.transpose(1, 0, 2).reshape(-1, len(declaration.tests)) for group in groups])
    for test, codes in zip(declaration.tests, results.T, strict=True):
        table[test.column] = pd.Categorical.from_codes(codes, test.results)
    # A visit with no result keeps one empty row, so that the group's times survive the round trip.
    opening = np.concatenate([np.arange(g.results[..., 0].size) < len(g.visit_times) for g in groups])
    empty = np.concatenate([np.tile((g.results == NO_RESULT).all((1, 2)), len(g.nodes)) for g in groups])
    return table[(results != NO_RESULT).any(1) | (opening & empty)]


def _nodes(groups: list[Group]) -> pd.DataFrame:
    return _once_if_shared(node_time_index(groups, [np.zeros(1)] * len(groups)).drop(columns="time"), groups)


def _edges(groups: list[Group]) -> pd.DataFrame:
    parts = []
    for group in groups:
        once = group.edge_index[0] < group.edge_index[1]
        source, target = np.array(group.nodes, object)[group.edge_index[:, once]]
        parts.append((np.full(once.sum(), group.series, object), source, target, group.edge_weight[once]))
    columns = (np.concatenate(column) for column in zip(*parts, strict=True))
    return _once_if_shared(
        pd.DataFrame(dict(zip(("series", "source", "target", "weight"), columns, strict=True))), groups
    )


def _once_if_shared(table: pd.DataFrame, groups: list[Group]) -> pd.DataFrame:
    shared = table.drop(columns="series").drop_duplicates()
    return shared if len(shared) * len({group.series for group in groups}) == len(table) else table


def _events(drawn: Drawn, declaration: Declaration) -> pd.DataFrame:
    """Each node's state at the start, then every jump."""
    parts = []
    for group, events in drawn:
        nodes = np.concatenate([np.arange(len(group.nodes)), events.nodes])
        times = np.concatenate([np.full(len(group.nodes), group.start), events.times])
        states = np.array(declaration.states, object)[np.concatenate([events.initial, events.states])]
        parts.append((np.full(len(nodes), group.series, object), np.array(group.nodes, object)[nodes], times, states))
    columns = (np.concatenate(column) for column in zip(*parts, strict=True))
    return pd.DataFrame(dict(zip(("series", "node", "time", "state"), columns, strict=True)))


def _write_truth(groups: list[Group], path: Path) -> bool:
    """One array over all series, times and nodes. Where they share too little it is left out: events.csv has it all."""
    series = pd.Index(dict.fromkeys(group.series for group in groups))
    nodes = pd.Index(dict.fromkeys(node for group in groups for node in group.nodes))
    times = np.unique(np.concatenate([group.report_times for group in groups]))
    if not 0 < len(series) * len(times) * len(nodes) <= MOST_TRUTH_CELLS:
        return False
    truth = np.full((len(series), len(times), len(nodes)), NO_RESULT, np.int8)
    for group in groups:
        where = np.ix_(np.searchsorted(times, group.report_times), nodes.get_indexer(group.nodes))
        truth[series.get_loc(group.series)][where] = group.truth
    np.savez_compressed(path, times=times, truth=truth, series=np.array(series, str), nodes=np.array(nodes, str))
    return True

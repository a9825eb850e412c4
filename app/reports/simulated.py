"""A simulated study as files: the tables of a real one, and its hidden truth."""

from collections.abc import Sequence
from itertools import pairwise
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from app.answers.stays import NodeIndex
from app.inference.posterior import node_time_index
from app.model.declaration import A_NUMBER, ALL_PAIRS, UNNAMED, Declaration, layers_in
from app.model.record import Record, repeats_before
from app.model.study import NO_RESULT, Group, has_result
from app.reports.tables import with_dates, write_csv

SIDES = ("", ">=", "<=")  # of a measurement, by the code of its censoring


def write_tables(
    node_index: NodeIndex,
    declaration: Declaration,
    settings: dict[str, Any],
    titles: dict[str, int],
    origin: str | None,
    folder: Path,
) -> dict[str, Any]:
    """`settings` is the config, and `titles` its columns of events. Returns the config that fits these tables."""
    groups = list(node_index.groups)
    given = settings["data"]
    events = _event_columns(node_index, declaration, titles) if declaration.recorded else {}
    tables = {"observations": _observations(groups, declaration)} if any(len(g.visit_times) for g in groups) else {}
    tables["nodes"] = _nodes(groups, declaration, {title: times for title, (_, times) in events.items()})
    listed = any(channel.layer != ALL_PAIRS for channel in declaration.channels)
    if (
        listed
        and (given["edges"] or given["kind"] == "sirs")
        and (edges := _edges(node_index, given["directed"])) is not None
    ):
        tables["edges"] = edges
    if changing := [name for name in groups[0].changing if name in declaration.covariates and name != "time"]:
        tables["covariates"] = _covariate_table(groups, changing)
    data: dict[str, Any] = {"kind": "panel"}
    for name, table in tables.items():
        for column in ("time", "entry", "exit", "start", "end", *events):
            table = with_dates(table, origin, column)
        write_csv(table, folder / f"{name}.csv")
        data[name] = f"{name}.csv"
    kept = {key: given[key] for key in ("directed", "radius", "largest_paired", "as_written")}
    kept |= {"layers": list(groups[0].layers), "events": {t: declaration.states[s] for t, (s, _) in events.items()}}
    kept |= {"origin": origin, "held": changing}  # the table has the very steps that were simulated
    data |= {key: value for key, value in kept.items() if value}
    if groups[0].record:
        data["resolution"] = groups[0].record.resolution
        if data["resolution"]:  # many events on one date are no code
            data["as_written"] = [*given["as_written"], *events]
    if given["recorded_until"] is not None:  # as a time, though it may have been given as a date
        data["recorded_until"] = max(float(group.record.until.max()) for group in groups if group.record)
    if _write_truth(node_index, folder / "truth.npz"):
        data["truth"] = "truth.npz"
    for key, times in (("start", {g.start for g in groups}), ("end", {g.end for g in groups})):
        if len(times) == 1:  # otherwise each group's rows say it
            data[key] = float(times.pop())
    data["true_parameters"] = {
        name: value for name, value in declaration.parameters.items() if value > 0 and name not in declaration.hidden
    }
    model = settings["model"] | {"parameters": declaration.parameters}
    return {"data": data, "model": model, "output": {"every": settings["output"]["every"]}}


def _observations(groups: list[Group], declaration: Declaration) -> pd.DataFrame:
    table = node_time_index(groups, [group.visit_times for group in groups])
    results = np.concatenate([g.results.transpose(1, 0, 2).reshape(-1, g.results.shape[2]) for g in groups])
    results = results.reshape(len(table), -1, declaration.cells[-1].stop)  # repeats get rows of their own
    if sum(bool(test.covariates) for test in declaration.tests) > 1:  # and so do tests, as their covariates may differ
        owner = np.repeat(np.arange(len(declaration.tests)), [test.width for test in declaration.tests])
        results = np.hstack([np.where(owner == test, results, np.nan) for test in range(len(declaration.tests))])
    # A visit with no result keeps one empty row, so that the group's times survive the round trip.
    opening = np.concatenate([np.arange(g.results[..., 0].size) < len(g.visit_times) for g in groups])
    empty = np.concatenate([np.tile(~has_result(g.results).any((1, 2)), len(g.nodes)) for g in groups])
    kept = np.any(has_result(results), axis=2)
    kept[:, 0] |= opening & empty
    columns: dict[str, Any] = {}
    for test, span in zip(declaration.tests, declaration.cells, strict=True):
        cells = results[kept][:, span]
        if not test.laws:
            codes = np.where(has_result(cells[:, 0]), cells[:, 0], NO_RESULT).astype(int)
            shown = pd.Categorical.from_codes(codes, test.results)
            columns[test.title] = (
                np.where(shown == A_NUMBER, columns[test.title], shown) if test.title in columns else shown
            )
        else:
            columns[test.column] = [
                None if np.isnan(value) else SIDES[int(side)] + str(value).removesuffix(".0")
                for value, side in cells[:, :2]
            ]
        for name, values in zip(test.covariates, cells[:, 2:].T, strict=True):
            if name not in declaration.covariates:  # nodes.csv has those
                columns[name] = np.fmax(columns.get(name, values), values)
    return table.iloc[kept.nonzero()[0]].assign(**columns)


def _nodes(groups: list[Group], declaration: Declaration, events: dict[str, np.ndarray]) -> pd.DataFrame:
    table = node_time_index(groups, [np.zeros(1)] * len(groups)).drop(columns="time")
    for name in groups[0].layers:
        table[name] = np.concatenate([group.layers[name] for group in groups])
    for name in (name for name in declaration.covariates if name not in groups[0].changing):
        table[name] = np.concatenate([group.covariates[name] for group in groups])
    table = table.assign(**events)
    if stays := [group.presence for group in groups if group.presence is not None]:
        table["entry"], table["exit"] = _blank_if_open(np.hstack(stays))
    if not events:
        return _once_if_shared(table, groups)
    if len({group.end for group in groups}) > 1:  # no key can say how long each was followed
        table["exit"] = np.fmax(np.concatenate([group.exit for group in groups]), table.get("entry", -np.inf))
    return table


def _edges(node_index: NodeIndex, directed: bool) -> pd.DataFrame | None:
    """None if all contacts come from columns, or from `everyone`."""
    parts = []
    for group, first in zip(node_index.groups, node_index.first, strict=False):
        links = group.all_links
        listed = [layer for layer in layers_in(None, links.layers) if layer not in group.layers]
        for layer in listed:
            weight = links.layers[layer]
            once = (directed | (links.index[0] < links.index[1])) & (weight > 0)
            source, target = links.index[:, once] + first
            part = {"series": source, "source": source, "target": target, "weight": weight[once]}
            if listed != [UNNAMED]:
                part["layer"] = np.full(len(source), layer, object)
            if links.window is not None:
                part["start"], part["end"] = _blank_if_open(links.window[:, once])
            parts.append(part)
    if not parts:
        return None
    columns: dict[str, Any] = {name: np.concatenate([part[name] for part in parts]) for name in parts[0]}
    series, nodes = node_index.labels
    for name, labels in (("series", series), ("source", nodes), ("target", nodes)):
        columns[name] = labels.take(columns[name])
    return _once_if_shared(pd.DataFrame(columns), node_index.groups)


def _blank_if_open(times: np.ndarray) -> np.ndarray:
    return np.where(np.isfinite(times), times, np.nan)


def _once_if_shared(table: pd.DataFrame, groups: Sequence[Group]) -> pd.DataFrame:
    count = len({group.series for group in groups})
    shared = table.drop(columns="series")
    shared = shared.drop_duplicates() if count > 1 else shared
    return shared if len(shared) * count == len(table) else table


def _write_truth(node_index: NodeIndex, path: Path, most_cells: int = 2**28) -> bool:
    """One array over all series, times and nodes. Where they share too little it is left out: events.csv has it all."""
    groups = node_index.groups
    series, nodes = (each.categories for each in node_index.labels)
    times = np.unique(np.concatenate([group.report_times for group in groups]))
    if not 0 < len(series) * len(times) * len(nodes) <= most_cells:
        return False
    truth = np.full((len(series), len(times), len(nodes)), NO_RESULT, np.int8)
    own_series, own_nodes = (each.codes for each in node_index.labels)
    for group, (first, last) in zip(groups, pairwise(node_index.first), strict=True):
        rows = np.searchsorted(times, group.report_times)
        truth[own_series[first], rows[:, None], own_nodes[first:last]] = np.asarray(group.truth)
    np.savez_compressed(path, times=times, truth=truth, series=np.array(series, str), nodes=np.array(nodes, str))
    return True


def _event_columns(
    node_index: NodeIndex, declaration: Declaration, titles: dict[str, int]
) -> dict[str, tuple[int, np.ndarray]]:
    """For each column, its state and each node's time. A node's second jump into a state gets a second column."""
    record = Record.joined([group.record for group in node_index.groups if group.record])
    dated = np.flatnonzero(record.first >= 0)
    nodes = np.append(dated, record.nodes)
    times = np.append(node_index.entry[dated], record.times)
    states = np.append(record.first[dated], record.states)
    columns = {}
    for state in declaration.recorded:
        own = np.flatnonzero(states == state)
        own = own[np.lexsort((times[own], nodes[own]))]
        turn = repeats_before(nodes[own])
        given = [title for title, dated in titles.items() if dated == state] or [f"to_{declaration.states[state]}"]
        for at in range(turn.max(initial=0) + 1):
            column = np.full(node_index.size, np.nan)
            column[nodes[own[turn == at]]] = times[own[turn == at]]
            columns[given[at] if at < len(given) else f"{given[0]}_{at + 1}"] = state, column
    return columns


def _covariate_table(groups: list[Group], names: list[str]) -> pd.DataFrame:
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

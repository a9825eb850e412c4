"""The paper's figures, from a grid's runs."""

from pathlib import Path
from typing import Any

import networkx as nx
import numpy as np
import pandas as pd
from matplotlib.collections import LineCollection
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.patches import Patch

from benchmarks.grid_spec import Cell

STATE_COLOURS = np.array(["#56b4e9", "#e69f00", "#009e73", "#cc79a7", "#f0e442", "#0072b2", "#999999"])
SNAPSHOTS = 4


def scores_against_size(rows: pd.DataFrame, path: Path) -> None:
    """Bars are two standard errors over the series."""
    figure = Figure(figsize=(10, 4), layout="constrained")
    for axes, score in zip(figure.subplots(1, 2), ("cross_entropy", "brier"), strict=True):
        for method, part in rows.groupby("method", sort=False):
            means = part.groupby("nodes").mean(numeric_only=True)
            errors = 2 * means[f"{score}_se"] if f"{score}_se" in means else None
            axes.errorbar(means.index, means[score], errors, label=method, marker="o", markersize=3, capsize=2)
        axes.set(xscale="log", yscale="log", xlabel="nodes", ylabel=score.replace("_", "-").replace("brier", "Brier"))
        axes.set_xticks(sizes := rows["nodes"].unique(), sizes)
        axes.set_xticks([], minor=True)
        axes.yaxis.set_major_formatter("{x:g}")
        axes.yaxis.set_minor_formatter("{x:g}")
    figure.legend(*axes.get_legend_handles_labels(), loc="outside right upper")
    figure.savefig(path, dpi=90)


def traces(cells: list[Cell], path: Path) -> None:
    """Each estimate and the RPE through the wake batches, a line for each seed."""
    histories = [pd.read_csv(cell.folder / "history.csv").pivot_table("value", "iteration", "name") for cell in cells]
    names = [name for name in histories[0] if name.startswith("parameters/") or name == "wake/rpe"]
    methods = list(dict.fromkeys(cell.method for cell in cells))
    figure = Figure(figsize=(2.6 * len(names) + 1.5, 3), layout="constrained")
    for axes, name in zip(figure.subplots(1, len(names), squeeze=False)[0], names, strict=True):
        for cell, history in zip(cells, histories, strict=True):
            wake = history.dropna(subset=name)
            axes.plot(wake["wake/batch"], wake[name], linewidth=0.9, **_style(methods.index(cell.method)))
        if (truth := name.replace("parameters/", "truth/")) != name and truth in histories[0]:
            axes.axhline(histories[0][truth].mean(), color="black", linestyle=":")
        axes.set(title=name.split("/", 1)[1], xlabel="wake batch", yscale="log")
    handles = [Line2D([], [], label=method, **_style(index)) for index, method in enumerate(methods)]
    figure.legend(handles=handles, loc="outside right upper")
    figure.savefig(path, dpi=90)


def _style(index: int) -> dict[str, Any]:
    """There are ten colours."""
    return {"color": f"C{index}", "linestyle": ("-", "--", "-.")[index // 10 % 3]}


def state_counts(cells: list[Cell], path: Path) -> None:
    """One posterior path of each method (solid) against the truth (dotted)."""
    columns = min(4, len(cells))
    rows = -(-len(cells) // columns)
    figure = Figure(figsize=(3 * columns + 1, 2.5 * rows), layout="constrained")
    for index, cell in enumerate(cells):
        example, axes = np.load(cell.folder / "example.npz"), figure.add_subplot(rows, columns, index + 1)
        for state, (label, colour) in enumerate(zip(example["states"], STATE_COLOURS, strict=False)):
            axes.plot(example["times"], (example["path"] == state).sum(1), color=colour, label=label)
            axes.plot(example["truth_times"], (example["truth"] == state).sum(1), color=colour, linestyle=":")
        axes.set(title=cell.method, xlabel="time", ylabel="nodes")
    figure.legend(*axes.get_legend_handles_labels(), loc="outside right upper")
    figure.suptitle(f"{cells[0].case}: one posterior path (solid) and the truth (dotted)")
    figure.savefig(path, dpi=90)


def snapshots(cells: list[Cell], path: Path) -> None:
    """One path between two visits. A red ring marks a node that disagrees with its result."""
    figure = Figure(figsize=(2 * SNAPSHOTS + 1, 1.7 * len(cells) + 0.5), layout="constrained")
    for row, cell in zip(figure.subplots(len(cells), SNAPSHOTS, squeeze=False), cells, strict=True):
        example = np.load(cell.folder / "example.npz")
        graph = nx.empty_graph(example["path"].shape[1])
        graph.add_edges_from(example["edges"].T.tolist())
        points = np.array(list(nx.spring_layout(graph, seed=0).values()))
        visit = min(2, len(example["visits"]) - 2)
        moments = np.linspace(example["visits"][visit], example["visits"][visit + 1], SNAPSHOTS).round().astype(int)
        for axes, moment, seen in zip(row, moments, [visit, *[None] * (SNAPSHOTS - 2), visit + 1], strict=True):
            states = example["path"][moment]
            axes.add_collection(LineCollection(list(points[example["edges"].T]), color="0.85", linewidth=0.5, zorder=0))
            axes.scatter(*points.T, c=STATE_COLOURS[states % len(STATE_COLOURS)], s=22)
            if seen is not None:
                wrong = (example["seen"][seen] >= 0) & (example["seen"][seen] != states)
                axes.scatter(*points[wrong].T, s=80, facecolors="none", edgecolors="red")
            axes.set(xticks=[], yticks=[])
            axes.set_title(f"t = {example['times'][moment]:.2f}{'' if seen is None else ', visit'}", fontsize=8)
        row[0].set_ylabel(cell.method)
    handles = [
        Patch(color=colour, label=label) for label, colour in zip(example["states"], STATE_COLOURS, strict=False)
    ]
    figure.legend(handles=[*handles, Patch(fill=False, color="red", label="mismatch")], loc="outside right upper")
    figure.savefig(path, dpi=80)

"""What the report says about the states of the nodes."""

from dataclasses import replace
from typing import Any

import numpy as np

from app.model.declaration import Declaration
from app.model.study import has_result
from app.reports.charts import INK, Chart, Curve, Section, band, colour
from app.reports.clock import Clock
from app.reports.courses import TimeCourse


def counts_section(
    course: TimeCourse, states: tuple[str, ...], source: str, clock: Clock, forecast: float | None, fewest: float = 0.05
) -> Section:
    """Shares if nodes come and go, for counts would then show the recruitment.

    Times at which under `fewest` of the most nodes are followed are left out, for their shares are mostly noise.
    """
    followed = course.counts[0].sum(0).round()
    shares = bool(followed.min() < followed.max())
    kept = followed >= max(1, fewest * followed.max())
    times = course.times[kept]
    values = course.counts[..., kept] / (followed[kept] if shares else 1)
    curves = []
    for index, state in enumerate(states):
        if len(values) > 1:
            lower, upper = np.quantile(values[:, index], [0.05, 0.95], axis=0)
            curves.append(band(times, lower, upper, colour(index)))
        curves.append(Curve("line", times, values[:, index].mean(0), colour(index), state))
    title = "Share of the followed nodes in each state" if shares else "Nodes in each state"
    charts = [
        Chart(title, clock.axis, curves, wide=True, from_zero=True, forecast=forecast, clock=clock, shares=shares)
    ]
    series = list(dict.fromkeys(group.series for group in course.node_index.groups))
    text = f"{course.node_index.size:,} nodes" + f" in {len(series):,} series" * (len(series) > 1) + f". {source}"
    if shares:
        line = [Curve("line", course.times, followed)]
        charts.append(Chart("Nodes followed", clock.axis, line, from_zero=True, clock=clock))
        text += (
            " Nodes come and go, so these are shares of those followed at the time. They understate a state that "
            "ends a node's follow-up, such as death."
        )
    text += " The shaded stretch is a forecast." * (forecast is not None)
    return Section("States over time", text, charts if kept.any() else [])


def map_section(
    course: TimeCourse,
    declaration: Declaration,
    emissions: list[np.ndarray],
    clock: Clock,
    forecast: float | None,
    most_marks: int = 3000,
) -> Section:
    """Each node's marginals along time, with its visits. `emissions` has the table of each labelled test."""
    node_index = course.node_index
    rows = course.rows
    marks = []
    key = {state: colour(index) for index, state in enumerate(declaration.states)}
    for row, member in enumerate(rows.nodes):
        at = node_index.group[member]
        group = node_index.groups[at]
        for time, results in zip(group.visit_times, group.results[:, member - node_index.first[at]], strict=True):
            if has_result(results).any():
                marks.append((time, row + 0.5, _favoured(results, declaration, emissions)))
    stride = 1 + len(marks) // most_marks

    def paint(axes: Any) -> None:
        palette = np.array([list(bytes.fromhex(each[1:])) for each in key.values()]) / 255
        pixels = 1 + 0.7 * course.marginals.swapaxes(1, 2) @ (palette - 1)
        extent = *course.row_times[[0, -1]], len(pixels), 0
        axes.imshow(pixels.clip(0, 1), extent=extent, aspect="auto", interpolation="none")
        if marks:
            times, heights, colours = zip(*marks[::stride], strict=True)
            axes.scatter(times, heights, 22, colours, edgecolors=INK, linewidths=0.5, clip_on=False, zorder=3)

    text = f"The first {len(rows.nodes)} of the {node_index.size:,} nodes. " * (len(rows.nodes) < node_index.size)
    text += f"Colours mix by the probability of each state.{rows.caption}"
    if marks:
        text += " A dot is a visit, in the colour of the state that its results favour (white: several)."
        text += f" One visit in {stride} is marked." * (stride > 1)
        text += " Numeric results play no part in a dot's colour." * (len(emissions) < len(declaration.tests))
    return Section("Node by node", text, [replace(rows.chart(paint, key, clock), forecast=forecast)])


def _favoured(results: np.ndarray, declaration: Declaration, emissions: list[np.ndarray]) -> str:
    """The colour of the state that fits a visit's labelled results best."""
    fit = np.ones(len(declaration.states))
    cells = [span.start for test, span in zip(declaration.tests, declaration.cells, strict=True) if test.results]
    for repeat in results.reshape(-1, declaration.cells[-1].stop):
        for table, result in zip(emissions, repeat[cells], strict=True):
            if has_result(result):
                fit = fit * table[:, int(result)]
    best = np.flatnonzero(fit >= fit.max() * (1 - 1e-9))
    return colour(best[0]) if len(best) == 1 else "white"

"""What the report says about the states of the nodes."""

import numpy as np

from app.model.declaration import Declaration
from app.model.study import has_result
from app.reports.charts import Chart, Curve, Mark, Section, band, colour, embed_pixels
from app.reports.checks import labelled
from app.reports.clock import Clock
from app.reports.courses import TimeCourse
from app.reports.tables import measurement

MAP_MARKS = 3000
FEWEST_FOLLOWED = 0.05  # of the most: a share of fewer nodes is mostly noise


def counts_section(
    course: TimeCourse, states: tuple[str, ...], source: str, clock: Clock, forecast: float | None
) -> Section:
    """Shares if nodes come and go, for counts would then show the recruitment."""
    followed = course.counts[0].sum(0).round()
    shares = bool(followed.min() < followed.max())
    kept = followed >= max(1, FEWEST_FOLLOWED * followed.max())
    times, values = course.times[kept], course.counts[..., kept] / (followed[kept] if shares else 1)
    curves = []
    for index, state in enumerate(states):
        if len(values) > 1:
            lower, upper = np.quantile(values[:, index], [0.05, 0.95], axis=0)
            curves.append(band(times, lower, upper, colour(index)))
        curves.append(Curve("line", times, values[:, index].mean(0), colour(index), state))
    title, span = (
        "Share of the followed nodes in each state" if shares else "Nodes in each state",
        course.times[[0, -1]],
    )
    frame = {"clock": clock, "span": tuple(span), "wide": True, "from_zero": True}
    charts = [Chart(title, clock.axis, curves, forecast=forecast, shares=shares, **frame)]  # type: ignore[arg-type]
    series = list(dict.fromkeys(group.series for group in course.node_index.groups))
    text = f"{course.node_index.size:,} nodes" + f" in {len(series):,} series" * (len(series) > 1) + f". {source}"
    if shares:
        line = [Curve("line", course.times, followed)]
        charts.append(Chart("Nodes followed", clock.axis, line, **frame | {"wide": False}))  # type: ignore[arg-type]
        text += (
            " Nodes come and go, so these are shares of those followed at the time. They understate a state that "
            "ends a node's follow-up, such as death."
        )
    text += " The shaded stretch is a forecast." * (forecast is not None)
    return Section("States over time", text, charts if kept.any() else [])


def map_section(
    course: TimeCourse, declaration: Declaration, emissions: list[np.ndarray], clock: Clock, forecast: float | None
) -> Section:
    node_index, rows, marks = course.node_index, course.rows, []
    palette = np.array([list(bytes.fromhex(colour(state)[1:])) for state in range(len(declaration.states))])
    for row, member in enumerate(rows.nodes):
        group, node = node_index.groups[node_index.group[member]], member - node_index.first[node_index.group[member]]
        for visit in np.flatnonzero(has_result(group.results[:, node]).any(1)):
            fit, said = _read(group.results[visit, node], declaration, emissions)
            best, time = np.flatnonzero(fit >= fit.max() * (1 - 1e-9)), group.visit_times[visit]
            tip = f"{group.nodes[node]}, {clock.label(time)}: {said}"
            marks.append(Mark(time, row + 0.5, colour(best[0]) if len(best) == 1 else "#ffffff", tip))
    stride, times = 1 + len(marks) // MAP_MARKS, course.row_times
    chart = Chart(
        "",
        clock.axis,
        wide=True,
        span=(times[0], times[-1]),
        forecast=forecast if forecast is not None and forecast < times[-1] else None,
        rows=rows.labels,
        raster=embed_pixels(255 + 0.7 * course.marginals.swapaxes(1, 2) @ (palette - 255)),
        marks=marks[::stride],
        key={state: colour(index) for index, state in enumerate(declaration.states)},
        clock=clock,
        blocks=rows.blocks,
    )
    text = f"The first {len(rows.nodes)} of the {node_index.size:,} nodes. " * (len(rows.nodes) < node_index.size)
    text += f"Colours mix by the probability of each state.{rows.caption}"
    if marks:
        text += (
            " A dot is a visit, in the colour of the state that its results favour (white: several). "
            "Point at it to read them."
        )
        text += f" One visit in {stride} is marked." * (stride > 1)
        text += " Numeric results play no part in a dot's colour." * (len(emissions) < len(declaration.tests))
    return Section("Node by node", text, [chart])


def _read(results: np.ndarray, declaration: Declaration, emissions: list[np.ndarray]) -> tuple[np.ndarray, str]:
    """How well each state fits a visit's labelled results, whose tables are `emissions`; and its results in words."""
    fit, said = np.ones(len(declaration.states)), []
    tables = dict(zip((test.column for test in labelled(declaration)), emissions, strict=True))
    for repeat in results.reshape(-1, declaration.cells[-1].stop):
        for test, span in zip(declaration.tests, declaration.cells, strict=True):
            if not has_result(cells := repeat[span])[0]:
                continue
            if test.results:
                fit = fit * tables[test.column][:, int(cells[0])]
            said.append(f"{test.column} = {test.results[int(cells[0])] if test.results else measurement(*cells[:2])}")
    return fit, ", ".join(said)

"""The pictures of a study's course over time: the nodes in each state, each node's states, and the routes of spread."""

from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int, Shaped

from app.answers.sources import JumpCounts
from app.answers.stays import NodeIndex, Stays
from app.inference.posterior import GroupPosterior
from app.model.base import Model
from app.model.emissions import Labelled
from app.model.study import Group, has_result
from app.reports.charts import INK, LETTER, Chart, Curve, Section, band, colour
from app.reports.clock import Clock

TERM_COLOURS = (3, 6, 1, 2, 5, 4, 7, 0)  # in another order than the states'


class NodeRows(NamedTuple):
    """The nodes that a picture shows, household by household."""

    nodes: Int[np.ndarray, " row"]
    labels: list[str]
    blocks: list[tuple[str, int, int]]  # of rows that belong together: a label, the first, and how many
    caption: str  # what the blocks are

    def chart(self, paint: Callable[[Any], None], key: dict[str, str], clock: Clock, most_labels: int = 60) -> Chart:
        """Row k lies between the heights k and k + 1."""
        labels = self.labels if len(self.nodes) <= most_labels else []
        pitch = 10 if labels else 4.5
        beside = 8 + LETTER * max(map(len, labels), default=0)

        def draw(axes: Any) -> None:
            def write(label: str, height: float, left: float, weight: str) -> None:
                place = {"xycoords": axes.get_yaxis_transform(), "textcoords": "offset points"}
                axes.annotate(label, (0, height), (-left, -3), ha="right", weight=weight, **place)

            paint(axes)
            axes.set(yticks=[], ylim=(len(self.nodes), 0))
            for row, label in enumerate(labels):
                write(label, row + 0.5, 4, "normal")
            for label, first, size in self.blocks:
                axes.axhline(first, color=INK, linewidth=0.5)
                if size * pitch > 8:
                    write(label, first + size / 2, beside, "bold")

        left = beside + 8 + 1.2 * LETTER * max((len(label) for label, _, _ in self.blocks), default=0)
        height = 40 + pitch * len(self.nodes)
        return Chart("", clock, wide=True, key=key, paint=draw, height=height, left=left)


def rows_of(node_index: NodeIndex, wanted: Bool[np.ndarray, " node"], most: int) -> NodeRows:
    """The first that are wanted. Without a layer of households, each connected group stands for one."""
    chosen = np.unique(node_index.group[wanted])[:most]
    groups = [node_index.groups[at] for at in chosen]
    parts = {name: sum(len(set(group.layers[name].tolist())) for group in groups) for name in groups[0].layers}
    layer = max(parts, key=parts.__getitem__, default=None)  # the one that cuts the nodes into the most parts
    several = len(set(node_index.series)) > 1
    nodes = list[int]()
    blocks = []
    for at, home, members in _households(node_index, chosen, wanted, layer):
        if nodes and len(nodes) + len(members) > most:
            break
        label = ": ".join([node_index.groups[at].series] * several + [home or "none"] * bool(layer)) or str(at + 1)
        blocks.append((_short(label), len(nodes), len(members[:most])))
        nodes += members[:most].tolist()
    caption = f"each {layer}" if layer else "each group of connected nodes" + ", beside its series" * several
    if not several and len(blocks) in (1, len(nodes)):
        blocks = []
    return NodeRows(
        np.array(nodes),
        [_short(name) for name in node_index.names[nodes]],
        blocks,
        f" Lines set off {caption}." * bool(blocks),
    )


def _households(
    node_index: NodeIndex, chosen: np.ndarray, wanted: np.ndarray, layer: str | None
) -> Iterator[tuple[int, str, np.ndarray]]:
    for at in chosen:
        own = np.flatnonzero(wanted[node_index.first[at] : node_index.first[at + 1]])
        homes = np.zeros(len(own), str) if layer is None else node_index.groups[at].layers[layer][own]
        for home in dict.fromkeys(homes.tolist()):
            yield at, home, node_index.first[at] + own[homes == home]


def _short(label: str, longest: int = 16) -> str:
    return label if len(label) <= longest else label[: longest - 1] + "…"


@dataclass(frozen=True)
class TimeCourse:
    """A node counts only while it is followed."""

    node_index: NodeIndex
    times: Float[np.ndarray, " time"]
    counts: Float[np.ndarray, "sample state time"]  # with one sample there is no band
    rows: NodeRows
    row_times: Float[np.ndarray, " time"]
    marginals: Float[np.ndarray, "row state time"]

    @classmethod
    def of_stays(cls, stays: Stays, num_states: int) -> "TimeCourse":
        times, rows, row_times = _frame(stays.node_index)
        marginals = stays.marginals(row_times, num_states, rows.nodes)
        return cls(stays.node_index, times, stays.counts(times, num_states), rows, row_times, marginals)

    @classmethod
    def of_posteriors(cls, posteriors: Sequence[GroupPosterior]) -> "TimeCourse":
        """Each marginal holds from its time until the next."""
        node_index = NodeIndex([each.group for each in posteriors])
        times, rows, row_times = _frame(node_index)

        def held(each: GroupPosterior, times: np.ndarray, nodes: slice) -> Float[np.ndarray, "state time"]:
            group = each.group
            own = (group.entry[nodes, None] <= times) & (times <= group.exit[nodes, None])
            at = (np.searchsorted(group.report_times, times, side="right") - 1).clip(min=0)
            if own.all():
                return each.marginals[:, nodes].sum(1, dtype=float)[at].T
            return np.einsum("nt,tns->st", own, each.marginals[at, nodes], dtype=float)

        counts = np.sum([held(each, times, nodes) for each in posteriors for nodes in each.node_runs()], axis=0)
        places = map(node_index.place, rows.nodes)
        marginals = np.stack([held(posteriors[group], row_times, slice(at, at + 1)) for group, at in places])
        return cls(node_index, times, counts[None], rows, row_times, marginals)


def _frame(node_index: NodeIndex, num_times: int = 300, most_rows: int = 48) -> tuple[np.ndarray, NodeRows, np.ndarray]:
    def spanning(nodes: np.ndarray | slice) -> np.ndarray:
        return np.sort(np.linspace(node_index.entry[nodes].min(), node_index.exit[nodes].max(), num_times))

    rows = rows_of(node_index, np.ones(node_index.size, bool), most_rows)
    return spanning(slice(None)), rows, spanning(rows.nodes)


def shown_groups(groups: list[Group], nodes: int = 30, most: int = 2000) -> list[Group]:
    """Of a study too large to draw: the first series, or the first few if they are small."""
    sizes = Counter[str]()
    for group in groups:
        sizes[group.series] += len(group.nodes)
    chosen = set(list(sizes)[: np.searchsorted(np.cumsum(list(sizes.values())), nodes) + 1])
    return [group for group in groups if group.series in chosen][:most]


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
    charts = [Chart(title, clock, curves, wide=True, from_zero=True, forecast=forecast, shares=shares)]
    series = list(dict.fromkeys(group.series for group in course.node_index.groups))
    text = f"{course.node_index.size:,} nodes" + f" in {len(series):,} series" * (len(series) > 1) + f". {source}"
    if shares:
        line = [Curve("line", course.times, followed)]
        charts.append(Chart("Nodes followed", clock, line, from_zero=True))
        text += (
            " Nodes come and go, so these are shares of those followed at the time. They understate a state that "
            "ends a node's follow-up, such as death."
        )
    text += " The shaded stretch is a forecast." * (forecast is not None)
    return Section("States over time", text, charts if kept.any() else [])


def map_section(
    course: TimeCourse,
    model: Model,
    clock: Clock,
    forecast: float | None,
    most_marks: int = 3000,
) -> Section:
    """Each node's marginals along time, with its visits."""
    node_index = course.node_index
    rows = course.rows
    marks = []
    key = {state: colour(index) for index, state in enumerate(model.states)}
    labelled = [
        (cell, test.table().detach().cpu().numpy())
        for cell, test in zip(model.first_cells, model.tests.values(), strict=False)
        if isinstance(test, Labelled)
    ]
    for row, member in enumerate(rows.nodes):
        at, node = node_index.place(member)
        group = node_index.groups[at]
        for time, results in zip(group.visit_times, group.results[:, node], strict=True):
            if has_result(results).any():
                marks.append((time, row + 0.5, _favoured(results.reshape(-1, model.first_cells[-1]), labelled)))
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
        text += " Numeric results play no part in a dot's colour." * (len(labelled) < len(model.tests))
    return Section("Node by node", text, [replace(rows.chart(paint, key, clock), forecast=forecast)])


def _favoured(
    results: Shaped[np.ndarray, "repeat cell"], tables: list[tuple[int, Float[np.ndarray, "state result"]]]
) -> str:
    """The colour of the state that fits a visit's labelled results best. Each test's table comes with its cell."""
    fits = [table[:, int(result)] for cell, table in tables for result in results[:, cell] if has_result(result)]
    fit = np.prod(fits, axis=0)
    best = np.flatnonzero(fit >= fit.max() * (1 - 1e-9))
    return colour(best[0]) if fits and len(best) == 1 else "white"


def routes_section(
    counts: JumpCounts, clock: Clock, likely: float = 0.25, usual_rows: int = 60, most_rows: int = 250
) -> Section:
    """Of the first groups in which something spread, if they are small. Arrows come from the `likely` sources."""
    index = counts.node_index
    routes = counts.routes()
    chance = np.bincount(routes["node"], routes["probability"], index.size)
    is_case = chance > 0.5
    sizes = np.diff(index.first)
    routes = routes[is_case[routes["node"]]]
    pairs = routes.groupby(["node", "source"], as_index=False).agg({"probability": "sum", "term": "first"})
    pairs["probability"] /= chance[pairs["node"]]
    pairs = pairs[pairs["probability"] >= likely]
    # A large group has rows only for its cases and their likely sources.
    wanted = is_case | np.isin(np.arange(index.size), pairs["source"]) | (sizes <= usual_rows)[index.group]
    heights = np.bincount(index.group, wanted).astype(int)
    wanted &= ((np.bincount(index.group, is_case) > 0) & (sizes > 1) & (heights <= most_rows))[index.group]
    if not wanted.any():
        return Section("")
    rows = rows_of(index, wanted, max(usual_rows, heights[index.group[wanted.argmax()]]))
    places = np.zeros((index.size, 2))  # each node's time and height
    places[:, 0] = np.where(is_case, counts.times / (counts.samples * chance).clip(min=1e-300), index.entry)
    places[rows.nodes, 1] = np.arange(len(rows.nodes)) + 0.5
    pairs = pairs[pairs["node"].isin(rows.nodes) & pairs["source"].isin(rows.nodes)]
    by_term = routes[routes["node"].isin(rows.nodes)].groupby(["node", "term"], as_index=False)["probability"].sum()
    cases = by_term.sort_values("probability").drop_duplicates("node", keep="last")
    roots = pairs["source"][~is_case[pairs["source"]]]
    shades = {term: colour(TERM_COLOURS[term % len(TERM_COLOURS)]) for term in sorted({*cases["term"], *pairs["term"]})}

    def paint(axes: Any) -> None:
        colours = [*cases["term"].map(shades), *["white"] * len(roots)]
        axes.scatter(*places[[*cases["node"], *roots]].T, 22, colours, edgecolors=INK, linewidths=0.5, zorder=3)
        for node, source, share, term in pairs.itertuples(index=False):
            start = np.minimum(places[source], (places[node, 0], np.inf))  # no arrow runs back in time
            arrow = {"arrowstyle": "->", "color": (shades[term], min(share, 1))}
            axes.annotate("", places[node], start, arrowprops=arrow)

    text = f"{len(rows.nodes)} of the {index.size:,} nodes. " * (len(rows.nodes) < index.size) + (
        "A dot is a node's first infection at its mean time, in the colour of the likeliest term. An arrow comes from "
        f"each source with a chance of {likely:.0%} or more, and is paler the less sure. A dot with no arrow was "
        "infected from outside, or has no clear source."
    )
    text += " A white dot is a source that was probably infected before the start." * bool(len(roots))
    text += f"{rows.caption} sources.csv has every probability, from {counts.samples:,} sampled histories."
    key = {counts.declaration.term_names[term]: shade for term, shade in shades.items()}
    return Section("Who infected whom", text, [rows.chart(paint, key, clock)])

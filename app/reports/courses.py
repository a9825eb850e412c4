"""The course of a study over time, as its pictures need it."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from app.answers.stays import NodeIndex, Stays
from app.inference.posterior import GroupPosterior
from app.model.study import Group
from app.reports.charts import INK, LETTER, Chart
from app.reports.clock import Clock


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
        return Chart("", clock.axis, wide=True, key=key, clock=clock, paint=draw, height=height, left=left)


def rows_of(node_index: NodeIndex, wanted: Bool[np.ndarray, " node"], most: int) -> NodeRows:
    """The first that are wanted. Without a layer of households, each connected group stands for one."""
    chosen = np.unique(node_index.group[wanted])[:most]
    layer = _smallest_layer([node_index.groups[at] for at in chosen])
    several = len(set(node_index.series)) > 1
    nodes = list[int]()
    blocks = []
    for at, home, members in _households(node_index, chosen, wanted, layer):
        if nodes and len(nodes) + len(members) > most:
            break
        label = ": ".join([node_index.groups[at].series] * several + [home or "none"] * (layer is not None)) or str(
            at + 1
        )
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


def _smallest_layer(groups: list[Group]) -> str | None:
    """The one that cuts the nodes into the most parts."""
    parts = {name: sum(len(set(group.layers[name].tolist())) for group in groups) for name in groups[0].layers}
    return max(parts, key=parts.__getitem__, default=None)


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

        def held(group: int, times: np.ndarray, nodes: slice) -> Float[np.ndarray, "state time"]:
            each = posteriors[group]
            whole = slice(node_index.first[group], node_index.first[group + 1])
            own = (node_index.entry[whole][nodes, None] <= times) & (times <= node_index.exit[whole][nodes, None])
            at = (np.searchsorted(each.group.report_times, times, side="right") - 1).clip(min=0)
            if own.all():
                return each.marginals[:, nodes].sum(1, dtype=float)[at].T
            return np.einsum("nt,tns->st", own, each.marginals[at, nodes], dtype=float)

        runs = ((group, nodes) for group, each in enumerate(posteriors) for nodes in each.node_runs())
        counts = np.sum([held(group, times, nodes) for group, nodes in runs], axis=0)
        places = zip(
            node_index.group[rows.nodes], rows.nodes - node_index.first[node_index.group[rows.nodes]], strict=True
        )
        marginals = np.stack([held(group, row_times, slice(at, at + 1)) for group, at in places])
        return cls(node_index, times, counts[None], rows, row_times, marginals)


def _frame(node_index: NodeIndex, num_times: int = 300, most_rows: int = 48) -> tuple[np.ndarray, NodeRows, np.ndarray]:
    def spanning(nodes: np.ndarray | slice) -> np.ndarray:
        return np.sort(np.linspace(node_index.entry[nodes].min(), node_index.exit[nodes].max(), num_times))

    rows = rows_of(node_index, np.ones(node_index.size, bool), most_rows)
    return spanning(slice(None)), rows, spanning(rows.nodes)


def shown_groups(groups: list[Group], nodes: int = 30, most: int = 2000) -> list[Group]:
    """Of a study too large to draw: the first series, or the first few if they are small."""
    sizes: dict[str, int] = {}
    for group in groups:
        sizes[group.series] = sizes.get(group.series, 0) + len(group.nodes)
    chosen = set(list(sizes)[: np.searchsorted(np.cumsum(list(sizes.values())), nodes) + 1])
    return [group for group in groups if group.series in chosen][:most]

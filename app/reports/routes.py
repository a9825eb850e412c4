"""The likely routes of spread, drawn along time."""

from typing import Any

import numpy as np

from app.answers.sources import JumpCounts
from app.reports.charts import INK, Section, colour
from app.reports.clock import Clock
from app.reports.courses import rows_of

TERM_COLOURS = (3, 6, 1, 2, 5, 4, 7, 0)  # in another order than the states'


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

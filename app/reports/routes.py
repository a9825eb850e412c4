"""The likely routes of spread, drawn along time."""

import numpy as np

from app.answers.causes import NO_SOURCE
from app.answers.quantities import term_names
from app.answers.sources import JumpCounts, source_labels
from app.reports.charts import Arrow, Chart, Mark, Section, colour
from app.reports.clock import Clock
from app.reports.courses import rows_of

LABELLED_ROWS, MOST_ROWS = 60, 250
LIKELY_CASE, LIKELY_ROUTE = 0.5, 0.25
TERM_COLOURS = (3, 6, 1, 2, 5, 4, 7, 0)  # in another order than the states'


def routes_section(tally: JumpCounts, clock: Clock) -> Section:
    """Of the first groups in which something spread, if they are small."""
    node_index, routes, names = tally.node_index, tally.routes(), term_names(tally.declaration)
    chance = np.bincount(routes["node"], routes["probability"], node_index.size)
    is_case, sizes = chance > LIKELY_CASE, np.diff(node_index.first)
    # A large group has rows only for its cases and their likely sources.
    pairs = routes[is_case[routes["node"]]].groupby(["node", "source"], as_index=False)["probability"].sum()
    likely = pairs["source"][pairs["probability"] >= LIKELY_ROUTE * chance[pairs["node"]]]
    wanted = is_case | np.isin(np.arange(node_index.size), likely) | (sizes <= LABELLED_ROWS)[node_index.group]
    heights = np.bincount(node_index.group, wanted).astype(int)
    wanted &= ((np.bincount(node_index.group, is_case) > 0) & (sizes > 1) & (heights <= MOST_ROWS))[node_index.group]
    if not wanted.any():
        return Section("")
    rows = rows_of(node_index, wanted, max(LABELLED_ROWS, heights[node_index.group[wanted.argmax()]]))
    height = dict(zip(rows.nodes.tolist(), np.arange(len(rows.nodes)) + 0.5, strict=True))
    when = np.where(is_case, tally.times / (tally.samples * chance).clip(min=1e-300), node_index.entry)
    labels = source_labels(node_index)
    marks, arrows, key, roots = [], [], {}, set()
    for node, own in routes[is_case[routes["node"]] & routes["node"].isin(height)].groupby("node"):
        by_term, by_source = (own.groupby(column)["probability"].sum() / chance[node] for column in ("term", "source"))
        term, at = int(by_term.idxmax()), int(own["node"].iloc[0])
        likeliest = [
            f"{'no contact' if source == NO_SOURCE else labels[source]} {share:.0%}"
            for source, share in by_source.nlargest(3).items()
        ]
        key[term] = colour(TERM_COLOURS[term % len(TERM_COLOURS)])
        marks.append(
            Mark(
                when[at],
                height[at],
                key[term],
                f"{node_index.names[at]}, {clock.label(when[at])}; from {', '.join(likeliest)}",
            )
        )
        for source in by_source.index[(by_source >= LIKELY_ROUTE) & by_source.index.isin(height)]:
            through = int(own["term"][own["source"] == source].iloc[0])
            key[through] = colour(TERM_COLOURS[through % len(TERM_COLOURS)])
            arrows.append(
                Arrow(
                    (min(when[source], when[at]), when[at]),
                    (height[source], height[at]),
                    key[through],
                    round(by_source[source], 2),
                )
            )
            roots |= set() if is_case[source] else {source}
    marks += [Mark(when[node], height[node], "#ffffff", node_index.names[node]) for node in sorted(roots)]
    times = [mark.x for mark in marks]
    margin = 0.02 * np.ptp(times) if times else 0.0
    chart = Chart(
        "",
        clock.axis,
        wide=True,
        span=(min(times, default=0) - margin, max(times, default=1) + margin),
        rows=rows.labels if len(rows.nodes) <= LABELLED_ROWS else [""] * len(rows.nodes),
        marks=marks,
        key={names[term]: key[term] for term in sorted(key)},
        clock=clock,
        blocks=rows.blocks,
        arrows=arrows,
    )
    text = f"{len(rows.nodes)} of the {node_index.size:,} nodes. " * (len(rows.nodes) < node_index.size) + (
        "A dot is a node's first infection at its mean time, in the colour of the likeliest term. An arrow comes from "
        f"each source with a chance of {LIKELY_ROUTE:.0%} or more, and is paler the less sure. A dot with no arrow was "
        "infected from outside, or has no clear source."
    )
    text += " A white dot is a source that was probably infected before the start." * bool(roots)
    text += f"{rows.caption} sources.csv has every probability, from {tally.samples:,} sampled histories."
    return Section("Who infected whom", text, [chart])

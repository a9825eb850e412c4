"""What a study holds, in a few lines: the output of `check`, and a section of the report."""

from collections.abc import Iterable, Sequence

import numpy as np

from app.model.base import Model
from app.model.study import Group, StudyData, count_nodes, has_result, is_tested
from app.reports.charts import Section
from app.reports.words import arrowed


def summarise(study: StudyData, model: Model) -> dict[str, str]:
    """A line for each topic."""
    groups = study.groups
    sizes = [len(group.nodes) for group in groups]
    series = len({group.series for group in groups})
    held_out = "" if study.test is study.train else f"; {count_nodes(study.test):,} of the nodes are held out"
    lines = {
        "nodes": f"{sum(sizes):,} in {series:,} series{held_out}",
        "groups": f"{len(groups):,}, of {min(sizes):,}{f' to {max(sizes):,}' * (max(sizes) > min(sizes))} connected "
        f"node{'s' * (max(sizes) > 1)}",
        "times": f"{min(group.start for group in groups):g} to {max(group.end for group in groups):g}",
    }
    if links := sum(group.all_links.index.shape[1] for group in groups):
        lines["contacts"] = f"{links:,}, counting each direction"
    if model.recorded:
        states = np.concatenate([group.record.states for group in groups if group.record])
        names = [f"into {model.states[at]}" for at in model.recorded]
        lines["recorded jumps"] = _counts(names, [(states == at).sum() for at in model.recorded])
    *firsts, width = model.first_cells
    for (column, emission), first in zip(model.tests.items(), firsts, strict=True):
        topic = f"results of {column}"
        node, values = _results(groups, first, width)
        if not len(values):
            if not model.recorded or is_tested(groups):
                lines[topic] = "none"
        elif labels := emission.labels:
            codes = values.astype(int)
            lines[topic] = _counts(labels, np.bincount(codes, minlength=len(labels)))
            follows = (codes[:-1] * len(labels) + codes[1:])[node[:-1] == node[1:]]
            pairs, counts = np.unique(follows, return_counts=True)
            names = [f"{labels[pair // len(labels)]} -> {labels[pair % len(labels)]}" for pair in pairs]
            lines[f"transitions in {column}"] = _counts(names, counts) or "none: no node has two results"
        else:
            lines[topic] = f"{len(values):,}, from {values.min():.6g} to {values.max():.6g}"
            if emission.width > 1 and (limits := np.count_nonzero(_results(groups, first + 1, width)[1])):
                lines[topic] += f"; censored: {limits:,}"
    return study.reading | lines


def summary_section(lines: dict[str, str]) -> Section:
    """The lines of `summarise` as a table."""
    text = "What was understood of the data."
    text += " A transition is a node's result and its next one." * any("transitions" in topic for topic in lines)
    rows = [(topic, arrowed(line)) for topic, line in lines.items()]
    rows.sort(key=lambda row: (row[0] not in ("nodes", "groups", "dates", "times"), row[0].startswith("data.")))
    return Section("Data", text, rows=rows)


def _results(groups: list[Group], first: int, width: int) -> tuple[np.ndarray, np.ndarray]:
    """Each value of one cell of the results and a number for its node, by node and then by time."""
    values = np.concatenate([group.results[..., first::width].transpose(1, 0, 2).ravel() for group in groups])
    cells = [len(group.visit_times) * len(range(first, group.results.shape[2], width)) for group in groups]
    ends = np.repeat(cells, [len(group.nodes) for group in groups]).cumsum()
    given = np.flatnonzero(has_result(values))
    return np.searchsorted(ends, given, side="right"), values[given]


def _counts(names: Sequence[str], counts: Iterable[int], most: int = 20) -> str:
    shown = "; ".join(f"{name}: {count:,}" for name, count in zip(names[:most], counts, strict=False))
    return shown + f"; and {len(names) - most:,} more kinds" * (len(names) > most)

"""What a study holds, in a few lines: the output of `check`, and a section of the report."""

from itertools import accumulate

import numpy as np
import pandas as pd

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
    if links := sum(len(group.edge_weight) if group.links is None else group.links.index.shape[1] for group in groups):
        lines["contacts"] = f"{links:,}, counting each direction"
    if model.recorded:
        states = np.concatenate([group.record.states for group in groups if group.record is not None])
        lines["recorded jumps"] = _counts(
            {f"into {model.states[at]}": int((states == at).sum()) for at in model.recorded}
        )
    emissions = model.tests.values()
    *firsts, width = accumulate((each.width for each in emissions), initial=0)
    for column, emission, first in zip(model.columns, emissions, firsts, strict=True):
        node, values = _results(groups, first, width)
        if not len(values):
            lines |= {} if model.recorded and not is_tested(groups) else {f"results of {column}": "none"}
        elif not emission.labels:
            lines[f"results of {column}"] = f"{len(values):,}, from {values.min():.6g} to {values.max():.6g}"
            if emission.width > 1 and (limits := np.count_nonzero(_results(groups, first + 1, width)[1])):
                lines[f"results of {column}"] += f"; censored: {limits:,}"
        else:
            labels = emission.labels
            codes = values.astype(int)
            lines[f"results of {column}"] = _counts(
                dict(zip(labels, np.bincount(codes, minlength=len(labels)), strict=True))
            )
            pairs = pd.Series((codes[:-1] * len(labels) + codes[1:])[node[:-1] == node[1:]]).value_counts().sort_index()
            seen = {f"{labels[pair // len(labels)]} -> {labels[pair % len(labels)]}": n for pair, n in pairs.items()}
            lines[f"transitions in {column}"] = _counts(seen) or "none: no node has two results"
    return study.reading | lines


def summary_section(lines: dict[str, str]) -> Section:
    """The lines of `summarise` as a table."""
    text = "What was understood of the data."
    text += " A transition is a node's result and its next one." * any(
        topic.startswith("transitions") for topic in lines
    )
    rows = [(topic, arrowed(line)) for topic, line in lines.items()]
    rows.sort(key=lambda row: (row[0] not in ("nodes", "groups", "dates", "times"), row[0].startswith("data.")))
    return Section("Data", text, header=("", ""), rows=rows)


def _results(groups: list[Group], first: int, width: int) -> tuple[np.ndarray, np.ndarray]:
    """Each value of one cell of the results and a number for its node, by node and then by time."""
    values = np.concatenate([group.results[..., first::width].transpose(1, 0, 2).ravel() for group in groups])
    cells = [len(group.visit_times) * len(range(first, group.results.shape[2], width)) for group in groups]
    ends = np.repeat(cells, [len(group.nodes) for group in groups]).cumsum()
    given = np.flatnonzero(has_result(values))
    return np.searchsorted(ends, given, side="right"), values[given]


def _counts(counts: dict[str, int], most: int = 20) -> str:
    shown = "; ".join(f"{name}: {count:,}" for name, count in list(counts.items())[:most])
    return shown + f"; and {len(counts) - most:,} more kinds" * (len(counts) > most)

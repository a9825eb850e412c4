"""The result files of a run, and its closing table."""

import json
import math
from collections.abc import Iterable, Sequence
from pathlib import Path

import numpy as np
import pandas as pd
from rich.console import Console
from rich.markup import escape
from rich.table import Table

from app.inference.posterior import GroupPosterior
from app.model.study import Group


def write_marginals(posteriors: Iterable[GroupPosterior], states: Sequence[str], path: Path) -> None:
    posteriors = list(posteriors)
    values = np.concatenate(
        [posterior.marginals.transpose(1, 0, 2).reshape(-1, len(states)) for posterior in posteriors]
    )
    _require_finite(path, values)
    groups = [posterior.group for posterior in posteriors]
    table = node_time_index(groups, [group.report_times for group in groups])
    table[list(states)] = values.astype(float).clip(0, 1).round(7)
    table.to_csv(path, index=False)


def node_time_index(groups: Sequence[Group], times: Sequence[np.ndarray]) -> pd.DataFrame:
    """The columns series, node and time, with each node of each group at each of that group's times."""
    pairs = list(zip(groups, times, strict=True))
    return pd.DataFrame(
        {
            "series": np.repeat(
                np.array([g.series for g in groups], object), [len(g.nodes) * len(t) for g, t in pairs]
            ),
            "node": np.concatenate([np.repeat(np.array(g.nodes, object), len(t)) for g, t in pairs]),
            "time": np.concatenate([np.tile(t, len(g.nodes)) for g, t in pairs]),
        }
    )


def write_parameters(estimates: dict[str, float], path: Path) -> None:
    _require_finite(path, list(estimates.values()))
    table = pd.DataFrame({"name": list(estimates), "estimate": list(estimates.values()), "lower": "", "upper": ""})
    table.to_csv(path, index=False)


def write_metrics(metrics: dict[str, float], path: Path) -> None:
    _require_finite(path, list(metrics.values()))
    path.write_text(json.dumps(metrics, indent=2) + "\n")


def print_summary(estimates: dict[str, float], truth: dict[str, float], metrics: dict[str, float]) -> None:
    table = Table("", "value", *(["truth"] if truth else []))
    for name, value in estimates.items():
        table.add_row(escape(name), f"{value:.5g}", *([f"{truth[name]:.5g}"] if name in truth else []))
    table.add_section()
    for name, value in metrics.items():
        table.add_row(name, f"{value:.3f}" if math.fabs(value) >= 10 else f"{value:.4g}")
    Console().print(table)


def _require_finite(path: Path, values: np.ndarray | list[float]) -> None:
    if not np.isfinite(values).all():
        raise FloatingPointError(f"{path.name} would hold a number that is not finite, so it was not written.")

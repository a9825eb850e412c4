"""A posterior along the data's own time, for a dashboard."""

from collections.abc import Sequence
from pathlib import Path

import numpy as np
import pandas as pd

from app.inference.posterior import GroupPosterior
from app.model.study import NO_RESULT

TIME_BINS = 100


def mean_ess(posteriors: Sequence[GroupPosterior]) -> pd.DataFrame:
    """The columns time and ess: means over the groups, in narrow bins of time. Empty without particles."""
    curves = [each.ess_over_time for each in posteriors if each.ess_over_time is not None]
    points = pd.DataFrame(np.concatenate([np.empty((0, 2)), *curves]), columns=["time", "ess"])
    since = points["time"] - points["time"].min()
    return points.groupby((since / (since.max() or 1) * TIME_BINS).round()).mean().reset_index(drop=True)


def draw_overview(posteriors: Sequence[GroupPosterior], states: Sequence[str], ess: pd.DataFrame, path: Path) -> None:
    """The expected count of each state in the largest group, beside the truth if known; below it, the ESS."""
    from matplotlib.figure import Figure  # slow to import

    shown = max(posteriors, key=lambda each: len(each.group.nodes))
    group, figure = shown.group, Figure(figsize=(7, 5 if len(ess) else 3), layout="constrained")
    axes = figure.subplots(2 if len(ess) else 1, squeeze=False)[:, 0]
    truth = group.truth if group.truth is not None and (group.truth != NO_RESULT).all() else None
    for index, state in enumerate(states):
        (line,) = axes[0].plot(group.report_times, shown.marginals[..., index].sum(1), label=f" {_plain(state)}")
        if truth is not None:
            axes[0].plot(group.report_times, (truth == index).sum(1), ":", color=line.get_color())
    title = f"Series {_plain(group.series)}: posterior mean{'' if truth is None else ' (dotted: truth)'}"
    axes[0].set(title=title, xlabel="time", ylabel="nodes")
    axes[0].legend()
    if len(ess):
        axes[1].plot(ess["time"], ess["ess"], color="black")
        axes[1].set(title="Effective sample size, mean over groups", xlabel="time", ylabel="share", ylim=(0, 1.05))
    path.parent.mkdir(exist_ok=True)
    figure.savefig(path, dpi=100)


def _plain(label: str) -> str:
    return label.replace("$", r"\$")  # matplotlib would read a formula

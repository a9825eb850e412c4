"""A posterior along the data's own time, for a dashboard."""

from collections.abc import Sequence
from pathlib import Path

import numpy as np
import pandas as pd

from app.inference.posterior import GroupPosterior
from app.model.study import NO_RESULT


def mean_ess(posteriors: Sequence[GroupPosterior], bins: int = 100) -> pd.DataFrame:
    """The columns time and ess: means over the groups, in narrow bins of time. Empty without particles."""
    curves = [each.ess_over_time for each in posteriors if each.ess_over_time is not None]
    points = pd.DataFrame(np.concatenate([np.empty((0, 2)), *curves]), columns=["time", "ess"])
    since = points["time"] - points["time"].min()
    return points.groupby((since / (since.max() or 1) * bins).round()).mean().reset_index(drop=True)


def draw_overview(posteriors: Sequence[GroupPosterior], states: Sequence[str], path: Path) -> Path:
    """The expected count of each state in the largest group, beside the truth if it is known."""
    from matplotlib.figure import Figure  # slow to import

    shown = max(posteriors, key=lambda each: len(each.group.nodes))
    times = shown.group.report_times
    truth = shown.group.truth
    axes = Figure(figsize=(7, 3), layout="constrained").subplots()
    for index, state in enumerate(states):
        label = " " + state.replace("$", r"\$")  # or matplotlib would read a formula
        (line,) = axes.plot(times, shown.marginals[..., index].sum(1), label=label)
        if truth is not None and (truth != NO_RESULT).all():
            axes.plot(times, (truth == index).sum(1), ":", color=line.get_color())
    axes.set(title="The largest group: posterior mean, and any truth dotted", xlabel="time", ylabel="nodes")
    axes.legend()
    path.parent.mkdir(exist_ok=True)
    axes.figure.savefig(path, dpi=100)  # type: ignore[union-attr]
    return path

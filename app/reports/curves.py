"""A posterior along the data's own time, for a dashboard."""

from collections.abc import Sequence
from pathlib import Path

import numpy as np
import pandas as pd

from app.inference.posterior import GroupPosterior
from app.model.study import NO_RESULT
from app.reports.overview import Overview

TIME_BINS = 100


def mean_ess(posteriors: Sequence[GroupPosterior]) -> pd.DataFrame:
    """The columns time and ess: means over the groups, in narrow bins of time. Empty without particles."""
    curves = [each.ess_over_time for each in posteriors if each.ess_over_time is not None]
    points = pd.DataFrame(np.concatenate([np.empty((0, 2)), *curves]), columns=["time", "ess"])
    since = points["time"] - points["time"].min()
    return points.groupby((since / (since.max() or 1) * TIME_BINS).round()).mean().reset_index(drop=True)


def overview_of(posteriors: Sequence[GroupPosterior], states: Sequence[str], ess: pd.DataFrame, path: Path) -> Overview:
    """Of the largest group."""
    shown = max(posteriors, key=lambda each: len(each.group.nodes))
    group, truth = shown.group, None
    if group.truth is not None and (group.truth != NO_RESULT).all():
        truth = (group.truth[..., None] == np.arange(len(states))).sum(1)
    return Overview(group.series, states, group.report_times, shown.marginals.sum(1), truth, ess.to_numpy(), path)

"""The picture of a run on a graph for a dashboard. It needs no torch, so a process without it can draw it."""

from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np


@dataclass(frozen=True)
class Overview:
    """The expected count of each state in one group, beside the truth if known; below it, the ESS."""

    series: str
    states: Sequence[str]
    times: np.ndarray
    counts: np.ndarray  # time state
    truth: np.ndarray | None  # likewise
    ess: np.ndarray  # rows of a time and a share
    path: Path

    def draw(self) -> Path:
        from matplotlib.figure import Figure  # slow to import

        figure = Figure(figsize=(7, 5 if len(self.ess) else 3), layout="constrained")
        axes = figure.subplots(2 if len(self.ess) else 1, squeeze=False)[:, 0]
        for index, state in enumerate(self.states):
            (line,) = axes[0].plot(self.times, self.counts[:, index], label=f" {_plain(state)}")
            if self.truth is not None:
                axes[0].plot(self.times, self.truth[:, index], ":", color=line.get_color())
        title = f"Series {_plain(self.series)}: posterior mean{'' if self.truth is None else ' (dotted: truth)'}"
        axes[0].set(title=title, xlabel="time", ylabel="nodes")
        axes[0].legend()
        if len(self.ess):
            axes[1].plot(*self.ess.T, color="black")
            axes[1].set(title="Effective sample size, mean over groups", xlabel="time", ylabel="share", ylim=(0, 1.05))
        self.path.parent.mkdir(exist_ok=True)
        figure.savefig(self.path, dpi=100)
        return self.path


def _plain(label: str) -> str:
    return label.replace("$", r"\$")  # matplotlib would read a formula

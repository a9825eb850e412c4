"""Where the chains stand between two rounds, and what they have drawn."""

import math
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import torch
from jaxtyping import Float

from app.estimation.newton import StoredState

EMPTY = np.zeros((0, 0, 0))


@dataclass
class DrawState(StoredState):
    """All that sampling needs to go on. While `warming`, the draws are those of the latest window."""

    names: list[str]
    intervals: Float[np.ndarray, "2 parameter"]  # of the priors
    search: dict[str, Any] = field(default_factory=dict)  # for the peak of an exact posterior
    points: Float[np.ndarray, "chain weight"] | None = None  # None until the chains have started
    paths: list[torch.Tensor] = field(default_factory=list)
    # How the moves are tuned.
    centre: Float[np.ndarray, " weight"] | None = None
    root: Float[np.ndarray, "weight weight"] | None = None
    angle: float = math.pi / 2
    local: bool = True  # whether Langevin steps are taken
    sweeps: int = 1  # between two of them
    # The draws.
    weights: Float[np.ndarray, "chain draw weight"] = field(default_factory=EMPTY.copy)
    values: Float[np.ndarray, "chain draw parameter"] = field(default_factory=EMPTY.copy)
    spacing: int = 1  # steps from one draw to the next
    steps: int = 0  # of each chain, since the draws began
    due: int = 0  # the step after which the draws are next judged
    accepted: float = 0.0  # of the independent proposals in those steps, as a sum over the chains
    warming: bool = True
    windows: int = 0  # that have ended
    work: float = 0.0
    all_steps: int = 0
    wanted: int = 0  # effective draws
    ended: str = ""  # "enough", or "budget" if the work ran out first
    kind: str = "DrawState"  # tells it from other states in a checkpoint

    def record(
        self, weights: Float[np.ndarray, "step chain weight"], values: np.ndarray, most_kept: int = 4000
    ) -> None:
        """Count these steps, and keep every `spacing`th. Beyond `most_kept` of a chain, every other draw is dropped."""
        kept = (self.steps + np.arange(len(weights))) % self.spacing == 0
        self.weights, self.values = (
            np.concatenate([old, new[kept].swapaxes(0, 1)], axis=1) if self.steps else new[kept].swapaxes(0, 1)
            for old, new in ((self.weights, weights), (self.values, values))
        )
        self.steps, self.all_steps = self.steps + len(weights), self.all_steps + len(weights)
        while self.values.shape[1] > most_kept:
            self.weights, self.values, self.spacing = self.weights[:, ::2], self.values[:, ::2], 2 * self.spacing

    def begin_again(self, due: int) -> None:
        """The present draws stay until the next are recorded, for a run that is cut short here."""
        self.steps, self.spacing, self.accepted, self.due = 0, 1, 0.0, due


def holds_draws(stored: dict[str, Any]) -> bool:
    """Whether a checkpoint's `search` is a `DrawState`."""
    return stored.get("kind") == DrawState.kind

"""Where the chains stand between two rounds, and what they have drawn."""

import math
from dataclasses import dataclass, field, fields
from typing import Any, Self

import numpy as np
import torch
from jaxtyping import Float

KIND = "DrawState"
MOST_KEPT = 4000  # of each chain; beyond it every other draw is dropped
EMPTY = np.zeros((0, 0, 0))


@dataclass
class DrawState:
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

    def record(self, weights: Float[np.ndarray, "step chain weight"], values: np.ndarray) -> None:
        """Count these steps, and keep every `spacing`th."""
        kept = (self.steps + np.arange(len(weights))) % self.spacing == 0
        self.weights, self.values = (
            np.concatenate([old, new[kept].swapaxes(0, 1)], axis=1) if self.steps else new[kept].swapaxes(0, 1)
            for old, new in ((self.weights, weights), (self.values, values))
        )
        self.steps, self.all_steps = self.steps + len(weights), self.all_steps + len(weights)
        while self.values.shape[1] > MOST_KEPT:
            self.weights, self.values, self.spacing = self.weights[:, ::2], self.values[:, ::2], 2 * self.spacing

    def begin_again(self, due: int) -> None:
        """The present draws stay until the next are recorded, for a run that is cut short here."""
        self.steps, self.spacing, self.accepted, self.due = 0, 1, 0.0, due

    def stored(self) -> dict[str, Any]:
        """In plain containers and tensors."""
        own = {each.name: getattr(self, each.name) for each in fields(self)}
        plain = {name: value.item() if isinstance(value, np.generic) else value for name, value in own.items()}
        arrays = {name: torch.tensor(value.copy()) for name, value in own.items() if isinstance(value, np.ndarray)}
        return {"kind": KIND} | plain | arrays

    @classmethod
    def restored(cls, stored: dict[str, Any]) -> Self:
        own: dict[str, Any] = {
            name: value.cpu().numpy() if isinstance(value, torch.Tensor) else value for name, value in stored.items()
        }
        del own["kind"]
        return cls(**own)


def holds_draws(stored: dict[str, Any]) -> bool:
    """Whether a checkpoint's `search` is a `DrawState`."""
    return stored.get("kind") == KIND

"""What a run learns, and how far it has come."""

from copy import deepcopy
from typing import Any, TypeVar

from torch import nn

from app.config.training import TrainingOptions
from app.inference.method import Method
from app.model.base import Model
from app.model.study import Study
from app.model.weights import free_weights
from app.training.ranks import Ranks
from app.training.schedule import Schedule

# The same on every rank, so that rank 0's checkpoint serves them all.
COUNTERS = ("iteration", "settled", "skipped_steps", "sleep_skips_in_a_row", "wake_skips_in_a_row", "deaths_in_a_row")
Module = TypeVar("Module", bound=nn.Module)


class Learner(nn.Module):
    """`model` and `method` are trained. A run reports their running averages, `final_model` and `final_method`."""

    study: Study  # set by whoever runs it

    def __init__(self, model: Model, method: Method, options: TrainingOptions, schedule: Schedule, seed: int) -> None:
        super().__init__()
        self.model, self.method, self.options, self.schedule, self.seed = model, method, options, schedule, seed
        self.lagged, self.final_model, self.final_method = _frozen(model), _frozen(model), _frozen(method)
        self.ranks, self.counters = Ranks(), dict.fromkeys(COUNTERS, 0)
        self.optimizer_states: dict[str, dict[str, Any]] = {}  # from a checkpoint
        self.search_state: dict[str, Any] = {}
        self.counters["searches"] = int(schedule.searches)
        self.phases = [name for name, part in (("sleep", method), ("wake", model)) if free_weights(part)]

    @property
    def finished(self) -> bool:
        return bool(self.counters["settled"]) or self.counters["iteration"] >= len(self.schedule)

    @property
    def skipping(self) -> bool:
        """Whether the latest step of a phase was not finite."""
        return any(self.counters[f"{phase}_skips_in_a_row"] for phase in self.phases)


def _frozen(module: Module) -> Module:
    return deepcopy(module).requires_grad_(False)

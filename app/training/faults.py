"""When training has broken down numerically, and what to tell the user."""

import math

from app.common.errors import RunFailed
from app.model.base import Model
from app.training.schedule import Task

SKIPS_IN_A_ROW = 10


class Diverged(RunFailed):
    """Resuming would only repeat the fault."""


def check_skips(task: Task, skips: int, finite_loss: bool, model: Model) -> None:
    if skips >= SKIPS_IN_A_ROW:
        fault = "loss had a gradient that was" if finite_loss else "loss was"
        raise _diverged(task, f"{fault} not finite in {skips} steps in a row", model)


def check_parameters(task: Task, model: Model) -> None:
    """A step with a finite gradient can still be so long that a rate overflows, or underflows for good."""
    values = model.values()  # a fixed parameter, a coefficient or a power may well be 0
    pairs = (
        pair for each in model.declared_parameters for pair in zip(each.names, each.is_signed.tolist(), strict=True)
    )
    positive = [name for name, signed in pairs if not signed]
    if not all(map(math.isfinite, values.values())) or any(values[name] == 0 for name in positive):
        raise _diverged(task, "step took a parameter out of the range of numbers", model)


def _diverged(task: Task, fault: str, model: Model) -> Diverged:
    phase, place = "sleep" if task.asleep else "wake", f"round {task.round}" if task.round else "the warm-up"
    values = ", ".join(f"{name} = {value:.3g}" for name, value in model.values().items())
    return Diverged(
        f"In {place} the {phase} {fault}{values and f' ({values})'}. "
        f"Start again with a lower training.{phase}.learning_rate, or a shorter inference.step."
    )

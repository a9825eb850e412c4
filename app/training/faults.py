"""When training has broken down numerically, and what to tell the user."""

import math

from app.errors import RunFailed
from app.model.declared import DeclaredSystem
from app.model.system import LatentSystem
from app.training.schedule import Task

SKIPS_IN_A_ROW = 10


class Diverged(RunFailed):
    """Resuming would only repeat the fault."""


def check_skips(task: Task, skips: int, finite_loss: bool, system: LatentSystem) -> None:
    if skips >= SKIPS_IN_A_ROW:
        fault = "loss had a gradient that was" if finite_loss else "loss was"
        raise _diverged(task, f"{fault} not finite in {skips} steps in a row", system)


def check_parameters(task: Task, system: LatentSystem) -> None:
    """A step with a finite gradient can still be so long that a rate overflows, or underflows for good."""
    values, positive = system.values(), set()
    if isinstance(system, DeclaredSystem):  # a fixed parameter, a coefficient or a power may well be 0
        positive = set(system.named.names) - set(system.declaration.signed_names)
    if not all(map(math.isfinite, values.values())) or any(values[name] == 0 for name in positive):
        raise _diverged(task, "step took a parameter out of the range of numbers", system)


def _diverged(task: Task, fault: str, system: LatentSystem) -> Diverged:
    phase, place = "sleep" if task.asleep else "wake", f"round {task.round}" if task.round else "the warm-up"
    values = ", ".join(f"{name} = {value:.3g}" for name, value in system.values().items())
    return Diverged(
        f"In {place} the {phase} {fault}{values and f' ({values})'}. "
        f"Start again with a lower training.{phase}.learning_rate, or a shorter inference.step."
    )

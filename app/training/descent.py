"""The optimizer steps on one batch: clipped, skipped where they are not finite, and averaged."""

import math
from collections.abc import Callable
from typing import TYPE_CHECKING, Any

import torch
from torch import Tensor, nn
from torch.optim.lr_scheduler import ReduceLROnPlateau

from app.common.errors import RunFailed
from app.model.base import Model
from app.model.weights import free_weights
from app.training.schedule import Task

if TYPE_CHECKING:
    from app.training.wake_sleep import WakeSleep


class Diverged(RunFailed):
    """Resuming would only repeat the fault."""

    def __init__(self, task: Task, fault: str, model: Model) -> None:
        place = f"round {task.round}" if task.round else "the warm-up"
        values = ", ".join(f"{name} = {value:.3g}" for name, value in model.reported().items())
        super().__init__(
            f"In {place} the {task.phase} {fault}{values and f' ({values})'}. "
            f"Start again with a lower training.{task.phase}.learning_rate, or a shorter inference.step."
        )


def descend(
    module: "WakeSleep", task: Task, nodes: int, loss: Callable[[], Tensor], most_skips: int = 10
) -> dict[str, Any]:
    """`loss` is per node, of this rank's `nodes`. Every optimizer that holds a weight of the phase takes part."""
    trained, average = (
        (module.method, module.final_method) if task.phase == "sleep" else (module.model, module.final_model)
    )
    weights = free_weights(trained)
    counters = module.counters
    skips = f"{task.phase}_skips_in_a_row"
    optimizers = optimizers_of(module, trained)
    share = module.ranks.count * nodes / module.ranks.total(nodes)  # DDP takes a plain mean of the ranks
    losses = []
    for step in module.schedule.steps(task):
        module.zero_grad()
        value = share * loss()
        with torch.autocast("cuda" if value.is_cuda else "cpu", enabled=False):  # or it would halve every product
            module.manual_backward(value)
        norm = nn.utils.get_total_norm([weight.grad for weight in weights if weight.grad is not None])
        # Gradients are already averaged over the ranks, but each has a loss of its own.
        finite_loss = not module.ranks.largest(not value.isfinite())
        if finite_loss and norm.isfinite():
            for optimizer in optimizers:
                module.clip_gradients(optimizer)
                optimizer.step()
            step_schedulers(module, "step", step + 1, [each.optimizer for each in optimizers])
            counters[skips] = 0
        else:
            counters["skipped_steps"] += 1
            counters[skips] += 1
        if counters[skips] >= most_skips:
            fault = "loss had a gradient that was" if finite_loss else "loss was"
            raise Diverged(task, f"{fault} not finite in {most_skips} steps in a row", module.model)
        if task.phase == "wake" and _overflowed(module.model):
            raise Diverged(task, "step took a parameter out of the range of numbers", module.model)
        _average(average, trained, step if module.options.averaging else 0)
        losses.append(value.detach())
    return {"loss": torch.stack(losses).mean(), "gradient_norm": norm}


def optimizers_of(module: "WakeSleep", part: nn.Module) -> list[Any]:
    """Those that hold any of its weights."""
    found = module.optimizers()
    weights = set(part.parameters())
    every = found if isinstance(found, list) else [found]
    return [each for each in every if any(weights.intersection(group["params"]) for group in each.param_groups)]


def step_schedulers(module: "WakeSleep", interval: str, count: int, optimizers: list[Any]) -> None:
    """Under manual optimization Lightning leaves this to the module. A plateau is that of ``val/log_likelihood``."""
    for config in module.trainer.lr_scheduler_configs:
        scheduler = config.scheduler
        if config.interval != interval or count % config.frequency or scheduler.optimizer not in optimizers:
            continue
        if not isinstance(scheduler, ReduceLROnPlateau):
            scheduler.step()
        elif (score := module.trainer.callback_metrics.get("val/log_likelihood")) is not None:
            scheduler.step(score if scheduler.mode == "max" else -score)


@torch.no_grad()
def _average(average: nn.Module, latest: nn.Module, step: int, power: int = 3) -> None:
    """Step t counts as ``t**power``, so it forgets the start without knowing the end (Shamir and Zhang, 2013)."""
    torch._foreach_lerp_(list(average.parameters()), list(latest.parameters()), (power + 1) / (step + power + 1))


def _overflowed(model: Model) -> bool:
    """A step with a finite gradient can still be so long that a rate overflows, or underflows for good."""
    values = model.values()  # a fixed parameter, a coefficient or a power may well be 0
    pairs = (
        pair for each in model.declared_parameters for pair in zip(each.names, each.is_signed.tolist(), strict=True)
    )
    return not all(map(math.isfinite, values.values())) or any(
        values[name] == 0 for name, signed in pairs if not signed
    )

"""Training in one process, without Lightning, which takes longer to import than most fits take."""

from collections.abc import Sequence
from typing import Any

import torch

from app.training.adam import Adam
from app.training.steps import Steps
from datamodules.batches import Batches


class Hook:
    """Something that happens around the steps, in `run_steps` or under a Trainer."""

    def start(self, module: Steps) -> None: ...

    def before(self, module: Steps) -> None: ...

    def after(self, module: Steps, outputs: dict[str, Any]) -> None:
        """`outputs` are those of the batch's `training_step`."""

    def end(self, module: Steps) -> None: ...

    def fail(self) -> None:
        """In place of `end`, and perhaps without a `start`."""


@torch.enable_grad()
def run_steps(module: Steps, batches: Batches, hooks: Sequence[Hook]) -> None:
    module.to(module.ranks.device).make_optimizers(Adam)
    module.on_fit_start()
    try:
        for hook in hooks:
            hook.start(module)
        for request in module.requests():
            batch = request.iteration, batches.draw(request)
            for hook in hooks:
                hook.before(module)
            outputs = module.training_step(batch)
            for hook in hooks:
                hook.after(module, outputs)
            if module.finished:
                break
        for hook in hooks:
            hook.end(module)
    except BaseException:
        for hook in hooks:
            hook.fail()
        raise

"""Writing a run's checkpoint."""

from pathlib import Path
from typing import Any

import torch

from app.config.checkpoints import FORMAT_VERSION, Checkpoint, RunFacts, save_checkpoint
from app.training.learner import Learner


class Saver:
    def __init__(
        self,
        path: Path,
        config: dict[str, Any],
        wandb_id: str,
        extras: dict[str, Any],
        facts: RunFacts,
        seconds: float,
    ) -> None:
        self.path, self.config, self.wandb_id, self.extras = path, config, wandb_id, extras
        self.facts, self.seconds = facts, seconds
        self.saved_iteration = 0

    def save(self, module: Learner, optimizers: dict[str, dict[str, Any]]) -> None:
        """Call it on every rank. The first writes."""
        checkpoint = Checkpoint(
            format_version=FORMAT_VERSION,
            config=self.config,
            parameters=module.final_model.values(),
            state_dict=dict(module.state_dict()),
            optimizers=optimizers,
            counters=module.counters,
            seconds=self.seconds,
            wandb_id=self.wandb_id,
            extras=self.extras,
            search=module.search_state,
            run={**self.facts, "finished": module.finished},
        )
        module.ranks.from_first(lambda: save_checkpoint(_on_cpu(checkpoint), self.path))
        self.saved_iteration = module.counters["iteration"]


def _on_cpu(value: Any) -> Any:
    """So that a plain `torch.load` opens the file on a machine without a GPU. Optimizers keep their own state."""
    if isinstance(value, dict):
        return {key: _on_cpu(each) for key, each in value.items()}
    if isinstance(value, list | tuple):
        return type(value)(map(_on_cpu, value))
    return value.cpu() if isinstance(value, torch.Tensor) else value

"""When checkpoints are written. Lightning's own counters and signal handling do not fit wake-sleep."""

import time
from pathlib import Path
from typing import Any

from lightning import Callback, Trainer

from app.training.checkpoints import FORMAT_VERSION, Checkpoint, RunFacts, save_checkpoint
from app.training.module import WakeSleep
from app.training.signals import Signals, Stopped

SAVE_SECONDS = 120


class Saver(Callback):
    """Saves after the warm-up, after each round, every few minutes, on a signal, and when training ends."""

    def __init__(
        self,
        path: Path,
        config: dict[str, Any],
        wandb_id: str,
        extras: dict[str, Any],
        facts: RunFacts,
        signals: Signals,
        seconds: float,
    ) -> None:
        self.path, self.config, self.wandb_id, self.extras = path, config, wandb_id, extras
        self.facts, self.signals, self.seconds = facts, signals, seconds
        self.saved_iteration, self.due = 0, False

    def on_train_start(self, trainer: Trainer, module: Any) -> None:
        self.counted_until = time.perf_counter()

    def on_train_batch_end(self, trainer: Trainer, module: Any, outputs: Any, batch: Any, index: int) -> None:
        late = module.ranks.largest(time.perf_counter() - self.counted_until > SAVE_SECONDS)
        number = module.ranks.largest(self.signals.received)
        self.due = bool(self.due or late or outputs["task"].closes_round)
        # While steps are being skipped, the file on disk may be the last good one.
        if number or (self.due and not module.skipping):
            self._save_training(trainer, module)
        if number:
            raise Stopped(number)

    def on_train_end(self, trainer: Trainer, module: Any) -> None:
        if self.saved_iteration != module.counters["iteration"]:
            self._save_training(trainer, module)

    def save(self, module: WakeSleep, optimizers: dict[str, dict[str, Any]]) -> None:
        """Call it on every rank. The first writes."""
        checkpoint = Checkpoint(
            format_version=FORMAT_VERSION,
            config=self.config,
            parameters=module.final_system.values(),
            state_dict=dict(module.state_dict()),
            optimizers=optimizers,
            counters=module.counters,
            seconds=self.seconds,
            wandb_id=self.wandb_id,
            extras=self.extras,
            run={**self.facts, "finished": module.finished},
        )
        module.ranks.from_first(lambda: save_checkpoint(checkpoint, self.path))
        self.saved_iteration, self.due = module.counters["iteration"], False

    def _save_training(self, trainer: Trainer, module: WakeSleep) -> None:
        self.seconds += time.perf_counter() - self.counted_until
        states = [optimizer.state_dict() for optimizer in trainer.optimizers]
        self.save(module, dict(zip(module.phases, states, strict=True)))
        self.counted_until = time.perf_counter()

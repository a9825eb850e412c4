"""What a command adds to its Trainer: safe checkpoints, and one progress bar for all rounds."""

import sys
import time
from pathlib import Path
from typing import Any

from lightning import Trainer
from lightning.pytorch.callbacks import Checkpoint, TQDMProgressBar
from lightning.pytorch.plugins.io import TorchCheckpointIO
from tqdm import tqdm

from app.config.checkpoints import load_checkpoint, save_checkpoint
from app.training.signals import Signals, Stopped


class SafeCheckpointIO(TorchCheckpointIO):
    """Lightning's own stages a file in the temporary folder, so a full disk can destroy the last good one."""

    def save_checkpoint(self, checkpoint: dict[str, Any], path: Any, storage_options: Any = None) -> None:
        save_checkpoint(checkpoint, Path(path))

    def load_checkpoint(self, path: Any, *options: Any, **named: Any) -> Any:
        return load_checkpoint(Path(path))


class LastCheckpoint(Checkpoint):
    """Saves after the warm-up, after each round, every few minutes, on a signal, and when training ends.

    `ModelCheckpoint` counts optimizer steps, and cannot stop the ranks together.
    """

    every_seconds = 120.0

    def __init__(self, path: Path, signals: Signals) -> None:
        self.path = path
        self.signals = signals
        self.saved_iteration = 0
        self.due = False

    def on_train_start(self, trainer: Trainer, module: Any) -> None:
        self.counted_until = time.perf_counter()

    def on_train_batch_end(self, trainer: Trainer, module: Any, outputs: Any, batch: Any, index: int) -> None:
        late = module.ranks.largest(time.perf_counter() - self.counted_until > self.every_seconds)
        number = module.ranks.largest(self.signals.received)
        self.due = bool(self.due or late or batch[0].closes_round)
        # While steps are being skipped, the file on disk may be the last good one.
        skipping = module.counters["sleep_skips_in_a_row"] or module.counters["wake_skips_in_a_row"]
        if number or (self.due and not skipping):
            self._save(trainer, module)
        if number:
            raise Stopped(number)

    def on_train_end(self, trainer: Trainer, module: Any) -> None:
        if self.saved_iteration != module.counters["iteration"]:
            self._save(trainer, module)

    def _save(self, trainer: Trainer, module: Any) -> None:
        module.run_facts["seconds"] += time.perf_counter() - self.counted_until
        trainer.save_checkpoint(self.path, weights_only=False)  # with the optimizers
        self.saved_iteration = module.counters["iteration"]
        self.counted_until = time.perf_counter()
        self.due = False


class RoundsBar(TQDMProgressBar):
    """Lightning's bar, but not redrawn for each epoch, which would fill a log file."""

    def on_train_start(self, trainer: Trainer, module: Any) -> None:
        self.train_progress_bar = tqdm(
            total=len(module.schedule) if module.schedule.rounds < 400 else None,  # else it stops on converging
            initial=module.counters["iteration"],
            unit="batch",
            disable=self.is_disabled,
            mininterval=0.2 if sys.stderr.isatty() else 15,
        )

    def on_train_batch_end(self, trainer: Trainer, module: Any, outputs: Any, batch: Any, index: int) -> None:
        bar = self.train_progress_bar
        task = batch[0]
        bar.set_description(f"round {task.round} {task.phase:5}", refresh=False)
        bar.set_postfix(trainer.progress_bar_metrics, refresh=False)
        bar.update()

    def on_train_epoch_start(self, *arguments: Any) -> None: ...

    on_train_epoch_end = on_train_epoch_start  # type: ignore[assignment]

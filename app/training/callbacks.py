"""What happens around the training steps: scores, the progress bar and checkpoints."""

import sys
import time
from collections.abc import Callable
from typing import Any

from lightning import Callback, Trainer
from tqdm import tqdm

from app.training.figures import AfterBatch
from app.training.module import WakeSleepLoop
from app.training.saver import Saver
from app.training.schedule import Task
from app.training.signals import Signals, Stopped
from app.training.tracking import Tracker

SAVE_SECONDS = 120


class Evaluation(AfterBatch):
    """Scores of the averaged model, every so many rounds."""

    def __init__(self, tracker: Tracker | None, every: int, score: Callable[[WakeSleepLoop], dict[str, float]]) -> None:
        self.tracker, self.every, self.score = tracker, every, score

    def after(self, trainer: Trainer, module: WakeSleepLoop, task: Task, figures: dict[str, Any]) -> None:
        due = self.every and task.closes_round and task.round and task.round % self.every == 0
        if due and (scores := module.ranks.from_first(lambda: self.score(module))) and self.tracker is not None:
            row = {f"evaluation/{name}": value for name, value in (scores | {"round": task.round}).items()}
            self.tracker.log(row, module.counters["iteration"])


class Progress(AfterBatch):
    def on_train_start(self, trainer: Trainer, module: Any) -> None:
        self.bar = tqdm(
            total=None if module.schedule.open_ended else len(module.schedule),
            initial=module.counters["iteration"],
            unit="batch",
            dynamic_ncols=True,
            disable=not trainer.is_global_zero,
            mininterval=0.2 if sys.stderr.isatty() else 15,  # a log file needs few lines
        )

    def after(self, trainer: Trainer, module: WakeSleepLoop, task: Task, figures: dict[str, Any]) -> None:
        of = "" if module.schedule.open_ended else f"/{module.schedule.rounds}"
        label = f"round {task.round}{of}" if task.round else "warm-up"
        self.bar.set_description(f"{label} {'sleep' if task.asleep else 'wake '}", refresh=False)
        if not task.asleep or not task.round:
            shown = module.final_model.values() if task.round else {}
            shown |= {name: float(figures[name]) for name in ("ess", "loss", "effective_draws") if name in figures}
            self.bar.set_postfix(shown, refresh=False)
        self.bar.update()

    def on_train_end(self, trainer: Trainer, module: Any) -> None:
        self.bar.close()

    def on_exception(self, trainer: Trainer, module: Any, exception: BaseException) -> None:
        if hasattr(self, "bar"):
            self.bar.close()


class Saving(Callback):
    """Saves after the warm-up, after each round, every few minutes, on a signal, and when training ends.

    Lightning's own counters and signal handling do not fit wake-sleep.
    """

    def __init__(self, saver: Saver, signals: Signals) -> None:
        self.saver, self.signals, self.due = saver, signals, False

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
        if self.saver.saved_iteration != module.counters["iteration"]:
            self._save_training(trainer, module)

    def _save_training(self, trainer: Trainer, module: WakeSleepLoop) -> None:
        self.saver.seconds += time.perf_counter() - self.counted_until
        states = [optimizer.state_dict() for optimizer in trainer.optimizers]
        self.saver.save(module, dict(zip(module.phases, states, strict=True)))
        self.counted_until, self.due = time.perf_counter(), False

"""What happens around the training steps: figures, scores, the progress bar and checkpoints."""

import sys
import time
from collections import defaultdict
from collections.abc import Callable
from typing import Any

import torch
from lightning import Callback, Trainer
from torchmetrics import MeanMetric
from tqdm import tqdm

from app.reports.scores import score_rates
from app.training.module import WakeSleep
from app.training.saver import Saver
from app.training.schedule import Task
from app.training.signals import Signals, Stopped
from app.training.tracking import Tracker

SAVE_SECONDS = 120


class _AfterBatch(Callback):
    nodes: int  # in this rank's latest batch

    def on_train_batch_end(self, trainer: Trainer, module: Any, outputs: Any, batch: Any, index: int) -> None:
        self.nodes = outputs["nodes"]
        self.after(trainer, module, outputs["task"], outputs["figures"])

    def after(self, trainer: Trainer, module: WakeSleep, task: Task, figures: dict[str, Any]) -> None:
        raise NotImplementedError


class Figures(_AfterBatch):
    """Both losses, the ESS, the likelihood, and each parameter beside its truth, as means over the ranks."""

    def __init__(self, tracker: Tracker | None, truth: dict[str, float], rate_names: list[str]) -> None:
        self.tracker, self.truth, self.rate_names = tracker, truth, rate_names
        self.means: dict[str, MeanMetric] = defaultdict(lambda: MeanMetric(nan_strategy="disable"))

    def on_train_batch_start(self, trainer: Trainer, module: Any, batch: Any, index: int) -> None:
        self.started = time.perf_counter()

    def after(self, trainer: Trainer, module: WakeSleep, task: Task, figures: dict[str, Any]) -> None:
        phase = "sleep" if task.asleep else "wake"
        row = {f"{phase}/batch": float(task.position + 1), f"{phase}/skipped_steps": module.counters["skipped_steps"]}
        speed = torch.tensor(module.ranks.count * self.nodes / (time.perf_counter() - self.started))
        for name, value in (figures | {"nodes_per_second": speed}).items():
            mean = self.means[name].to(module.device)
            mean.update(value.to(module.device))
            row[f"{phase}/{name}"] = float(mean.compute())
            mean.reset()
        if not task.asleep:
            estimates = module.final_system.values()
            row |= {f"parameters/{name}": value for name, value in estimates.items()}
            row |= {f"truth/{name}": value for name, value in self.truth.items()}
            row |= {
                f"wake/{name}": value for name, value in score_rates(estimates, self.truth, self.rate_names).items()
            }
        if self.tracker is not None:
            self.tracker.log(row, module.counters["iteration"])


class Evaluation(_AfterBatch):
    """Scores of the averaged model, every so many rounds."""

    def __init__(self, tracker: Tracker | None, every: int, score: Callable[[WakeSleep], dict[str, float]]) -> None:
        self.tracker, self.every, self.score = tracker, every, score

    def after(self, trainer: Trainer, module: WakeSleep, task: Task, figures: dict[str, Any]) -> None:
        due = self.every and task.closes_round and task.round and task.round % self.every == 0
        if due and (scores := module.ranks.from_first(lambda: self.score(module))) and self.tracker is not None:
            row = {f"evaluation/{name}": value for name, value in (scores | {"round": task.round}).items()}
            self.tracker.log(row, module.counters["iteration"])


class Progress(_AfterBatch):
    def on_train_start(self, trainer: Trainer, module: Any) -> None:
        self.bar = tqdm(
            total=len(module.schedule),
            initial=module.counters["iteration"],
            unit="batch",
            dynamic_ncols=True,
            disable=not trainer.is_global_zero,
            mininterval=0.2 if sys.stderr.isatty() else 15,  # a log file needs few lines
        )

    def after(self, trainer: Trainer, module: WakeSleep, task: Task, figures: dict[str, Any]) -> None:
        label = f"round {task.round}/{module.schedule.rounds}" if task.round else "warm-up"
        self.bar.set_description(f"{label} {'sleep' if task.asleep else 'wake '}", refresh=False)
        if not task.asleep or not task.round:
            shown = module.final_system.values() if task.round else {}
            shown |= {name: float(figures[name]) for name in ("ess", "loss") if name in figures}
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

    def _save_training(self, trainer: Trainer, module: WakeSleep) -> None:
        self.saver.seconds += time.perf_counter() - self.counted_until
        states = [optimizer.state_dict() for optimizer in trainer.optimizers]
        self.saver.save(module, dict(zip(module.phases, states, strict=True)))
        self.counted_until, self.due = time.perf_counter(), False

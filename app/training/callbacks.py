"""What happens around the training steps: figures, scores, the progress bar and checkpoints."""

import sys
import time
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor
from tqdm import tqdm

from app.reports.scores import score_rates
from app.training.loop import Hook
from app.training.saver import Saver
from app.training.signals import Signals, Stopped
from app.training.steps import Steps
from app.training.tracking import Tracker

SAVE_SECONDS = 120


class Figures(Hook):
    """Both losses, the ESS, the likelihood, and each parameter beside its truth.

    `sink` gets every batch's, with its iteration.
    """

    def __init__(self, sink: Callable[[dict[str, float], int], None] | None = None) -> None:
        self.sink, self.latest = sink, dict[str, float]()

    def before(self, module: Steps) -> None:
        self.started = time.perf_counter()

    def after(self, module: Steps, outputs: dict[str, Any]) -> None:
        task = outputs["task"]
        phase = "sleep" if task.asleep else "wake"
        row = {f"{phase}/batch": float(task.position + 1), f"{phase}/skipped_steps": module.counters["skipped_steps"]}
        speed = torch.tensor(module.ranks.count * outputs["nodes"] / (time.perf_counter() - self.started))
        for name, value in (outputs["figures"] | {"nodes_per_second": speed}).items():
            row[f"{phase}/{name}"] = self.mean(module, value)
        if not task.asleep:
            row |= {f"parameters/{name}": value for name, value in module.final_model.values().items()}
            row |= {f"truth/{name}": value for name, value in module.study.true_parameters.items()}
            row |= {f"wake/{name}": value for name, value in rate_error(module).items()}
        self.latest |= row
        if self.sink is not None:
            self.sink(row, module.counters["iteration"])

    def mean(self, module: Steps, value: Tensor) -> float:
        """Over the ranks, of which there is one here."""
        return float(value.float())


def rate_error(module: Steps) -> dict[str, float]:
    model = module.final_model
    return score_rates(model.values(), module.study.true_parameters, model.rate_names)


class Evaluation(Hook):
    """Scores of the averaged model, every so many rounds."""

    def __init__(self, tracker: Tracker | None, every: int, score: Callable[[Steps], dict[str, float]]) -> None:
        self.tracker, self.every, self.score = tracker, every, score

    def after(self, module: Steps, outputs: dict[str, Any]) -> None:
        task = outputs["task"]
        due = self.every and task.closes_round and task.round and task.round % self.every == 0
        if due and (scores := module.ranks.from_first(lambda: self.score(module))) and self.tracker is not None:
            row = {f"evaluation/{name}": value for name, value in (scores | {"round": task.round}).items()}
            self.tracker.log(row, module.counters["iteration"])


class Progress(Hook):
    def start(self, module: Steps) -> None:
        self.bar = tqdm(
            total=None if module.schedule.open_ended else len(module.schedule),
            initial=module.counters["iteration"],
            unit="batch",
            dynamic_ncols=True,
            disable=not module.ranks.first,
            mininterval=0.2 if sys.stderr.isatty() else 15,  # a log file needs few lines
        )

    def after(self, module: Steps, outputs: dict[str, Any]) -> None:
        task, figures = outputs["task"], outputs["figures"]
        of = "" if module.schedule.open_ended else f"/{module.schedule.rounds}"
        label = f"round {task.round}{of}" if task.round else "warm-up"
        self.bar.set_description(f"{label} {'sleep' if task.asleep else 'wake '}", refresh=False)
        if not task.asleep or not task.round:
            shown = module.final_model.values() if task.round else {}
            shown |= {name: float(figures[name]) for name in ("ess", "loss", "effective_draws") if name in figures}
            self.bar.set_postfix(shown, refresh=False)
        self.bar.update()

    def end(self, module: Steps) -> None:
        self.bar.close()

    def fail(self) -> None:
        if hasattr(self, "bar"):
            self.bar.close()


class Saving(Hook):
    """Saves after the warm-up, after each round, every few minutes, on a signal, and when training ends.

    Lightning's own counters and signal handling do not fit wake-sleep.
    """

    def __init__(self, saver: Saver, signals: Signals) -> None:
        self.saver, self.signals, self.due = saver, signals, False

    def start(self, module: Steps) -> None:
        self.counted_until = time.perf_counter()

    def after(self, module: Steps, outputs: dict[str, Any]) -> None:
        late = module.ranks.largest(time.perf_counter() - self.counted_until > SAVE_SECONDS)
        number = module.ranks.largest(self.signals.received)
        self.due = bool(self.due or late or outputs["task"].closes_round)
        # While steps are being skipped, the file on disk may be the last good one.
        if number or (self.due and not module.skipping):
            self._save_training(module)
        if number:
            raise Stopped(number)

    def end(self, module: Steps) -> None:
        if self.saver.saved_iteration != module.counters["iteration"]:
            self._save_training(module)

    def _save_training(self, module: Steps) -> None:
        self.saver.seconds += time.perf_counter() - self.counted_until
        self.saver.save(module, {phase: optimizer.state_dict() for phase, optimizer in module.adams.items()})
        self.counted_until, self.due = time.perf_counter(), False

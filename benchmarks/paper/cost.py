"""What a run will cost, from timing a few of its batches."""

import json
import time
from collections.abc import Callable
from copy import deepcopy
from dataclasses import asdict, dataclass
from pathlib import Path
from typing import Any

from lightning import Callback, Trainer

from app.config.schema import Config
from app.runs.plan import make_plan
from app.training.ranks import Ranks
from app.training.trainer import make_trainer
from benchmarks.grid_spec import Cell
from datamodules.base import StudyDataModule

Clock = Callable[[], float]


@dataclass(frozen=True)
class Cost:
    """Seconds for one batch with all its optimizer steps, on the CPU."""

    warmup: float = 0.0
    sleep: float = 0.0
    wake: float = 0.0

    def hours(self, config: Config) -> float:
        """Of training. The final inference comes on top."""
        training = config.training
        sleep, wake = training.sleep.batches or 0, training.wake.batches or 0
        one_round = sleep * self.sleep + wake * self.wake
        return ((training.warmup or 0) * self.warmup + (training.rounds or 0) * one_round) / 3600


class _Timer(Callback):
    """The seconds of the latest batch of each kind."""

    def __init__(self, clock: Clock) -> None:
        self.clock, self.seconds = clock, dict[str, float]()

    def on_train_batch_start(self, trainer: Trainer, module: Any, batch: Any, index: int) -> None:
        self.started = self.clock()

    def on_train_batch_end(self, trainer: Trainer, module: Any, outputs: Any, batch: Any, index: int) -> None:
        task, _ = batch
        self.seconds[task.phase if task.round else "warmup"] = self.clock() - self.started


def measure(config: Config, command: str, clock: Clock = time.perf_counter) -> Cost:
    """From one short round. The second batch of a phase is timed, for the first may compile kernels."""
    config, timer = deepcopy(config), _Timer(clock)
    training = config.training
    training.rounds, training.warmup, training.sleep.batches, training.wake.batches = 1, 2, 1, 2
    plan = make_plan(config, command, Path(), None, Ranks())
    if not plan.module.finished:
        trainer = make_trainer({"accelerator": "cpu"})
        trainer.callbacks.append(timer)  # type: ignore[attr-defined]
        trainer.fit(plan.module, datamodule=StudyDataModule(plan.problem.study, seed=config.seed))
    return Cost(**timer.seconds)


def largest_budget(cells_at: Callable[[int], list[Cell]], most: int, hours: float, record: Path) -> int:
    """The largest budget, from 1 to `most`, whose cells train within `hours`. It is recorded, so a restart keeps it."""
    if not record.exists():
        costs = {_name(cell): measure(cell.config(), cell.grid.command) for cell in cells_at(1)}

        def needed(budget: int) -> float:
            return sum(costs[_name(cell)].hours(cell.config()) for cell in cells_at(budget))

        fitting = 1
        while fitting < most and needed(fitting + 1) <= hours:
            fitting += 1
        seconds = {name: asdict(cost) for name, cost in costs.items()}
        record.parent.mkdir(parents=True, exist_ok=True)
        record.write_text(json.dumps({"budget": fitting, "of": most, "hours": needed(fitting), "seconds": seconds}))
    found = json.loads(record.read_text())
    print(f"{record.stem}: {found['budget']} of the paper's {most} batches a phase, about {found['hours']:.2g} hours.")
    return int(found["budget"])


def _name(cell: Cell) -> str:
    return f"{cell.grid.command}/{cell.folder.name}"

"""What a run will cost, from timing a few of its batches."""

import json
import time
from collections.abc import Callable
from dataclasses import asdict, dataclass
from pathlib import Path

from app.training.adam import Adam

from app.config.schema import Config
from app.runs.plan import make_plan
from app.training.ranks import Ranks
from benchmarks.grid_spec import Cell
from datamodules.batches import Batches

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


def measure(config: Config, command: str, clock: Clock = time.perf_counter) -> Cost:
    """Each batch is run twice, and the second is timed: the first may compile kernels."""
    module = make_plan(config, command, Path(), None, Ranks()).module
    if not len(schedule := module.schedule):
        return Cost()
    module.make_optimizers(Adam)
    data, requests = Batches(module.study.train, config.seed), module.requests()

    def timed(iteration: int, times: int = 1) -> float:
        for _ in range(times):
            started = clock()
            module.training_step((iteration, data.draw(requests[iteration])))
        return clock() - started

    warmup = timed(0, 2) if schedule.warmup else 0.0
    if not schedule.rounds:
        return Cost(warmup)
    sleep, last = (
        timed(schedule.warmup) if schedule.sleep else 0.0,
        schedule.warmup + schedule.sleep + schedule.wake - 1,
    )
    return Cost(warmup, sleep, timed(last, 2))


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

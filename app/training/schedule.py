"""The order of sleep and wake batches. A run's whole position is one number, its iteration."""

from dataclasses import dataclass
from typing import NamedTuple

from app.config.training import TrainingOptions, WakeOptions
from app.estimation.mcmc.priors import has_priors
from app.inference.method import Method
from app.model.base import Model
from app.model.weights import free_weights
from datamodules.request import Request

SLEEP_NODES, WAKE_NODES = 1024, 4096
USUAL_ROUNDS, MOST_ROUNDS, MOST_SAMPLING_ROUNDS = 12, 400, 20_000


class Task(NamedTuple):
    asleep: bool
    position: int  # among all batches of its kind
    round: int  # 0 is the warm-up
    opens_phase: bool
    closes_round: bool


@dataclass(frozen=True)
class Schedule:
    warmup: int
    sleep: int
    wake: int
    rounds: int
    wake_reuse: int = 1
    searches: bool = False  # whether a wake phase is a round of the search, and not gradient steps
    open_ended: bool = False
    samples: bool = False  # whether a wake phase is a round of draws from the parameters' posterior

    @classmethod
    def of(
        cls, training: TrainingOptions, model: Model, method: Method, fitting: bool, searches: bool | None = None
    ) -> "Schedule":
        """A method that can do both takes gradient steps if the config says how many, or how to take them."""
        if fitting and has_priors(model):  # no twist takes part, so there is no sleep
            rounds = MOST_SAMPLING_ROUNDS if training.rounds is None else training.rounds
            return cls(0, 0, 1, rounds, searches=True, open_ended=training.rounds is None, samples=True)
        if searches is None:
            asked = method.takes_gradient_steps and (training.rounds is not None or training.wake != WakeOptions())
            searches = method.searches(model) and not (asked and not model.recorded)
        usual = MOST_ROUNDS if searches else USUAL_ROUNDS
        rounds, open_ended = (
            (usual if training.rounds is None else training.rounds) * fitting,
            searches and training.rounds is None and fitting,
        )
        # Sweeps refresh a batch between optimizer steps. Without them it soon has nothing more to teach.
        wake, reuse = (2, 5) if method.sweeps(model) else (5, 2)
        wake, reuse = training.wake.batches or wake, training.wake.reuse or reuse
        if searches:
            wake = reuse = 1
        if not free_weights(method):
            return cls(0, 0, wake, rounds, reuse, searches, open_ended)
        # A twist that only corrects the guide starts out good; one that stands alone has everything to learn.
        warmup, sleep = ((2 if fitting else 40), 2) if method.guided else (200, 8)
        warmup = warmup if training.warmup is None else training.warmup
        return cls(
            warmup,
            sleep if training.sleep.batches is None else training.sleep.batches,
            wake,
            rounds,
            reuse,
            searches,
            open_ended,
        )

    def __len__(self) -> int:
        return self.warmup + self.rounds * (self.sleep + self.wake)

    def task(self, iteration: int) -> Task:
        if iteration < self.warmup:
            return Task(True, iteration, 0, iteration == 0, iteration == self.warmup - 1)
        done, within = divmod(iteration - self.warmup, self.sleep + self.wake)
        if within < self.sleep:
            return Task(
                True,
                self.warmup + done * self.sleep + within,
                done + 1,
                within == 0,
                not self.wake and within == self.sleep - 1,
            )
        within -= self.sleep
        return Task(False, done * self.wake + within, done + 1, within == 0, within == self.wake - 1)

    def steps(self, training: TrainingOptions, task: Task) -> range:
        """The task's optimizer steps, numbered among all of its kind."""
        if not task.asleep:
            return range(task.position * self.wake_reuse, (task.position + 1) * self.wake_reuse)
        reuse, early = training.sleep.reuse, training.warmup_reuse or training.sleep.reuse
        first = min(task.position, self.warmup) * early + max(task.position - self.warmup, 0) * reuse
        return range(first, first + (reuse if task.round else early))

    def closes_sleep(self, task: Task) -> bool:
        return task.asleep and task.position + 1 == self.warmup + task.round * self.sleep

    def requests(self, training: TrainingOptions, first: int, one_round: bool = False) -> list[Request]:
        """The batches from iteration `first` on. The warm-up goes with the first round."""
        last = len(self)
        if one_round and first < last:
            last = min(last, self.warmup + max(1, self.task(first).round) * (self.sleep + self.wake))
        tasks = ((iteration, self.task(iteration)) for iteration in range(first, last))
        return [
            Request(iteration, 0, task.position, training.sleep.batch_size, SLEEP_NODES, repeat=True)
            if task.asleep
            else Request(iteration, 1, task.position, training.wake.batch_size, WAKE_NODES, repeat=False)
            for iteration, task in tasks
        ]

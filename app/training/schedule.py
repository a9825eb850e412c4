"""Which estimator a fit uses, and the order of its sleep and wake batches. Its whole position is its iteration."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

from app.common.errors import InputError
from app.config.training import TrainingOptions
from app.estimation.estimators import MCMC, Estimator, GradientSteps, Newton
from app.estimation.held_out import EarlyStopping
from app.estimation.mcmc.priors import has_priors
from app.inference.method import Method
from app.inference.smc.mean_field import MeanField
from app.model.base import Model
from app.model.weights import free_weights


def choose_estimator(model: Model, method: Method, optimizer: str | None) -> type[Estimator]:
    """For the key `training.optimizer`. Priors ask for MCMC, and a method may bring its own."""
    if method.estimator is not None:
        return method.estimator
    if has_priors(model):
        return MCMC
    has_score = method.is_continuous(model) or (isinstance(method, MeanField) and model.contact_rates is not None)
    if optimizer == "newton":
        if not (has_score or model.contact_rates):
            raise InputError("training.optimizer: newton needs declared rates, sweeps or the exact solver. Use adam.")
        return Newton
    if not has_score or free_weights(method):
        return GradientSteps
    if model.has_network:
        return EarlyStopping
    # Where SMC itself is chosen for a module, its wake phase is the paper's.
    return Newton if optimizer is None and (model.contact_rates or not method.sweeps(model)) else GradientSteps


class Task(NamedTuple):
    """One batch."""

    iteration: int
    phase: str  # "sleep" or "wake"
    position: int  # among all batches of its phase
    round: int  # 0 is the warm-up
    opens_phase: bool
    closes_phase: bool
    closes_round: bool


@dataclass(frozen=True)
class Schedule:
    """`warmup` sleep batches, and then `rounds` of `sleep` batches and `wake` batches."""

    options: TrainingOptions
    warmup: int
    sleep: int
    wake: int
    rounds: int
    wake_reuse: int

    @classmethod
    def of(
        cls, options: TrainingOptions, model: Model, method: Method, estimator: type[Estimator], rounds: int
    ) -> "Schedule":
        # Sweeps refresh a batch between optimizer steps. Without them it soon has nothing more to teach.
        wake, reuse = (1, 10) if method.wake_sweeps(model, None) else (5, 2)
        reuse = 25 if estimator is EarlyStopping else reuse
        wake = options.wake.batches or wake if estimator is GradientSteps else 1
        wake *= options.wake.batches != 0
        warmup = sleep = 0
        if free_weights(method) and not (rounds and estimator is MCMC):  # no twist takes part in that
            # A twist that only corrects the guide starts out good; one that stands alone has everything to learn.
            warmup, sleep = (2 if rounds else 40, 2) if method.guided else (200, 8)
            warmup = warmup if options.warmup is None else options.warmup
            sleep = sleep if options.sleep.batches is None else options.sleep.batches
        return cls(options, warmup, sleep, wake if free_weights(model) else 0, rounds, options.wake.reuse or reuse)

    def __len__(self) -> int:
        return self.warmup + self.rounds * (self.sleep + self.wake)

    def task(self, iteration: int) -> Task:
        if iteration < self.warmup:
            last = iteration == self.warmup - 1
            return Task(iteration, "sleep", iteration, 0, iteration == 0, last, last)
        done, within = divmod(iteration - self.warmup, self.sleep + self.wake)
        if within < self.sleep:
            position = self.warmup + done * self.sleep + within
            last = within == self.sleep - 1
            return Task(iteration, "sleep", position, done + 1, within == 0, last, last and not self.wake)
        within -= self.sleep
        last = within == self.wake - 1
        return Task(iteration, "wake", done * self.wake + within, done + 1, within == 0, last, last)

    def rest_of_round(self, first: int) -> Iterator[Task]:
        """The batches of an epoch. The warm-up goes with the first round."""
        for task in map(self.task, range(first, len(self))):
            yield task
            if task.closes_round and task.round:
                return

    def steps(self, task: Task) -> range:
        """The task's optimizer steps, numbered among all of its phase."""
        if task.phase == "wake":
            return range(task.position * self.wake_reuse, (task.position + 1) * self.wake_reuse)
        reuse = self.options.sleep.reuse
        early = self.options.warmup_reuse or reuse
        first = min(task.position, self.warmup) * early + max(task.position - self.warmup, 0) * reuse
        return range(first, first + (reuse if task.round else early))

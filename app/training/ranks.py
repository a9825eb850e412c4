"""The processes of one run, and how they agree. With one process, every call here is a plain function call."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from copy import deepcopy
from dataclasses import dataclass, field, replace
from datetime import timedelta
from typing import Any, TypeVar

import torch
from torch import distributed

from app.common.errors import InputError, RunFailed
from app.inference.sharing import Job

Value = TypeVar("Value")


@dataclass
class Ranks:
    """All ranks must make the same calls in the same order, except within `leading`."""

    rank: int = 0
    count: int = 1
    device: torch.device = field(default_factory=lambda: torch.device("cpu"))
    patient: Any = None  # a process group on the CPU, for waits that may last as long as another rank's work
    is_child: bool = False  # whether Lightning's launcher started it

    @classmethod
    def of_group(cls, device: torch.device) -> "Ranks":
        """Of torch's default process group. A dead process closes its connections, which ends any wait at once."""
        patient = distributed.new_group(backend="gloo", timeout=timedelta(days=1))
        return cls(distributed.get_rank(), distributed.get_world_size(), device, patient)

    @property
    def first(self) -> bool:
        return self.rank == 0

    def largest(self, value: int) -> int:
        return self._reduced(value, distributed.ReduceOp.MAX)

    def total(self, value: int) -> int:
        return self._reduced(value, distributed.ReduceOp.SUM)

    def _reduced(self, value: int, operation: Any) -> int:
        if self.count == 1:
            return value
        values = torch.tensor(int(value), device=self.device)
        distributed.all_reduce(values, operation)
        return int(values)

    def each(self, work: Callable[[], Value]) -> list[Value]:
        """Every rank's result. If one rank meets bad input or fails, all raise its error."""
        if self.count == 1:
            return [work()]
        results: list[Any] = [None] * self.count
        distributed.all_gather_object(results, _attempt(work), group=self.patient)
        return _checked(results)

    def together(self, work: Callable[[], Value]) -> Value:
        """Like `each`, but the result stays where it was made."""
        own = []
        self.each(lambda: own.append(work()))
        return own[0]

    def from_first(self, work: Callable[[], Value]) -> Value:
        """Rank 0 does the work, and all get its result or its error."""
        if self.count == 1:
            return work()
        result = [_attempt(work) if self.first else None]
        distributed.broadcast_object_list(result, group=self.patient, src=0)
        return _checked(result)[0]

    @contextmanager
    def leading(self) -> Iterator[None]:
        """On rank 0: within this block the others are in `follow`, and `run` shares jobs with them."""
        yield
        if self.count > 1:
            self._deal([None] * self.count)

    def follow(self) -> None:
        while (job := self._deal(None)) is not None:
            job.method.to(self.device), job.model.to(self.device)
            distributed.gather_object(_attempt(job.run), dst=0, group=self.patient)

    def run(self, job: Job) -> list[Any]:
        """Deal the chunks out in turn. Nothing is padded, so a rank may get none."""
        portable = replace(job, method=deepcopy(job.method).cpu(), model=deepcopy(job.model).cpu())
        self._deal([None, *(replace(portable, chunks=job.chunks[rank :: self.count]) for rank in range(1, self.count))])
        parts: list[Any] = [None] * self.count
        own = replace(job, chunks=job.chunks[:: self.count])
        distributed.gather_object(_attempt(own.run), parts, dst=0, group=self.patient)
        _checked(parts)
        return [parts[index % self.count][index // self.count] for index in range(len(job.chunks))]

    def _deal(self, jobs: list[Job | None] | None) -> Job | None:
        own: list[Job | None] = [None]
        distributed.scatter_object_list(own, jobs, src=0, group=self.patient)
        return own[0]


def _attempt(work: Callable[[], Value]) -> Value | Exception:
    try:
        return work()
    except (InputError, RunFailed) as error:
        return error


def _checked(results: list[Any]) -> list[Any]:
    for result in results:
        if isinstance(result, Exception):
            raise result
    return results

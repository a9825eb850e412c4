"""Inference in chunks of groups, which several processes can share without changing the answer."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass
from typing import Any, Protocol, TypeVar

import torch
from torch import Generator, nn

from app.model.study import Group
from app.model.system import LatentSystem

Answer = TypeVar("Answer")


@dataclass(frozen=True)
class Job:
    work: Callable[..., Any]
    method: nn.Module
    system: LatentSystem
    chunks: Sequence[tuple[list[Group], int]]  # each with its seed

    @torch.no_grad()
    def run(self) -> list[Any]:
        device = self.system.rates.targets.device
        with shared_among(None):
            return [
                self.work(self.method, self.system, groups, Generator(device).manual_seed(seed))
                for groups, seed in self.chunks
            ]


class Workers(Protocol):
    count: int

    def run(self, job: Job) -> list[Any]:
        """What ``job.run()`` would return."""


_workers: ContextVar[Workers | None] = ContextVar("workers", default=None)


@contextmanager
def shared_among(workers: Workers | None) -> Iterator[None]:
    token = _workers.set(workers)
    try:
        yield
    finally:
        _workers.reset(token)


def worker_count() -> int:
    workers = _workers.get()
    return 1 if workers is None else workers.count


def solve_chunks(
    work: Callable[[Any, Any, list[Group], Generator], Answer],
    method: nn.Module,
    system: LatentSystem,
    chunks: Sequence[list[Group]],
    generator: Generator,
) -> list[Answer]:
    """``work(method, system, chunk, generator)`` for each chunk. `work` and its answers must pickle.

    Each chunk has a random stream of its own, so no answer depends on who computes it.
    """
    if len(chunks) == 1:
        return [work(method, system, chunks[0], generator)]
    seeds = torch.randint(2**32, (len(chunks),), generator=generator, device=generator.device).tolist()
    job, workers = Job(work, method, system, list(zip(chunks, seeds, strict=True))), _workers.get()
    return job.run() if workers is None else workers.run(job)

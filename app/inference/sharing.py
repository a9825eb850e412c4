"""Inference in chunks of groups, which several processes can share without changing the answer."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, Protocol, TypeVar

import torch
from torch import Generator, nn

from app.model.base import Model
from app.model.study import Group

Answer = TypeVar("Answer")


@dataclass(frozen=True)
class Job:
    work: Callable[..., Any]
    method: nn.Module
    model: Model
    chunks: Sequence[tuple[list[Group], int]]  # each with its seed

    @torch.no_grad()
    def run(self) -> list[Any]:
        return [
            self.work(self.method, self.model, groups, Generator(self.model.device).manual_seed(seed))
            for groups, seed in self.chunks
        ]


class Workers(Protocol):
    """The processes of a run."""

    rank: int
    count: int

    def run(self, job: Job) -> list[Any]:
        """On the first, while the others follow: what ``job.run()`` would return."""

    def each(self, work: Callable[[], Answer]) -> list[Answer]:
        """On all at once: every process's result."""

    def from_first(self, work: Callable[[], Answer]) -> Answer:
        """On all at once: the result of the first, which alone does the work."""


def solve_chunks(
    work: Callable[[Any, Any, list[Group], Generator], Answer],
    method: nn.Module,
    model: Model,
    chunks: Sequence[list[Group]],
    generator: Generator,
    workers: Workers | None,
) -> list[Answer]:
    """``work(method, model, chunk, generator)`` for each chunk. `work` and its answers must pickle.

    Each chunk has a random stream of its own, so no answer depends on who computes it.
    """
    if len(chunks) == 1:
        return [work(method, model, chunks[0], generator)]
    seeds = torch.randint(2**32, (len(chunks),), generator=generator, device=generator.device).tolist()
    job = Job(work, method, model, list(zip(chunks, seeds, strict=True)))
    return job.run() if workers is None or workers.count == 1 else workers.run(job)

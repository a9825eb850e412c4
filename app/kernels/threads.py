"""Spreading work over threads."""

import os
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from functools import cache
from itertools import pairwise, starmap
from threading import Event
from typing import Any

import numpy as np
import torch

_ENDED = object()


def in_parallel(
    function: Callable[..., None], costs: np.ndarray, *arguments: Any, threaded: bool = True, turns: int = 1
) -> None:
    """Call ``function(first, last, *arguments)`` on runs of tasks of about equal cost, on torch's thread count.

    There are `turns` runs for each thread. One that is done takes the next, which evens out costs that were misjudged.
    """
    threads = min(torch.get_num_threads(), len(costs)) if threaded else 1
    if threads <= 1:  # 0 if there is no task
        return function(0, len(costs), *arguments)
    total = np.cumsum(costs)
    count = threads * turns
    cuts = np.searchsorted(total - costs / 2, total[-1] * np.arange(1, count) / count).tolist()
    runs = (run for run in pairwise([0, *cuts, len(costs)]) if run[0] < run[1])
    in_steps([starmap(function, [(*run, *arguments)]) for run in runs])


def in_steps(jobs: Iterable[Iterator[object]]) -> None:
    """Advance each job to its end, a step at a time. An idle thread takes the one that has waited longest."""
    waiting = deque(jobs)
    stopped = Event()
    threads = min(torch.get_num_threads(), len(waiting))

    def work() -> None:
        while not stopped.is_set():
            try:
                job = waiting.popleft()
            except IndexError:
                return
            if next(job, _ENDED) is not _ENDED:
                waiting.append(job)

    others = [_pool(os.getpid()).submit(work) for _ in range(threads - 1)]
    try:
        work()
        for other in others:
            other.result()
    finally:
        stopped.set()  # after an error, or Ctrl-C


@cache
def _pool(process: int) -> ThreadPoolExecutor:
    """One for each process, because a forked child has none of its parent's threads."""
    return ThreadPoolExecutor(os.cpu_count())

"""Spreading the kernels over threads."""

import os
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from functools import cache
from itertools import pairwise
from typing import Any

import numpy as np
import torch


def in_parallel(function: Callable[..., None], costs: np.ndarray, *arguments: Any, threaded: bool = True) -> None:
    """Call ``function(first, last, *arguments)`` on runs of tasks of about equal cost, on torch's thread count."""
    threads = min(torch.get_num_threads(), len(costs)) if threaded else 1
    if threads <= 1:  # 0 if there is no task
        return function(0, len(costs), *arguments)
    total = np.cumsum(costs)
    cuts = np.searchsorted(total - costs / 2, total[-1] * np.arange(1, threads) / threads).tolist()
    others = [_pool(os.getpid()).submit(function, *run, *arguments) for run in pairwise([*cuts, len(costs)])]
    function(0, cuts[0], *arguments)
    for other in others:
        other.result()


@cache
def _pool(process: int) -> ThreadPoolExecutor:
    """One for each process, because a forked child has none of its parent's threads."""
    return ThreadPoolExecutor(os.cpu_count())

"""Compiling the kernels, handing them their arrays, and spreading them over threads."""

import os
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from functools import cache
from itertools import pairwise
from typing import Any, NamedTuple

import numba
import numpy as np
import torch
from torch import Tensor

from app.graph import Graph
from app.model.batch import Batch
from app.model.declared import ContactRates

# Infinities carry meaning here, so fast math keeps them.
_OPTIONS = {"cache": True, "nogil": True, "error_model": "numpy", "fastmath": {"reassoc", "contract", "arcp", "nsz"}}
kernel: Callable[[Callable[..., Any]], Callable[..., Any]] = numba.njit(**_OPTIONS)
inlined: Callable[[Callable[..., Any]], Callable[..., Any]] = numba.njit(inline="always", **_OPTIONS)

THREADED_SITES = 2**13  # nodes times particles; below this, waking a thread costs more than it saves

Targets = tuple[tuple[int, ...], ...]
"""Where each exit of each state leads. As a tuple its shape is known at compile time, so loops unroll."""


class Edges(NamedTuple):
    """Node i's edges are at ``first[i]:first[i + 1]``."""

    first: np.ndarray
    other: np.ndarray
    weight: np.ndarray


class Contacts(NamedTuple):
    """A declared model's rates on a batch."""

    base: np.ndarray  # state exit
    slope: np.ndarray  # state exit channel
    channel_of: np.ndarray  # state: the channel that a node in it feeds, or -1
    first_node: np.ndarray  # group + 1
    widths: np.ndarray  # group step
    lengths: np.ndarray  # group: steps before the padding


def array(tensor: Tensor, dtype: type = np.float32) -> np.ndarray:
    return np.ascontiguousarray(tensor.detach().cpu().numpy(), dtype=dtype)


def as_targets(targets: Tensor) -> Targets:
    return tuple(map(tuple, targets.tolist()))


def edges_of(graph: Graph) -> tuple[Edges, Edges]:
    """The edges into each node, and the edges out of it."""
    incoming, outgoing = (
        Edges(array(matrix.crow_indices(), np.int64), array(matrix.col_indices(), np.int64), array(matrix.values()))
        for matrix in graph.adjacency
    )
    return incoming, outgoing


def contacts_of(rates: ContactRates, batch: Batch) -> tuple[Contacts, Edges, Edges]:
    """The rates, the edges into each node, and the edges out of it."""
    base, slope = rates.coefficients()
    channel_of = np.full(rates.num_states, -1)
    channel_of[rates.contact_states] = np.arange(len(rates.contact_states))
    first_node = np.append(array(batch.graph.first_node, np.int64), batch.graph.num_nodes)
    widths = array(batch.group_widths)
    lengths = widths.shape[1] - (np.cumsum(widths[:, ::-1], axis=1) == 0).sum(1)
    contacts = Contacts(array(base, np.float64), array(slope, np.float64), channel_of, first_node, widths, lengths)
    return contacts, *edges_of(batch.graph)


def in_parallel(function: Callable[..., None], costs: np.ndarray, *arguments: Any, threaded: bool = True) -> None:
    """Call ``function(first, last, *arguments)`` on runs of tasks of about equal cost, on torch's thread count."""
    threads = min(torch.get_num_threads(), len(costs)) if threaded else 1
    if threads == 1:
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

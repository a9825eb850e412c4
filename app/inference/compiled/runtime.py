"""Compiling the kernels, handing them their arrays, and spreading them over threads."""

import hashlib
import os
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from functools import cache, partial
from itertools import pairwise
from pathlib import Path
from typing import Any, NamedTuple

import numba
import numpy as np
import torch
from numba.core.registry import cpu_target
from torch import Tensor

from app.graph import Graph
from app.inference.compiled.lanes import WIDTH
from app.model.batch import Batch
from app.model.declared import ContactRates

# Infinities carry meaning here, and the order of products keeps float32 in range, so fast math keeps both.
_OPTIONS = {
    "cache": True,
    "nogil": True,
    "error_model": "numpy",
    "no_cfunc_wrapper": True,
    "fastmath": {"contract", "nsz"},
}
SOURCES = Path(__file__).parent  # of every kernel that a kernel in another file may call


def kernel(function: Callable[..., Any], **options: Any) -> Callable[..., Any]:
    """Compile on first use, and keep the result on disk.

    numba checks a cached kernel against its own file alone, though it holds the code of all that it calls. The
    cache's files are named after the function, so a digest of the sources in that name keeps stale code out.
    """
    sources = b"".join(path.read_bytes() for path in sorted(SOURCES.glob("*.py")))
    function.__qualname__ += "_" + hashlib.sha256(sources).hexdigest()[:12]
    return numba.njit(**_OPTIONS | options)(function)


def part(function: Callable[..., Any], **options: Any) -> Callable[..., Any]:
    """A kernel that only kernels call, and that allocates nothing, so it need not count references to arrays."""
    return kernel(function, _nrt=False, no_cpython_wrapper=True, **options)


def inlined(function: Callable[..., Any]) -> Callable[..., Any]:
    return part(function, forceinline=True)


@partial(kernel, no_cpython_wrapper=True)
def aligned(shape: tuple[int, ...], dtype: Any = np.float32) -> np.ndarray:
    """Zeros that start on a cache line, as lanes should."""
    size = 1
    for length in shape:
        size *= length
    spare = np.zeros(size + WIDTH, dtype)
    first = (-np.int64(spare.ctypes.data) % 64) // spare.itemsize
    return spare[first : first + size].reshape(shape)


cpu_target.target_context.refresh()  # numba would import most of itself in the first call, which is timed


def in_blocks(values: np.ndarray) -> np.ndarray:
    """The last axis as two, block and lane. Spare lanes hold 0."""
    *others, count = values.shape
    if count % WIDTH:
        padded = np.zeros((*others, count + -count % WIDTH), values.dtype)
        padded[..., :count] = values
        values = padded
    return np.ascontiguousarray(values).reshape(*others, -(-count // WIDTH), WIDTH)


unsigned: Any = np.uintp  # an index that cannot count from the end needs no check, so its loop can be vectorised

THREADED_SITES = 2**14  # nodes times particles; below this, waking a thread costs more than it saves

Targets = tuple[tuple[int, ...], ...]
"""Where each exit of each state leads. As a tuple its shape is known at compile time, so loops unroll."""


class Edges(NamedTuple):
    """Node i's edges are at ``first[i]:first[i + 1]``."""

    first: np.ndarray
    other: np.ndarray
    weight: np.ndarray


LINK = np.dtype([("other", np.int32), ("start", np.int32), ("stop", np.int32)])


class Links(NamedTuple):
    """Node i's links are at ``first[i]:first[i + 1]``. Each holds during the steps ``start:stop``."""

    first: np.ndarray
    each: np.ndarray  # link: a LINK
    weight: np.ndarray  # link channel


class Contacts(NamedTuple):
    """A declared model's rates on a batch. Without covariates, one row serves all nodes."""

    base: np.ndarray  # row state exit
    slope: np.ndarray  # row state exit channel
    state_of: np.ndarray  # channel: the state that feeds it; not decreasing
    entry: np.ndarray  # node: its first step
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


def contacts_of(rates: ContactRates, batch: Batch) -> Contacts:
    base, slope = (array(each if rates.has_covariates else each[None]) for each in rates.coefficients(batch))
    staggered = None if batch.links is None else batch.links.entry
    entry = np.zeros(batch.graph.num_nodes, np.int64) if staggered is None else array(staggered, np.int64)
    first_node = np.append(array(batch.graph.first_node, np.int64), batch.graph.num_nodes)
    widths = array(batch.group_widths)
    lengths = widths.shape[1] - (np.cumsum(widths[:, ::-1], axis=1) == 0).sum(1)
    return Contacts(base, slope, np.array(rates.contact_states, np.int64), entry, first_node, widths, lengths)


def links_of(rates: ContactRates, batch: Batch, *, outgoing: bool) -> Links:
    """The links out of each node, or into it."""
    links = batch.links
    if links is None:
        first, other, weight = edges_of(batch.graph)[outgoing]
        weight = weight[:, None].repeat(len(rates.channels), axis=1)
    else:
        order = links.orders[outgoing]
        own, other = array(links.index, np.int64)[:: 1 if outgoing else -1, order]
        first = np.searchsorted(own, np.arange(batch.graph.num_nodes + 1))
        weight = array(rates.link_weights(batch).T)[order]
    each = np.empty(len(other), LINK)
    each["other"], each["start"], each["stop"] = other, 0, batch.num_steps
    if links is not None and links.steps is not None:
        each["start"], each["stop"] = array(links.steps, np.int32)[:, order]
    return Links(first, each, weight)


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

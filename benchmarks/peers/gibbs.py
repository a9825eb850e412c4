"""Builds gibbs.c for this CPU and runs it on the product's own time grid."""

import ctypes
import subprocess
import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
from scipy import sparse

from app.inference.posterior import GroupPosterior
from app.model.batch import make_batch
from app.model.study import Group

RATES, INITIAL, NOISE = np.array([0.1, 1.0, 0.4, 0.05]), np.array([0.9, 0.1, 0.0]), 0.001


def build(folder: Path) -> ctypes.CDLL:
    source, library = Path(__file__).with_suffix(".c"), folder / "gibbs.so"
    flags = ["-O3", "-march=native", "-ffast-math", "-fPIC", "-c"]
    subprocess.run(["gcc", *flags, source, "-o", folder / "gibbs.o"], check=True)
    # Linked without fast math, which would change the floating-point mode of the whole process.
    subprocess.run(["gcc", "-shared", folder / "gibbs.o", "-o", library, "-lmvec", "-lm"], check=True)
    return ctypes.CDLL(str(library))


def run(
    library: ctypes.CDLL, groups: list[Group], step: float, sweeps: int, seed: int, threads: int = 1
) -> tuple[list[GroupPosterior], float]:
    """The posteriors, and the seconds spent in C: laying out its input and output is not counted."""
    calls, found = list[tuple](), []
    for index, group in enumerate(groups):
        batch, size = make_batch([group], step, 2), len(group.nodes)
        edges = sparse.csr_array((group.edge_weight, tuple(group.edge_index)), shape=(size, size), dtype=np.float32)
        marginals = np.zeros((size, 3, batch.num_steps + 1), np.float32)
        graph = edges.indptr.astype(np.int32), edges.indices.astype(np.int32), edges.data
        arrays = *graph, batch.group_widths.numpy(), batch.results.numpy(), RATES, INITIAL
        schedule = sweeps, max(1, sweeps // 5), ctypes.c_uint64(seed * len(groups) + index)
        arguments = size, batch.num_steps, *(each.ctypes for each in arrays), ctypes.c_double(NOISE), *schedule
        calls.append((*arguments, marginals.ctypes))
        found.append((group, marginals, batch.report_positions[0]))
    with ThreadPoolExecutor(threads) as pool:
        started = time.perf_counter()
        calls.sort(key=lambda call: call[0])  # by size, so that the threads get equal work
        list(pool.map(lambda first: [library.sample(*call) for call in calls[first::threads]], range(threads)))
        seconds = time.perf_counter() - started
    return [GroupPosterior(group, each[..., at].transpose(2, 0, 1), 0.0) for group, each, at in found], seconds

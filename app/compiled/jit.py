"""Compiling the kernels."""

import hashlib
from collections.abc import Callable
from functools import cache, partial
from pathlib import Path
from typing import Any

import numba
import numpy as np
from numba.core.registry import cpu_target

from app.compiled.lanes import WIDTH

# Infinities carry meaning here, and the order of products keeps float32 in range, so fast math keeps both.
_OPTIONS = {
    "cache": True,
    "nogil": True,
    "error_model": "numpy",
    "no_cfunc_wrapper": True,
    "fastmath": {"contract", "nsz"},
}
SOURCES = Path(__file__).parent  # a kernel may call those of this folder and of its own


def kernel(function: Callable[..., Any], **options: Any) -> Callable[..., Any]:
    """Compile on first use, and keep the result on disk.

    numba checks a cached kernel against its own file alone, though it holds the code of all that it calls. The
    cache's files are named after the function, so a digest of the sources in that name keeps stale code out.
    """
    function.__qualname__ += "_" + _digest(SOURCES, Path(function.__code__.co_filename).parent)
    return numba.njit(**_OPTIONS | options)(function)


@cache
def _digest(*folders: Path) -> str:
    sources = (path.read_bytes() for folder in folders for path in sorted(folder.glob("*.py")))
    return hashlib.sha256(b"".join(sources)).hexdigest()[:12]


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


unsigned: Any = np.uintp  # an index that cannot count from the end needs no check, so its loop can be vectorised

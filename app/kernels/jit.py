"""Compiling the kernels."""

import hashlib
from collections.abc import Callable
from functools import cache
from pathlib import Path
from typing import Any

import numba
import numpy as np
from numba.core.registry import cpu_target
from numba.extending import register_jitable

# Infinities carry meaning here, and the order of products keeps float32 in range, so fast math keeps both.
_OPTIONS = {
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
    return numba.njit(cache=True, **_OPTIONS | options)(function)


@cache
def _digest(*folders: Path) -> str:
    sources = (path.read_bytes() for folder in folders for path in sorted(folder.glob("*.py")))
    return hashlib.sha256(b"".join(sources)).hexdigest()[:12]


def part(function: Callable[..., Any], **options: Any) -> Callable[..., Any]:
    """A function that only kernels call, and that allocates nothing, so it need not count references to arrays.

    Under `numba.njit` it would be compiled anew for each constant that it is called with.
    """
    return register_jitable(**_OPTIONS | {"_nrt": False} | options)(function)


def allocating(function: Callable[..., Any]) -> Callable[..., Any]:
    """A part that returns new arrays."""
    return part(function, _nrt=True)


def inlined(function: Callable[..., Any]) -> Callable[..., Any]:
    """A part that is copied into each caller, so that its arrays are not passed field by field."""
    return part(function, forceinline=True)


cpu_target.target_context.refresh()  # numba would import most of itself in the first call, which is timed


unsigned: Any = np.uintp  # an index that cannot count from the end needs no check, so its loop can be vectorised

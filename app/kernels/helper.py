"""Compiling a kernel in a second process, for numba holds one lock for all the threads of this one."""

import atexit
import pickle
import subprocess
import sys
from collections.abc import Sequence
from contextlib import suppress
from importlib import import_module
from typing import Any

from app.common.environment import child_variables

_helpers: dict[Any, subprocess.Popen] = {}  # by kernel


def compile_ahead(kernel: Any, arguments: Sequence[object]) -> bool:
    """Start to put such a kernel on the disk, and say so, unless it is there. Should that fail, its first call does."""
    wait_for(kernel)
    signature, cache = tuple(map(kernel.typeof_pyval, arguments)), kernel._cache
    key = cache._index_key(signature, kernel.targetctx.codegen())
    if signature in kernel.overloads or key in cache._cache_file._load_index():
        return False
    quiet: Any = {"stdout": subprocess.DEVNULL, "stderr": subprocess.DEVNULL}
    line = sys.executable, "-m", __name__, kernel.py_func.__module__, kernel.py_func.__name__
    with suppress(OSError):
        _helpers[kernel] = helper = subprocess.Popen(line, stdin=subprocess.PIPE, env=child_variables(), **quiet)
        assert helper.stdin is not None
        with helper.stdin:
            pickle.dump(signature, helper.stdin)
        return True
    return False


def wait_for(kernel: Any) -> None:
    """Before a call, which would else compile it a second time."""
    if kernel in _helpers:
        _helpers[kernel].wait()


@atexit.register
def _dismiss() -> None:
    for helper in _helpers.values():
        helper.kill()
        helper.wait()


if __name__ == "__main__":
    import gc

    gc.disable()
    getattr(import_module(sys.argv[1]), sys.argv[2]).compile(pickle.load(sys.stdin.buffer))

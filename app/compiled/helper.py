"""Compiling a kernel in a second process, for numba holds one lock for all the threads of this one."""

import pickle
import subprocess
import sys
from collections.abc import Callable, Sequence
from contextlib import suppress
from importlib import import_module
from typing import Any

from app.environment import child_variables


def compile_beside(kernel: Any, arguments: Sequence[object], other_work: Callable[[], object]) -> None:
    """If the disk has no such kernel yet, put it there during `other_work`. Should that fail, its first call does."""
    signature, cache = tuple(map(kernel.typeof_pyval, arguments)), kernel._cache
    key = cache._index_key(signature, kernel.targetctx.codegen())
    if signature in kernel.overloads or key in cache._cache_file._load_index():
        return
    quiet: Any = {"stdout": subprocess.DEVNULL, "stderr": subprocess.DEVNULL}
    line = sys.executable, "-m", __name__, kernel.py_func.__module__, kernel.py_func.__name__
    with suppress(OSError), subprocess.Popen(line, stdin=subprocess.PIPE, env=child_variables(), **quiet) as helper:
        assert helper.stdin is not None
        try:
            pickle.dump(signature, helper.stdin)
            helper.stdin.close()
            other_work()
            helper.wait()
        finally:
            helper.kill()


if __name__ == "__main__":
    import gc

    gc.disable()
    getattr(import_module(sys.argv[1]), sys.argv[2]).compile(pickle.load(sys.stdin.buffer))

"""A command's output: a reader that goes away cannot end the command, and a long silence is explained."""

import gc
import os
import sys
import threading
import time
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from types import FrameType
from typing import Any, TextIO

FEW_COLLECTIONS = 20_000  # new objects between two: Python's default of 700 suits smaller heaps than torch's
FIRST_SILENCE, LONGEST_SILENCE = 4.0, 30.0  # seconds; each report of one phase doubles the wait
# What the command is doing, by the modules on its stack. The first that is found there counts.
PHASES = {
    "numba.core.compiler": "Compiling kernels, once for each shape of model",
    "importlib._bootstrap": "Loading libraries",
    "app.model.gillespie": "Simulating",
    "app.runs.uncertainty": "Finding the intervals",
    "app.inference.gibbs.integral": "Integrating the log-likelihood",
    "app.inference.smc.likelihood_error": "Finding the likelihood's Monte Carlo error",
    "app.reports": "Writing the results",
    "app.runs.assessment": "Sampling histories and checking the results",
    "app.runs.training": "Training",
    "app.inference": "Inferring the states",
    "datamodules": "Reading the data",
}


def tell(notes: Sequence[str], warnings: Sequence[str] = ()) -> None:
    for note in notes:
        print(f"Note: {note}", file=sys.stderr)
    for warning in warnings:
        print(f"Warning: {warning}", file=sys.stderr)


class Guarded:
    """A stream that falls silent once it cannot be written to, as when `| head` has seen enough."""

    def __init__(self, stream: TextIO) -> None:
        self._stream, self.last_write, self.line_is_open = stream, time.monotonic(), False

    def __getattr__(self, name: str) -> Any:
        return getattr(self._stream, name)

    def write(self, text: str) -> int:
        if text:
            self.last_write, self.line_is_open = time.monotonic(), not text.endswith("\n")
        try:
            return self._stream.write(text)
        except OSError:
            self._discard()
            return len(text)

    def flush(self) -> None:
        try:
            self._stream.flush()
        except OSError:
            self._discard()

    def _discard(self) -> None:
        # The descriptor itself is replaced, for what is still buffered and for the processes started from now on.
        with suppress(OSError, ValueError), open(os.devnull, "wb") as nowhere:
            os.dup2(nowhere.fileno(), self._stream.fileno())


@contextmanager
def guarded_output() -> Iterator[None]:
    before = sys.stdout, sys.stderr
    guards: Any = [stream and Guarded(stream) for stream in before]  # a closed descriptor has no stream
    sys.stdout, sys.stderr = guards
    try:
        yield
    finally:
        for guard in filter(None, guards):
            guard.flush()
        sys.stdout, sys.stderr = before


@contextmanager
def whole_process() -> Iterator[None]:
    """For a command that has the process to itself."""
    gc.set_threshold(FEW_COLLECTIONS)
    try:
        with guarded_output():
            yield
    finally:
        gc.freeze()  # or Python would search all that the libraries made, several times, on its way out


@contextmanager
def loading_libraries() -> Iterator[None]:
    """What they make lives as long as a command, so its collections need never look at it."""
    if is_whole_process():
        gc.disable()
    try:
        yield
    finally:
        if is_whole_process():
            gc.freeze()
            gc.enable()


def is_whole_process() -> bool:
    return isinstance(sys.stderr, Guarded)


@contextmanager
def showing_progress() -> Iterator[None]:
    """Within `guarded_output`: name the phase whenever nothing has been printed for a while, and no bar is showing."""
    stream, worker, done, started = sys.stderr, threading.get_ident(), threading.Event(), time.monotonic()

    def watch(stream: Guarded) -> None:
        wait, shown = FIRST_SILENCE, ""
        while not done.wait(FIRST_SILENCE / 8):
            phase, now = phase_of(sys._current_frames().get(worker)), time.monotonic()
            if now - stream.last_write > (wait if phase == shown else FIRST_SILENCE) and not stream.line_is_open:
                wait, shown = min(2 * (wait if phase == shown else FIRST_SILENCE), LONGEST_SILENCE), phase
                stream.write(f"[{now - started:.0f} s] {phase} ...\n")
                stream.flush()

    if isinstance(stream, Guarded) and os.environ.get("RANK", os.environ.get("SLURM_PROCID", "0")) == "0":
        threading.Thread(target=watch, args=(stream,), daemon=True).start()
    try:
        yield
    finally:
        done.set()


def phase_of(frame: FrameType | None) -> str:
    modules = []
    while frame is not None:
        modules.append(str(frame.f_globals.get("__name__")))
        frame = frame.f_back
    found = (phase for prefix, phase in PHASES.items() if any(module.startswith(prefix) for module in modules))
    return next(found, "Working")

"""A command's output: a reader that goes away cannot end the command."""

import gc
import os
import sys
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from typing import Any, TextIO

FEW_COLLECTIONS = 20_000  # new objects between two: Python's default of 700 suits smaller heaps than torch's


def tell(notes: Sequence[str], warnings: Sequence[str] = ()) -> None:
    for note in notes:
        print(f"Note: {note}", file=sys.stderr)
    for warning in warnings:
        print(f"Warning: {warning}", file=sys.stderr)


class Guarded:
    """A stream that falls silent once it cannot be written to, as when `| head` has seen enough."""

    def __init__(self, stream: TextIO) -> None:
        self._stream = stream

    def __getattr__(self, name: str) -> Any:
        return getattr(self._stream, name)

    def write(self, text: str) -> int:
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
def whole_process() -> Iterator[None]:
    """For a command that has the process to itself: its streams are guarded, and its garbage is seldom collected."""
    gc.set_threshold(FEW_COLLECTIONS)
    before = sys.stdout, sys.stderr
    guards: Any = [stream and Guarded(stream) for stream in before]  # a closed descriptor has no stream
    sys.stdout, sys.stderr = guards
    try:
        yield
    finally:
        for guard in filter(None, guards):
            guard.flush()
        sys.stdout, sys.stderr = before
        gc.freeze()  # or Python would search all that the libraries made, several times, on its way out


@contextmanager
def loading_libraries() -> Iterator[None]:
    """What they make lives as long as a command, so its collections need never look at it."""
    if whole := isinstance(sys.stderr, Guarded):  # the command has the process to itself
        gc.disable()
    try:
        yield
    finally:
        if whole:
            gc.freeze()
            gc.enable()

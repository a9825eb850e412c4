"""Stopping on a signal without losing work."""

import signal
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager
from types import FrameType

# SIGUSR1 is the usual warning from SLURM, and SIGHUP a closed terminal.
STOPPING = [getattr(signal, name) for name in ("SIGINT", "SIGTERM", "SIGUSR1", "SIGHUP") if hasattr(signal, name)]
REPEAT_SECONDS = 1.0  # a launcher may pass on a Ctrl-C that has already arrived


class Stopped(SystemExit):
    """Ends the process as a shell reports a signal, and with it any loop over runs."""

    def __init__(self, number: int) -> None:
        super().__init__(128 + number)
        self.name = signal.Signals(number).name


class Signals:
    """While `deferring`, a signal is only noted in `received`. Otherwise, and on a second Ctrl-C, it stops the run."""

    def __init__(self) -> None:
        self.deferring = False
        self.received = 0
        self._first_at = 0.0

    @contextmanager
    def installed(self) -> Iterator[None]:
        ours = threading.current_thread() is threading.main_thread()
        # Under nohup, a closed terminal must stay ignored.
        ignored = [n for n in STOPPING if n.name == "SIGHUP" and signal.getsignal(n) == signal.SIG_IGN]
        before = {number: signal.signal(number, self._handle) for number in STOPPING if ours and number not in ignored}
        try:
            yield
        finally:
            for number, handler in before.items():
                signal.signal(number, signal.SIG_DFL if handler is None else handler)

    def _handle(self, number: int, frame: FrameType | None) -> None:
        if not self.received:
            self.received = number
            self._first_at = time.monotonic()
            if not self.deferring:
                raise Stopped(number)
        elif number == signal.SIGINT and time.monotonic() - self._first_at > REPEAT_SECONDS:
            raise Stopped(number)

"""Offline logging from a second process. Loading W&B and drawing its picture take as long as a small fit."""

import pickle
import subprocess
import sys
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from typing import Any

from app.common.environment import child_variables, is_launched
from app.training.wandb_choices import read_choices
from app.training.wandb_run import Pictures, warn


class Courier:
    """It has the methods of `WandbRun`, and passes each call on to one."""

    def __init__(self) -> None:
        command = [sys.executable, "-m", "app.training.wandb_run"]
        self.process = subprocess.Popen(command, stdin=subprocess.PIPE, env=child_variables(), start_new_session=True)
        self.used = self.working = False

    def start(self, attempts: list[dict[str, Any]], options: dict[str, Any]) -> None:
        self.used = self.working = True
        self._send("start", attempts, options)

    def log(self, figures: dict[str, float]) -> None:
        self._send("log", figures)

    def show(self, pictures: Pictures) -> None:
        self._send("show", pictures)

    def close(self, failed: bool) -> None:
        """Returns once all is on disk."""
        self._send("close", failed)
        self.working = False
        with suppress(OSError), self.process:  # which closes its input, and waits
            pass

    def _send(self, method: str, *arguments: Any) -> None:
        assert self.process.stdin is not None
        try:
            if self.working:
                self.process.stdin.write(pickle.dumps((method, arguments)))
                self.process.stdin.flush()
        except OSError as error:
            self.working = False
            warn("failed, and is off for the rest of this run", error)


@contextmanager
def courier_for(mode: str) -> Iterator[Courier | None]:
    """One, if this process will log offline. Online, W&B records the program that starts it, so that must be ours."""
    choices, courier = read_choices(), None
    if choices.modes(mode) == ["offline"] and not is_launched():
        with suppress(OSError):  # the run can do it itself
            courier = Courier()
    try:
        yield courier
    finally:
        if courier is not None:
            if not courier.used:
                courier.process.kill()
            courier.close(failed=True)

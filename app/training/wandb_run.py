"""A run in W&B, whose failures never end ours. As a program, it is the other end of a `Courier`."""

from __future__ import annotations

import os
import pickle
import signal
import sys
from collections.abc import Callable, Mapping
from contextlib import suppress
from importlib import import_module
from pathlib import Path
from typing import TYPE_CHECKING, Any

from app.common.environment import find_room_for_wandb
from app.training.signals import STOPPING

if TYPE_CHECKING:
    from wandb import Run

# Each family of figures, and the figure that it is drawn against.
AXES = {
    "sleep": "sleep/batch",
    "wake": "wake/batch",
    "parameters": "wake/batch",
    "truth": "wake/batch",
    "evaluation": "evaluation/round",
    "ess_over_time": "ess_over_time/time",
}
Pictures = Mapping[str, Path | Callable[[], Path]]  # a function draws one that only W&B needs


class WandbRun:
    def __init__(self) -> None:
        self.run: Run | None = None
        self.working = False

    def start(self, attempts: list[dict[str, Any]], options: dict[str, Any]) -> None:
        """With the first of these settings that works."""
        for settings in attempts:
            try:
                wandb = _imported(settings["mode"])
                self.run = wandb.init(settings=wandb.Settings(**settings), **options)
                for family, axis in AXES.items():
                    self.run.define_metric(f"{family}/*", step_metric=axis)
                self.working = True
                return
            except Exception as error:
                warn(f"could not start {settings['mode']}", error)

    def log(self, figures: dict[str, float]) -> None:
        self._try(lambda run: run.log(figures))

    def show(self, pictures: Pictures) -> None:
        def show(run: Run) -> None:
            from wandb import Image

            for name, picture in pictures.items():
                run.log({name: [Image(str(picture() if callable(picture) else picture))]})

        self._try(show)

    def close(self, failed: bool) -> None:
        self._try(lambda run: run.finish(exit_code=int(failed)))
        if self.run is not None and not self.working:
            with suppress(Exception):  # the user has been told once already
                self.run.finish(exit_code=1)
        self.run = None

    def _try(self, action: Callable[[Run], Any]) -> None:
        if self.run is not None and self.working:
            try:
                action(self.run)
            except Exception as error:
                self.working = False
                warn("failed, and is off for the rest of this run", error)


def warn(what: str, error: Exception) -> None:
    cause = str(error).partition("\n")[0] or type(error).__name__
    print(f"Note: W&B {what} ({cause}). The run goes on, with its figures in history.csv.", file=sys.stderr)


def _imported(mode: str) -> Any:
    if mode == "offline":
        os.environ["WANDB_ERROR_REPORTING"] = "false"
    find_room_for_wandb()
    return import_module("wandb")


def _serve() -> None:
    """It ends when its input does, so a signal to the whole job leaves it time for the run's last figures."""
    for number in STOPPING:
        signal.signal(number, signal.SIG_IGN)
    with suppress(Exception):  # while the run is still loading torch; `start` reports a failure
        _imported("offline")
        # The first picture would load these, at the end of the run, when the user is waiting.
        for name in ("wandb.apis.public", "matplotlib.figure", "matplotlib.backends.backend_agg", "pandas"):
            import_module(name)
    run = WandbRun()
    with suppress(EOFError, pickle.UnpicklingError):
        while True:
            method, arguments = pickle.load(sys.stdin.buffer)
            getattr(run, method)(*arguments)
    run.close(failed=True)  # if it is still open, the run was killed


if __name__ == "__main__":
    from app.config.terminal import whole_process

    with whole_process():
        _serve()

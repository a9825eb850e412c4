"""Where a run's figures go: W&B, and a CSV file in its folder. A failure of W&B never ends the run."""

from __future__ import annotations

import math
import os
import secrets
import sys
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import TYPE_CHECKING, Any

from app.config.schema import WandbOptions
from app.environment import find_room_for_wandb
from app.training.history import HistoryFile
from app.training.wandb_choices import Choices, read_choices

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
START_SECONDS, FINISH_SECONDS = 30, 20  # the longest waits for the service; what is not sent stays on disk


class Tracker:
    """Figures are named ``sleep/...``, ``wake/...`` and so on; each family has its own axis in W&B."""

    def __init__(self, folder: Path, mode: str, run_id: str, config: dict[str, Any], **names: str | None) -> None:
        self.history = HistoryFile(folder / "history.csv")
        self.run: Run | None = None
        self.working = False
        if mode == "disabled":
            return
        choices = read_choices()
        defaults = {"project": WandbOptions().project, "entity": None, "name": folder.name}
        names = {key: choices.name(key, names.get(key), default) for key, default in defaults.items()}
        resumed = self.history.path.exists() or any(folder.glob(f"wandb/*-{run_id}*"))
        for attempt in _modes(mode, choices):
            try:
                settings = _settings(attempt, choices, resumed)
                self.run, self.working = _start(folder, attempt, run_id, config, names, settings), True
                break
            except Exception as error:
                _warn(f"could not start {attempt}", error)

    def log(self, figures: dict[str, float], iteration: int) -> None:
        figures = {name: value for name, value in figures.items() if math.isfinite(value)}
        self.history.add(figures, iteration)
        self.send(figures)

    def send(self, figures: dict[str, float]) -> None:
        """To W&B alone."""
        self._try(lambda run: run.log(figures))

    def log_images(self, images: dict[str, Path]) -> None:
        def log(run: Run) -> None:
            from wandb import Image

            for name, path in images.items():
                run.log({name: [Image(str(path))]})

        self._try(log)

    def close(self, failed: bool = False) -> None:
        self._try(lambda run: run.finish(exit_code=int(failed)))
        if self.run is not None and not self.working:
            with suppress(Exception):  # the user has been told once already
                self.run.finish(exit_code=1)

    def _try(self, action: Callable[[Run], Any]) -> None:
        if self.run is not None and self.working:
            try:
                action(self.run)
            except Exception as error:
                self.working = False
                _warn("failed, and is off for the rest of this run", error)


def new_run_id() -> str:
    """A sweep's agent chooses the id itself."""
    return ("WANDB_SWEEP_ID" in os.environ and os.environ.get("WANDB_RUN_ID")) or secrets.token_hex(6)


def _modes(mode: str, choices: Choices) -> list[str]:
    """What to try, in order. An opt-out holds even against `wandb.mode=online`, as a config may be somebody else's."""
    if mode == "offline":
        return ["offline"]
    if choices.mode != "online":
        if mode == "online" or (choices.logged_in and not choices.source.startswith("WANDB_")):
            print(f"Note: W&B is {choices.mode} because of {choices.source}. Nothing is uploaded.", file=sys.stderr)
        return ["offline"] if choices.mode == "offline" else []
    if choices.logged_in:
        return ["online", "offline"]
    if mode == "online":
        print("Note: W&B has no login here, so it logs offline. Run `wandb login`, then `wandb sync`.", file=sys.stderr)
    return ["offline"]


def _settings(mode: str, choices: Choices, resumed: bool) -> dict[str, Any]:
    """Each of these overrules the user's own setting, so none of them may switch on what can be opted out of."""
    settings: dict[str, Any] = {"mode": mode, "console": "off", "reinit": "create_new", **choices.opt_outs}
    if mode == "online":
        server = {"base_url": choices.settings["base_url"]} if "base_url" in choices.settings else {}
        return settings | server | {"resume": "allow", "init_timeout": START_SECONDS, "finish_timeout": FINISH_SECONDS}
    # The system statistics ask a cloud metadata address, even offline.
    settings |= dict.fromkeys(("x_disable_stats", "x_disable_meta", "x_disable_machine_info", "silent"), True)
    return settings | ({"resume": "allow"} if resumed else {})  # so that `wandb sync` adds to the earlier part


def _warn(what: str, error: Exception) -> None:
    cause = str(error).partition("\n")[0] or type(error).__name__
    print(f"Note: W&B {what} ({cause}). The run goes on, with its figures in history.csv.", file=sys.stderr)


def _start(
    folder: Path, mode: str, run_id: str, config: dict[str, Any], names: dict[str, Any], settings: dict[str, Any]
) -> Run:
    if mode == "offline":
        os.environ["WANDB_ERROR_REPORTING"] = "false"
    find_room_for_wandb()
    import wandb

    run = wandb.init(dir=folder, id=run_id, config=config, settings=wandb.Settings(**settings), **names)
    for family, axis in AXES.items():
        run.define_metric(f"{family}/*", step_metric=axis)
    return run

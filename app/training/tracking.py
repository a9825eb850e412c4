"""Where a run's figures go: W&B, and a CSV file in its folder. A failure of W&B never ends the run."""

import math
import os
import secrets
import sys
from pathlib import Path
from typing import Any

from app.config.schema import WandbOptions
from app.training.courier import Courier
from app.training.history import HistoryFile
from app.training.wandb_choices import Choices, read_choices
from app.training.wandb_run import WandbRun

START_SECONDS, FINISH_SECONDS = 30, 20  # the longest waits for the service; what is not sent stays on disk


class Tracker:
    """Figures are named ``sleep/...``, ``wake/...`` and so on; each family has its own axis in W&B."""

    def __init__(
        self,
        folder: Path,
        mode: str,
        run_id: str,
        config: dict[str, Any],
        courier: Courier | None = None,
        **names: str | None,
    ) -> None:
        self.history = HistoryFile(folder / "history.csv")
        self.wandb: WandbRun | Courier = WandbRun()
        if mode == "disabled":
            return
        choices = read_choices()
        _explain(mode, choices)
        defaults = {"project": WandbOptions().project, "entity": None, "name": folder.name}
        names = {key: choices.name(key, names.get(key), default) for key, default in defaults.items()}
        resumed = self.history.path.exists() or any(folder.glob(f"wandb/*-{run_id}*"))
        if courier is not None and choices.modes(mode) == ["offline"]:
            self.wandb = courier
        attempts = [_settings(attempt, choices, resumed) for attempt in choices.modes(mode)]
        self.wandb.start(attempts, {"dir": folder, "id": run_id, "config": config, **names})

    def log(self, figures: dict[str, float], iteration: int) -> None:
        figures = {name: value for name, value in figures.items() if math.isfinite(value)}
        self.history.add(figures, iteration)
        self.wandb.log(figures)


def new_run_id() -> str:
    """A sweep's agent chooses the id itself."""
    return ("WANDB_SWEEP_ID" in os.environ and os.environ.get("WANDB_RUN_ID")) or secrets.token_hex(6)


def _explain(mode: str, choices: Choices) -> None:
    """Why less is uploaded than the user may expect."""
    if mode != "offline" and choices.mode != "online":
        if mode == "online" or (choices.logged_in and not choices.source.startswith("WANDB_")):
            print(f"Note: W&B is {choices.mode} because of {choices.source}. Nothing is uploaded.", file=sys.stderr)
    elif mode == "online" and not choices.logged_in:
        print("Note: W&B has no login here, so it logs offline. Run `wandb login`, then `wandb sync`.", file=sys.stderr)


def _settings(mode: str, choices: Choices, resumed: bool) -> dict[str, Any]:
    """Each of these overrules the user's own setting, so none of them may switch on what can be opted out of."""
    settings: dict[str, Any] = {"mode": mode, "console": "off", "reinit": "create_new", **choices.opt_outs}
    if mode == "online":
        server = {"base_url": choices.settings["base_url"]} if "base_url" in choices.settings else {}
        return settings | server | {"resume": "allow", "init_timeout": START_SECONDS, "finish_timeout": FINISH_SECONDS}
    # The system statistics ask a cloud metadata address, even offline.
    settings |= dict.fromkeys(("x_disable_stats", "x_disable_meta", "x_disable_machine_info", "silent"), True)
    return settings | ({"resume": "allow"} if resumed else {})  # so that `wandb sync` adds to the earlier part

"""A command's W&B logger. A failure of W&B never ends the run."""

import os
import secrets
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from lightning.pytorch.loggers import WandbLogger

from app.common.environment import find_room_for_wandb
from app.config.schema import Config, WandbOptions
from app.config.terminal import tell
from app.training.wandb_choices import Choices, read_choices, uploaded_config

# Each family of figures, and the figure that it is drawn against.
AXES = {
    "sleep": "sleep/batch",
    "wake": "wake/batch",
    "parameters": "wake/batch",
    "truth": "wake/batch",
    "evaluation": "evaluation/round",
    "responses": "responses/n",
    "ess_over_time": "ess_over_time/time",
}


class ForgivingWandbLogger(WandbLogger):
    """After its first failure it says so, and logs no more."""

    working = True

    def log_metrics(self, metrics: Mapping[str, float], step: int | None = None) -> None:
        with self.forgiving():
            if self.working:
                super().log_metrics(metrics, step)

    @contextmanager
    def forgiving(self) -> Iterator[None]:
        try:
            yield
        except Exception as error:
            if self.working:
                _warn("failed, and is off for the rest of this run", error)
            self.working = False

    def close(self, failed: bool) -> None:
        with self.forgiving():
            self.experiment.finish(exit_code=int(failed or not self.working))


def start_wandb(config: Config, folder: Path, run_id: str) -> ForgivingWandbLogger | None:
    """In the first mode that the user's choices allow and that works, if any does."""
    options = config.wandb
    choices = read_choices()
    if options.mode != "disabled":
        _explain(options.mode, choices)
    # A folder's name may say what the user's data are of.
    defaults = {"project": WandbOptions.project, "entity": None, "name": folder.name if config.out is None else None}
    names: dict[str, Any] = {key: choices.name(key, getattr(options, key), usual) for key, usual in defaults.items()}
    resumed = any(folder.glob(f"wandb/*-{run_id}*"))
    for mode in choices.modes(options.mode):
        if mode == "offline":
            os.environ["WANDB_ERROR_REPORTING"] = "false"
        find_room_for_wandb()
        try:
            import wandb

            settings = wandb.Settings(**_settings(mode, choices, resumed))
            run = wandb.init(dir=folder, id=run_id, config=uploaded_config(config), settings=settings, **names)
            for family, axis in AXES.items():
                run.define_metric(f"{family}/*", step_metric=axis)
            return ForgivingWandbLogger(experiment=run)
        except Exception as error:
            _warn(f"could not start {mode}", error)
    return None


def new_run_id() -> str:
    """A sweep's agent chooses the id itself."""
    return ("WANDB_SWEEP_ID" in os.environ and os.environ.get("WANDB_RUN_ID")) or secrets.token_hex(6)


def _explain(mode: str, choices: Choices) -> None:
    """Why less is uploaded than the user may expect."""
    if mode != "offline" and choices.mode != "online":
        if mode == "online" or (choices.logged_in and not choices.source.startswith("WANDB_")):
            tell([f"W&B is {choices.mode} because of {choices.source}. Nothing is uploaded."])
    elif mode == "online" and not choices.logged_in:
        tell(["W&B has no login here, so it logs offline. Run `wandb login`, then `wandb sync`."])


def _settings(mode: str, choices: Choices, resumed: bool) -> dict[str, Any]:
    """Each of these overrules the user's own setting, so none of them may switch on what can be opted out of."""
    # W&B's metadata would hold the command line and the working folder, and so the paths of the data.
    settings: dict[str, Any] = {"mode": mode, "console": "off", "reinit": "create_new", "x_disable_meta": True}
    settings |= choices.opt_outs
    if mode == "online":
        server = {"base_url": choices.settings["base_url"]} if "base_url" in choices.settings else {}
        return settings | server | {"resume": "allow", "init_timeout": 30, "finish_timeout": 20}
    # The system statistics ask a cloud metadata address, even offline.
    settings |= dict.fromkeys(("x_disable_stats", "x_disable_machine_info", "silent"), True)
    return settings | ({"resume": "allow"} if resumed else {})  # so that `wandb sync` adds to the earlier part


def _warn(what: str, error: Exception) -> None:
    cause = str(error).partition("\n")[0] or type(error).__name__
    tell([f"W&B {what} ({cause}). The run goes on, with its figures in history.csv."])

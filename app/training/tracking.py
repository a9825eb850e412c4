"""Where a run's figures go: W&B, and a CSV file in its folder. A failure of W&B never ends the run."""

from __future__ import annotations

import configparser
import math
import netrc
import os
import secrets
import sys
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import TYPE_CHECKING, Any
from urllib.parse import urlsplit

from app.training.history import HistoryFile

if TYPE_CHECKING:
    from lightning.pytorch.loggers import WandbLogger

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
        self.logger: WandbLogger | None = None
        self.working = False
        for attempt in _modes(mode):
            try:
                self.logger, self.working = _wandb_logger(folder, attempt, run_id, config, names), True
                break
            except Exception as error:
                _warn(f"could not start {attempt}", error)

    def log(self, figures: dict[str, float], iteration: int) -> None:
        figures = {name: value for name, value in figures.items() if math.isfinite(value)}
        self.history.add(figures, iteration)
        self.send(figures)

    def send(self, figures: dict[str, float]) -> None:
        """To W&B alone."""
        self._try(lambda logger: logger.log_metrics(figures))

    def log_images(self, images: dict[str, Path]) -> None:
        def log(logger: WandbLogger) -> None:
            for name, path in images.items():
                logger.log_image(name, [str(path)])

        self._try(log)

    def close(self, failed: bool = False) -> None:
        self._try(lambda logger: logger.experiment.finish(exit_code=int(failed)))
        if self.logger is not None and not self.working:
            with suppress(Exception):  # the user has been told once already
                self.logger.experiment.finish(exit_code=1)

    def _try(self, action: Callable[[WandbLogger], Any]) -> None:
        if self.logger is not None and self.working:
            try:
                action(self.logger)
            except Exception as error:
                self.working = False
                _warn("failed, and is off for the rest of this run", error)


def new_run_id() -> str:
    """A sweep's agent chooses the id itself."""
    return ("WANDB_SWEEP_ID" in os.environ and os.environ.get("WANDB_RUN_ID")) or secrets.token_hex(6)


def logged_in() -> bool:
    """Look for a login on this machine. `wandb.login` would prompt, or wait for the network."""
    if os.environ.get("WANDB_API_KEY") or os.environ.get("WANDB_IDENTITY_TOKEN_FILE"):
        return True
    settings = configparser.ConfigParser()
    try:
        settings.read(Path(os.environ.get("WANDB_CONFIG_DIR", Path.home() / ".config" / "wandb")) / "settings")
        if settings.get("default", "api_key", fallback=None):
            return True
        address = os.environ.get("WANDB_BASE_URL") or settings.get("default", "base_url", fallback="//api.wandb.ai")
        return urlsplit(address).netloc in netrc.netrc(os.environ.get("NETRC")).hosts
    except (OSError, UnicodeError, netrc.NetrcParseError, configparser.Error):
        return False


def _modes(mode: str) -> list[str]:
    """What to try, in order."""
    wanted = (os.environ.get("WANDB_MODE") or "online") if mode == "auto" else mode
    if wanted == "disabled":
        return []
    if wanted == "online" and logged_in():
        return ["online", "offline"]
    if mode == "online":
        print("Note: W&B has no login here, so it logs offline. Run `wandb login`, then `wandb sync`.", file=sys.stderr)
    return ["offline"]


def _warn(what: str, error: Exception) -> None:
    cause = str(error).partition("\n")[0] or type(error).__name__
    print(f"Note: W&B {what} ({cause}). The run goes on, with its figures in history.csv.", file=sys.stderr)


def _wandb_logger(folder: Path, mode: str, run_id: str, config: dict[str, Any], names: dict[str, Any]) -> WandbLogger:
    offline = mode == "offline"
    if offline:
        os.environ["WANDB_ERROR_REPORTING"] = "false"
    import wandb
    from lightning.pytorch.loggers import WandbLogger

    # The system statistics ask a cloud metadata address, even offline.
    settings: dict[str, Any] = dict.fromkeys(("x_disable_stats", "x_disable_meta", "x_disable_machine_info"), offline)
    settings |= {"mode": mode, "silent": offline, "console": "off", "reinit": "create_new"}
    if not offline:
        settings |= {"resume": "allow", "init_timeout": START_SECONDS, "finish_timeout": FINISH_SECONDS}
    run = wandb.init(dir=folder, id=run_id, config=config, settings=wandb.Settings(**settings), **names)
    for family, axis in AXES.items():
        run.define_metric(f"{family}/*", step_metric=axis)
    return WandbLogger(experiment=run)

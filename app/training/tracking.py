"""Where a run's figures go: W&B, and a CSV file in its folder."""

import configparser
import csv
import math
import netrc
import os
from pathlib import Path
from typing import Any
from urllib.parse import urlsplit

from lightning.pytorch.loggers import WandbLogger


class Tracker:
    """Figures are named ``sleep/...``, ``wake/...`` and so on; each family has its own axis in W&B."""

    def __init__(self, folder: Path, mode: str, run_id: str, config: dict[str, Any], **names: str | None) -> None:
        self.history = folder / "history.csv"
        mode = ("online" if logged_in() else "offline") if mode == "auto" else mode
        self.logger = None if mode == "disabled" else _wandb_logger(folder, mode, run_id, config, names)

    def log(self, figures: dict[str, float], iteration: int) -> None:
        figures = {name: value for name, value in figures.items() if math.isfinite(value)}
        new = not self.history.exists()
        with self.history.open("a", newline="") as file:
            rows = [(iteration, name, f"{value:.8g}") for name, value in figures.items()]
            csv.writer(file).writerows([("iteration", "name", "value"), *rows] if new else rows)
        if self.logger is not None:
            self.logger.log_metrics(figures)

    def log_images(self, images: dict[str, Path]) -> None:
        if self.logger is not None:
            for name, path in images.items():
                self.logger.log_image(name, [str(path)])

    def close(self, failed: bool = False) -> None:
        if self.logger is not None:
            self.logger.experiment.finish(exit_code=int(failed))


def logged_in() -> bool:
    """Look for a login on this machine. `wandb.login` would prompt, or wait for the network."""
    if os.environ.get("WANDB_MODE", "online") != "online":
        return False
    if os.environ.get("WANDB_API_KEY") or os.environ.get("WANDB_IDENTITY_TOKEN_FILE"):
        return True
    settings = configparser.ConfigParser()
    try:
        settings.read(Path(os.environ.get("WANDB_CONFIG_DIR", Path.home() / ".config" / "wandb")) / "settings")
        if settings.get("default", "api_key", fallback=None):
            return True
        address = os.environ.get("WANDB_BASE_URL") or settings.get("default", "base_url", fallback="//api.wandb.ai")
        return urlsplit(address).netloc in netrc.netrc(os.environ.get("NETRC")).hosts
    except (OSError, netrc.NetrcParseError, configparser.Error):
        return False


def _wandb_logger(folder: Path, mode: str, run_id: str, config: dict[str, Any], names: dict[str, Any]) -> WandbLogger:
    offline = mode == "offline"
    if offline:
        os.environ["WANDB_ERROR_REPORTING"] = "false"
    import wandb

    # The system statistics ask a cloud metadata address, even offline.
    local = {"x_disable_stats": offline, "x_disable_meta": offline, "x_disable_machine_info": offline}
    settings: dict[str, Any] = {"mode": mode, "silent": offline, "console": "off", **local}
    resume = None if offline else "allow"
    run = wandb.init(dir=folder, id=run_id, config=config, resume=resume, settings=wandb.Settings(**settings), **names)  # type: ignore[arg-type]
    logger = WandbLogger(experiment=run)
    for family, axis in (("sleep", "sleep"), ("wake", "wake"), ("parameters", "wake"), ("truth", "wake")):
        logger.experiment.define_metric(f"{family}/*", step_metric=f"{axis}/batch")
    logger.experiment.define_metric("evaluation/*", step_metric="evaluation/round")
    return logger

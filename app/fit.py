"""Learn a model's parameters, and its twist, from noisy snapshots."""

import sys
from pathlib import Path
from typing import TYPE_CHECKING

from app.common.errors import InputError
from app.config.cli import run_command
from app.config.schema import Config
from app.config.terminal import loading_libraries
from app.runs.checks import check_run

if TYPE_CHECKING:
    from app.model.rates import Rates


def fit(config: Config, rates: "Rates | None" = None) -> Path:
    """Run the command, and return the run's folder."""
    if config.checkpoint is not None:
        raise InputError("checkpoint: only infer and simulate take one. To go on with a fit, set out and resume=true.")
    folder = check_run(config, "fit")
    with loading_libraries():  # torch takes seconds to import, so the config is checked first
        from app.runs.run import run

    return run(config, "fit", folder, rates)


def main(arguments: list[str] | None = None) -> int:
    return run_command("fit", __doc__, fit, arguments)


if __name__ == "__main__":
    sys.exit(main())

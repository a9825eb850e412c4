"""Compute the posterior and the likelihood at given parameters."""

import sys
from pathlib import Path
from typing import TYPE_CHECKING

from app.config.cli import run_command
from app.config.schema import Config
from app.config.terminal import loading_libraries
from app.runs.checks import check_run

if TYPE_CHECKING:
    from app.model.rates import Rates


def infer(config: Config, rates: "Rates | None" = None) -> Path:
    """Run the command, and return the run's folder."""
    folder = check_run(config, "infer")
    with loading_libraries():  # torch takes seconds to import, so the config is checked first
        from app.runs.run import run

    return run(config, "infer", folder, rates)


def main(arguments: list[str] | None = None) -> int:
    return run_command("infer", __doc__, infer, arguments)


if __name__ == "__main__":
    sys.exit(main())

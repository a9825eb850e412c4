"""Compute the posterior and the likelihood at given parameters."""

import sys
from pathlib import Path

from app.config.cli import run_command
from app.config.schema import Config
from app.runs.checks import check_run


def infer(config: Config) -> Path:
    """Run the command, and return the run's folder."""
    folder = check_run(config, "infer")
    from app.runs.run import run  # torch takes seconds to import, so the config is checked first

    return run(config, "infer", folder)


def main(arguments: list[str] | None = None) -> int:
    return run_command("infer", __doc__, infer, arguments)


if __name__ == "__main__":
    sys.exit(main())

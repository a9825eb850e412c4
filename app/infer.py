"""Compute the posterior and the likelihood at given parameters."""

import sys
from pathlib import Path

from app.config.cli import run_command
from app.config.schema import Config
from app.errors import InputError
from app.runs.folder import choose_folder


def infer(config: Config) -> Path:
    """Run the command, and return the run's folder."""
    if config.resume:
        raise InputError("resume: only fit can be resumed. To use a run's networks, set checkpoint=FILE.")
    folder = choose_folder(config, "infer")
    from app.runs.train import run_infer  # torch takes seconds to import, so the config is checked first

    run_infer(config, folder)
    return folder


def main(arguments: list[str] | None = None) -> int:
    return run_command("infer", __doc__, infer, arguments)


if __name__ == "__main__":
    sys.exit(main())

"""Draw exact paths at the model's parameters, and observations that app.fit reads."""

import sys
from pathlib import Path

from app.common.errors import InputError
from app.config.cli import run_command
from app.config.schema import Config
from app.config.terminal import loading_libraries
from app.runs.folder import choose_folder

FILES = (
    "observations.csv", "edges.csv", "nodes.csv", "events.csv", "truth.npz", "weeks.npz", "hot_spots.csv", "truth",
    "covariates.csv", "fit.yaml",
)  # fmt: skip


def simulate(config: Config) -> Path:
    """Run the command, and return the run's folder."""
    if config.resume:
        raise InputError("resume: only fit can be resumed. Leave it out.")
    folder = choose_folder(config, "simulate", also=FILES)
    with loading_libraries():  # torch takes seconds to import, so the config is checked first
        from app.runs.simulation import run_simulate

    run_simulate(config, folder)
    return folder


def main(arguments: list[str] | None = None) -> int:
    return run_command("simulate", __doc__, simulate, arguments)


if __name__ == "__main__":
    sys.exit(main())

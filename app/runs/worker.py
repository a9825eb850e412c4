"""One of the ranks that a run starts beside itself. Its order comes on standard input."""

import json
import sys
from pathlib import Path

from app.common.errors import InputError, RunFailed
from app.config.load import config_from_dict
from app.config.terminal import guarded_output
from app.runs.run import run
from app.training.launch import read_order


def main() -> None:
    config, command, folder = json.loads(read_order())
    try:
        run(config_from_dict(config), command, Path(folder))
    except (InputError, RunFailed) as error:
        sys.exit(f"error: {error}")


if __name__ == "__main__":
    with guarded_output():
        main()

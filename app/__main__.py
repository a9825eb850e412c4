"""The console script: `latent-ips fit ...` is `python -m app.fit ...`."""

import importlib
import sys
from contextlib import nullcontext

from app.config.cli import version
from app.config.terminal import whole_process

COMMANDS = ("check", "fit", "infer", "simulate", "dashboard", "gpu")


def main(arguments: list[str] | None = None) -> int:
    with whole_process() if arguments is None else nullcontext():
        return _dispatch(*((sys.argv[1:] if arguments is None else arguments) or [""]))


def _dispatch(name: str, *rest: str) -> int:
    if name in COMMANDS:
        return int(importlib.import_module(f"app.{name}").main(list(rest)))
    if name == "--version":
        print(version())
        return 0
    lines = [f"  {command:11}{importlib.import_module(f'app.{command}').__doc__}" for command in COMMANDS]
    usage = "\n".join(["usage: latent-ips COMMAND --config FILE [key=value ...]", "", *lines])
    if name in ("-h", "--help"):
        print(f"{usage}\n\nlatent-ips COMMAND --help lists every key.")
        return 0
    print(f"error: {f'`{name}` is not a command' if name else 'Name a command'}.\n{usage}", file=sys.stderr)
    return 2


if __name__ == "__main__":
    sys.exit(main())

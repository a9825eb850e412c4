"""The console script: `latent-ips fit ...` is `python -m app.fit ...`."""

import importlib
import sys

from app.config.cli import entry_point, version

COMMANDS = ("check", "fit", "infer", "simulate", "dashboard", "gpu")


@entry_point
def main(arguments: list[str]) -> int:
    name, *rest = arguments or [""]
    if name in COMMANDS:
        return importlib.import_module(f"app.{name}").main(rest)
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

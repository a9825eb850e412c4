"""The command line that the commands share."""

import argparse
import errno
import json
import shutil
import sys
import textwrap
from collections.abc import Callable
from contextlib import nullcontext
from importlib import metadata
from typing import NoReturn

from app.common.errors import InputError, RunFailed
from app.config.load import bundled_configs, load_config
from app.config.schema import Config
from app.config.terminal import tell, whole_process
from app.config.values import settings

NO_ROOM = (errno.ENOSPC, errno.EDQUOT, errno.EFBIG)


def entry_point(command: Callable[[list[str]], int]) -> Callable[..., int]:
    """A `main` that gives `command` its arguments, and turns its errors into one message and an exit code."""

    def main(arguments: list[str] | None = None) -> int:
        with whole_process() if arguments is None else nullcontext():  # a caller that gives them keeps its streams
            try:
                return command(sys.argv[1:] if arguments is None else list(arguments))
            except (InputError, RunFailed) as error:
                message = f"error: {error}"
                code = error.code
            except OSError as error:
                if error.errno not in NO_ROOM:
                    raise
                file = error.filename or "a file"
                message = f"error: Cannot write {file} ({error.strerror}). Free some space."
                code = 1
            except KeyboardInterrupt:
                message = "Interrupted."
                code = 130
            print(message, file=sys.stderr)
            return code

    return main


def config_command(name: str, summary: str, action: Callable[[Config], object]) -> Callable[..., int]:
    """A `main` that runs `action` on the config that its arguments describe."""

    @entry_point
    def main(arguments: list[str]) -> int:
        if "-h" in arguments or "--help" in arguments:
            print(_help(f"python -m app.{name}", summary))
        elif "--version" in arguments:
            print(version())
        else:
            notes: list[str] = []
            config = load_config(*_parse(arguments), notes)
            tell(notes)
            action(config)
        return 0

    return main


def version() -> str:
    try:
        return f"latent-ips {metadata.version('latent-ips')}"
    except metadata.PackageNotFoundError:
        return "latent-ips (run from its source, not installed)"


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        raise InputError(f"{message}. The arguments are --config FILE [key=value ...]; see --help.")


def _parse(arguments: list[str]) -> tuple[str | None, list[str]]:
    parser = _Parser(add_help=False, allow_abbrev=False)
    parser.add_argument("-c", "--config", action="append", default=[])
    known, overrides = parser.parse_known_args(arguments)
    if len(known.config) > 1:
        parser.error("--config is given twice")
    if not arguments:
        parser.error(f"Nothing to run: name a YAML file or a bundled config ({', '.join(bundled_configs())})")
    for word in overrides:
        if word.startswith("-"):
            key, _, value = word.lstrip("-").partition("=")
            parser.error(f"Unknown option {word}: settings have no dashes, as in {key}={value or 'VALUE'}")
        if "=" not in word and not known.config:
            parser.error(f"`{word}` is not a setting: if it is the config, write --config {word}")
    return known.config[0] if known.config else None, overrides


def _help(program: str, summary: str) -> str:
    width = max(shutil.get_terminal_size().columns, 80)
    lines = [
        f"""usage: {program} --config FILE [key=value ...]

{summary}

FILE is a YAML file that states what differs from the defaults, or the name of a bundled config.
Paths in it are relative to its folder; paths on the command line, to the working folder.

examples:
  {program} --config sirs
  {program} --config sirs data.num_nodes=64 seed=1 out=runs/larger
  {program} --config study/model.yaml model.parameters.clearance=0.2

bundled configs: {", ".join(bundled_configs())}

keys, with their defaults:"""
    ]
    previous = ""
    for key, section, field in settings(Config()):
        if (parent := key.rpartition(".")[0]) != previous:
            lines.append("")
        previous = parent
        default = getattr(section, field.name)
        text = field.metadata.get("help", "")
        if "choices" in field.metadata:
            text += f" One of: {' | '.join(map(str, field.metadata['choices']))}"
        setting = f"  {key}={default if isinstance(default, str) else json.dumps(default)}".ljust(38) + " "
        lines.append(textwrap.fill(text, width, initial_indent=setting, subsequent_indent=" " * 39) or setting)
    return "\n".join(lines)

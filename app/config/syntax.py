"""YAML as nested dicts and lists whose scalars are still text, so that the schema decides what `no` or `010` is."""

import re
from pathlib import Path
from typing import Any

import yaml
from omegaconf._yaml import get_yaml_loader

from app.common.errors import InputError

NUMBER = re.compile(r"[-+]?(?:(?:0|[1-9][0-9]*(?:_[0-9]{3})*)(?:\.[0-9]*)?|\.[0-9]+)(?:[eE][-+]?[0-9]+)?\Z")
NOT_FINITE = re.compile(r"[-+]?\.?(?:nan|inf|infinity)\Z", re.IGNORECASE)


class Bare(str):
    """A scalar that was written without quotes, and so may mean a number, a switch or null."""


# OmegaConf's loader refuses repeated keys and runaway aliases. Here it guesses no types.
_Loader = get_yaml_loader(max_yaml_expanded_nodes=100_000)
_Loader.yaml_implicit_resolvers = {"<": _Loader.yaml_implicit_resolvers["<"]}
_Loader.add_constructor("tag:yaml.org,2002:str", lambda _, node: node.value if node.style else Bare(node.value))


def read_yaml(path: Path) -> dict[str, Any]:
    """The mapping that a config file holds."""
    try:
        tree = parse_yaml(path.read_text("utf-8-sig"), str(path)) or {}
    except OSError as error:
        raise InputError(f"{path} cannot be read: {error.strerror}. Check the path given to --config.") from None
    except UnicodeDecodeError:
        raise InputError(f"{path} is not UTF-8 text. Save the config as UTF-8.") from None
    if not isinstance(tree, dict):
        raise InputError(f"{path} is not a config. Give --config a YAML file of `key: value` lines.")
    return tree


def parse_yaml(text: str, source: str) -> Any:
    """`source` names the text in messages."""
    # Text copied from a web page is often spaced with no-break spaces, which YAML takes for letters.
    text = re.sub(r"(?m)(?:^|(?<=[-:,]))[ \xa0]+", lambda blanks: " " * len(blanks[0]), text)
    text = re.sub(r"(?m)[ \t\xa0]+$", "", text.rstrip("\x1a"))
    try:
        return yaml.load(text, _Loader)
    except yaml.MarkedYAMLError as error:
        line = f", line {error.problem_mark.line + 1}" if error.problem_mark else ""
        raise InputError(
            f"{source}{line}: not valid YAML ({error.problem}). Indent with spaces, give each key once, close every "
            "bracket, and put single quotes around text that holds any of : # { } [ ] , \\"
        ) from None
    except (yaml.YAMLError, ValueError, RecursionError) as error:
        raise InputError(f"{source}: not valid YAML ({str(error).splitlines()[0]}). Save it as plain text.") from None


class _Dumper(yaml.SafeDumper):
    """Quotes every string that would otherwise be read back as a number."""

    def ignore_aliases(self, data: Any) -> bool:
        return True


for _pattern in (NUMBER, NOT_FINITE, re.compile(r"(?i)(?:true|false|yes|no|on|off|null|none)\Z")):
    _Dumper.add_implicit_resolver("!bare", _pattern, None)


def write_yaml(tree: dict[str, Any]) -> str:
    """Text that reads back to the same values."""
    # Escapes keep line separators and no-break spaces safe from folding and trimming.
    plain = "\\" not in repr(tree)
    return yaml.dump(tree, Dumper=_Dumper, sort_keys=False, allow_unicode=plain, width=1_000_000)

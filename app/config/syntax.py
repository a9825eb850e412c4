"""YAML as nested dicts and lists whose scalars are still text, so that the schema decides what `no` or `010` is."""

import re
from collections.abc import Iterable
from contextlib import suppress
from functools import cache
from itertools import chain
from pathlib import Path
from typing import Any

import yaml

from app.common.errors import InputError
from app.common.text import decode

NUMBER = re.compile(r"[-+]?(?:(?:0|[1-9][0-9]*(?:_[0-9]{3})*)(?:\.[0-9]*)?|\.[0-9]+)(?:[eE][-+]?[0-9]+)?\Z")
NOT_FINITE = re.compile(r"[-+]?\.?(?:nan|inf|infinity)\Z", re.IGNORECASE)
MOST_COPIED = 5000  # values that aliases or interpolations add; nested ones multiply without end


class Bare(str):
    """A scalar that was written without quotes, and so may mean a number, a switch or null."""


def read_yaml(path: Path) -> dict[str, Any]:
    try:
        text = decode(path.read_bytes())
    except OSError as error:
        raise InputError(f"{path} cannot be read: {error.strerror}. Check the path given to --config.") from None
    except UnicodeDecodeError as error:
        line = error.object[: error.start].count(b"\n") + 1
        raise InputError(f"{path}, line {line}: this is not UTF-8 or UTF-16 text. Save the config as UTF-8.") from None
    tree = parse_yaml(text, str(path))
    if tree is None or tree == "":
        return {}
    if not isinstance(tree, dict):
        raise InputError(f"{path} is not a config. Give --config a YAML file of `key: value` lines.")
    return tree


def parse_yaml(text: str, source: str) -> Any:
    # Text copied from a web page is often spaced with no-break spaces, which YAML takes for letters.
    text = re.sub(r"(?m)(?:^|(?<=[-:,]))[ \xa0]+", lambda blanks: " " * len(blanks[0]), text)
    text = re.sub(r"(?m)[ \t\xa0]+(?=\r?$)", "", text.rstrip("\x1a"))
    try:
        node = yaml.compose(text, Loader=yaml.BaseLoader)
        if node is None:
            return None
        sizes: dict[int, int] = {}
        if _size(node, sizes) - len(sizes) > MOST_COPIED:
            raise InputError(f"{source}: its aliases (*name) repeat over {MOST_COPIED:,} values. Nest fewer of them.")
        return _tree(node, source)
    except yaml.MarkedYAMLError as error:
        mark = error.problem_mark or error.context_mark
        line = f", line {mark.line + 1}" if mark else ""
        raise InputError(
            f"{source}{line}: not valid YAML ({error.problem}). Indent with spaces, close every bracket, "
            "and put single quotes around text that holds any of : # { } [ ] , \\"
        ) from None
    except yaml.YAMLError as error:
        raise InputError(f"{source}: not valid YAML ({str(error).splitlines()[0]}). Save it as plain text.") from None
    except RecursionError:
        raise InputError(f"{source}: a YAML anchor holds itself, or nesting is too deep. Write it out.") from None


def _size(node: yaml.Node, sizes: dict[int, int]) -> int:
    """The number of nodes, were every alias written out. `sizes` has an entry for each distinct one."""
    if id(node) not in sizes:
        parts = node.value if isinstance(node, yaml.CollectionNode) else []
        children = chain.from_iterable(parts) if isinstance(node, yaml.MappingNode) else parts
        sizes[id(node)] = 1 + sum(_size(child, sizes) for child in children)
    return sizes[id(node)]


def refuse_runaway_interpolation(tree: dict[str, Any]) -> None:
    """OmegaConf resolves every ${key} afresh, so that they multiply as aliases do."""
    values: dict[tuple[str, ...], Any] = {}

    def collect(value: Any, path: tuple[str, ...]) -> None:
        values[path] = value
        for name, item in _items(value):
            collect(item, (*path, str(name)))

    @cache
    def copied(path: tuple[str, ...], inside: bool) -> int:
        value = values.get(path)
        total = inside + sum(copied((*path, str(name)), inside) for name, _ in _items(value))
        for dots, key in re.findall(r"(?<!\\)\$\{\s*(\.*)([^${}:\s]+)\s*\}", value) if isinstance(value, str) else ():
            total += copied((*(path[: -len(dots)] if dots else ()), *re.findall(r"[^.\[\]]+", key)), True)
        return total

    collect(tree, ())
    with suppress(RecursionError):  # a cycle, which OmegaConf names
        if copied((), False) > MOST_COPIED:
            raise InputError(f"The config's interpolations (${{key}}) repeat over {MOST_COPIED:,} values. Nest fewer.")


def _items(value: Any) -> Iterable[tuple[Any, Any]]:
    return value.items() if isinstance(value, dict) else enumerate(value) if isinstance(value, list) else ()


def _tree(node: yaml.Node, source: str) -> Any:
    if isinstance(node, yaml.ScalarNode):
        return str(node.value) if node.style else Bare(node.value)
    if isinstance(node, yaml.SequenceNode):
        return [_tree(item, source) for item in node.value]
    inherited: dict[str, Any] = {}
    own: dict[str, Any] = {}
    for key_node, value_node in node.value:
        key, value = _tree(key_node, source), _tree(value_node, source)
        where = f"{source}, line {key_node.start_mark.line + 1}"
        if not isinstance(key, str):
            raise InputError(f"{where}: a key must be one word or label, not a list or a mapping.")
        if key == "<<" and isinstance(key, Bare):
            for parent in value if isinstance(value, list) else [value]:
                if not isinstance(parent, dict):
                    raise InputError(f"{where}: `<<` takes a mapping, as in `<<: *name`.")
                inherited = parent | inherited
        elif key in own:
            raise InputError(f"{where}: the key `{key}` is given twice. Keep one, or merge the two.")
        else:
            own[str(key)] = value
    return inherited | own


class _Dumper(yaml.SafeDumper):
    """Quotes every string that would otherwise be read back as a number."""

    def ignore_aliases(self, data: Any) -> bool:
        return True


for _pattern in (NUMBER, NOT_FINITE, re.compile(r"(?i)(?:true|false|yes|no|on|off|null|none)\Z")):
    _Dumper.add_implicit_resolver("!bare", _pattern, None)


def write_yaml(tree: dict[str, Any]) -> str:
    # Escapes keep line separators and no-break spaces safe from folding and trimming.
    plain = "\\" not in repr(tree)
    return yaml.dump(tree, Dumper=_Dumper, sort_keys=False, allow_unicode=plain, width=1_000_000)

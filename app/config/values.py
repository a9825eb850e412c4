"""Each key's type and limits, taken from the schema's fields."""

import math
import os
from collections.abc import Iterator
from dataclasses import Field, fields, is_dataclass
from types import NoneType, UnionType
from typing import Any, get_args, get_origin, get_type_hints

from app.common.errors import InputError
from app.common.text import listing, suggestion
from app.config.schema import Config
from app.config.syntax import NOT_FINITE, NUMBER, Bare

NULLS = ("", "~", "null", "Null", "NULL")
SWITCHES = {"true": True, "yes": True, "on": True, "false": False, "no": False, "off": False}
WANTED = {int: "a whole number", float: "a number, such as 0.25", bool: "true or false", str: "one piece of text"}


def settings(section: Any, prefix: str = "") -> Iterator[tuple[str, Any, Field]]:
    """Every key under a config or one of its sections: its dotted name, the section that holds it, its field."""
    for field in fields(section):
        value = getattr(section, field.name)
        if is_dataclass(value):
            yield from settings(value, f"{prefix}{field.name}.")
        else:
            yield prefix + field.name, section, field


def typed(value: Any, hint: Any, key: str = "") -> Any:
    """`value` as the type that the schema gives `key`. Interpolations are left for OmegaConf."""
    if isinstance(value, os.PathLike):
        value = os.fspath(value)
    if isinstance(value, str) and value == "???":
        raise InputError(f"{key} is `???`. Give it a value.")
    if isinstance(value, str) and "${" in value:
        return str(value)
    null = value is None or (isinstance(value, Bare) and value in NULLS)
    if isinstance(hint, UnionType):
        kinds = [kind for kind in get_args(hint) if kind is not NoneType]
        if NoneType in get_args(hint) and (null or (value == "None" and str not in kinds)):
            return None
        return typed(value, kinds[0] if len(kinds) == 1 else Any, key)
    if is_dataclass(hint):
        return _section({} if null else value, hint, key)
    if get_origin(hint) is dict or (hint is Any and isinstance(value, dict)):
        if not null and not isinstance(value, dict):
            raise InputError(f"{key} must be a mapping, as in {{name: value}}, not {_shown(value)}.")
        inner = Any if hint is Any else get_args(hint)[1]
        return {str(name): typed(item, inner, f"{key}.{name}") for name, item in ({} if null else value).items()}
    if get_origin(hint) is list or (hint is Any and isinstance(value, list | tuple)):
        if not null and not isinstance(value, list | tuple):
            raise InputError(f"{key} must be a list, as in [first, second], not {_shown(value)}.")
        inner = Any if hint is Any else get_args(hint)[0]
        return [typed(item, inner, f"{key}.{index}") for index, item in enumerate([] if null else value)]
    if hint is Any:
        return _untyped(value, null, key)
    if null:
        raise InputError(f"{key} has no value. Give it {WANTED[hint]}, or leave the key out.")
    return _scalar(value, hint, key)


def _section(value: Any, hint: Any, key: str) -> dict[str, Any]:
    hints = get_type_hints(hint)
    prefix = f"{key}." if key else ""
    if not isinstance(value, dict):
        raise InputError(f"{key} is a section, not a value. Set one of its keys, such as {prefix}{next(iter(hints))}.")
    for name in value:
        if name not in hints:
            raise unknown_key(prefix, str(name), list(hints))
    return {name: typed(item, hints[name], prefix + name) for name, item in value.items()}


def unknown_key(prefix: str, name: str, siblings: list[str]) -> InputError:
    keys = [key for key, _, _ in settings(Config())]
    if prefix + name in keys:
        return InputError(f"`{prefix}{name}`: in a file, write each part of a dotted key on its own indented line.")
    elsewhere = [f"`{key}`" for key in keys if key.endswith(f".{name}") or key == name]
    near = suggestion(name, siblings).replace("`", f"`{prefix}", 1)
    advice = f" Did you mean {' or '.join(elsewhere)}?" if elsewhere else near or suggestion(prefix + name, keys)
    return InputError(f"Unknown key `{prefix}{name}`.{advice or f' The keys here are {listing(siblings, 40)}.'}")


def _untyped(value: Any, null: bool, key: str) -> Any:
    is_label = key.startswith("model.states.")
    if null and not (is_label and value):
        return None
    if isinstance(value, Bare) and not is_label:
        if NUMBER.match(value):
            return int(value) if value.lstrip("+-").replace("_", "").isdigit() else _scalar(value, float, key)
        if NOT_FINITE.match(value) and not key.endswith(".contact"):
            return _scalar(value, float, key)
        if not key.startswith("model."):
            return SWITCHES.get(value.lower(), str(value))
    if isinstance(value, str):
        return str(value)
    return value if isinstance(value, int) else _scalar(value, float, key)


def _scalar(value: Any, hint: type, key: str) -> Any:
    wrong = InputError(f"{key} must be {WANTED[hint]}, not {_shown(value)}.")
    if isinstance(value, dict | list | tuple):
        raise wrong
    text = str(value)
    if hint is str:
        return text
    if hint is bool:
        switch = (SWITCHES | {"1": True, "0": False}).get(text.strip().lower())
        if switch is None:
            raise wrong
        return switch
    try:
        number = math.nan if NOT_FINITE.match(text) else float(text)
    except ValueError:
        raise wrong from None
    if not math.isfinite(number):
        raise InputError(f"{key} must be a finite number, not {text}.")
    if hint is int and not number.is_integer():
        raise wrong
    return int(text) if hint is int and text.isdigit() else hint(number)


def _shown(value: Any) -> str:
    return "a mapping" if isinstance(value, dict) else "a list" if isinstance(value, list | tuple) else f"`{value}`"


def check_rules(config: Config) -> None:
    for key, section, field in settings(config):
        value, rules = getattr(section, field.name), field.metadata
        items = value.values() if isinstance(value, dict) else value if isinstance(value, list) else [value]
        for item in items:
            if item is None:
                continue
            if "choices" in rules and item not in rules["choices"]:
                choices = [str(choice) for choice in rules["choices"]]
                near = suggestion(str(item), choices)
                raise InputError(f"{key} must be one of {' | '.join(choices)}, not `{item}`.{near}")
            if "at_least" in rules and item < rules["at_least"]:
                raise InputError(f"{key} must be at least {rules['at_least']}, not {item}.")
            if "above" in rules and item <= rules["above"]:
                raise InputError(f"{key} must be above {rules['above']}, not {item}.")
            if "at_most" in rules and item > rules["at_most"]:
                raise InputError(f"{key} must be at most {rules['at_most']}, not {item}.")
            if "below" in rules and item >= rules["below"]:
                raise InputError(f"{key} must be below {rules['below']}, not {item}.")

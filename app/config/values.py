"""Each key's value and limits. OmegaConf types the values; what only the schema's text decides is settled here."""

import math
import operator
import os
from collections.abc import Iterator
from dataclasses import MISSING, Field, fields, is_dataclass
from typing import Any, get_args, get_origin

from app.common.errors import InputError
from app.common.text import listing, suggestion
from app.config.schema import Config
from app.config.syntax import NOT_FINITE, NUMBER, Bare

NULLS = ("", "~", "null", "Null", "NULL")
SWITCHES = {"true": True, "yes": True, "on": True, "false": False, "no": False, "off": False}
TIMES = ("data.start", "data.end", "data.recorded_until")  # numbers or dates
LIMITS = {"at_least": operator.ge, "above": operator.gt, "at_most": operator.le, "below": operator.lt}
SHAPES: dict[Any, str] = {dict: "a mapping, as in {name: value}", list: "a list, as in [first, second]"}


def settings(section: Any, prefix: str = "") -> Iterator[tuple[str, Any, Field]]:
    """Every key under a config or one of its sections: its dotted name, the section that holds it, its field."""
    for field in fields(section):
        value = getattr(section, field.name)
        if is_dataclass(value):
            yield from settings(value, f"{prefix}{field.name}.")
        else:
            yield prefix + field.name, section, field


KEYS = {key: field for key, _, field in settings(Config())}
SECTIONS = {key.rpartition(".")[0] for key in KEYS}


def interpreted(section: Any, prefix: str = "") -> dict[str, Any]:
    """A section with its nulls and numbers as such, in plain containers. Labels such as `no` and `010` stay text."""
    if not isinstance(section, dict):
        raise InputError(f"{prefix[:-1]} is a section, not a value. Set its keys: {_keys_under(prefix)}.")
    values = {}
    for name, value in section.items():
        key = f"{prefix}{name}"
        if "." in name or (key not in KEYS and key not in SECTIONS):
            raise _unknown_key(prefix, name)
        if _is_null(value) and (key in SECTIONS or KEYS[key].default is MISSING):
            continue
        values[str(name)] = _value(value, key, KEYS[key].type) if key in KEYS else interpreted(value, f"{key}.")
    return values


def _is_null(value: Any) -> bool:
    return value is None or (isinstance(value, Bare) and value in NULLS)


def _value(value: Any, key: str, hint: Any) -> Any:
    kinds = get_args(hint) or (hint,)
    shape = SHAPES.get(list if isinstance(value, tuple) else type(value))
    if hint is not Any and shape != SHAPES.get(get_origin(hint)) and "${" not in str(value):
        raise InputError(f"{key} must be {SHAPES.get(get_origin(hint), 'one value')}, not `{value}`.")
    if isinstance(value, dict):
        return {str(name): _value(item, f"{key}.{name}", kinds[-1]) for name, item in value.items()}
    if shape:
        return [_value(item, f"{key}.{index}", kinds[-1]) for index, item in enumerate(value)]
    if value == "???":
        raise InputError(f"{key} is `???`. Give it a value.")
    if key.startswith("model.states.") and isinstance(value, str) and value:
        return str(value)
    numeric = int in kinds or float in kinds or key in TIMES
    if _is_null(value) or (value == "None" and numeric):
        return None
    if isinstance(value, Bare) and (numeric or hint is Any):
        if NUMBER.match(value):
            value = int(value) if value.lstrip("+-").replace("_", "").isdigit() else float(value)
        elif NOT_FINITE.match(value) and not key.endswith(".contact"):
            value = math.nan
        elif key.startswith("trainer."):
            value = SWITCHES.get(value.lower(), value)
    if isinstance(value, str | os.PathLike):
        return str(value)
    if isinstance(value, int):
        return value
    if not math.isfinite(value):
        raise InputError(f"{key} must be a finite number.")
    return int(value) if int in kinds and value % 1 == 0 else float(value)


def _keys_under(prefix: str) -> str:
    names = [key.removeprefix(prefix).partition(".")[0] for key in KEYS if key.startswith(prefix)]
    return listing(list(dict.fromkeys(names)), 40)


def _unknown_key(prefix: str, name: str) -> InputError:
    if prefix + name in KEYS:
        return InputError(f"`{prefix}{name}`: in a file, write each part of a dotted key on its own indented line.")
    elsewhere = [f"`{key}`" for key in KEYS if f".{key}".endswith(f".{name}")]
    near = suggestion(prefix + name, [*KEYS, *SECTIONS])
    advice = f" Did you mean {' or '.join(elsewhere)}?" if elsewhere else near
    return InputError(f"Unknown key `{prefix}{name}`.{advice} The keys here are {_keys_under(prefix)}.")


def check_rules(config: Config) -> None:
    """Refuse a value outside the choices or limits that its key declares."""
    for key, section, field in settings(config):
        value = getattr(section, field.name)
        rules = field.metadata
        items = value.values() if isinstance(value, dict) else value if isinstance(value, list) else [value]
        for item in items if value is not None else ():
            if "choices" in rules and item not in rules["choices"]:
                near = suggestion(item, rules["choices"])
                raise InputError(f"{key} must be one of {' | '.join(rules['choices'])}, not `{item}`.{near}")
            for rule, holds in LIMITS.items():
                if rule in rules and not holds(item, rules[rule]):
                    raise InputError(f"{key} must be {rule.replace('_', ' ')} {rules[rule]}, not {item}.")

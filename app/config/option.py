"""How a config key is declared."""

from dataclasses import field
from typing import Any


def option(default: Any, help: str, **rules: Any) -> Any:
    """A config key with its help line. Rules: `choices`, `at_least`, `above`, `at_most`, and `path=True`."""
    metadata = {"help": help, **rules}
    if isinstance(default, dict | list):
        return field(default_factory=default.copy, metadata=metadata)
    return field(default=default, metadata=metadata)

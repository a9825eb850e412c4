"""Config keys given as Python values, with every check that a file gets."""

import json
import os
import warnings
from collections.abc import Mapping
from datetime import date
from typing import Any

import numpy as np
import pandas as pd

from app.common.errors import InputError
from app.config.load import load_config
from app.config.schema import Config

File = str | os.PathLike[str]


def config_with(file: File | None, settings: Mapping[str, Any]) -> Config:
    """`settings` override the file, as on the command line."""

    def plain(value: Any) -> Any:
        if isinstance(value, Mapping | pd.Series):
            return {str(key): plain(item) for key, item in value.items()}
        if isinstance(value, list | tuple | np.ndarray):
            return [plain(item) for item in value]
        if isinstance(value, os.PathLike | date):
            return str(value)
        if not isinstance(value, str | int | float | np.generic | None):
            raise InputError(f"A setting holds a {type(value).__name__}. Use numbers, text, paths, lists and dicts.")
        return value.item() if isinstance(value, np.generic) else value

    overrides = [f"{key}={json.dumps(plain(value), ensure_ascii=False)}" for key, value in settings.items()]
    notes: list[str] = []
    config = load_config(None if file is None else os.fspath(file), overrides, notes, command_line=False)
    for note in notes:
        warnings.warn(note, stacklevel=3)
    return config

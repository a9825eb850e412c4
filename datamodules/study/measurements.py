"""A column of results that are numbers, some of them perhaps only limits such as `<10`."""

import re
from dataclasses import replace

import numpy as np
from jaxtyping import Float

from app.config.data import DataOptions
from app.model.declaration import LOGNORMAL, Test
from datamodules.study.doubts import note_placeholders
from datamodules.tables.cells import numbers
from datamodules.tables.table import Column

MOST_COUNT, MOST_COUNT_LIMIT = 2**24, 10_000  # float32 holds no larger count exactly; a limit's masses are summed
_SIDES = {"<": -1, "<=": -1, "\u2264": -1, ">": 1, ">=": 1, "\u2265": 1, "": 0}


def read_measurements(
    column: Column, test: Test, options: DataOptions, notes: list[str]
) -> Float[np.ndarray, "row cell"]:
    """Each row's value and, for a declared test, its side: see `NumericTest`. No cell of `column` is empty."""
    signs = [re.findall("^(?:[<>]=?|[\u2264\u2265]|)" if test.laws else "^", value)[0] for value in column.values]
    bare = [value[len(sign) :].strip() or value for value, sign in zip(column.values, signs, strict=True)]
    values = numbers(replace(column, values=bare), options)
    sides = np.array([_SIDES[sign] for sign in signs])[column.codes]
    column.refuse_rows(np.abs(values) > np.finfo(np.float32).max, "is too large a result. Use a larger unit.")
    if (sides == 0).any():
        note_placeholders(values[sides == 0], column.among(sides == 0), notes)
    if test.is_count:
        column.refuse_rows((values < 0) | (values % 1 != 0), "is no count. Correct it, or use a continuous family.")
        values = values + sides * np.array([sign in ("<", ">") for sign in signs])[column.codes]
        column.refuse_rows((values < 0) | ((values == 0) & (sides > 0)), "fits no count, or every one. Empty the cell.")
        too_large = values > np.where(sides == 0, MOST_COUNT, MOST_COUNT_LIMIT)
        column.refuse_rows(too_large, f"passes {MOST_COUNT:,}, or {MOST_COUNT_LIMIT:,} for a limit. Use `lognormal`.")
    elif any(law and law.family == LOGNORMAL for law in test.laws):
        column.refuse_rows(
            values < np.finfo(np.float32).tiny, "is not above 0, as a lognormal result is. Write a limit, as in `<10`."
        )
    return np.stack([values, sides][: test.width], axis=1)

"""The result files of a run, and its closing table."""

import csv
import io
import json
import math
import re
from collections.abc import Callable, Iterable, Iterator, Mapping
from concurrent.futures import ThreadPoolExecutor
from itertools import islice
from pathlib import Path
from typing import TypeVar

import numpy as np
import pandas as pd
import pyarrow as pa
import torch
from pyarrow import compute
from pyarrow import csv as arrow_csv
from rich.console import Console
from rich.table import Table

from app.estimation.intervals import Interval
from app.inference.posterior import ROWS_AT_ONCE, Posterior, in_parts

Part = TypeVar("Part")
# A spreadsheet runs a cell that opens with a sign, unless it is a number or nothing but signs.
_FORMULA = re.compile("'*[-+=@\t\r\uff0d\uff0b\uff1d\uff20]")
_HARMLESS = re.compile(r"[-+](?:[0-9]+[.,]?[0-9]*|[.,][0-9]+)(?:[eE][-+]?[0-9]+)?|[-+][-+/]*")


def write_csv(table: pd.DataFrame, path: Path) -> None:
    """Labels that a spreadsheet would run as formulas get an apostrophe in front, which our own reader drops."""
    rows, options = _in_arrow(table)
    parts = (rows.slice(first, ROWS_AT_ONCE) for first in range(0, len(rows), ROWS_AT_ONCE))
    _write(path, table.columns, lambda part: _text(part, options), parts)


def _write(path: Path, columns: Iterable[object], text: Callable[[Part], pa.Buffer], parts: Iterator[Part]) -> None:
    """A few parts at a time are turned into text, on as many threads as torch has."""
    with open(path, "wb") as file, ThreadPoolExecutor(threads := torch.get_num_threads()) as pool:
        file.write(_heading(columns))
        while some := list(islice(parts, 8 * threads)):
            file.writelines(pool.map(text, some))


def _heading(columns: Iterable[object]) -> bytes:
    heading = io.StringIO()
    csv.writer(heading, lineterminator="\n").writerow(map(_as_text, columns))
    return heading.getvalue().encode()


def _in_arrow(table: pd.DataFrame) -> tuple[pa.Table, arrow_csv.WriteOptions]:
    columns = [_column(values) for _, values in table.items()]
    labels = (column.dictionary for column in columns if pa.types.is_dictionary(column.type))
    # Arrow writes ten times faster than pandas, but quotes either every label or none.
    awkward = any(_anywhere(each, '[,"\r\n]') for each in labels)
    options = arrow_csv.WriteOptions(include_header=False, quoting_style="needed" if awkward else "none")
    return pa.table(columns, names=list(map(str, range(len(columns))))), options


def _text(rows: pa.Table, options: arrow_csv.WriteOptions) -> pa.Buffer:
    arrow_csv.write_csv(rows, sink := pa.BufferOutputStream(), options)
    return sink.getvalue()


def _column(values: pd.Series) -> pa.Array:
    if pd.api.types.is_numeric_dtype(values):
        return pa.array(values, from_pandas=True)
    if isinstance(values.dtype, pd.CategoricalDtype) and len(values.cat.categories) <= len(values):
        codes, labels = values.cat.codes.to_numpy(), values.cat.categories
    else:
        codes, labels = pd.factorize(values)
    texts = pa.array(labels if labels.inferred_type == "string" else list(map(str, labels.tolist())), pa.string())
    texts = texts.combine_chunks() if isinstance(texts, pa.ChunkedArray) else texts
    if _anywhere(texts, f"^{_FORMULA.pattern}"):
        texts = pa.array([str(_as_text(label)) for label in labels], pa.string())
    return pa.DictionaryArray.from_arrays(codes, texts, mask=codes < 0)


def _anywhere(texts: pa.Array, pattern: str) -> bool:
    return bool(compute.any(compute.match_substring_regex(texts, pattern)).as_py())


def _as_text(label: object) -> object:
    runs = isinstance(label, str) and _FORMULA.match(label) and not _HARMLESS.fullmatch(label)
    return f"'{label}" if runs else label


def measurement(value: np.floating, side: float) -> str:
    """A numeric result as a table has it."""
    return ("", ">=", "<=")[int(side)] + str(value).removesuffix(".0")


def write_marginals(posterior: Posterior, path: Path) -> None:
    _require_finite(path, [each.marginals.sum() for each in posterior])
    columns = ["series", "node", "time", *posterior.states]
    _write(path, columns, lambda part: _text(*_in_arrow(part.marginals)), in_parts(posterior))


def write_parameters(estimates: dict[str, float], path: Path, intervals: Mapping[str, Interval] | None = None) -> None:
    """A parameter with no interval has empty cells. An end that the data do not set may be infinite."""
    ends = {name: (each.lower, each.upper) for name, each in (intervals or {}).items()}
    _require_finite(
        path, [*estimates.values(), *(end for pair in ends.values() for end in pair if not math.isinf(end))]
    )
    rows = [(name, value, *ends.get(name, (None, None))) for name, value in estimates.items()]
    write_csv(pd.DataFrame(rows, columns=["name", "estimate", "lower", "upper"]), path)


def write_metrics(metrics: dict[str, float], path: Path) -> None:
    _require_finite(path, list(metrics.values()))
    path.write_text(json.dumps(metrics, indent=2) + "\n")


def print_summary(
    estimates: dict[str, float],
    truth: dict[str, float],
    metrics: dict[str, float],
    intervals: Mapping[str, Interval] | None = None,
) -> None:
    ends = {name: f"{each.lower:.4g} to {each.upper:.4g}" for name, each in (intervals or {}).items()}
    table = Table("", "value", *(["95% interval"] if ends else []), *(["truth"] if truth else []))
    table.columns[0].overflow = "fold"  # a long name is wrapped, not cut
    for name, value in estimates.items():
        known = [f"{truth[name]:.5g}"] if name in truth else []
        table.add_row(name, f"{value:.5g}", *([ends.get(name, "")] if ends else []), *known)
    table.add_section()
    for name, value in metrics.items():
        table.add_row(name, f"{value:.3f}" if math.fabs(value) >= 10 else f"{value:.4g}")
    Console(markup=False, emoji=False, highlight=False).print(table)


def _require_finite(path: Path, values: np.ndarray | list[float]) -> None:
    if not np.isfinite(values).all():
        raise FloatingPointError(f"{path.name} would hold a number that is not finite, so it was not written.")

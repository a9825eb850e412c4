"""The result files of a run, and its closing table."""

import csv
import io
import json
import math
import re
from collections.abc import Iterable, Mapping
from concurrent.futures import ThreadPoolExecutor
from itertools import islice
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
import torch
from pyarrow import compute
from pyarrow import csv as arrow_csv
from rich.console import Console
from rich.table import Table

from app.inference.likelihood.intervals import Interval
from app.inference.posterior import Posterior, in_parts

# A spreadsheet runs a cell that opens with a sign, unless it is a number or nothing but signs.
_FORMULA = re.compile("'*[-+=@\t\r\uff0d\uff0b\uff1d\uff20]")
_HARMLESS = re.compile(r"[-+](?:[0-9]+[.,]?[0-9]*|[.,][0-9]+)(?:[eE][-+]?[0-9]+)?|[-+][-+/]*")


def write_csv(table: pd.DataFrame, path: Path) -> None:
    """Labels that a spreadsheet would run as formulas get an apostrophe in front, which our own reader drops."""
    with open(path, "wb") as file:
        file.write(_heading(table.columns))
        _write_rows(table, file)


def _heading(columns: Iterable[object]) -> bytes:
    heading = io.StringIO()
    csv.writer(heading, lineterminator="\n").writerow(map(_as_text, columns))
    return heading.getvalue().encode()


def _write_rows(table: pd.DataFrame, sink: Any) -> None:
    columns = [_column(values) for _, values in table.items()]
    labels = (column.dictionary for column in columns if pa.types.is_dictionary(column.type))
    # Arrow writes ten times faster than pandas, but quotes either every label or none.
    awkward = any(_anywhere(each, '[,"\r\n]') for each in labels)
    options = arrow_csv.WriteOptions(include_header=False, quoting_style="needed" if awkward else "none")
    arrow_csv.write_csv(pa.table(columns, names=list(map(str, range(len(columns))))), sink, options)


def _column(values: pd.Series) -> pa.Array:
    if pd.api.types.is_numeric_dtype(values):
        return pa.array(values, from_pandas=True)
    if isinstance(values.dtype, pd.CategoricalDtype) and len(values.cat.categories) <= len(values):
        codes, labels = values.cat.codes.to_numpy(), values.cat.categories
    else:
        codes, labels = pd.factorize(values)
    texts = pa.array(labels if labels.inferred_type == "string" else list(map(str, labels.tolist())), pa.string())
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
    """A few parts at a time are turned into text, on as many threads as torch has."""

    def text(part: Posterior) -> pa.Buffer:
        _write_rows(part.marginals, sink := pa.BufferOutputStream())
        return sink.getvalue()

    _require_finite(path, [each.marginals.sum() for each in posterior])
    parts, threads = in_parts(posterior), torch.get_num_threads()
    with open(path, "wb") as file, ThreadPoolExecutor(threads) as pool:
        file.write(_heading(["series", "node", "time", *posterior.states]))
        while some := list(islice(parts, 8 * threads)):
            file.writelines(pool.map(text, some))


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

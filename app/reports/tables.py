"""The result files of a run, and its closing table."""

import json
import math
from collections.abc import Iterator, Mapping
from concurrent.futures import ThreadPoolExecutor
from itertools import chain, islice
from pathlib import Path

import numpy as np
import pandas as pd
import pyarrow as pa
import torch
from pyarrow import csv
from rich.console import Console
from rich.table import Table

from app.estimation.intervals import Interval
from app.inference.posterior import ROWS_AT_ONCE, Posterior, in_parts

# A spreadsheet runs a cell that opens with a sign, unless it is a number or nothing but signs.
_FORMULA = "'*[-+=@\t\r\uff0d\uff0b\uff1d\uff20]"
_HARMLESS = r"[-+](?:(?:[0-9]+[.,]?[0-9]*|[.,][0-9]+)(?:[eE][-+]?[0-9]+)?|[-+/]*)"


def write_csv(table: pd.DataFrame, path: Path, origin: str | None = None) -> None:
    """Labels that a spreadsheet would run as formulas get an apostrophe in front, which our own reader drops.

    `origin` is the date of time 0, where the study has dates. The column `time` then gets its `date`.
    """
    table = with_dates(table, origin)
    _write(path, (table.iloc[first : first + ROWS_AT_ONCE] for first in range(0, len(table) or 1, ROWS_AT_ONCE)))


def write_marginals(posterior: Posterior, path: Path, origin: str | None = None) -> None:
    """A part at a time, for the whole table may not fit in memory."""
    _require_finite(path, [each.marginals.sum() for each in posterior])
    tables = (part.marginals for part in in_parts(posterior))
    if origin:  # from all the times, so that the parts' dates have one form
        dates = _dates(np.concatenate([each.group.report_times for each in posterior]), origin)
        tables = (_append(table, "date", table["time"].map(dates)) for table in tables)
    _write(path, tables)


def with_dates(table: pd.DataFrame, origin: str | None, column: str = "time") -> pd.DataFrame:
    """With the dates of a column of times, if the study has dates: last, as `date` or as in `entry_date`."""
    if not origin or column not in table:
        return table
    dates = table[column].map(_dates(table[column].dropna(), origin))
    return _append(table, "date" if column == "time" else f"{column}_date", dates)


def _append(table: pd.DataFrame, title: str, values: pd.Series) -> pd.DataFrame:
    """A state or covariate of that name keeps its own column."""
    return table.assign(**{f"{title}_of_time" if title in table else title: values})


def _dates(times: np.ndarray, origin: str) -> pd.Series:
    """By time, as text. They have a time of day unless all are at midnight."""
    times = np.unique(times)
    seconds = pd.TimedeltaIndex((86400 * times).round().astype("m8[s]"))
    return pd.Series((pd.Timestamp(origin).tz_localize(None).as_unit("s") + seconds).astype(str), times)


def _write(path: Path, parts: Iterator[pd.DataFrame]) -> None:
    """A few parts at a time are turned into text, on as many threads as torch has."""
    first = next(parts)
    parts = chain([pd.DataFrame([first.columns]), first], parts)
    with open(path, "wb") as file, ThreadPoolExecutor(threads := torch.get_num_threads()) as executor:
        while some := list(islice(parts, 4 * threads)):
            file.writelines(executor.map(_text, some))


def _text(rows: pd.DataFrame) -> pa.Buffer:
    """Arrow writes ten times faster than pandas, but quotes either every label or none."""
    columns = []
    quoting = "none"
    for _, values in rows.items():
        if pd.api.types.is_numeric_dtype(values):
            columns.append(pa.array(values, from_pandas=True))
            continue
        codes, labels = pd.factorize(values)
        labels = labels.astype(str)
        labels = labels.where(~labels.str.match(_FORMULA) | labels.str.fullmatch(_HARMLESS), "'" + labels)
        columns.append(pa.array(labels, pa.large_string()).take(pa.array(codes, mask=codes < 0)))
        if labels.str.contains('[,"\r\n]').any():
            quoting = "needed"
    options = csv.WriteOptions(include_header=False, quoting_style=quoting)
    csv.write_csv(pa.table(columns, names=[""] * len(columns)), sink := pa.BufferOutputStream(), options)
    return sink.getvalue()


def write_parameters(estimates: dict[str, float], path: Path, intervals: Mapping[str, Interval] | None = None) -> None:
    """A parameter with no interval has empty cells. An end that the data do not set may be infinite."""
    ends = {name: (each.lower, each.upper) for name, each in (intervals or {}).items()}
    _require_finite(
        path, [*estimates.values(), *(end for pair in ends.values() for end in pair if not math.isinf(end))]
    )
    rows = [(name, value, *ends.get(name, (None, None))) for name, value in estimates.items()]
    write_csv(pd.DataFrame(rows, columns=["name", "estimate", "lower", "upper"]), path)


def write_metrics(metrics: dict[str, float], path: Path) -> None:
    """As JSON, which has only finite numbers."""
    _require_finite(path, list(metrics.values()))
    path.write_text(json.dumps(metrics, indent=2) + "\n")


def print_summary(
    estimates: dict[str, float],
    truth: dict[str, float],
    metrics: dict[str, float],
    intervals: Mapping[str, Interval] | None = None,
) -> None:
    """A run's closing table."""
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

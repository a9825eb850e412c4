"""The nodes file, and the labels that tie the files of a study together."""

import re
from collections.abc import Iterable
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd
from jaxtyping import Int

from app.common.errors import InputError
from app.common.text import fold, label, natural
from app.config.data import DataOptions
from datamodules.study.doubts import check_names
from datamodules.tables.files import Source
from datamodules.tables.table import Column, Table, read_table


def _loosely(name: str) -> str:
    if name.isascii() and name.isdigit():
        return name
    from_r = "e+" in name and re.fullmatch(r"[1-9](?:\.[0-9]+)?e\+[01][0-9]", name)  # R writes 100000 as 1e+05
    return f"{float(name):.0f}" if from_r else fold(label(name))


class Labels:
    """The names of the nodes, or of the series, in natural order: the files' row order leaves no trace."""

    def __init__(self, names: Iterable[str]) -> None:
        self.names = sorted(set(names), key=natural)
        self._exact = {name: index for index, name in enumerate(self.names)}

    def __len__(self) -> int:
        return len(self.names)

    @cached_property
    def _loose(self) -> dict[str, int]:
        loose: dict[str, int] = {}
        for index, name in enumerate(self.names):
            key = _loosely(name)
            loose[key] = -1 if key in loose else index
        return loose

    def find(self, name: str) -> int:
        """The position of this name, else of the only one that differs from it in case or spacing, else -1."""
        index = self._exact.get(name)
        return self._loose.get(_loosely(name), -1) if index is None else index

    def positions(self, column: Column, problem: str) -> Int[np.ndarray, " row"]:
        index = np.array([self.find(value) for value in column.values], dtype=np.int64)
        if (index < 0).any():
            stranger = column.values[column.codes[(index[column.codes] < 0).argmax()]].lstrip("0")
            if padded := [name for name in self.names if name.lstrip("0") == stranger]:
                problem += f" There is a `{padded[0]}`: spreadsheets drop leading zeros unless the column is text."
        column.refuse(index < 0, problem)
        return index[column.codes]

    def refuse_lookalikes(self, column: Column, remedy: str) -> None:
        """Stop at names that differ only in case or spacing: they may be one name typed twice, or two."""
        alike = [self._loose[_loosely(value)] < 0 for value in column.values]
        if any(alike):
            first = column.values[column.codes[np.array(alike)[column.codes].argmax()]]
            other = next(name for name in self.names if name != first and _loosely(name) == _loosely(first))
            column.refuse(alike, f"is also spelled `{other}`. Use one spelling; if they are two, {remedy}.")


@dataclass(frozen=True)
class Nodes:
    node: Column
    series: Column | None  # None: every series holds every node
    table: Table


def read_nodes(source: Source, options: DataOptions, notes: list[str]) -> Nodes:
    table = read_table(source, "nodes", ["node", "series", "x", "y", "entry", "exit"], options, notes)
    node, series = check_names(table.column("node"), "node", notes), table.optional("series")
    if not len(table):
        raise InputError(f"{table.name} has no rows below its header. List the nodes, or leave data.nodes out.")
    series = series and check_names(series, "series", notes)
    keys = node.codes if series is None else series.codes * len(node.values) + node.codes
    repeats = pd.Series(keys).duplicated().to_numpy()
    if repeats.any():
        second = repeats.argmax()
        raise InputError(
            f"{table.name}, rows {node.rows[(keys == keys[second]).argmax()]} and {node.rows[second]}: "
            f"the node `{node.values[node.codes[second]]}` is listed twice. Keep one row."
        )
    return Nodes(node, series, table)

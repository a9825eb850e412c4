"""The table of nodes, and the names that tie a study's tables together."""

import re
from collections.abc import Iterable
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd
from jaxtyping import Int

from app.common.errors import InputError
from app.common.text import canonical, natural
from datamodules.study.plausibility import UNKNOWN
from datamodules.tables.table import Column, Reader, Table


def names(table: Table, role: str) -> Column:
    """The column of this role, as names of nodes or series."""
    column = table.column(role).ids()
    missing = ~column.given
    if (missing | column.matches(r"\d+")).all() and not missing.all():
        column.refuse(missing, f"stands for no value, so it names no {role}. Fill it in, or delete the row.")
    column.doubt(column.matches(rf"\?|{UNKNOWN}"), f"names no {role}. Fill it in.")
    if role == "node":
        worded = ~column.matches(r"\S*\d\S*")
        stray = worded & (worded.mean() < 0.2) | column.matches("totals?|sum")
        stray[:-1] &= column.matches(".*[ (].*")[:-1]  # above the last row, one word may be a name such as `index`
        column.doubt(stray, "looks like a row of totals, a heading or a footnote. Delete it.")
    column.note(missing, f"is taken for the name of a {role}. If it means no value, fill it in.")
    column.doubt(
        column.matches(r"[0-9][.,][0-9]+(?-i:E)\+[0-9]+"),
        "looks like a long name that a spreadsheet rounded, so that several may have become one. "
        "Export the column as text.",
    )
    return column


def series_names(table: Table) -> Column | None:
    """None if the table holds for every series."""
    return names(table, "series") if table.has("series") else None


def _loosely(name: str) -> str:
    from_r = re.fullmatch(r"[1-9](?:\.[0-9]+)?e\+[01][0-9]", name)  # R writes 100000 as 1e+05
    return name if name.isdecimal() else f"{float(name):.0f}" if from_r else canonical(name)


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
        """Each row's position. A name that is unknown is refused with `problem`."""
        index = column.map(self.find, np.int64)
        if (index < 0).any():
            stranger = column.cell(index.argmin()).lstrip("0")
            if padded := [name for name in self.names if name.lstrip("0") == stranger]:
                problem += f" There is a `{padded[0]}`: spreadsheets drop leading zeros unless the column is text."
        column.refuse(index < 0, problem)
        return index

    def refuse_lookalikes(self, column: Column) -> None:
        """Stop at names that differ only in case or spacing: they may be one name typed twice, or two."""
        if (alike := column.map(lambda value: self._loose[_loosely(value)] < 0)).any():
            first = column.cell(alike.argmax())
            other = next(name for name in self.names if name != first and _loosely(name) == _loosely(first))
            column.refuse(
                alike, f"is also spelled `{other}`. Use one spelling; if they are two, list both in data.nodes."
            )


@dataclass(frozen=True)
class NodeRows:
    """The table of `data.nodes`."""

    node: Column
    series: Column | None  # None: every series holds every node
    table: Table


def read_nodes(reader: Reader) -> NodeRows:
    """Each node may be listed once in a series."""
    table = reader.table("nodes", ["node", "series", "x", "y", "entry", "exit", *reader.options.events])
    node = names(table, "node")
    series = series_names(table)
    keys = node.codes if series is None else series.codes * len(node.values) + node.codes
    for second in np.flatnonzero(pd.Series(keys).duplicated()):
        raise InputError(
            f"{table.name}, rows {node.rows[(keys == keys[second]).argmax()]} and {node.rows[second]}: "
            f"the node `{node.cell(second)}` is listed twice. Keep one row."
        )
    return NodeRows(node, series, table)

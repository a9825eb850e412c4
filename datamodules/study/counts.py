"""The table of results about whole series."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from jaxtyping import Float, Int

from app.model.study import Group
from datamodules.study.nodes import series_names
from datamodules.study.population import Population
from datamodules.study.results import no_results
from datamodules.study.visits import Visits
from datamodules.tables.cells import numbers, times
from datamodules.tables.table import Reader


@dataclass(frozen=True)
class CountRows:
    """Each value is NaN where its cell is empty."""

    series: Int[np.ndarray, " row"]
    time: Float[np.ndarray, " row"]
    values: dict[str, Float[np.ndarray, " row"]]

    def among(self, visits: Visits, population: Population) -> Visits:
        """With an empty visit at each of these times."""
        members = np.unique(population.series, return_index=True)[1][self.series]
        blank = no_results((len(members), visits.values.shape[1]), visits.values.dtype)
        rows = None if visits.rows is None else np.append(visits.rows, np.zeros_like(members))
        values = np.vstack([visits.values, blank])
        return Visits(
            visits.declaration, np.append(visits.member, members), np.append(visits.time, self.time), values, rows
        )

    def given_to(self, group: Group, series: int) -> Group:
        own = np.flatnonzero(self.series == series)
        counts = {name: np.full(len(group.visit_times), np.nan) for name in self.values}
        for name, values in self.values.items():
            counts[name][np.searchsorted(group.visit_times, self.time[own])] = values[own]
        return replace(group, counts=counts)


def read_counts(reader: Reader, columns: Sequence[str], population: Population) -> CountRows:
    """Without a column `series`, there must be only one."""
    table = reader.table("counts", ["series", "time", *columns])
    known = population.series_labels.names
    series = np.zeros(len(table), int)
    if len(known) > 1:
        column = series_names(table) or table.column("series")  # which says that it is missing
        series = column.map(lambda label: known.index(label) if label in known else -1, int)
        column.refuse(series < 0, "is no series of the study.")
    written = table.column("time")
    time = times(written)
    options = reader.options
    early = time < (-np.inf if options.start is None else options.start)
    written.refuse(
        early | (time > (np.inf if options.end is None else options.end)), "lies outside data.start and data.end."
    )
    firsts = np.unique(series + 1j * time, return_index=True)[1]
    written.refuse(~np.isin(np.arange(len(time)), firsts), "is listed twice for its series. Keep one row.")
    values = {}
    for name in columns:
        column = table.column(name)
        values[name] = np.full(len(table), np.nan)
        values[name][column.given] = numbers(column.filled)
    return CountRows(series, time, values)

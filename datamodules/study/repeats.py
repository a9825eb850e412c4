"""Several results of one test, for one node at one time."""

from dataclasses import replace

import numpy as np
import pandas as pd
from jaxtyping import Bool, Int

from app.common.errors import InputError
from app.common.text import counted
from app.model.study import has_result
from datamodules.study.blanks import no_results
from datamodules.study.doubts import separating_column
from datamodules.study.results import Results

MOST_REPEATS = 50


def with_repeats(
    results: Results,
    member: Int[np.ndarray, " row"],
    cells: list[slice],
    fits: list[Bool[np.ndarray, "result state"]],
    notes: list[str],
) -> Results:
    """Give the further results further columns. A `member` is one node of one series.

    `fits` says, for each test, which states can give a result. It is empty if the results are only a design.
    """
    keys = pd.DataFrame({"member": member, "time": results.time, "test": results.test})
    if not keys.duplicated().any():
        return results
    firsts = np.array([span.start for span in cells])
    row, test = np.nonzero(has_result(results.values[:, firsts]))
    found = pd.DataFrame({"member": member[row], "time": results.time[row], "test": test})
    value = results.values[row, firsts[test]]
    # Numbered by value, so that the order of the rows leaves no trace.
    grouped = found.iloc[np.argsort(value, kind="stable")].groupby(["member", "time", "test"])
    repeat, visit = grouped.cumcount().sort_index().to_numpy(), grouped.ngroup().sort_index().to_numpy()
    if not repeat.any():
        return results
    hint = ""
    if results.series is None:
        title = separating_column(results.table, keys)
        hint = f" If they belong to different series, set data.columns.series{f'={title}' if title else ''}."

    def where(chosen: Bool[np.ndarray, " found"]) -> str:
        numbers = list(dict.fromkeys(results.node.rows[row[chosen]].tolist()))[:2]
        rows = f"rows {numbers[0]} and {numbers[1]}" if len(numbers) > 1 else f"row {numbers[0]}"
        return f"{results.node.file}, {rows} ({results.describe(row[chosen][0])})"

    most, width = int(repeat.argmax()), results.values.shape[1]
    if repeat[most] >= MOST_REPEATS:
        raise InputError(
            f"{where(visit == visit[most])}: one test has {repeat[most] + 1:,} results; the most is {MOST_REPEATS}."
            f"{hint or ' Keep fewer.'}"
        )
    for index, possible in enumerate(fits):
        own = (test == index) & np.isin(visit, visit[repeat > 0])
        if len(possible) and own.any():
            explained = pd.DataFrame(possible[value[own].astype(int)]).groupby(visit[own]).all().any(axis=1)
            if not explained.all():
                clash = np.flatnonzero(visit == explained.idxmin())
                distinct = clash[np.unique(value[clash], return_index=True)[1]]
                raise InputError(
                    f"{where(np.isin(np.arange(len(row)), distinct))}: one test has several results at one time, and "
                    f"no state can give them all.{hint} Else correct one, or allow test error in model.emissions."
                )
    notes.append(
        f"{where(visit == visit[most])}: a test is repeated at one time. The table has "
        f"{counted(int(np.count_nonzero(repeat)), 'such repeat')}. Each counts as an independent test; delete any that "
        f"are mere copies.{hint}"
    )
    values = no_results((len(results.time), width * (repeat[most] + 1)), value.dtype)
    for index, span in enumerate(cells):
        own = test == index
        values[row[own, None], repeat[own, None] * width + np.r_[span]] = results.values[row[own], span]
    return replace(results, values=values)

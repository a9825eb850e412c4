"""Covariates that change with time: the table of `data.covariates`, and what each group gets of any such covariate."""

from dataclasses import dataclass, replace

import numpy as np
from jaxtyping import Int

from app.common.errors import InputError
from app.common.text import counted, listing
from app.config.data import DataOptions
from app.model.declaration import Declaration
from app.model.study import Changing, Group, has_result
from datamodules.study.covariates import Source, read_steps
from datamodules.study.doubts import check_names
from datamodules.study.groups import Visits
from datamodules.study.population import Population
from datamodules.study.steps import Steps
from datamodules.tables.cells import open_times
from datamodules.tables.files import Source as File
from datamodules.tables.table import Table, read_table


@dataclass(frozen=True)
class CovariateTable:
    table: Table
    steps: dict[str, Steps]
    summary: dict[str, str]


def read_covariate_table(
    file: File, names: list[str], population: Population, others: list[Table], options: DataOptions, notes: list[str]
) -> CovariateTable:
    """Those of `names` that the table has. A row is about its node and series or, with no such column, about all."""
    titles = {name: name.partition("=")[0].strip() for name in names}
    table = read_table(file, "covariates", ["time", "series", "node", *titles.values()], options, notes)
    written = table.column("time")
    if not len(table):
        raise InputError(f"{table.name} has no rows below its header. Add the values, or leave data.covariates out.")
    time = open_times(table, "time", np.nan, options, notes)
    written.refuse_rows(np.isnan(time), "is no time. Fill it in, or delete the row.")
    owners, owner_of = np.zeros(len(table), np.int64), np.zeros(len(population.node), np.int64)
    for role, labels, own in (
        ("series", population.series_labels, population.series),
        ("node", population.node_labels, population.node),
    ):
        if column := table.optional(role):
            unknown = f"is an unknown {role}: the study's other tables lack it. Correct it, or delete the row."
            owners = owners * len(labels) + labels.positions(check_names(column, role, notes), unknown)
            owner_of = owner_of * len(labels) + own
    found = [name for name in names if table.find(name) is not None or table.find(titles[name]) is not None]
    if not found:
        raise InputError(
            f"{table.name} has none of the model's covariates ({listing(names) or 'it has none'}); its columns are "
            f"{listing(table.header)}. Name one under a term's `covariates`, or leave data.covariates out."
        )
    for other in others:
        for title in dict.fromkeys(titles[name] for name in found if other.find(titles[name]) is not None):
            notes.append(f"`{title}` is read from {table.name}; the column of that name in {other.name} is left out.")
    source = Source(table, np.arange(len(table)), owners, len(table), population.describe, time)
    return CovariateTable(table, *read_steps(found, source, owner_of, options, notes))


def with_changes(
    groups: list[Group],
    members: list[Int[np.ndarray, " node"]],
    population: Population,
    steps: dict[str, Steps],
    declaration: Declaration,
) -> tuple[list[Group], Population]:
    """Each group with its share of `steps`. The population gets the values at entry, which `initial_by` goes by."""
    changed, at_entry = [], {name: np.empty(len(population.node)) for name in steps}
    of_sources = [name for channel in declaration.channels for name, _ in channel.covariates if name in steps]
    of_rates = {name for term in declaration.terms for name, _ in term.covariates + term.contact_covariates}
    for group, own in zip(groups, members, strict=True):
        entry, first, changing = group.entry, {}, {}
        stays = entry <= group.end if group.presence is None else (entry <= group.end) & (group.presence[1] >= entry)
        for name, each in steps.items():
            first[name] = each.at(own, entry)
            if (unknown := np.isnan(first[name]) & stays).any():
                raise _no_value(each, population, own[unknown.argmax()], entry[unknown.argmax()], "when it enters")
            at_entry[name][own] = first[name] = np.nan_to_num(
                first[name], nan=each.values[0]
            )  # of a node that plays no part
            if name in of_rates:
                found = each.within(own, entry, group.start, group.end)
                changing[name] = Changing(found.times, np.nan_to_num(found.values, nan=each.values[0]))
        group = replace(group, covariates=group.covariates | first, changing=changing)
        changed.append(_with_cut_links(group, of_sources) if of_sources else group)
    return changed, replace(population, covariates=population.covariates | at_entry)


def fill_results(visits: Visits, declaration: Declaration, steps: dict[str, Steps], population: Population) -> None:
    """Give each result those of its test's covariates that are among `steps`, as they are at its time."""
    for test, cells in zip(declaration.tests, declaration.cells, strict=True):
        for first in range(cells.start, visits.values.shape[1], declaration.cells[-1].stop):
            rows = np.flatnonzero(has_result(visits.values[:, first]))
            for at, name in enumerate(test.covariates, first + 2):
                if name in steps:
                    visits.values[rows, at] = steps[name].at(visits.member[rows], visits.time[rows])
                    for row in rows[np.isnan(visits.values[rows, at])][:1]:
                        raise _no_value(
                            steps[name], population, visits.member[row], visits.time[row], "when it has a result"
                        )


def _no_value(steps: Steps, population: Population, member: int, time: float, when: str) -> InputError:
    return InputError(
        f"{steps.where}: {population.describe(member)} has no value yet at time {time:.10g}, {when}. A value holds "
        "from its row's time on, so add one for that time."
    )


def _with_cut_links(group: Group, names: list[str]) -> Group:
    """Each link cut wherever one of these covariates of its source changes, so that it has one weight."""
    links, count = group.all_links, len(group.nodes)
    times = np.unique(np.concatenate([[-np.inf], *(group.changing[name].times for name in names)]))
    begins = np.zeros((count, len(times)), dtype=bool)
    for name in names:
        begins[:, 1:] |= np.diff(group.changing[name].at(times)) != 0
    begins[:, 0] = True
    node, tick = np.nonzero(begins)
    pieces = np.stack([times[tick], np.where(np.append(np.diff(node), 1) == 0, np.roll(times[tick], -1), np.inf)])
    counts = begins.sum(1)[links.index[0]]
    link = np.arange(len(counts)).repeat(counts)
    piece = np.arange(len(link)) + (np.searchsorted(node, links.index[0]) - counts.cumsum() + counts)[link]
    window = pieces[:, piece] if links.window is None else pieces[:, piece].clip(*links.window[:, link])
    kept = window[0] < window[1]
    return replace(group, links=replace(links.among(link[kept], np.arange(count)), window=window[:, kept]))


def note_changes(groups: list[Group]) -> dict[str, str]:
    """Lines for the summary."""
    names = [name for name in groups[0].changing if not name.startswith("(")]
    counts = {name: sum(len(group.changing[name].times) for group in groups) for name in names}
    return {
        f"changes of {name}": f"at {counted(count, 'time')}, summed over the groups" for name, count in counts.items()
    }

"""A study's tables, each read by itself."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

from app.config.data import TABLES, DataOptions
from app.model.declaration import Declaration
from datamodules.study.edges import EdgeRows, read_edges
from datamodules.study.events import NO_JUMPS, Jumps, event_states, read_events
from datamodules.study.nodes import Nodes, read_nodes
from datamodules.study.option_checks import check_options
from datamodules.study.results import Results, read_results
from datamodules.tables.files import Source
from datamodules.tables.memory import text_tables


@dataclass(frozen=True)
class Given:
    options: DataOptions  # with the date of time 0, if a table has set it
    sources: dict[str, Source]
    results: Results | None
    nodes: Nodes | None
    edges: EdgeRows | None
    events: Jumps  # by position in the table of nodes
    dated: set[int]  # the states that have a column of events


def read_given(
    options: DataOptions, declaration: Declaration, frames: Mapping[str, Any], for_simulation: bool, notes: list[str]
) -> Given:
    tables, options = text_tables(frames, options)
    options = replace(options, **{role: role for role in tables})  # type: ignore[arg-type]  # names them in messages
    sources: dict[str, Source] = {role: tables.get(role, getattr(options, role)) for role in TABLES}
    columns, events = event_states(options, declaration), NO_JUMPS
    check_options(options, declaration, for_simulation)
    results = read_results(sources["observations"], declaration, options, notes) if options.observations else None
    options = options if results is None else replace(options, origin=results.origin or options.origin)
    nodes = read_nodes(sources["nodes"], options, notes) if options.nodes else None
    if nodes is not None:
        # A design to simulate need not have the columns yet.
        wanted = {
            title: at
            for title, at in columns.items()
            if not for_simulation or nodes.table.for_title(title).find(title) is not None
        }
        if wanted:
            events, origin = read_events(nodes, wanted, results is None and options.origin is None, options, notes)
            options = replace(options, origin=origin or options.origin)
    layers = [channel.layer for channel in declaration.channels]
    edges = read_edges(sources["edges"], layers, options, notes) if options.edges else None
    return Given(options, sources, results, nodes, edges, events, set(columns.values()))

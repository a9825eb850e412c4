"""The keys of `data`, checked against each other and the model before any file is read."""

from collections.abc import Iterable

from app.common.errors import InputError
from app.common.text import canonical, listing, suggestion
from app.config.data import TABLES, DataOptions
from app.model.declaration import ALL_PAIRS, EVERYONE, Declaration
from datamodules.tables.table import ROLES, titles_of


def check_options(options: DataOptions, declaration: Declaration, dated: set[int], for_simulation: bool) -> None:
    """Refuse keys that contradict each other or the model. `dated` are the states that data.events names."""
    layers = [channel.layer for channel in declaration.channels]
    if options.events and options.nodes is None and not for_simulation:
        raise InputError("data.events names columns of data.nodes, which is not set. Name the table that has them.")
    if options.recorded_until is not None and not options.events:
        raise InputError("data.recorded_until ends the follow-up of data.events, which is not set. Remove it.")
    if options.observations is None and not for_simulation and not options.events:
        raise InputError(
            "data.observations is not set. Name the table of results, give a line list in data.nodes and data.events, "
            "or set data.kind=sirs to simulate."
        )
    if options.observations is None and options.events and (not for_simulation or options.end is None):
        _check_line_list(options, declaration, dated)
    if options.observations is None and declaration.initial is None:
        raise InputError(
            "model.initial is `observed`, but data.observations is not set. Set it, or give probabilities."
        )
    if options.radius is not None and ALL_PAIRS not in layers:
        raise InputError(
            "data.radius limits a `kernel` that acts between all pairs, but the model has none. Remove it."
        )
    if bool(options.counts) != bool(declaration.potentials):
        raise InputError("data.counts is the table of a model's potentials: see docs/python.md. Give both or neither.")
    _check_layers(options, layers)
    roles = [
        *ROLES,
        *(test.title for test in declaration.tests),
        *options.layers,
        *options.events,
        *declaration.potentials,
    ]
    roles += titles_of(declaration.all_covariates)
    check_names("columns", options.columns, roles)
    check_names("sheets", options.sheets, list(TABLES))
    check_names("true_parameters", options.true_parameters, list(declaration.parameters))
    for name, value in options.true_parameters.items():
        if value <= 0 and name not in declaration.signed_names:
            raise InputError(f"data.true_parameters.{name} must be above 0, not {value}: errors are relative to it.")


def check_names(key: str, given: Iterable[str], known: list[str]) -> None:
    """Refuse a name under `data.<key>` that is not `known`."""
    for name in given:
        if name not in known:
            raise InputError(f"data.{key}.{name} is unknown.{suggestion(name, known)} Use {listing(known, 30)}.")


def _check_layers(options: DataOptions, layers: list[str | None]) -> None:
    columns = [canonical(title) for title in options.layers]
    for title, name in zip(options.layers, columns, strict=True):
        if not name or name == EVERYONE or "=" in name or columns.count(name) > 1:
            raise InputError(
                f"data.layers: `{title}` is listed twice, or is no column's title. `layer: everyone` needs no column."
            )
    if options.edges is not None:
        return
    known = [*columns, EVERYONE]
    for name in (name for name in layers if name is not None and name not in (ALL_PAIRS, *known)):
        raise InputError(
            f"model.transitions: unknown layer `{name}`.{suggestion(name, known)} List its column in data.layers, "
            "or set data.edges to a table that has this layer."
        )
    if None in layers and not columns:
        raise InputError(
            "data.edges is not set, but a transition has a `contact`. Name the table of contacts, list columns in "
            "data.layers, or give the term `layer: everyone`."
        )


def _check_line_list(options: DataOptions, declaration: Declaration, dated: set[int]) -> None:
    if options.start is None or options.end is None:
        raise InputError(
            "A line list with no data.observations needs data.start and data.end: when model.initial holds, and "
            "until when events were recorded. Both may be dates."
        )
    for name in (declaration.states[at] for at in declaration.recorded if at not in dated):
        raise InputError(f"model.recorded lists {name}, but no column of data.events dates it. Add one.")

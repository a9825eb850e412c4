"""The `data` section of a config."""

from dataclasses import dataclass, field
from typing import Any

from app.config.fire import FireDataOptions
from app.config.option import option

FIRE_KINDS = ("wildfirespreadts", "detections", "weeks", "fires")
TABLES = ("observations", "edges", "nodes", "covariates", "counts")


@dataclass
class DataOptions:
    kind: str = option(
        "panel",
        "panel: your tables. sirs: the paper's simulated epidemic. The others are wildfires.",
        choices=("panel", "sirs", *FIRE_KINDS),
    )
    path: str | None = option(None, "Wildfires: the file or folder. Default: simulated fires.", path=True)
    observations: str | None = option(None, "panel: node, time, a column per test; optional: series.", path=True)
    edges: str | None = option(
        None, "panel: source, target; optional: weight, series, layer, start, end, date.", path=True
    )
    directed: bool = option(False, "panel: an edge only lets its source act on its target.")
    radius: float | None = option(None, "panel: the reach of distance kernels. Default: every pair.", above=0)
    nodes: str | None = option(None, "panel: every node; optional: x, y, covariates, entry, exit.", path=True)
    layers: list[str] = option(
        [], "panel: columns. Nodes that share a value are in contact, in the layer of that name."
    )
    largest_paired: int | None = option(
        None,
        "panel: sets of a layer up to this size are sampled pair by pair. Default: 40 to 700. 0: 40 to 250.",
        at_least=0,
    )
    events: dict[str, Any] = option({}, "panel: column of data.nodes -> the state that it dates, or {state, status}.")
    undated: list[str] = option([], "panel: cells of data.events that mean: it happened, at an unknown time.")
    never: list[str] = option([], "panel: cells of data.events that mean: it did not happen.")
    recorded_until: Any = option(None, "panel: when the follow-up of data.events ends. Default: data.end.")
    resolution: float | None = option(
        None, "panel: an event or contact dated d lies within this time from d. Default: the dates' unit.", at_least=0
    )
    covariates: str | None = option(None, "panel: time, covariates that change; optional: series, node.", path=True)
    counts: str | None = option(None, "panel: time, a column per Potential; optional: series.", path=True)
    held: list[str] = option([], "panel: covariates that rise with time, such as age, to hold from row to row.")
    staggered: bool = option(False, "panel: a node without an `entry` joins its group at its first result.")
    columns: dict[str, str] = option({}, "panel: your names for node, time, source, target, tests or any other column.")
    ignore: list[str] = option([], "panel: columns to leave out. '*': all that the study does not read.")
    empty: dict[str, list[str]] = option({}, "panel: column -> cells that stand for no value, as in {ward: [999]}.")
    as_written: list[str] = option([], "panel: columns whose odd cells are meant as they stand. '*': all.")
    sheets: dict[str, str] = option(
        {}, "panel: the workbook sheet for observations, edges, nodes or covariates, if in doubt."
    )
    encoding: str | None = option(None, "panel: of text files that are not UTF-8, such as cp1252 or utf-16.")
    decimal: str | None = option(None, "panel: what 1,234 or 1.234 holds, if in doubt.", choices=("point", "comma"))
    date_format: str | None = option(None, "panel: as in %d/%m/%Y, if in doubt. `numbers`: times are never dates.")
    origin: str | None = option(None, "panel: the date of time 0, as in 2021-03-04. Default: the earliest date.")
    start: Any = option(None, "The time or date of the initial law. Default: each group's first row; sirs: 0.")
    end: Any = option(None, "A time or date. Default: each group's last row; sirs: 10. A later one gives a forecast.")
    truth: str | None = option(None, "panel: the hidden states (.npz, as simulate writes), for scoring.", path=True)
    true_parameters: dict[str, float] = option({}, "For the RPE. sirs draws its data at these; default: the paper's.")
    num_nodes: int = option(32, "sirs: nodes in the graph.", at_least=1)
    degree: float = option(5.0, "sirs: expected degree.", at_least=0)
    regular: bool = option(False, "sirs: every node has just that many neighbours, each of weight 1.")
    true_transitions: list[Any] = option([], "sirs: the terms that draw the data. Default: those of the model.")
    train_series: int = option(50, "sirs: series to fit on.", at_least=1)
    test_series: int = option(50, "sirs: series to report on.", at_least=1)
    visits: int = option(10, "sirs, and simulate with no observations file: snapshots per series.", at_least=1)
    missing: float = option(0.5, "sirs, and simulate likewise: share of results masked.", at_least=0, at_most=1)
    series: int = option(1, "simulate with no observations file: series to draw.", at_least=1)
    seed: int | None = option(None, "Seed of simulated data and of a fire split. Default: `seed`.", at_least=0)
    fire: FireDataOptions = field(default_factory=FireDataOptions)

    @property
    def is_fire(self) -> bool:
        return self.kind in FIRE_KINDS

    @property
    def is_users_own(self) -> bool:
        """Whether the data come from files, and are not simulated by the run itself."""
        return self.kind != "sirs" and (self.kind == "panel" or self.path is not None)

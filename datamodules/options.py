"""The `data` section of a config."""

from dataclasses import dataclass, field
from typing import Any


def option(default: Any, help: str, **rules: Any) -> Any:
    """A config key with its help line. Rules: `choices`, `at_least`, `above`, `at_most`, and `path=True`."""
    metadata = {"help": help, **rules}
    if isinstance(default, dict | list):
        return field(default_factory=default.copy, metadata=metadata)
    return field(default=default, metadata=metadata)


@dataclass
class DataOptions:
    kind: str = option("panel", "panel: your tables. sirs: the paper's simulated epidemic.", choices=("panel", "sirs"))
    observations: str | None = option(None, "panel: node, time, a column per test; optional: series.", path=True)
    edges: str | None = option(None, "panel: source, target; optional: weight, series. Undirected.", path=True)
    nodes: str | None = option(None, "panel: node. Lists every node, tested or not.", path=True)
    columns: dict[str, str] = option({}, "panel: your names for node, time, series, source, target, weight.")
    start: float | None = option(None, "When the initial law holds. Default: each group's first row; sirs: 0.")
    end: float | None = option(None, "Default: each group's last row; sirs: 10. A later end gives a forecast.")
    truth: str | None = option(None, "panel: the hidden states (.npz, as simulate writes), for scoring.", path=True)
    true_parameters: dict[str, float] = option({}, "For the RPE. sirs draws its data at these; default: the paper's.")
    num_nodes: int = option(32, "sirs: nodes in the graph.", at_least=1)
    degree: float = option(5.0, "sirs: expected degree.", at_least=0)
    train_series: int = option(50, "sirs: series to fit on.", at_least=1)
    test_series: int = option(50, "sirs: series to report on.", at_least=1)
    visits: int = option(10, "sirs, and simulate with no observations file: snapshots per series.", at_least=1)
    missing: float = option(0.5, "sirs, and simulate likewise: share of results masked.", at_least=0, at_most=1)
    series: int = option(1, "simulate with no observations file: series to draw.", at_least=1)
    seed: int | None = option(None, "sirs: seed of the graph and the series. Default: `seed`.", at_least=0)

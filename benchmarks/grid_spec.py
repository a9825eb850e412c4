"""A grid file: methods, cases and seeds. docs/benchmarks.md describes its keys."""

import json
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, cast

import yaml
from omegaconf import OmegaConf
from omegaconf.errors import OmegaConfBaseException

from app.common.errors import InputError
from app.config.load import load_config
from app.config.schema import Config


@dataclass
class Case:
    nodes: int = 0
    settings: list[str] = field(default_factory=list)
    answers: str | None = None  # a JSON file with the true posterior's `brier`, and `maximum_likelihood` with its `rpe`
    seeds: int | None = None


@dataclass
class Entry:
    settings: list[str] = field(default_factory=list)
    seeds: int | None = None
    repeats: int | None = None
    repeat_series: int | None = None
    cases: list[str] | None = None  # default: all
    both_readings: bool = False  # whether to score the particles at each time too, beside their final paths


@dataclass
class Grid:
    command: str = "infer"
    config: str = "sirs"
    settings: list[str] = field(default_factory=list)
    cases: dict[str, Case] = field(default_factory=dict)
    methods: dict[str, Entry] = field(default_factory=dict)
    seeds: int = 1
    repeats: int = 0  # further runs of the trained method, for the likelihood's spread
    repeat_series: int = 16
    timed: bool = False  # whether to publish seconds, which need a machine with no other job


@dataclass(frozen=True)
class Cell:
    grid: Grid
    case: str
    method: str
    seed: int
    folder: Path

    @property
    def repeats(self) -> int:
        own = self.grid.methods[self.method].repeats
        return self.grid.repeats if own is None else own

    @property
    def answers(self) -> dict[str, Any]:
        path = self.grid.cases[self.case].answers
        return json.loads(Path(path).read_text()) if path else {}

    def config(self) -> Config:
        case, method = self.grid.cases[self.case], self.grid.methods[self.method]
        settings = [
            text.replace("{nodes}", str(case.nodes)) for text in self.grid.settings + case.settings + method.settings
        ]
        return load_config(
            self.grid.config, ["wandb.mode=disabled", *settings, f"seed={self.seed}", f"out={self.folder}"]
        )


def read_cells(path: Path, out: Path) -> list[Cell]:
    try:
        grid = cast(Grid, OmegaConf.to_object(OmegaConf.merge(OmegaConf.structured(Grid), OmegaConf.load(path))))
    except (OSError, OmegaConfBaseException, yaml.YAMLError) as error:
        raise InputError(f"{path}: {error}") from error
    if grid.command not in ("fit", "infer") or not grid.cases or not grid.methods:
        raise InputError(f"{path}: a grid needs `command` (fit or infer), `cases` and `methods`.")
    return cells_of(grid, out)


def cells_of(grid: Grid, out: Path) -> list[Cell]:
    return [
        Cell(grid, case_name, name, seed, out / f"{case_name}_{name.replace(' ', '-').replace(',', '')}_{seed}")
        for case_name, case in grid.cases.items()
        for name, method in grid.methods.items()
        if method.cases is None or case_name in method.cases
        for seed in range(min(method.seeds or grid.seeds, case.seeds or 10**6))
    ]
